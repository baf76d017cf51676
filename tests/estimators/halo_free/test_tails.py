"""The corrections that turn a score into a significance, and the sets that follow from one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtri

from dmlib.estimators.halo_free.tails import significance, unified
from dmlib.estimators.sets import pieces_within


@pytest.mark.parametrize(
    "measured, cl, ends",
    [
        (-1, 0.6827, (0, 0.27)),
        (0, 0.6827, (0, 1)),
        (-1, 0.9, (0, 0.81)),
        (1.5, 0.9, (0.22, 3.14)),
        (3, 0.9, (1.37, 4.64)),
    ],
)
def test_feldman_and_cousins_table_for_a_gaussian(measured, cl, ends):
    """Their Table X, physics/9711021."""
    mean = np.linspace(0, 30, 3001)
    z = unified((mean - measured)[:, None], np.ones((3001, 1)), mean)
    assert pieces_within(mean, z, ndtri((1 + cl) / 2))[0, :, 0] == pytest.approx(ends, abs=0.02)


@given(st.floats(10, 300), st.floats(0.001, 0.999))
def test_the_skew_of_a_gamma_distribution_is_taken_out(shape, share):
    found = np.array([stats.gamma.ppf(share, shape) - shape, shape, 2 * shape, 6 * shape])
    assert significance(found, 0.0) == pytest.approx(ndtri(share), abs=0.06)


@given(st.lists(st.lists(st.floats(-4, 4), min_size=6, max_size=6), min_size=1, max_size=4))
def test_pieces_are_where_the_curve_lies_within_the_level(curves):
    grid, points = np.arange(6.0), np.linspace(0, 5, 201)
    pieces = pieces_within(grid, np.transpose(curves), 1.0)
    for i, curve in enumerate(curves):
        size = np.abs(np.interp(points, grid, curve))
        inside = ((pieces[:, :1, i] <= points) & (points <= pieces[:, 1:, i])).any(axis=0)
        assert inside[size < 1 - 1e-9].all() and not inside[size > 1 + 1e-9].any()
