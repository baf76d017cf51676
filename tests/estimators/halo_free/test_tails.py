"""The corrections that turn a score into a significance, and the sets that follow from one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtri

from dmlib.estimators.halo_free.tails import (
    Cumulants,
    significance,
    unified,
    with_one_sided_test,
)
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


def z_of(total, variance, third=0.0, fourth=0.0, plain_variance=None, effective_events=0.0):
    """By default, with so few events that the projected cumulants alone count."""
    fields = (total, variance, third, fourth, plain_variance or variance, effective_events)
    return float(significance(Cumulants(*map(np.float64, fields)), 0.0))


@given(st.floats(10, 300), st.floats(0.001, 0.999))
def test_the_skew_of_a_gamma_distribution_is_taken_out(shape, share):
    z = z_of(stats.gamma.ppf(share, shape) - shape, shape, 2 * shape, 6 * shape)
    assert z == pytest.approx(ndtri(share), abs=0.06)


def test_a_flat_topped_score_is_not_taken_for_a_gaussian():
    """The sum of two uniform numbers is one sigma high at 1.07 of its standard deviations."""
    triangle = stats.triang(0.5, -1, 2)
    variance, kurtosis = triangle.stats("vk")
    z = z_of(triangle.ppf(stats.norm.cdf(1)), variance, fourth=kurtosis * variance**2)
    assert z == pytest.approx(1, abs=0.03)


def test_seeing_no_event_where_almost_none_is_expected_means_nothing():
    mean = 0.01
    assert abs(z_of(-mean, mean, mean, mean)) < 0.2


def test_with_many_events_a_poor_working_model_does_not_set_the_variance():
    assert z_of(20, 400, plain_variance=100, effective_events=2000) == pytest.approx(2, abs=0.01)


def test_a_projected_variance_that_fluctuates_low_does_not_make_a_discovery():
    assert z_of(3, 0.2, plain_variance=9, effective_events=9) < 1.5


def test_a_heavy_mass_is_tested_by_a_lighter_one_where_it_has_no_information():
    z = np.array([[-3, -3], [3, -1], [0.1, 0.1]])
    found = with_one_sided_test(z, information=np.array([1, 1, 0.001]))
    assert found[-1].tolist() == [3, 0]


@given(st.lists(st.lists(st.floats(-4, 4), min_size=6, max_size=6), min_size=1, max_size=4))
def test_pieces_are_where_the_curve_lies_within_the_level(curves):
    grid, points = np.arange(6.0), np.linspace(0, 5, 201)
    pieces = pieces_within(grid, np.transpose(curves), 1.0)
    for i, curve in enumerate(curves):
        size = np.abs(np.interp(points, grid, curve))
        inside = ((pieces[:, :1, i] <= points) & (points <= pieces[:, 1:, i])).any(axis=0)
        assert inside[size < 1 - 1e-9].all() and not inside[size > 1 + 1e-9].any()
