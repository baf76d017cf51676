"""Settings for the doctests."""

import pytest

import dmlib


@pytest.fixture(autouse=True)
def _dmlib_in_doctests(doctest_namespace):
    doctest_namespace["dmlib"] = dmlib
