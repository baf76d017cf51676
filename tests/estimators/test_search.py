"""The outward search for the end of an interval."""

import numpy as np
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

from dmlib.estimators.search import first_crossing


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
