"""The checks on a stated background."""

import pytest

import dmlib


def test_a_flux_error_in_per_cent_is_warned_of():
    with pytest.warns(dmlib.DmlibWarning, match="400%"):
        dmlib.NeutrinoBackground("8B", {"8B": 4})
