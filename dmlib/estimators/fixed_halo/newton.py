"""Newton's method for a likelihood of several detectors, over many experiments at once.

Most parameters belong to one detector. They are eliminated detector by detector, so that the work
grows only in proportion to the number of detectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray, Values, solve_positive
from dmlib.errors import warn

#: A fit ends when the next step promises to lower −ln L by less than this. That step is then taken
#: on trust, which leaves an error of higher order.
_TOLERANCE = 2e-3
_MOST_STEPS = 300
#: A parameter that acts through an exponential moves by at most this in one step.
_LONGEST_STEP = 2.0
#: A step that raises the cost is tried again this much shorter, down to this share of its length.
_BACKTRACK = 0.3
_SHORTEST_SHARE = 1e-6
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
    derivatives: Callable[[FloatArray, Values], list[Derivatives]],
    start: FloatArray,
    auxiliary: FloatArray,
    parameters: Parameters,
    hold_first: bool,
) -> tuple[FloatArray, FloatArray]:
    """The best parameters of each experiment, and the least cost.

    `derivatives(point, rows)` evaluates the detectors for some of the experiments. The constraints
    are added here, and are centred on `auxiliary`.
    """
    best = start.copy()
    lowest = np.full(len(start), np.inf)
    step = np.zeros_like(start)
    share = np.ones(len(start))
    rows = np.arange(len(start))
    for attempt in range(_MOST_STEPS):
        trial = np.maximum(best[rows] + share[rows, None] * step[rows], parameters.lower)
        parts = derivatives(trial, rows if attempt else slice(None))
        pulls = parameters.is_constrained * (trial - auxiliary[rows])
        cost = sum(part.cost for part in parts) + np.vecdot(pulls, pulls) / 2
        next_step, gain = _newton_step(parts, trial, pulls, parameters, hold_first)

        is_better = cost <= lowest[rows]
        # Far from a good fit the Hessian is too small, and shortened steps creep to the minimum.
        is_stalled = (share[rows] < 1) & (cost > lowest[rows] - _TOLERANCE)
        next_step[is_stalled] = 0
        gain[is_stalled] = 0
        is_done = is_better & (gain < _TOLERANCE)
        better = rows[is_better]
        best[better] = trial[is_better]
        lowest[better] = cost[is_better]
        step[better], reach = _limited(next_step[is_better], trial[is_better], parameters.lower)
        share[rows] = np.where(is_better, 1, _BACKTRACK * share[rows])

        done = rows[is_done]
        taken = reach[is_done[is_better]]
        best[done] = np.maximum(best[done] + step[done], parameters.lower)
        lowest[done] -= gain[is_done] * taken * (2 - taken)
        rows = rows[~is_done & (share[rows] > _SHORTEST_SHARE)]
        if not len(rows):
            return best, lowest
    warn(
        "Some fits of the likelihood did not converge. Check that the model can describe the data."
    )
    return best, lowest


def _newton_step(
    parts: list[Derivatives],
    point: FloatArray,
    pulls: FloatArray,
    parameters: Parameters,
    hold_first: bool,
) -> tuple[FloatArray, FloatArray]:
    """The step to the minimum of the quadratic model, and how far the cost should fall."""
    gradient = pulls.copy()
    for x, part in enumerate(parts):
        gradient[:, parameters.of_detector(x)] += part.gradient
    is_held = (point <= parameters.lower) & (gradient > 0)
    is_held[:, 0] |= hold_first
    gradient[is_held] = 0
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

    step = np.empty_like(point)
    common_step = -solve_positive(common_hessian, common_gradient)
    step[:, :n] = common_step[..., 0]
    for solved, own in zip(eliminated, parameters.own, strict=True):
        step[:, own] = -(solved[..., n:] + solved[..., :n] @ common_step)[..., 0]
    step[is_held] = 0
    return step, -np.vecdot(gradient, step) / 2


def _with_diagonal(hessian: FloatArray, curvature: FloatArray) -> FloatArray:
    result = hessian.copy()
    diagonal = np.einsum("eii->ei", result)
    diagonal += _RIDGE * diagonal + curvature
    return result


def _limited(
    step: FloatArray, point: FloatArray, lower: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The step, cut short at the first bound that it meets; and the share that is left of it."""
    # A parameter that is already at its bound is kept there by the caller.
    room = np.where(
        np.isinf(lower),
        _LONGEST_STEP,
        np.where((step < 0) & (point > lower), point - lower, np.inf),
    )
    share = 1 / np.maximum((np.abs(step) / room).max(axis=1, initial=0), 1)
    # The slight overshoot lands a parameter on its bound exactly.
    return (1 + _RIDGE) * share[:, None] * step, share
