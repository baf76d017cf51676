"""The mean of a rate over cells of energy, however narrow its features are."""

from collections.abc import Callable

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import warn

#: A function is first cut into intervals of this share of their energy, and is evaluated at their
#: ends and their middles. A feature as wide as one interval therefore cannot be missed.
_FIRST_WIDTH = 1e-3
#: Those intervals start at this share of the highest energy.
_LOWEST_SHARE = 1e-5
#: An interval is halved until its error is below the first share of its cell's integral, or the
#: second of the whole integral.
_CELL_TOLERANCE = 1e-4
_WHOLE_TOLERANCE = 1e-9
#: The halving ends after so many rounds, or at so many intervals, which bounds the memory.
_MOST_HALVINGS = 20
_MOST_INTERVALS = 200_000
#: If the error is then above this share of the whole integral, the result has not settled.
_UNSETTLED_SHARE = 1e-3


def cell_means(
    function: Callable[[FloatArray], FloatArray],
    edges_kev: FloatArray,
    rows_kev: FloatArray | None = None,
) -> FloatArray:
    """The mean of a function between each edge and the next, by Simpson's rule.

    A table is integrated on its own `rows_kev`, which is exact.
    """
    low, high = edges_kev[[0, -1]]
    if rows_kev is None:
        start = max(low, _LOWEST_SHARE * high)
        rows_kev = np.exp(np.arange(np.log(start), np.log(high), _FIRST_WIDTH))
    points = np.union1d(edges_kev, rows_kev.clip(low, high))
    # Each column is an interval. Its rows are the energy and the function, at one end of it.
    ends = np.array([points, function(points)])
    left = ends[:, :-1]
    right = ends[:, 1:]
    cell = np.searchsorted(edges_kev, left[0], "right") - 1
    settled = np.zeros(len(edges_kev) - 1)
    for _ in range(_MOST_HALVINGS):
        energy = (left[0] + right[0]) / 2
        middle = np.array([energy, function(energy)])
        width = right[0] - left[0]
        correction = width * (left[1] - 2 * middle[1] + right[1]) / 6
        area = width * middle[1] + correction
        integrals = settled + np.bincount(cell, area, len(settled))
        tolerance = _CELL_TOLERANCE * integrals[cell] + _WHOLE_TOLERANCE * integrals.sum()
        is_rough = np.abs(correction) > tolerance
        if not 0 < is_rough.sum() < _MOST_INTERVALS:
            break
        settled += np.bincount(cell, area * ~is_rough, len(settled))
        left = np.hstack([left[:, is_rough], middle[:, is_rough]])
        right = np.hstack([middle[:, is_rough], right[:, is_rough]])
        cell = np.tile(cell[is_rough], 2)
    errors = np.abs(correction) * is_rough
    if errors.sum() > _UNSETTLED_SHARE * integrals.sum():
        warn(
            f"The integral of a rate does not settle, above all near {energy[errors.argmax()]:.3g} "
            "keV, so the expected events are unreliable. Check that the function is finite and "
            "free of noise, or give it as a Curve."
        )
    return integrals / np.maximum(np.diff(edges_kev), np.finfo(float).tiny)


def edges_around(q_kev: FloatArray) -> FloatArray:
    """The cells that the trapezoidal rule gives to these rising energies."""
    return np.concatenate([q_kev[:1], (q_kev[1:] + q_kev[:-1]) / 2, q_kev[-1:]])
