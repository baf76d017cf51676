"""The forward model: nuclei, form factors, halos and the recoil rate."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
