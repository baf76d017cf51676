"""Newton's method for a likelihood of several detectors, over many experiments at once.

Most parameters belong to one detector. They are eliminated detector by detector, so that the work
grows only in proportion to the number of detectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray, solve_positive

#: A fit ends when the next step promises to lower −ln L by less than this. That step is then taken
#: on trust, which leaves an error of higher order.
TOLERANCE = 2e-3
_MOST_STEPS = 200
#: A parameter that acts through an exponential moves by at most this in one step.
_LONGEST_STEP = 2.0
#: A step that raises the cost is tried again this much shorter, down to this share of its length.
_BACKTRACK = 0.3
_SHORTEST_SHARE = 1e-6
#: A step that promises more than this goes only this share of the way to a bound. On the bound, a
#: bin with events could expect nothing, and from there Newton's method takes hundreds of steps.
_LARGE_GAIN = 5.0
_SHARE_TO_BOUND = 0.9
#: These keep the Hessian invertible where the events cannot tell two parameters apart.
_RIDGE = 1e-10
_LEAST_CURVATURE = 1e-30
#: The curvature that holds a parameter where it is.
_HELD = 1e250


class Derivatives(NamedTuple):
    """One detector's cost, gradient and Hessian, for each experiment."""

    cost: FloatArray
    gradient: FloatArray
    hessian: FloatArray


@dataclass(frozen=True)
class Parameters:
    """Each parameter's lower bound, whether it has a unit Gaussian constraint, and whose it is.

    The first `n_common` are common to the detectors. `own` has the places of each detector's own.
    """

    lower: FloatArray
    is_constrained: BoolArray
    n_common: int
    own: Sequence[IntArray]

    def of_detector(self, x: int) -> IntArray:
        """The places of the parameters in detector x's gradient and Hessian."""
        return np.append(np.arange(self.n_common), self.own[x])


