"""Newton's method for a likelihood of several detectors, over many experiments at once.

Most parameters belong to one detector. They are eliminated detector by detector, so that the work
grows only in proportion to the number of detectors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray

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

    @cached_property
    def of_detectors(self) -> list[IntArray]:
        """For each detector, the places of the parameters in its gradient and Hessian."""
        return [np.append(np.arange(self.n_common), own) for own in self.own]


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
        gradient[:, parameters.of_detectors[x]] += part.gradient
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
    """The step to the minimum of the quadratic model, by Gaussian elimination.

    Here the experiments are the last axis, so that each operation runs along all of them. That is
    several times faster than LAPACK, which takes their small matrices one by one.
    """
    gradient = np.where(is_held, 0, gradient).T
    curvature = np.where(is_held, _HELD, parameters.is_constrained + _LEAST_CURVATURE).T

    # Row i of a system is g_i + Σ_k H_ik step_k = 0, with g in its first column.
    n = parameters.n_common
    common = np.zeros((n, 1 + n, len(is_held)))
    common[:, 0] = gradient[:n]
    systems = []
    for part, own in zip(parts, parameters.own, strict=True):
        system = np.zeros((n + len(own), 1 + n + len(own), len(is_held)))
        system[n:, 0] = gradient[own]
        system[:, 1:] = part.hessian.transpose(1, 2, 0)
        diagonal = np.einsum("iie->ie", system[:, 1:])
        diagonal *= 1 + _RIDGE
        diagonal[n:] += curvature[own]
        _eliminate(system, n_kept=n)
        common += system[:n, : 1 + n]
        systems.append(system)
    np.einsum("iie->ie", common[:, 1:])[...] += curvature[:n]
    _eliminate(common, n_kept=0)

    step = np.empty_like(gradient)
    step[:n] = _substitute(common, known=step[:0])
    for system, own in zip(systems, parameters.own, strict=True):
        step[own] = _substitute(system, known=step[:n])
    return np.where(is_held, 0, step.T)


def _eliminate(system: FloatArray, n_kept: int) -> None:
    """Express each unknown but the first `n_kept` by those before it, in place."""
    for i in reversed(range(n_kept, len(system))):
        row = system[i, : i + 1]
        row /= -system[i, i + 1]
        system[:i, : i + 1] += system[:i, i + 1, None] * row


def _substitute(system: FloatArray, known: FloatArray) -> FloatArray:
    """The unknowns that were eliminated from a system, given those that were kept."""
    solution = np.ones(system.shape[1:])
    solution[1 : 1 + len(known)] = known
    for i in range(len(known), len(system)):
        solution[i + 1] = np.einsum("ke,ke->e", system[i, : i + 1], solution[: i + 1])
    return solution[1 + len(known) :]
