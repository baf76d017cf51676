"""The one model of an experiment: neutrinos, named backgrounds, quenching, bins and responses."""

from itertools import pairwise

import numpy as np
import pytest
from cases import SMEARED, tabulated
from helpers import SIGMA, close, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib.experiment.response import measured_response, record_each

TONNE_YEAR = 365_250
WIMP = dmlib.Wimp(30, SIGMA)
GERMANIUM = dmlib.Detector("Ge", 1000, 2, 20)
RESPONSE = np.array([[0.5, 0.0], [0.4, 0.4], [0.0, 0.8]])


def with_response(response=RESPONSE, **settings):
    return dmlib.TabulatedDetector("Xe", 1000, [2, 10, 30], response, **settings)


@pytest.mark.parametrize(
    "target, window, sources, events",
    [
        ("Xe", (0.5, 5), "8B", 301.7),
        ("Xe", (2, 5), "8B", 4.63),
        ("Xe", (5, 50), None, 0.0440),
        ("Ar", (30, 200), None, 0.0172),
        ("Ge", (0.01, 0.1), None, 2371),
    ],
)
def test_neutrino_rates(target, window, sources, events):
    """The expected values come from the finely tabulated spectra of arXiv:2109.03116."""
    neutrinos = dmlib.NeutrinoBackground(sources)
    detector = dmlib.Detector(target, TONNE_YEAR, *window, form_factor="helm", background=neutrinos)
    assert detector.background_events == close(events, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "error", [{"energy_scale_error": 0.05}, {"energy_scale_error": 0.1}, {"exposure_error": 0.1}]
)
def test_neutrinos_alone_are_seldom_taken_for_a_signal(error):
    settings = {"form_factor": "helm", "background": dmlib.NeutrinoBackground(), **error}
    detectors = [
        dmlib.Detector("Xe", 1.3 * TONNE_YEAR, 0.5, 10, **settings),
        dmlib.Detector("Ge", 0.3 * TONNE_YEAR, 0.5, 20, **settings),
    ]
    batches = [dmlib.simulate(d, dmlib.Wimp(6), "standard", 5000, 1) for d in detectors]
    assert np.mean(dmlib.background_p_value(batches) < 0.00135) <= 0.005


def test_the_p_value_says_that_an_error_does_not_act_on_a_recorded_background():
    detector = GERMANIUM.replace(background=dmlib.FlatBackground(1e-4), energy_scale_error=0.05)
    with pytest.warns(dmlib.DmlibWarning, match="RecoilBackground"):
        dmlib.background_p_value(dmlib.Dataset(detector, [3.0, 5.0]))


def test_named_backgrounds_add_and_only_recoils_feel_the_efficiency():
    flat = dmlib.FlatBackground(1e-3)
    sources = {"recorded": flat, "neutrons": dmlib.RecoilBackground(flat)}
    detector = GERMANIUM.replace(background=sources, efficiency=0.25)
    assert detector.background_events == close(18 + 18 * 0.25, 1e-3)
    batch = dmlib.simulate(detector, dmlib.Wimp(30), "standard", 4000, 1)
    assert batch.n_events.mean() == pytest.approx(22.5, abs=0.25)


def lindhard_in_germanium(q_kev):
    epsilon = 11.5 * 32 ** (-7 / 3) * q_kev
    kg = 0.133 * 32 ** (2 / 3) / 76**0.5 * (3 * epsilon**0.15 + 0.7 * epsilon**0.6 + epsilon)
    return kg / (1 + kg)


@pytest.mark.parametrize("method", ["optimum_interval", "likelihood"])
@pytest.mark.parametrize(
    "quenching, yield_at", [(0.2, lambda q: 0.2), ("lindhard", lindhard_in_germanium)]
)
@may_warn("does not subtract the background")
def test_the_limit_is_the_same_in_kevee_and_in_recoil_energy(method, quenching, yield_at):
    window, events = np.array([2.0, 60.0]), np.array([2.6, 3.1, 7.0, 19.0, 41.0])
    neutrons = {"background": dmlib.RecoilBackground(dmlib.FlatBackground(5e-5))}
    in_recoil_energy = dmlib.Dataset(dmlib.Detector("Ge76", 1000, *window, **neutrons), events)
    in_kevee = dmlib.Dataset(
        dmlib.Detector("Ge76", 1000, *window * yield_at(window), quenching=quenching, **neutrons),
        events * yield_at(events),
    )
    first, second = (
        dmlib.sigma_upper_limit(data, [6, 20, 200], "standard", method=method)
        for data in (in_recoil_energy, in_kevee)
    )
    # The two merge different bins, and so draw different toys, whose noise is held below 8%.
    assert second == close(first, 0.08 if method == "likelihood" else 0.02)


