"""The derivatives of the expected counts, against finite differences of the plain sum."""

import numpy as np
import pytest

from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import Expectation
from dmlib.estimators.likelihood.observation import Counts
from dmlib.experiment.binned.templates import Template, Variation
from dmlib.experiment.nuisances import Nuisance

N_BINS = 6
N_EXPERIMENTS = 5
STEP = 1e-6


def random_source(rng, thetas, has_variations):
    nuisances = [Nuisance(name) for name in rng.permutation(list("abcde"))]
    counts = rng.uniform(1, 5, N_BINS)
    errors = {k: rng.choice([0.1, 0.4, 0.6, np.inf]) for k in nuisances[: rng.integers(4)]}
    variations = {
        k: Variation(
            thetas, counts * rng.uniform(0.8, 1.3, (len(thetas), N_BINS)) ** thetas[:, None]
        )
        for k in nuisances[2 : 2 + has_variations * rng.integers(3)]
    }
    return Template("source", counts, errors, variations)


@pytest.mark.parametrize("seed", range(16))
def test_the_counts_and_their_slopes_are_those_of_the_plain_sum(seed):
    rng = np.random.default_rng(seed)
    has_variations, has_own_bins, is_wide = (bool(seed & bit) for bit in (1, 2, 4))
    thetas = np.array([-3.0, -1, 0, 1, 3] if is_wide else [-1.0, 0, 1])
    sources = [random_source(rng, thetas, has_variations) for _ in range(rng.integers(1, 5))]
    likelihood = BinnedLikelihood([sources])
    parameters = rng.uniform(-0.9, 4, (N_EXPERIMENTS, 1 + len(likelihood.nuisances)))
    bins = rng.integers(N_BINS, size=(N_EXPERIMENTS, N_BINS)) if has_own_bins else None

    def plain(point):
        (expected,) = likelihood.expected(point)
        return np.take_along_axis(expected, bins, axis=1) if has_own_bins else expected

    counts = Counts(np.zeros((N_EXPERIMENTS, N_BINS)), bins)
    expected, jacobian, _ = Expectation(sources, likelihood.nuisances)(parameters, counts)
    assert expected == pytest.approx(plain(parameters))
    for i, step in enumerate(STEP * np.eye(parameters.shape[1])):
        slope = (plain(parameters + step) - plain(parameters - step)) / (2 * STEP)
        assert jacobian[:, i] == pytest.approx(slope, abs=1e-6 * np.abs(expected).max())
