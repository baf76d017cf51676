"""The power constraint, and the signals on which the likelihood sets no limit."""

import numpy as np
import pytest
from cases import xenon_with_background
from helpers import SIGMA, close
from likelihood_cases import (
    GERMANIUM,
    HALO,
    counting,
    germanium,
    lightest_mass,
    one_event,
)

import dmlib

WIMP = dmlib.Wimp(30, SIGMA)


def test_the_power_constraint_raises_a_downward_fluctuation_to_the_band():
    def limit(events, **settings):
        data = counting(events, 100)
        return dmlib.rate_upper_limit(data, one_event, method="likelihood", **settings)

    # 90 events lie one standard deviation below 100.
    assert limit(60, power_constraint=0) < 0.6 * limit(60)
    assert limit(60) == close(limit(90, power_constraint=0), 0.1)


def test_a_limit_has_its_band_and_its_unconstrained_value():
    detector = dmlib.Detector("Ge", 100, 10, 20, background=dmlib.FlatBackground(0.1))
    one_event = dmlib.Signal(lambda q_kev, nucleus: 1e-3)
    limit = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, 70)).upper_limit(one_event)
    assert limit.unconstrained < limit.observed == close(limit.expected[1], 0.02)
    # On 100 events, the median limit is about 1.64 √(100 + s).
    assert limit.expected[2] == close(17.8, 0.08) and np.all(np.diff(limit.expected) > 0)


@pytest.mark.filterwarnings("ignore:.*which Yellin's upper limit does not include")
@pytest.mark.filterwarnings("ignore:The upper limit does not subtract")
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


def test_the_expected_limit_says_where_there_is_no_sensitivity():
    with pytest.warns(dmlib.DmlibWarning, match="no recoil at 1 GeV"):
        expected = dmlib.expected_upper_limit(GERMANIUM, [1, 30], "standard", method="likelihood")
    blind, seen = expected.table().rows
    assert blind[1:] == ["no sensitivity"] * 3
    assert float(seen[1]) == close(expected.median_cm2[1], 0.005)


def test_the_limit_warns_of_an_event_that_nothing_explains():
    silicon = dmlib.Dataset(dmlib.Detector("Si", 100, 5, 55), [50])
    with pytest.warns(dmlib.DmlibWarning, match="neither the signal nor any stated background"):
        dmlib.sigma_upper_limit(silicon, 8, "standard", method="likelihood")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is so flat")
@pytest.mark.filterwarnings("ignore:.* records no recoil")
@pytest.mark.parametrize(
    "target, threshold_kev, error", [("Ge76", 2, 0.05), ("Si28", 0.5, 0.1), ("Xe132", 5, 0.01)]
)
def test_no_limit_is_set_on_a_wimp_that_the_energy_scale_could_hide(target, threshold_kev, error):
    flat = dmlib.FlatBackground(1e-5)
    detector = dmlib.Detector(
        target, 1e4, threshold_kev, 50, background=flat, energy_scale_error=error
    )
    data = dmlib.Dataset(detector, [8, 11, 20, 33, 41])
    seen, surely_seen = (lightest_mass(target, threshold_kev / s) for s in (1, 1 - error))
    masses = [1.0003 * seen, (seen + surely_seen) / 2, 0.999 * surely_seen, 1.02 * surely_seen]
    with pytest.warns(dmlib.DmlibWarning, match="any size could be hidden"):
        limits = dmlib.sigma_upper_limit(data, masses, HALO, method="likelihood")
    assert np.isfinite(limits).tolist() == [False, False, False, True]


@pytest.mark.slow
def test_the_sentence_quotes_no_likelihood_limit_where_the_energy_scale_could_hide_the_wimp():
    data = dmlib.Dataset(germanium(5).replace(energy_scale_error=0.1), [5, 11, 20, 33, 41])
    given = dmlib.analyze(dmlib.Inputs([data], mass_gev=3.35), progress=False)
    assert "sets no limit at the given mass, 3.35 GeV" in given.statement
    only_hidden = dmlib.analyze(dmlib.Inputs([data], mass_range_gev=(3.3, 3.35)), progress=False)
    assert "profile likelihood" not in only_hidden.statement
    assert any("could be hidden" in warning for warning in only_hidden.warnings)


def test_a_second_detector_sets_the_limit_that_the_first_could_hide():
    hiding = dmlib.Dataset(dmlib.Detector("Ge76", 1e4, 2, 50, energy_scale_error=0.05), [])
    seeing = dmlib.Dataset(dmlib.Detector("Si28", 1, 1, 50), [])
    mass = 1.001 * lightest_mass("Ge76", 2)
    limit = dmlib.sigma_upper_limit([hiding, seeing], mass, HALO, method="likelihood")
    events = dmlib.expected_events(seeing.detector, dmlib.Wimp(mass, limit), HALO)
    assert events == close(2.44, 0.1)  # Feldman and Cousins, for no events on no background.
