"""The model of an experiment in bins, which every method but the paper's builds on."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
