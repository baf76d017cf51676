"""Settings for `pytest --nbval`, which checks these notebooks against their stored outputs."""

import pytest


def pytest_collectstart(collector):
    # A study's progress bar goes to stderr, and appears only on a slow machine.
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # The cells of a notebook share a kernel, so they must go to one worker.
    if config.pluginmanager.hasplugin("xdist"):
        for item in items:
            if item.path.suffix == ".ipynb":
                item.add_marker(pytest.mark.xdist_group(item.path.stem))
