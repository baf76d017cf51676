"""The draws of toy experiments."""

import numpy as np
import pyhf_model
import pytest
from scipy import stats

import dmlib
from dmlib.estimators.likelihood.toys import Hypotheses, Toys


@pytest.mark.filterwarnings("ignore:The response of .* is diagonal")
def test_the_counts_are_independent_and_follow_poissons_distribution():
    n_toys = 20_000
    likelihood = pyhf_model.dmlib_likelihood()
    truth = Hypotheses.of(likelihood, np.array([[20.0, 0, 0, 0]]))
    counts = Toys.draw(likelihood, truth, np.array([n_toys])).counts
    pulls = (counts - truth.expected) / np.sqrt(truth.expected)
    five_errors = 5 / np.sqrt(n_toys)
    assert np.abs(pulls.mean(axis=0)).max() < five_errors
    # A variance scatters by up to twice as much as a mean of these pulls.
    assert np.abs(np.cov(pulls.T) - np.eye(pyhf_model.N_BINS)).max() < 2 * five_errors
    empty = stats.poisson.pmf(0, truth.expected)
    assert np.abs(np.mean(counts == 0, axis=0) - empty).max() < five_errors / 2


@pytest.mark.filterwarnings("ignore:The response of .* starts at")
@pytest.mark.parametrize("n", [120, 157, 200])
def test_no_signal_is_excluded_that_a_free_background_could_hide(n):
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [2, 30], [1, 1], background=[68.0], background_error=np.inf
    )
    data = dmlib.Dataset.from_counts(detector, n)
    limit = dmlib.sigma_upper_limit(data, 30, "standard", method="likelihood", power_constraint=0)
    events = dmlib.expected_events(detector, dmlib.Wimp(30, limit), "standard")
    # With no background at all, the limit lies about 1.3 standard deviations above the count.
    assert events == pytest.approx(n + 1.3 * np.sqrt(n), abs=0.4 * np.sqrt(n))
