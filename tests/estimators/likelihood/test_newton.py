"""Newton's method, against LAPACK's solution of a quadratic problem."""

import numpy as np
import pytest

from dmlib.estimators.likelihood.newton import Derivatives, Parameters, minimise


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_minimum_of_a_quadratic_cost(seed):
    rng = np.random.default_rng(seed)
    n_common = int(rng.integers(2, 5))
    owners = np.append([-1] * n_common, rng.integers(3, size=5))
    n = len(owners)
    own = [np.flatnonzero(owners == x) for x in range(3)]
    parameters = Parameters(np.full(n, -np.inf), np.ones(n, dtype=bool), n_common, own)
    roots = [rng.normal(size=(len(places), 9)) for places in parameters.of_detectors]
    hessians = [root @ root.T for root in roots]

    def derivatives(point, _rows):
        parts = []
        for places, hessian in zip(parameters.of_detectors, hessians, strict=True):
            gradient = point[:, places] @ hessian
            cost = np.vecdot(gradient, point[:, places]) / 2
            parts.append(Derivatives(cost, gradient, np.tile(hessian, (len(point), 1, 1))))
        return parts

    whole = np.eye(n)
    for places, hessian in zip(parameters.of_detectors, hessians, strict=True):
        whole[np.ix_(places, places)] += hessian
    auxiliary = rng.normal(size=(4, n))
    is_fixed = np.arange(n) == rng.integers(n)
    free = np.flatnonzero(~is_fixed)
    best, _, is_minimum = minimise(
        derivatives, 0 * auxiliary, auxiliary, parameters, is_fixed, 1e-9
    )
    assert is_minimum.all() and not best[:, is_fixed].any()
    solved = np.linalg.solve(whole[np.ix_(free, free)], auxiliary[:, free].T).T
    assert best[:, free] == pytest.approx(solved, abs=1e-8)
