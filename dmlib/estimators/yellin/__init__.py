"""Upper limits that hold whatever the background is: Yellin's two methods, and Poisson's."""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
