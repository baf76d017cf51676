"""Minima and interval ends along one axis, for all the experiments of a batch at once."""

from collections.abc import Callable

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Values, bracket

#: Takes one point for each experiment and gives one value for each.
Function = Callable[[FloatArray], FloatArray]
#: Added to one row for each experiment, this gives that row and its two neighbours.
NEIGHBOURS = np.array([[-1], [0], [1]])
#: A crossing is searched for until it is right to this many standard deviations, which takes far
#: fewer steps than these. The last chord then makes it better still.
_CROSSING_TOLERANCE = 0.002
_MOST_STEPS = 40


def pick(values: FloatArray, rows: IntArray) -> FloatArray:
    """From a grid × experiments array, each experiment's own row."""
    return values[rows, np.arange(values.shape[1])]


def _parabola(left: FloatArray, middle: FloatArray, right: FloatArray, shift: Values) -> FloatArray:
    """The parabola through three evenly spaced values, `shift` steps from the middle one."""
    return middle + shift * (right - left) / 2 + shift**2 * (left - 2 * middle + right) / 2


def vertex(
    left: FloatArray, middle: FloatArray, right: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The lowest point of a parabola through three evenly spaced values: its shift and value."""
    with np.errstate(invalid="ignore", divide="ignore"):
        curvature = left - 2 * middle + right
        usable = np.isfinite(curvature) & (curvature > 0)
        shift = np.clip((left - right) / (2 * curvature), -1, 1)
        value = _parabola(left, middle, right, shift)
    if usable.all():
        return shift, value
    stencil = np.array([left, middle, right])
    lowest = np.argmin(np.where(np.isnan(stencil), np.inf, stencil), axis=0)
    return np.where(usable, shift, lowest - 1), np.where(usable, value, pick(stencil, lowest))


def grid_minimum(grid: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Where each column is least, and its value there, by a parabola on an even grid."""
    row = np.clip(np.argmin(values, axis=0), 1, len(grid) - 2)
    shift, lowest = vertex(*pick(values, row + NEIGHBOURS))
    return grid[row] + shift * (grid[1] - grid[0]), lowest


def refined_minimum(
    f: Function, grid: FloatArray, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Refine the grid's minimum with ever narrower parabolas. `f` must broadcast over rows."""
    x = grid_minimum(grid, values)[0]
    step = grid[1] - grid[0]
    for _ in range(3):
        step /= 3
        x = np.clip(x, grid[0] + step, grid[-1] - step)
        x = x + step * vertex(*f(x + step * NEIGHBOURS))[0]
    lowest = f(x)
    on_grid = values.min(axis=0)
    return np.where(lowest <= on_grid, x, grid[values.argmin(axis=0)]), np.minimum(lowest, on_grid)


def find_zero(
    f: Function,
    a: FloatArray,
    f_a: FloatArray,
    b: FloatArray,
    f_b: FloatArray,
    steps: int,
    tolerance: float = 0.0,
) -> FloatArray:
    """False position between points where f differs in sign, with the Illinois rule.

    An experiment's point stays where it is once |f| is below `tolerance`.
    """

    def chord() -> FloatArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            share = f_b / (f_b - f_a)
        usable = np.isfinite(share) & np.isfinite(f_a)
        return b + (a - b) * np.where(usable, np.clip(share, 0, 1), 0.5)

    for step in range(steps):
        is_found = np.abs(f_b) < tolerance
        if is_found.all():
            break
        x = np.where(is_found, b, chord())
        f_x = f(x)
        crossed = (f_x > 0) != (f_b > 0)
        # An end that is kept twice has its value halved, so that it too gets replaced.
        a = np.where(crossed, b, a)
        f_a = np.where(crossed, f_b, np.where(is_found | (step == 0), f_a, f_a / 2))
        b = x
        f_b = f_x
    return chord()


def first_crossing(f: Function, guess: FloatArray, farthest: Values, at_zero: Values) -> FloatArray:
    """The x > 0 at which f, which starts from `at_zero` below zero, rises through zero.

    The guess is doubled until f has passed zero. If it has not by `farthest`, the result is
    infinite. f is in standard deviations, and is given an experiment's old x once that has settled.
    """
    inner = np.zeros_like(guess)
    at_inner = inner + at_zero
    outer = guess
    at_outer = f(outer)
    while (is_short := (at_outer < 0) & (outer < farthest)).any():
        inner = np.where(is_short, outer, inner)
        at_inner = np.where(is_short, at_outer, at_inner)
        outer = np.where(is_short, 2 * outer, outer)
        at_outer = f(outer)
    is_closed = at_outer >= 0
    found = find_zero(
        lambda x: is_closed * f(x),
        inner,
        at_inner,
        outer,
        is_closed * at_outer,
        _MOST_STEPS,
        _CROSSING_TOLERANCE,
    )
    return np.where(is_closed, found, np.inf)


def to_mass_gev(log_mass: FloatArray, mass_range_gev: tuple[float, float]) -> FloatArray:
    """exp, with the edges of the range exact."""
    low, high = mass_range_gev
    at_low = log_mass <= np.log(low)
    at_high = log_mass >= np.log(high)
    return np.where(at_low, low, np.where(at_high, high, np.exp(log_mass)))


def local_parabola(
    grid: FloatArray, values: FloatArray, row: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each column's value, slope and half curvature at its own inner row of an uneven grid."""
    x = grid[row + NEIGHBOURS]
    y = pick(values, row + NEIGHBOURS)
    before, after = np.diff(y, axis=0) / np.diff(x, axis=0)
    half_curvature = (after - before) / (x[2] - x[0])
    return y[1], before + half_curvature * (x[1] - x[0]), half_curvature


def interpolate(grid: FloatArray, values: FloatArray, x: Values) -> FloatArray:
    """Each column of grid × experiments, linearly, at x, which broadcasts against experiments."""
    row, share = bracket(grid, x)
    return (1 - share) * pick(values, row) + share * pick(values, row + 1)
