"""The significance of a signal, on inputs that could give a false discovery."""

import math

import false_rates
import likelihood_coverage
import numpy as np
import pytest
from helpers import close
from likelihood_cases import (
    GERMANIUM,
    counting,
    germanium,
    significance,
)
from scipy import optimize, stats

import dmlib


@pytest.mark.parametrize("events, background", [(5, 2), (9, 2), (130, 100)])
def test_the_p_value_of_one_count_is_poissons(events, background):
    p_value = dmlib.discovery_p_value(counting(events, background), "standard")
    assert p_value == close(stats.poisson.sf(events - 1, background), 0.15)


@pytest.mark.parametrize("stated, error, n", [(100, 1, 500), (100, 2, 500), (10, 2, 55)])
def test_an_excess_over_a_loose_background(stated, error, n):
    def deviance(k):
        return 2 * (k * stated - n + n * np.log(n / (k * stated))) + ((k - 1) / error) ** 2

    plain = np.sqrt(optimize.minimize_scalar(deviance, bounds=(1, n / stated)).fun)
    found = significance(dmlib.Dataset.from_counts(germanium(stated, error), n))
    assert found == pytest.approx(plain, abs=0.1)


def test_a_slightly_larger_error_gives_no_jump_in_the_significance():
    tight, loose = (dmlib.Dataset.from_counts(germanium(100, e), 300) for e in (0.5, 0.51))
    assert significance(loose) == pytest.approx(significance(tight), abs=0.15)


@pytest.mark.parametrize("stated", [20, 1000, 1e6])
def test_a_background_that_is_overstated_acts_as_a_free_one(stated):
    loose, free = (dmlib.Dataset(germanium(stated, e), [3.0, 40]) for e in (1, math.inf))
    assert significance(loose, 10) == pytest.approx(significance(free, 10), abs=0.2)
    assert significance(loose, 10) < 2


def test_a_free_background_of_zero_is_refused():
    with pytest.raises(dmlib.InputError, match="no shape to fit"):
        backgrounds = {"n": dmlib.FlatBackground(1e-5), "er": dmlib.FlatBackground(0)}
        detector = germanium(1).replace(background=backgrounds, background_error={"er": math.inf})
        significance(dmlib.Dataset(detector, [5, 9]))


@pytest.mark.filterwarnings("ignore:The response of .* starts at")
def test_an_event_in_a_bin_with_no_background_is_no_discovery():
    q_kev = np.geomspace(1, 40, 40)[:, None]
    response = np.diff(stats.norm.cdf([2, 4, 11, 24, 40], q_kev, 1 + 0.2 * q_kev), axis=1)
    detector = dmlib.TabulatedDetector("Xe", 3e5, q_kev[:, 0], response, background=[40, 25, 6, 0])
    data = dmlib.Dataset.from_counts(detector, [41, 23, 6, 1])
    for call in (lambda: significance(data), lambda: dmlib.background_p_value(data)):
        with pytest.warns(dmlib.DmlibWarning, match="no stated background"):
            call()
    analysis = dmlib.analyze(data)
    assert analysis.may_be_background and "is no discovery" in analysis.statement


def test_the_local_p_value_is_one_where_there_is_no_sensitivity():
    data = dmlib.Dataset(GERMANIUM, np.linspace(5.5, 15, 12))
    with pytest.warns(dmlib.DmlibWarning, match="no detector records a recoil"):
        blind, seen = dmlib.discovery_p_value(data, "standard", [1, 30])
    assert blind == 1 and seen < 1e-5


@pytest.mark.filterwarnings("ignore:.*does not act on a recorded background")
@pytest.mark.slow
@pytest.mark.parametrize("background, has_errors", [(3, False), (30, True)])
def test_the_global_p_value_has_its_false_rate(background, has_errors):
    found = likelihood_coverage.row(0, background, has_errors, 1, 3000)
    assert found["global_p_below_0.05"] == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
def test_a_measured_background_gives_no_false_discovery():
    p_values = false_rates.p_values(300, 100, 1, 20, seed=1, n=300)
    # 15 of 300 are expected below 5%, and 27 would be three standard deviations more.
    assert 3 < np.sum(p_values < 0.05) < 27 and np.sum(p_values < 0.00135) < 4


def test_the_signal_that_fits_best_is_never_skipped():
    detector = dmlib.Detector("Xe", 1e4, 3, 50, background=dmlib.FlatBackground(0.01 / 47e4))
    likelihood = dmlib.Likelihood(dmlib.Dataset(detector, [8.8, 9.0, 9.3]))
    signals = [dmlib.Signal(dmlib.Wimp(mass, 1e-45), "standard") for mass in (10, 11)]
    best = min(map(likelihood.discovery_p_value, signals))
    for listed in (signals, signals[::-1]):
        # The trials factor of two signals is at most 2. The rest is the noise of the toys.
        assert 0.7 < likelihood.discovery_p_value(listed) / best < 3


def test_an_unusual_member_of_a_batch_gets_the_result_that_it_has_alone():
    j = np.arange(40)
    background = 1e3 * np.exp(-j / 1.5)
    detector = dmlib.TabulatedDetector(
        "Xe", 1e3, np.arange(4, 45), np.eye(41, 40, -1), background=background
    )
    usual = np.rint(background)
    unusual = usual + np.isin(j, [20, 38])
    signal = dmlib.Signal(dmlib.Wimp(30, 1e-45), "standard")

    def results(counts):
        likelihood = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, counts))
        significance = stats.norm.isf(likelihood.discovery_p_value(signal))
        return significance, likelihood.upper_limit(signal).observed

    significances, limits = results(np.array([usual, usual, unusual]))
    significance, limit = results(unusual)
    assert significances[-1] == pytest.approx(significance, abs=0.25)
    assert limits[-1] == close(limit, 0.12)
