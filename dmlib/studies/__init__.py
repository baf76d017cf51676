"""What a known WIMP and halo would give, by simulation and by formula."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
