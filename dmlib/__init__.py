"""WIMP mass and couplings from direct detection data, without assuming a halo.

The method is C.-L. Shan's (arXiv:1103.0481); the conditional intervals are this project's.
Units are in the names. Plots and widgets are in `dmlib.display`. Each name is listed in
`__init__.pyi`, and loads when it is first used.
"""

from dmlib.on_demand import names_on_demand

__getattr__, __dir__, __all__ = names_on_demand(__name__, __file__)
