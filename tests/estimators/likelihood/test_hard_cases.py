"""Masses that no detector sees, and backgrounds that can mimic the signal."""

import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import dmlib
from dmlib.estimators.search import first_crossing

# A 1 GeV WIMP gives germanium at most 0.2 keV.
GERMANIUM = dmlib.Detector("Ge", 1000, 5, 55, background=dmlib.FlatBackground(4e-5))


def test_the_expected_limit_says_where_there_is_no_sensitivity():
    with pytest.warns(dmlib.DmlibWarning, match="no recoil at 1 GeV"):
        expected = dmlib.expected_upper_limit(GERMANIUM, [1, 30], "standard", method="likelihood")
    blind, seen = expected.table().rows
    assert blind[1:] == ["no sensitivity"] * 3
    assert float(seen[1]) == close(expected.median_cm2[1], 0.005)


def test_the_local_p_value_is_one_where_there_is_no_sensitivity():
    data = dmlib.Dataset(GERMANIUM, np.linspace(5.5, 15, 12))
    with pytest.warns(dmlib.DmlibWarning, match="no detector records a recoil"):
        blind, seen = dmlib.discovery_p_value(data, "standard", [1, 30])
    assert blind == 1 and seen < 1e-5


def test_the_limit_warns_of_an_event_that_nothing_explains():
    silicon = dmlib.Dataset(dmlib.Detector("Si", 100, 5, 55), [50])
    with pytest.warns(dmlib.DmlibWarning, match="neither the signal nor any stated background"):
        dmlib.sigma_upper_limit(silicon, 8, "standard", method="likelihood")


def test_a_single_count_over_a_free_background_can_discover_nothing():
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [2, 30], [0.5, 0.5], background=[3.0], background_error=np.inf
    )
    with pytest.warns(dmlib.DmlibWarning, match="a background can mimic it"):
        assert dmlib.discovery_reach(detector, 30, "standard") == np.inf


def test_a_limit_far_beyond_the_toys_is_the_end_of_the_chi_square_interval():
    n, background = 10_000, 2.0
    level = 2.705543  # The 90% quantile of χ² with one degree of freedom.
    mean = optimize.brentq(lambda x: 2 * (x - n - n * np.log(x / n)) - level, n, 2 * n)
    per_cm2 = dmlib.expected_events(GERMANIUM, dmlib.Wimp(30, 1e-44), "standard") / 1e-44
    data = dmlib.Dataset.from_counts(GERMANIUM, n)
    limit = dmlib.sigma_upper_limit(data, 30, "standard", method="likelihood")
    assert limit == close((mean - background) / per_cm2, 1e-4)


@given(st.floats(0.01, 100), st.floats(0.01, 100))
def test_the_outward_search_finds_a_crossing_or_says_that_there_is_none(scale, guess):
    # The first function is zero where tanh is ½. The second stays below zero.
    def rise(x):
        return np.array([2, 0.9]) * np.tanh(x / scale) - 1

    found = first_crossing(rise, np.full(2, guess), 1e4, -1.0)
    assert found[0] == close(scale * np.arctanh(0.5), 0.02)
    assert found[1] == np.inf


def test_a_crossing_that_is_found_early_stays_while_the_others_are_sought():
    def rise(x):
        return np.array([x[0] - 1 + 1e-3 * (x[0] - 1) ** 2, x[1] ** 9 - 1])

    assert first_crossing(rise, np.full(2, 1.9), 1e4, -1.0) == close([1, 1], 1e-3)
