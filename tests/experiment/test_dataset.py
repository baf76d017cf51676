import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import dmlib

DETECTOR = dmlib.Detector("Ge", 1, 1, 100)


@given(st.lists(st.lists(st.floats(1, 100), max_size=4), min_size=1, max_size=5))
def test_total_sums_over_each_experiment(lists):
    offsets = np.cumsum([0, *map(len, lists)])
    batch = dmlib.Dataset(DETECTOR, [q for own in lists for q in own], offsets)
    assert batch.total(batch.energies_kev**2) == close([sum(q * q for q in own) for own in lists])
    assert list(batch.total(1)) == list(map(len, lists))


def test_total_refuses_an_array_of_another_length():
    with pytest.raises(dmlib.InputError):
        dmlib.Dataset(DETECTOR, [2, 3, 4]).total([1, 2])
