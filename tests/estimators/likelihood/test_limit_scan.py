"""Limits in a grid of masses, against those at each mass alone."""

from functools import partial

import numpy as np
import plain_likelihood
import pytest
from helpers import close
from likelihood_cases import HALO, falling_background

import dmlib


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


@pytest.mark.slow
def test_no_band_is_interpolated_across_a_mass_that_looks_like_the_background():
    masses = np.geomspace(4, 60, 25)[6:13]
    limit = partial(dmlib.sigma_upper_limit, falling_background(np.inf), method="likelihood")
    assert limit(masses, HALO)[3] == close(limit(masses[3], HALO), 0.05)
