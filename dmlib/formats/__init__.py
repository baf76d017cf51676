"""Users' tables and the analysis file."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
