"""Figures and tables for the notebooks. The explorer is in `dmlib.display.explorer`."""

from dmlib.on_demand import names_on_demand

__getattr__, __dir__, __all__ = names_on_demand(__name__, __file__)
