"""The whole analysis of measured events: running it, explaining it, and storing it."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
