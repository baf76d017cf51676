"""The profile likelihood, against published results and its own coverage."""

import math

import likelihood_coverage
import numpy as np
import pyhf_model
import pytest
from cases import xenon_with_background
from helpers import SIGMA, close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dmlib
from dmlib.estimators.likelihood.observation import Counts, Observation

WIMP = dmlib.Wimp(30, SIGMA)
TONNE_YEAR = 365_250


def counting(events, background):
    """A single count, in a detector where `one_event` gives one event."""
    stated = dmlib.FlatBackground(background / 1000) if background else None
    return dmlib.Dataset.from_counts(dmlib.Detector("Ge", 100, 10, 20, background=stated), events)


def one_event(q_kev, nucleus):
    return np.full_like(q_kev, 1e-3)


@pytest.mark.parametrize(
    "events, background, upper_end",
    [(0, 0, 2.44), (3, 0, 7.42), (1, 1, 3.36), (4, 3, 5.60), (10, 3, 13.50), (2, 5, 1.73)],
)
def test_feldman_and_cousins(events, background, upper_end):
    """Phys. Rev. D 57, 3873, Table IV."""
    data = counting(events, background)
    limit = dmlib.rate_upper_limit(data, one_event, method="likelihood", power_constraint=0)
    assert limit == close(upper_end, 0.05)


def test_the_power_constraint_raises_a_downward_fluctuation_to_the_band():
    def limit(events, **settings):
        data = counting(events, 100)
        return dmlib.rate_upper_limit(data, one_event, method="likelihood", **settings)

    # 90 events lie one standard deviation below 100.
    assert limit(60, power_constraint=0) < 0.6 * limit(60)
    assert limit(60) == close(limit(90, power_constraint=0), 0.1)


@pytest.mark.parametrize("events, background", [(5, 2), (9, 2), (130, 100)])
def test_the_p_value_of_one_count_is_poissons(events, background):
    p_value = dmlib.discovery_p_value(counting(events, background), "standard")
    assert p_value == close(stats.poisson.sf(events - 1, background), 0.15)


@pytest.mark.parametrize("seed", range(4))
def test_the_statistic_is_that_of_pyhf(seed):
    likelihood = pyhf_model.dmlib_likelihood()
    model = pyhf_model.pyhf_model(likelihood.templates[0][0].counts)
    counts = np.random.default_rng(seed).poisson(sum(pyhf_model.BACKGROUNDS.values())) * 1.0
    theirs = pyhf_model.pyhf_statistic(model, 30.0, [*counts, *model.config.auxdata])
    (ours,) = pyhf_model.dmlib_statistic(likelihood, 30.0, Observation([Counts(counts[None])]))
    assert ours == close(theirs, 0.01)


def test_a_rate_of_the_users_own_gives_the_built_in_limit():
    data = dmlib.simulate(xenon_with_background(WIMP, 5, 30, True), WIMP, "standard", seed=1)

    def rate(q_kev, nucleus):
        return dmlib.recoil_rate(q_kev, nucleus, WIMP, "standard")

    for method in ("likelihood", "optimum_interval"):
        built_in = dmlib.sigma_upper_limit(data, 30, "standard", method=method)
        assert SIGMA * dmlib.rate_upper_limit(data, rate, method=method) == close(built_in, 0.01)


def test_two_halves_of_an_experiment_are_as_sensitive_as_the_whole():
    whole = xenon_with_background(WIMP, 5, 100, False)
    halves = [whole.replace(exposure_kg_day=whole.exposure_kg_day / 2, name=n) for n in "AB"]
    first, second = (
        dmlib.expected_upper_limit(detectors, 30, "standard", method="likelihood").median_cm2
        for detectors in (whole, halves)
    )
    assert second == close(first, 0.1)
    with pytest.warns(dmlib.DmlibWarning, match='method="likelihood" does better'):
        assert dmlib.expected_upper_limit(whole, 30, "standard").median_cm2 > 2 * first


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(0, 2), st.floats(0, 3), st.booleans())
def test_the_limit_covers_in_random_set_ups(log_signal, log_background, has_errors):
    found = likelihood_coverage.row(10**log_signal, 10**log_background, has_errors, 1, 3000)
    assert found["limit_above_truth"] >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("background, has_errors", [(3, False), (30, True)])
