"""Minima and interval ends along one axis, for all the experiments of a batch at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, Values, bracket

#: Takes one point for each experiment and gives one value for each.
Function = Callable[[FloatArray], FloatArray]
#: Added to one row for each experiment, this gives that row and its two neighbours.
NEIGHBOURS = np.array([[-1], [0], [1]])


def pick(values: Values, rows: Values) -> Values:
    """From a grid × experiments array, each experiment's own row."""
    return values[rows, np.arange(values.shape[1])]


def _parabola(left: FloatArray, middle: FloatArray, right: FloatArray, shift: Values) -> FloatArray:
    """The parabola through three evenly spaced values, `shift` steps from the middle one."""
    return middle + shift * (right - left) / 2 + shift**2 * (left - 2 * middle + right) / 2


def parabola_at(grid: FloatArray, values: FloatArray, x: Values) -> FloatArray:
    """Each column at its own x, by a parabola through the three nearest rows of an even grid."""
    position = (np.nan_to_num(x) - grid[0]) / (grid[1] - grid[0])
    row = np.clip(np.rint(position).astype(np.intp), 1, len(grid) - 2)
    left, middle, right = pick(values, row + NEIGHBOURS)
    with np.errstate(invalid="ignore"):
        value = _parabola(left, middle, right, position - row)
    return np.where(np.isfinite(value), value, middle)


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


def minimise(f: Function, grid: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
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
    f: Function, a: FloatArray, f_a: FloatArray, b: FloatArray, f_b: FloatArray, steps: int
) -> FloatArray:
    """False position between points where f differs in sign, with the Illinois rule."""

    def chord() -> FloatArray:
        with np.errstate(invalid="ignore", divide="ignore"):
            share = f_b / (f_b - f_a)
        usable = np.isfinite(share) & np.isfinite(f_a)
        return b + (a - b) * np.where(usable, np.clip(share, 0, 1), 0.5)

    for step in range(steps):
        x = chord()
        f_x = f(x)
        crossed = (f_x > 0) != (f_b > 0)
        # An end that is kept twice has its value halved, so that it too gets replaced.
        a = np.where(crossed, b, a)
        f_a = np.where(crossed, f_b, f_a / 2 if step else f_a)
        b = x
        f_b = f_x
    return chord()


def first_crossing(
    f: Callable[[FloatArray, Values], FloatArray],
    level: float,
    guess: FloatArray,
    farthest: float,
    steps: int,
) -> FloatArray:
    """Where f, which is zero at x = 0, rises to `level` on the side of `guess`.

    The guess is doubled until f has passed that level. If it has not by `farthest`, the result is
    infinite. `f(x, is_wanted)` may skip the experiments that are not wanted.
    """
    inner = np.zeros_like(guess)
    at_inner = np.full_like(guess, -level)
    outer = guess
    at_outer = f(outer, True) - level
    while (is_short := (at_outer < 0) & (np.abs(outer) < farthest)).any():
        inner = np.where(is_short, outer, inner)
        at_inner = np.where(is_short, at_outer, at_inner)
        outer = np.where(is_short, 2 * outer, outer)
        at_outer = np.where(is_short, f(outer, is_short) - level, at_outer)
    is_closed = at_outer >= 0
    found = find_zero(lambda x: f(x, is_closed) - level, inner, at_inner, outer, at_outer, steps)
    return np.where(is_closed, found, np.copysign(np.inf, guess))


@dataclass(frozen=True)
class Ends:
    """The outer ends of a set, and its shape."""

    lower: FloatArray
    upper: FloatArray
    open_lower: BoolArray
    open_upper: BoolArray
    in_pieces: BoolArray
    empty: BoolArray


def outer_ends(
    f: Function, grid: FloatArray, values: FloatArray, centre: FloatArray, level: float, steps: int
) -> Ends:
    """The set where f ≤ level, given f on a grid and a `centre` (or NaN) at which f is zero."""
    inside = values <= level
    points = grid[:, None]
    low = np.fmin(np.where(inside, points, np.inf).min(axis=0), centre)
    high = np.fmax(np.where(inside, points, -np.inf).max(axis=0), centre)
    empty = ~np.isfinite(low)
    low = np.where(empty, grid[0], low)
    high = np.where(empty, grid[0], high)

    def end(inner: FloatArray, outer_row: Values, side: int) -> FloatArray:
        is_open = (outer_row < 0) | (outer_row >= len(grid))
        inner_row, outer_row = (np.clip(r, 0, len(grid) - 1) for r in (outer_row - side, outer_row))
        f_inner = np.where(inner == centre, 0.0, pick(values, inner_row)) - level
        f_outer = pick(values, outer_row) - level
        found = find_zero(lambda x: f(x) - level, inner, f_inner, grid[outer_row], f_outer, steps)
        return np.where(empty, np.nan, np.where(is_open, inner, found))

    return Ends(
        lower=end(low, np.searchsorted(grid, low, "left") - 1, -1),
        upper=end(high, np.searchsorted(grid, high, "right"), +1),
        open_lower=~empty & (low <= grid[0]),
        open_upper=~empty & (high >= grid[-1]),
        in_pieces=(~inside & (points > low) & (points < high)).any(axis=0),
        empty=empty,
    )


def to_mass_gev(log_mass: FloatArray, mass_range_gev: tuple[float, float]) -> FloatArray:
    """exp, with the edges of the range exact."""
    low, high = mass_range_gev
    at_low = log_mass <= np.log(low)
    at_high = log_mass >= np.log(high)
    return np.where(at_low, low, np.where(at_high, high, np.exp(log_mass)))


def interpolate(grid: FloatArray, values: FloatArray, x: Values) -> FloatArray:
    """Each column of grid × experiments, linearly, at x, which broadcasts against experiments."""
    row, share = bracket(grid, x)
    return (1 - share) * pick(values, row) + share * pick(values, row + 1)
