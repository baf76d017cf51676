"""Settings for nbval, which checks the notebooks against their stored outputs."""


def pytest_collectstart(collector):
    # A study's progress bar goes to stderr, and appears only on a slow machine.
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)