def test_the_global_p_value_has_its_false_rate(background, has_errors):
    found = likelihood_coverage.row(0, background, has_errors, 1, 3000)
    assert found["global_p_below_0.05"] == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mass, published",
    [
        (3, 1.22e-45),
        (6, 1.26e-45),
        (10, 4.33e-48),
        (30, 3.71e-49),
        (100, 6.29e-49),
        (1000, 5.01e-48),
    ],
)
def test_the_edge_of_the_neutrino_fog(mass, published):
    """O'Hare, arXiv:2109.03116: where the reach first improves more slowly than 1/√exposure."""
    neutrinos = dmlib.NeutrinoBackground(errors={"8B": 0.02, "atmospheric": 0.25})
    xenon = dmlib.Detector("Xe", 1, 0.001, 200, form_factor="helm", background=neutrinos)
    exposures = TONNE_YEAR * np.logspace(-3, 4, 36)
    reach = np.log(
        [
            dmlib.discovery_reach(xenon.replace(exposure_kg_day=e), mass, "standard")
            for e in exposures
        ]
    )
    slope = -np.diff(reach) / np.diff(np.log(exposures))
    past = np.flatnonzero((slope[:-1] > 0.5) & (slope[1:] <= 0.5))[0]
    middles = (reach[1:] + reach[:-1]) / 2
    edge = np.interp(0.5, slope[[past + 1, past]], middles[[past + 1, past]])
    assert np.exp(edge) == close(published, 0.3)


def test_a_background_that_can_mimic_the_signal_allows_no_discovery():
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [2, 30], [1, 1], background=[5.0], background_error=math.inf
    )
    with pytest.warns(dmlib.DmlibWarning, match="can mimic"):
        assert dmlib.discovery_reach(detector, 30, "standard") == np.inf


@pytest.mark.slow
def test_no_fit_to_background_predicts_more_events_than_were_seen():
    background = dmlib.FlatBackground(30 / 56 / TONNE_YEAR)
    xenon = dmlib.Detector("Xe", TONNE_YEAR, 4, 60, efficiency=0.5, background=background)
    batch = dmlib.simulate(xenon, dmlib.Wimp(50), "standard", 2000, 40)
    fit = dmlib.fit_conventional(batch, "standard")
    best = zip(fit.mass.value, fit.sigma_cm2.value, batch.n_events, strict=True)
    shares = [
        dmlib.expected_events(xenon, dmlib.Wimp(mass, sigma), "standard") / n_events
        for mass, sigma, n_events in best
        if sigma > 0
    ]
    assert len(shares) > 500 and max(shares) < 1


@pytest.mark.slow
def test_the_fit_covers_with_stated_errors():
    """The events are counted in 20 bins, which is far quicker to fit than their list."""
    xenon = xenon_with_background(WIMP, 300, 100, True)
    batch = dmlib.simulate(xenon, WIMP, "standard", 2000, 1)
    edges = np.geomspace(xenon.q_min_kev, xenon.q_max_kev, 21)
    counts = [np.histogram(batch[i].energies_kev, edges)[0] for i in range(2000)]
    fit = dmlib.fit_conventional(dmlib.Dataset.from_counts(xenon, counts, edges), "standard")
    assert fit.mass.covers(30).mean() == pytest.approx(0.683, abs=0.03)
    assert fit.sigma_cm2.covers(SIGMA).mean() == pytest.approx(0.683, abs=0.03)


@settings(max_examples=8)
@given(st.floats(8, 300), st.floats(0, 3), st.integers(0, 1000))
def test_the_closed_form_without_background_agrees_with_newtons_method(mass, threshold, seed):
    """A negligible background sends the same events through the general fit."""
    wimp = dmlib.Wimp(mass, SIGMA)
    ideal = [
        dmlib.simulate(dmlib.Detector(t, None, threshold), wimp, "paper", seed=seed, n_events=80)
        for t in ("Si", "Ge")
    ]
    trace = dmlib.FlatBackground(1e-20)
    general = [dmlib.Dataset(d.detector.replace(background=trace), d.energies_kev) for d in ideal]
    closed, newton = (dmlib.fit_conventional(data, "paper") for data in (ideal, general))
    for ours, other in [(closed.mass, newton.mass), (closed.sigma_cm2, newton.sigma_cm2)]:
        for end in ("value", "lower", "upper"):
            assert getattr(ours, end) == close(getattr(other, end), 0.005)
