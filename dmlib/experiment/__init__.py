"""Detectors, what they record, and simulation. Nothing here reads a file."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(
    __name__, binned=["bins", "counts", "model", "tabulated_detector", "templates"]
)
