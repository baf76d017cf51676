"""Confidence sets that may be in pieces, as arrays of pieces × (start, end) × experiments.

An experiment with fewer pieces than another is filled out with NaN.
"""

from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.estimators.search import pick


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


def clip_pieces(pieces: FloatArray, low: float, high: float) -> FloatArray:
    """The part of each set within a range. A set that lies wholly past an end becomes that end."""
    inside = (pieces[:, 1] >= low) & (pieces[:, 0] <= high)
    inside[0] |= ~inside.any(axis=0)
    return np.where(inside[:, None], np.clip(pieces, low, high), np.nan)


def piece_holding(pieces: FloatArray, point: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The start and the end of the piece in which each experiment's point lies."""
    own = ((pieces[:, 0] <= point) & (point <= pieces[:, 1])).argmax(axis=0)
    return pick(pieces[:, 0], own), pick(pieces[:, 1], own)


def set_of(pieces: FloatArray, best: FloatArray, low: float, high: float) -> dict[str, Any]:
    """The fields of an Estimate. Its value is the point of the set that is nearest to `best`."""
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
        "empty": np.isnan(lower),
        "pieces": pieces,
    }
