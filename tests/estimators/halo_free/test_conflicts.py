"""Every halo-independent call says so if no halo fits all the experiments."""

import numpy as np
import pytest
from helpers import SIGMA, batches, said_by

import dmlib
from dmlib.errors import collecting_warnings
from dmlib.estimators.halo_free.count_check import count_p_value
from dmlib.estimators.halo_free.linear_model import groups

SLOW = {"slow_km_s": 250, "slow_fraction": 0.5}
CALLS = {
    "lower limit at a mass": lambda data: dmlib.sigma_lower_limit(data, mass_gev=30),
    "lower limit": dmlib.sigma_lower_limit,
    "σ at a mass": lambda data: dmlib.estimate_cross_section(data, mass_gev=30, **SLOW),
    "σ": lambda data: dmlib.estimate_cross_section(data, **SLOW),
    "region": dmlib.confidence_region,
    "mass": lambda data: dmlib.estimate_mass(data, "conditional"),
    "moment": lambda data: dmlib.pooled_moment(data, 30, 1),
    "halo": lambda data: dmlib.reconstruct_halo(data, 30),
    "halo for a set of masses": lambda data: dmlib.reconstruct_halo(
        data, dmlib.Estimate(30, 25, 35)
    ),
}


def pair(exposure_factor, n=None):
    """Silicon and germanium, whose exposure is stated this many times too large."""
    si, ge = batches(30, 150, n, q_min_kev=1)
    stated = ge.detector.replace(exposure_kg_day=exposure_factor * ge.detector.exposure_kg_day)
    return [si, dmlib.Dataset(stated, ge.energies_kev, ge.offsets if n else None)]


def conflicts(call, data):
    return [message for message in said_by(call, data) if "No halo fits" in message]


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_exposure_is_a_conflict_and_the_true_one_is_not(name):
    assert len(conflicts(CALLS[name], pair(30))) == 1
    assert not conflicts(CALLS[name], pair(1))


def test_a_null_result_where_every_halo_needs_hundreds_of_events():
    detector = dmlib.Detector("Ge", None, 5, 50)
    germanium = dmlib.simulate(detector, dmlib.Wimp(30, SIGMA), "standard", seed=1, n_events=30)
    xenon = dmlib.Dataset(dmlib.Detector("Xe", 10 * germanium.detector.exposure_kg_day, 2, 50), [])
    assert conflicts(CALLS["σ at a mass"], [germanium, xenon])


def few_events(n):
    return dmlib.Dataset(dmlib.Detector("Ge", 1000, 5, 50), np.linspace(6, 20, n))


@pytest.mark.parametrize("exposure_kg_day", [1e5, 1e7, 1e9])
@pytest.mark.parametrize("as_counts", [False, True])
def test_a_few_events_conflict_with_a_far_larger_null_result(exposure_kg_day, as_counts):
    xenon = dmlib.Detector("Xe", exposure_kg_day, 2, 50)
    null = dmlib.Dataset(xenon, [])
    if as_counts:
        null = dmlib.Dataset.from_counts(xenon, counts=[0], edges_kev=[2, 50])
    assert conflicts(CALLS["lower limit at a mass"], [few_events(5), null])


def test_events_that_a_stated_background_or_a_slow_stream_explains_are_no_conflict():
    call = CALLS["lower limit at a mass"]
    claim = few_events(5)
    # At 30 GeV, xenon's 40 keV needs a higher speed than germanium's 20 keV does.
    assert not conflicts(call, [claim, dmlib.Dataset(dmlib.Detector("Xe", 1e9, 40, 80), [])])
    detector = claim.detector.replace(background=dmlib.FlatBackground(2e-4))
    null = dmlib.Dataset(dmlib.Detector("Xe", 1e9, 2, 50), [])
    assert not conflicts(call, [dmlib.Dataset(detector, claim.energies_kev), null])