def minimise(
    derivatives: Callable[[FloatArray, IntArray | slice], list[Derivatives]],
    start: FloatArray,
    auxiliary: FloatArray,
    parameters: Parameters,
    is_fixed: BoolArray,
    tolerance: float,
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The best parameters of each experiment, the least cost, and whether that is the minimum.

    `derivatives(point, rows)` evaluates the detectors for some of the experiments. The constraints
    are added here, and are centred on `auxiliary`.
    """
    best = start.copy()
    lowest = np.full(len(start), np.inf)
    step = np.zeros_like(start)
    share = np.ones(len(start))
    promised = np.full(len(start), np.inf)
    rows = np.arange(len(start))
    for attempt in range(_MOST_STEPS):
        trial = np.maximum(best[rows] + share[rows, None] * step[rows], parameters.lower)
        parts = derivatives(trial, rows if attempt else slice(None))
        pulls = parameters.is_constrained * (trial - auxiliary[rows])
        cost = sum(part.cost for part in parts) + np.vecdot(pulls, pulls) / 2
        is_better = cost <= lowest[rows]
        better = rows[is_better]
        best[better] = trial[is_better]
        lowest[better] = cost[is_better]
        step[better], promised[better] = _bounded_step(
            _of_rows(parts, is_better), trial[is_better], pulls[is_better], parameters, is_fixed
        )
        share[rows] = np.where(is_better, 1, _BACKTRACK * share[rows])

        is_done = is_better & (promised[rows] < tolerance)
        done = rows[is_done]
        best[done] = np.maximum(best[done] + step[done], parameters.lower)
        lowest[done] -= promised[done]
        is_moving = np.any(best[rows] + share[rows, None] * step[rows] != best[rows], axis=1)
        rows = rows[~is_done & is_moving & (share[rows] > _SHORTEST_SHARE)]
        if not len(rows):
            break
    # Rounding can stop a fit short of a finer tolerance, and it is at its minimum all the same.
    return best, lowest, promised < TOLERANCE


def _of_rows(parts: list[Derivatives], is_kept: BoolArray) -> list[Derivatives]:
    if is_kept.all():
        return parts
    return [Derivatives(*(array[is_kept] for array in part)) for part in parts]


def _bounded_step(
    parts: list[Derivatives],
    point: FloatArray,
    pulls: FloatArray,
    parameters: Parameters,
    is_fixed: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """The step within the bounds, and how far it should lower the cost.

    It follows Newton's step until a parameter has no room left. That one is then held, and the
    others go on towards their own minimum.
    """
    gradient = pulls.copy()
    for x, part in enumerate(parts):
        gradient[:, parameters.of_detector(x)] += part.gradient
    is_bounded = np.isfinite(parameters.lower)
    least = np.where(is_bounded, parameters.lower - point, -_LONGEST_STEP)
    most = np.where(is_bounded, np.inf, _LONGEST_STEP)
    is_held = is_fixed | ((least == 0) & (gradient > 0))
    step = np.zeros_like(point)
    gain = np.zeros(len(point))
    rows = np.arange(len(point))
    while len(rows):
        direction = _newton_step(parts, gradient, parameters, is_held)
        room = np.where(direction < 0, least[rows], most) - step[rows]
        with np.errstate(all="ignore"):
            shares = np.where(direction != 0, np.abs(room / direction), np.inf)
        share = np.minimum(shares.min(axis=1), 1)
        is_stopped = shares <= share[:, None]
        step[rows] += np.where(is_stopped, room, share[:, None] * direction)
        gain[rows] -= np.vecdot(gradient, direction) * share * (1 - share / 2)
        goes_on = share < 1
        rows = rows[goes_on]
        parts = _of_rows(parts, goes_on)
        gradient = (gradient * (1 - share[:, None]))[goes_on]
        is_held = (is_held | is_stopped)[goes_on]

    lands = is_bounded & (step < 0) & (step <= least * (1 - _RIDGE))
    # The slight overshoot lands a parameter on its bound exactly.
    step[lands] *= 1 + _RIDGE
    step[lands.any(axis=1) & (gain > _LARGE_GAIN)] *= _SHARE_TO_BOUND
    return step, gain


def _newton_step(
    parts: list[Derivatives], gradient: FloatArray, parameters: Parameters, is_held: BoolArray
) -> FloatArray:
    """The step to the minimum of the quadratic model."""
    gradient = np.where(is_held, 0, gradient)
    curvature = np.where(is_held, _HELD, parameters.is_constrained + _LEAST_CURVATURE)

    n = parameters.n_common
    common_hessian = _with_diagonal(
        np.sum([part.hessian[:, :n, :n] for part in parts], axis=0), curvature[:, :n]
    )
    common_gradient = gradient[:, :n, None].copy()
    eliminated = []
    for part, own in zip(parts, parameters.own, strict=True):
        coupling = part.hessian[:, n:, :n] * ~is_held[:, None, :n]
        own_hessian = _with_diagonal(part.hessian[:, n:, n:], curvature[:, own])
        right_sides = np.concatenate([coupling, gradient[:, own, None]], axis=2)
        solved = solve_positive(own_hessian, right_sides)
        common_hessian -= coupling.mT @ solved[..., :n]
        common_gradient -= coupling.mT @ solved[..., n:]
        eliminated.append(solved)

    step = np.empty_like(gradient)
    common_step = -solve_positive(common_hessian, common_gradient)
    step[:, :n] = common_step[..., 0]
    for solved, own in zip(eliminated, parameters.own, strict=True):
        step[:, own] = -(solved[..., n:] + solved[..., :n] @ common_step)[..., 0]
    step[is_held] = 0
    return step


def _with_diagonal(hessian: FloatArray, curvature: FloatArray) -> FloatArray:
    result = hessian.copy()
    diagonal = np.einsum("eii->ei", result)
    diagonal += _RIDGE * diagonal + curvature
    return result