@settings(max_examples=10)
@given(st.sampled_from(["Si", "Ge76", "NaI"]), st.floats(10, 500), st.integers(1, 40))
def test_a_detector_and_its_response_matrix_expect_the_same_counts(target, mass, n_bins):
    detector = dmlib.Detector(target, 1, **SMEARED)
    edges = np.linspace(2**0.5, 10, n_bins + 1) ** 2
    wimp = dmlib.Wimp(mass, SIGMA)
    in_bins = [
        dmlib.expected_events(detector.replace(q_min_kev=low, q_max_kev=high), wimp, "standard")
        for low, high in pairwise(edges[:4])
    ]
    counts = dmlib.exact_dataset(tabulated(detector, edges, 0), wimp, "standard").bin_counts
    assert counts[: len(in_bins)] == close(in_bins, 0.01)
    assert counts.sum() == close(dmlib.expected_events(detector, wimp, "standard"), 0.01)


def test_a_light_mediator_multiplies_the_rate_by_its_propagator():
    light = dmlib.Wimp(30, SIGMA, mediator_mass_mev=50)
    q_kev = np.array([1.0, 20.0])
    momentum2_mev2 = 2 * dmlib.nucleus("Ge76").mass_gev * q_kev
    rates = [dmlib.recoil_rate(q_kev, "Ge76", wimp, "standard") for wimp in (light, WIMP)]
    assert rates[0] / rates[1] == close(50**4 / (50**2 + momentum2_mev2) ** 2)


def test_a_single_number_is_one_event_and_a_count_is_asked_for_by_name():
    with pytest.warns(dmlib.DataWarning, match="one event at 4 keV"):
        assert dmlib.Dataset(GERMANIUM, 4).n_events == 1
    counted = dmlib.Dataset.from_counts(GERMANIUM, 4)
    one_event = SIGMA / dmlib.expected_events(GERMANIUM, WIMP, "standard")
    # Poisson's 90% upper limit for four events.
    assert dmlib.sigma_upper_limit(counted, 30, "standard") == close(7.994 * one_event, 0.002)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: with_response(RESPONSE.T), "Transpose it"),
        (lambda: with_response(100 * RESPONSE), "a row adds up to 80"),
        (lambda: with_response(np.full((3, 2001), 1e-4)), "the limit is 2,000"),
        (lambda: with_response(background=[1.0]), "each of 2 bins"),
        (lambda: with_response(variations={"yield": {}}), "names no source"),
        (lambda: with_response(variations={"yield": {"radon": (1, 2)}}), "names no source"),
        (lambda: with_response(variations=dict.fromkeys(range(31))), "up to 30 variations"),
        (lambda: dmlib.Dataset.from_counts(with_response(), [1, -1]), "whole numbers.*not -1"),
        (lambda: dmlib.Dataset.from_counts(with_response(), [1, 0.5]), "whole numbers.*not 0.5"),
        (lambda: dmlib.Dataset.from_counts(with_response(), [1]), "has 2 bins"),
        (lambda: dmlib.Dataset.from_counts(GERMANIUM, [1, 2]), "need edges_kev"),
        (lambda: dmlib.Dataset.from_counts(GERMANIUM, [1], [1, 20]), "beyond the window"),
        (lambda: dmlib.NeutrinoBackground("B8"), "Unknown neutrino source"),
        (lambda: GERMANIUM.replace(quenching=20), "quenching"),
    ],
)
@may_warn("taken as zero below that")
def test_a_clear_error(make, message):
    with pytest.raises(dmlib.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "data",
    [
        dmlib.Dataset(GERMANIUM.replace(quenching=0.2), np.linspace(2, 20, 30)),
        dmlib.Dataset.from_counts(GERMANIUM, [20, 10], [2, 8, 20]),
        dmlib.Dataset.from_counts(
            dmlib.TabulatedDetector("Xe", 1, [0, 30], [[0, 0], [0.2, 0.8]]), [2, 1]
        ),
    ],
)
def test_the_papers_estimators_name_the_method_to_use(data):
    with pytest.raises(dmlib.NotEstimableError, match="conditional"):
        dmlib.estimate_coupling(data, 50)


@pytest.mark.parametrize("quenching", [None, 0.2])
@pytest.mark.parametrize("resolution_kev", [0, 0.5])
def test_responses_that_share_their_work_record_what_each_would_alone(quenching, resolution_kev):
    detector = dmlib.Detector("NaI", 100, 1, 20, resolution_kev=resolution_kev, quenching=quenching)
    q_kev = np.linspace(1, 20, 30)
    responses = [measured_response(detector, q_kev, scale) for scale in (0.8, 0.9, 1.1)]

    def rate(true_kev, nucleus):
        return np.exp(-true_kev * nucleus.a / 500)

    together = record_each(responses, rate)
    assert np.array_equal(together, [response.record(rate) for response in responses])
    assert not np.allclose(together[0], together[1])
