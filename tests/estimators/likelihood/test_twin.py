"""The likelihood against a plain one, and against its own false rate, on random set-ups."""

from functools import partial

import false_rates
import numpy as np
import plain_likelihood
import pytest

import dmlib


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_fit_is_that_of_the_plain_twin(seed):
    found = plain_likelihood.compare(seed)
    assert found["gap"] < 0.02 and found["wrong"] == []


@pytest.mark.slow
def test_a_measured_background_gives_no_false_discovery():
    p_values = false_rates.p_values(300, 100, 1, 20, seed=1, n=300)
    # 15 of 300 are expected below 5%, and 27 would be three standard deviations more.
    assert 3 < np.sum(p_values < 0.05) < 27 and np.sum(p_values < 0.00135) < 4


@pytest.mark.slow
def test_the_limits_of_five_experiments_hold():
    _, yellin, likelihood = false_rates.limits_hold(5, 1000)
    assert 0.87 < yellin < 0.95 and 0.87 < likelihood < 0.95


@pytest.mark.slow
def test_toys_at_some_masses_give_the_limits_of_toys_at_every_mass():
    """The toys' own noise is about 10% where the power constraint sets a limit."""
    ratios = []
    for seed in range(4):
        datasets = [run.dataset() for run in plain_likelihood.random_runs(seed)[0]]
        masses = np.geomspace(8, 1000, 16)
        limit = partial(dmlib.sigma_upper_limit, datasets, halo="standard", method="likelihood")
        ratios += list(limit(masses) / [limit(mass) for mass in masses])
    assert np.quantile(np.abs(np.log(ratios)), 0.9) < 0.1 and len(set(ratios)) > 10
