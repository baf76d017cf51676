"""Limits and bands from toy experiments, against published values and their own coverage."""

import math

import false_rates
import likelihood_coverage
import numpy as np
import pytest
from helpers import SIGMA, close
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood_cases import (
    GERMANIUM,
    HALO,
    counting,
    germanium,
    one_event,
)
from scipy import optimize, stats

import dmlib


def with_sideband(background, error, counts):
    """The signal falls into the first of two bins."""
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [5, 10, 20], [[1, 0]] * 3, background=background, background_error=error
    )
    return dmlib.Dataset.from_counts(detector, counts)


@pytest.mark.parametrize(
    "events, background, upper_end",
    [(0, 0, 2.44), (3, 0, 7.42), (1, 1, 3.36), (4, 3, 5.60), (10, 3, 13.50), (2, 5, 1.73)],
)
def test_feldman_and_cousins(events, background, upper_end):
    """Phys. Rev. D 57, 3873, Table IV."""
    data = counting(events, background)
    limit = dmlib.rate_upper_limit(data, one_event, method="likelihood", power_constraint=0)
    assert limit == close(upper_end, 0.05)


@pytest.mark.filterwarnings("ignore:The response of .* starts at")
def test_toys_follow_the_fitted_background():
    """The sideband fixes the background at 20 ± 1.4, whatever loose size was stated."""
    limits = [
        dmlib.sigma_upper_limit(
            with_sideband(stated, error, [14, 200]), 50, HALO, method="likelihood"
        )
        for stated, error in [([100, 1000], 1.0), ([20, 200], math.inf)]
    ]
    assert limits[0] == close(limits[1], 0.1)


@pytest.mark.parametrize("cl", [0.68, 0.9, 0.95])
@pytest.mark.parametrize(
    "background, errors",
    [
        (0, {"exposure_error": 0.01}),
        (0, {"energy_scale_error": 0.02}),
        (0.3, {"background_error": 0.1}),
        (0.5, {"exposure_error": 0.02}),
    ],
)
def test_a_small_error_excludes_no_signal_that_often_gives_no_event(background, errors, cl):
    detector = germanium(background).replace(**errors)
    limit = dmlib.sigma_upper_limit(
        dmlib.Dataset.from_counts(detector, 0), 50, HALO, cl, "likelihood"
    )
    events = dmlib.expected_events(detector, dmlib.Wimp(50, limit), HALO)
    assert stats.poisson.pmf(0, events + background) < 1.01 * (1 - cl)


def test_nor_does_it_if_all_the_background_lies_beyond_the_signal():
    beyond = dmlib.Curve([2, 30, 30.1, 50], [0, 0, 1e-4, 1e-4])
    detector = germanium(0).replace(background=beyond, exposure_error=0.03)
    data = dmlib.Dataset(detector, np.linspace(31, 49, 20))
    limit = dmlib.sigma_upper_limit(data, 8, HALO, method="likelihood")
    assert np.exp(-dmlib.expected_events(detector, dmlib.Wimp(8, limit), HALO)) < 0.101


@pytest.mark.parametrize("seed", range(6))
def test_the_band_beside_a_strong_signal_is_that_of_the_fitted_background(seed):
    rng = np.random.default_rng(seed)
    error = rng.uniform(0.1, 0.4)
    detector = germanium(48, error).replace(
        exposure_error=rng.uniform(0.03, 0.2), energy_scale_error=rng.choice([0, 0.03])
    )
    wimp = dmlib.Wimp(20, SIGMA)
    strength = 10 ** rng.uniform(2, 3.3) / dmlib.expected_events(detector, wimp, HALO)
    data = dmlib.simulate(detector, dmlib.Wimp(20, strength * SIGMA), HALO, seed=seed)
    band = SIGMA * dmlib.Likelihood(data).upper_limit(dmlib.Signal(wimp, HALO)).expected

    def deviance(theta):
        fitted = 48 * (1 + error) ** theta
        return 2 * (fitted - data.n_events * np.log(fitted)) + theta**2

    factor = (1 + error) ** optimize.minimize_scalar(deviance, bounds=(0, 40)).x
    raised = detector.replace(background=dmlib.FlatBackground(1e-4 * factor))
    forecast = dmlib.expected_upper_limit(raised, 20, HALO, method="likelihood")
    assert band[2:4] == close(np.hstack([forecast.median_cm2, forecast.one_sigma_cm2[1]]), 0.25)


def test_a_limit_far_beyond_the_toys_is_the_end_of_the_chi_square_interval():
    n, background = 10_000, 2.0
    level = 2.705543  # The 90% quantile of χ² with one degree of freedom.
    mean = optimize.brentq(lambda x: 2 * (x - n - n * np.log(x / n)) - level, n, 2 * n)
    per_cm2 = dmlib.expected_events(GERMANIUM, dmlib.Wimp(30, 1e-44), "standard") / 1e-44
    data = dmlib.Dataset.from_counts(GERMANIUM, n)
    limit = dmlib.sigma_upper_limit(data, 30, "standard", method="likelihood")
    assert limit == close((mean - background) / per_cm2, 1e-4)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(0, 2), st.floats(0, 3), st.booleans())
def test_the_limit_covers_in_random_set_ups(log_signal, log_background, has_errors):
    found = likelihood_coverage.row(10**log_signal, 10**log_background, has_errors, 1, 3000)
    assert found["limit_above_truth"] >= 0.88


@pytest.mark.slow
def test_the_limits_of_five_experiments_hold():
    _, yellin, likelihood = false_rates.limits_hold(5, 1000)
    assert 0.87 < yellin < 0.95 and 0.87 < likelihood < 0.95


@pytest.mark.slow
def test_a_limit_that_the_toys_cannot_fix_is_warned_of_and_no_idle_detector_moves_it():
    """Near a threshold that is uncertain, t is almost flat in the signal."""
    flat = dmlib.FlatBackground(1e-7)
    xenon = dmlib.Detector("Xe", 1e5, 3, 50, energy_scale_error=0.1, background=flat)
    datasets = [dmlib.Dataset(each, []) for each in (xenon, dmlib.Detector("Xe", 1e-6, 3, 50))]
    with pytest.warns(dmlib.DmlibWarning, match="noise of the toy experiments"):
        alone, beside = (
            dmlib.sigma_upper_limit(datasets[:n], 6, HALO, method="likelihood") for n in (1, 2)
        )
    assert beside == close(alone, 0.07)
