"""Settings for the doctests, and for nbval, which checks the notebooks' stored outputs."""

import pytest

import dmlib


def pytest_collectstart(collector):
    # A study's progress bar goes to stderr, and appears only on a slow machine.
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # The cells of a notebook share a kernel, so they must go to one worker.
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True)
def _dmlib_in_doctests(doctest_namespace):
    doctest_namespace["dmlib"] = dmlib
