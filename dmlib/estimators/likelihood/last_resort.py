"""SciPy's minimiser, for the few fits that Newton's method leaves unfinished."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from dmlib.arrays import ROUNDING, BoolArray, FloatArray
from dmlib.estimators.likelihood.newton import TOLERANCE, Derivatives, Parameters

#: The minimiser is started again from its result, up to this many times, until that gains nothing.
_MOST_RESTARTS = 30
#: Its own tests of convergence are relative, so they are set to stop it only at rounding.
_OPTIONS = {"ftol": 1e-15, "gtol": 0, "maxls": 60, "maxcor": 30}


# A trial step may overflow, and is then shortened like any other that raises the cost.
@np.errstate(all="ignore")
def finish(
    derivatives: Callable[[FloatArray], list[Derivatives]],
    start: FloatArray,
    auxiliary: FloatArray,
    parameters: Parameters,
    is_fixed: BoolArray,
) -> tuple[FloatArray, float, bool]:
    """One experiment's best parameters, its least cost, and whether that is the minimum."""

    def evaluate(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The cost, its gradient, and its curvature along each parameter."""
        gradient = parameters.is_constrained * (point - auxiliary)
        cost = float(gradient @ gradient) / 2
        curvature = 1.0 * parameters.is_constrained
        for x, part in enumerate(derivatives(point[None])):
            cost += part.cost[0]
            gradient[parameters.of_detectors[x]] += part.gradient[0]
            curvature[parameters.of_detectors[x]] += part.hessian[0].diagonal()
        return cost, np.where(is_fixed, 0, gradient), curvature

    def compressed(
        move: FloatArray, origin: FloatArray, unit: FloatArray
    ) -> tuple[float, FloatArray]:
        # The cost can fall by tens of decades on the way. Its arcsinh has the same minimum.
        cost, gradient, _ = evaluate(np.maximum(origin + unit * move, parameters.lower))
        return np.arcsinh(cost), unit * gradient / np.hypot(1, cost)

    best = start
    lowest, _, curvature = evaluate(best)
    for _ in range(_MOST_RESTARTS):
        # Each parameter is measured in the step that would about double the cost.
        unit = np.sqrt((1 + abs(lowest)) / np.where(curvature > 0, curvature, 1))
        least = np.where(is_fixed, 0, (parameters.lower - best) / unit)
        bounds = optimize.Bounds(least, np.where(is_fixed, 0, np.inf))
        found = optimize.minimize(
            compressed, 0 * best, (best, unit), "L-BFGS-B", True, bounds=bounds, options=_OPTIONS
        )
        point = np.maximum(best + unit * found.x, parameters.lower)
        cost, _, curvature = evaluate(point)
        gain = lowest - cost
        if gain > 0:
            best, lowest = point, cost
        if not gain > TOLERANCE + ROUNDING * abs(lowest):
            return best, lowest, bool(np.isfinite(gain))
    return best, lowest, False
