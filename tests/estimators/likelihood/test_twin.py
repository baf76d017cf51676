"""The likelihood against a plain one, and against its own false rate, on random set-ups."""

import false_rates
import numpy as np
import plain_likelihood
import pytest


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
