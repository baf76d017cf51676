"""Numbers as users give them: the names of their units, and tables against energy."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
