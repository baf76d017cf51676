"""Estimators: each takes datasets and returns a result, for one experiment or a batch."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
