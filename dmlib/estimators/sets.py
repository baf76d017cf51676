"""Confidence sets that may be in pieces, as arrays of pieces × (start, end) × experiments.

An experiment with fewer pieces than another is filled out with NaN.
"""

from typing import Any

import numpy as np

from dmlib.arrays import Flags, FloatArray
from dmlib.estimators.search import Function, find_zero, pick


def pieces_within(grid: FloatArray, z: FloatArray, level: float) -> FloatArray:
    """Where |z| ≤ level, for z as grid × experiments and linear between the grid's points."""
    side = (z > level).astype(np.int8) - (z < -level)
    # The ends of the grid count as crossings, from the outside.
    side = np.vstack([np.ones_like(side[:1]) * 2, side, np.ones_like(side[:1]) * 2]).T
    before = side[:, :-1]
    after = side[:, 1:]
    crosses = (before != after) & ((before == 0) | (after == 0) | (before == -after))
    ends = []
    for outside in (before, after):
        experiment, step = np.nonzero(crosses & (outside != 0))
        left = np.maximum(step - 1, 0)
        right = np.minimum(step, len(grid) - 1)
        low = z[left, experiment]
        change = z[right, experiment] - z[left, experiment]
        share = (level * outside[experiment, step] - low) / np.where(change, change, np.inf)
        ends.append(grid[left] + share * (grid[right] - grid[left]))
    rank = np.arange(len(experiment)) - np.searchsorted(experiment, experiment)
    pieces = np.full((rank.max(initial=0) + 1, 2, z.shape[1]), np.nan)
    pieces[rank, :, experiment] = np.transpose(ends)
    return pieces


def refined_pieces(
    f: Function, grid: FloatArray, values: FloatArray, centre: FloatArray, steps: int
) -> FloatArray:
    """Where f ≤ 1, from f on a coarse grid and a `centre` (or NaN) at which f is zero."""
    # The centre joins each experiment's grid, since the set may be narrower than a step.
    points = np.vstack([np.broadcast_to(grid[:, None], values.shape), np.nan_to_num(centre)])
    order = np.argsort(points, axis=0, kind="stable")
    points = np.take_along_axis(points, order, axis=0)
    excess = np.take_along_axis(np.vstack([values, 0 * centre]), order, axis=0) - 1
    # In places on that grid, each end lies in the middle of the step that holds it.
    places = pieces_within(
        np.arange(len(points), dtype=float), np.where(excess <= 0, 0.0, 2.0), 1.0
    )
    pieces = np.full(places.shape, np.nan)
    for end in np.ndindex(places.shape[:2]):
        place = np.nan_to_num(places[end])
        left = np.floor(place).astype(np.intp)
        right = np.ceil(place).astype(np.intp)
        bounds = [pick(table, row) for row in (left, right) for table in (points, excess)]
        found = find_zero(lambda x: f(x) - 1, bounds[0], bounds[1], bounds[2], bounds[3], steps)
        pieces[end] = np.where(np.isnan(places[end]), np.nan, found)
    return pieces


def joined_pieces(starts: FloatArray, ends: FloatArray) -> FloatArray:
    """The union of some intervals, which are given as intervals × experiments and may be NaN."""
    order = np.argsort(starts, axis=0)
    starts = np.take_along_axis(starts, order, axis=0)
    reached = np.fmax.accumulate(np.take_along_axis(ends, order, axis=0), axis=0)
    is_new = np.vstack([~np.isnan(starts[:1]), starts[1:] > reached[:-1]])
    rank = np.cumsum(is_new, axis=0) * ~np.isnan(starts)
    pieces = [
        [
            np.fmin.reduce(np.where(rank == i, starts, np.nan)),
            np.fmax.reduce(np.where(rank == i, reached, np.nan)),
        ]
        for i in range(1, max(rank.max(), 1) + 1)
    ]
    return np.array(pieces)


def clip_pieces(pieces: FloatArray, low: float, high: float) -> FloatArray:
    """The part of each set within a range. A set that lies wholly past an end becomes that end."""
    inside = (pieces[:, 1] >= low) & (pieces[:, 0] <= high)
    inside[0] |= ~inside.any(axis=0)
    return np.where(inside[:, None], np.clip(pieces, low, high), np.nan)


def piece_holding(pieces: FloatArray, point: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The start and the end of the piece in which each experiment's point lies."""
    own = ((pieces[:, 0] <= point) & (point <= pieces[:, 1])).argmax(axis=0)
    return pick(pieces[:, 0], own), pick(pieces[:, 1], own)


def set_of(
    pieces: FloatArray, best: FloatArray, low: float, high: float, is_informed: Flags = True
) -> dict[str, Any]:
    """The fields of an Estimate. Its value is the point of the set that is nearest to `best`.

    A set with no piece is empty only if it `is_informed`. Otherwise the experiment has no answer.
    """
    lower = np.fmin.reduce(pieces[:, 0])
    upper = np.fmax.reduce(pieces[:, 1])
    best = np.clip(best, low, high)
    nearest = np.clip(best, pieces[:, 0], pieces[:, 1])
    with np.errstate(invalid="ignore"):
        distance = np.where(nearest == best, 0, np.abs(nearest - best))
    return {
        "value": pick(nearest, np.nan_to_num(distance, nan=np.inf).argmin(axis=0)),
        "lower": lower,
        "upper": upper,
        "open_lower": lower <= low,
        "open_upper": upper >= high,
        "in_pieces": (~np.isnan(pieces[:, 0])).sum(axis=0) > 1,
        "empty": np.isnan(lower) & is_informed,
        "pieces": pieces,
    }
