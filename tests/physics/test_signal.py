"""A `Signal` of the user's own."""

import pytest
from likelihood_cases import XENON

import dmlib


@pytest.mark.parametrize(
    "rate", [lambda q_kev: q_kev, lambda q_kev, nucleus: 1.0 if q_kev < 10 else 0.0]
)
def test_a_rate_of_the_wrong_form_is_shown_the_right_one(rate):
    with pytest.raises(dmlib.InputError, match=r"rate\(q_kev, nucleus\)"):
        dmlib.expected_events(XENON, dmlib.Signal(rate))