@pytest.mark.parametrize("seed", range(6))
def test_the_counts_never_reject_a_single_stream_that_the_null_result_barely_sees(seed):
    rng = np.random.default_rng(seed)
    mass_gev = rng.uniform(8, 40)
    xenon = dmlib.Detector("Xe", 1e7, rng.uniform(3, 8), 50, resolution_kev=0.3 * (seed % 2))
    speed = dmlib.vmin_km_s(xenon.q_min_kev, "Xe124", mass_gev) * rng.uniform(0.97, 1.02)
    stream = dmlib.TabulatedHalo([0, speed, speed + 0.01], eta=[1 / speed, 1 / speed, 0])
    wimp = dmlib.Wimp(mass_gev, SIGMA)
    silicon = dmlib.Detector("Si", None, 0.5, 50)
    claim = dmlib.simulate(silicon, wimp, stream, seed=seed, n_events=30)
    n_null = dmlib.expected_events(xenon, wimp, stream)
    xenon = xenon.replace(exposure_kg_day=1e7 / max(n_null, 1))
    pair = [claim, dmlib.simulate(xenon, wimp, stream, seed=seed)]
    ((_, group, counts),) = groups(pair, dmlib.Interaction(), mass_gev)
    assert count_p_value(group.model(np.array([mass_gev])), counts[:, 0]) > 0.01


def test_events_that_a_given_mass_cannot_give_are_pointed_out():
    # At 800 km/s, a WIMP of 10 GeV gives germanium 16 keV at most, and one of 12 GeV gives 22 keV.
    said = [said_by(dmlib.sigma_lower_limit, few_events(5), mass_gev=mass) for mass in (8, 12)]
    assert "more energy than a WIMP of 8 GeV" in said[0][0] and not said[1]


def test_a_stated_error_of_the_energy_scale_allows_for_more_energy():
    # A WIMP of 6 GeV gives xenon 4.3 keV at 800 km/s, and a scale that is 2σ high makes that 5.7.
    said = [
        said_by(
            dmlib.sigma_lower_limit,
            dmlib.Dataset(dmlib.Detector("Xe", 1e4, 3, 20, energy_scale_error=error), [3.5, 5.6]),
            mass_gev=6,
        )
        for error in (0, 0.15)
    ]
    assert "more energy" in said[0][0] and not said[1]


@pytest.mark.parametrize("mass_gev, is_steep", [(7, True), (30, False)])
def test_a_signal_that_is_far_from_linear_in_the_energy_scale_is_pointed_out(mass_gev, is_steep):
    xenon = dmlib.Detector("Xe", None, 3, energy_scale_error=0.1)
    data = dmlib.exact_dataset(xenon, dmlib.Wimp(mass_gev, SIGMA), "standard", n_events=500)
    said = said_by(dmlib.sigma_lower_limit, data, mass_gev=mass_gev)
    assert any("first order" in message for message in said) == is_steep


def test_a_detector_with_almost_no_exposure_moves_no_upper_bound():
    idle = dmlib.Dataset(dmlib.Detector("Xe", 1e-9, 2, 60), [])
    with collecting_warnings([]):
        alone, beside = (CALLS["σ at a mass"](pair(1) + extra) for extra in ([], [idle]))
    assert beside.upper == pytest.approx(alone.upper, rel=0.05, abs=0)


def test_events_past_the_form_factors_zero_are_pointed_out():
    data = dmlib.Dataset(dmlib.Detector("Xe", 1e6, 120, 240), [130, 150, 170])
    assert "first zero" in said_by(dmlib.sigma_lower_limit, data, mass_gev=800)[0]


def test_a_batch_says_so_even_if_its_first_experiment_is_in_no_conflict():
    claims = [[], *[few_events(9).energies_kev] * 3]
    offsets = np.cumsum([0, *map(len, claims)])
    claim = dmlib.Dataset(few_events(9).detector, np.concatenate(claims), offsets)
    null = dmlib.Dataset(dmlib.Detector("Xe", 1e7, 2, 50), [], np.zeros(5, int))
    assert conflicts(CALLS["lower limit at a mass"], [claim, null])


def test_a_batch_is_checked_too():
    assert conflicts(CALLS["mass"], pair(30, n=10)) and not conflicts(CALLS["mass"], pair(1, n=10))


def test_a_bounded_moment_prints_its_bound_alone_at_the_level_that_was_asked_for():
    data = dmlib.Dataset(dmlib.Detector("Ge", 300, 4, 60), [4.6, 5.1, 5.9, 6.4])
    at_90, at_68 = (dmlib.reconstruct_halo(data, 10, cl).moments[1] for cl in (0.9, 0.6827))
    assert at_90.row()[1] == "only bounded" and "90% interval" in repr(at_90)
    assert at_90.error / at_68.error == pytest.approx(1.645, abs=1e-3) and np.isfinite(at_90.value)
