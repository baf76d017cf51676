"""Whether a detector's events lie lower or higher in energy than its backgrounds' would.

Each event has a share s of the background below it. Under the background, −ln s and −ln (1 − s) are
exponential with mean 1, so their sums over n events have a gamma distribution.

A background of free size leaves the shape of the whole unknown, and its stated size means nothing.
Each sum then takes the s that makes it smallest, of all that the free sizes allow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import special

from dmlib.arrays import ROUNDING, Counts, FloatArray, IntArray, Values
from dmlib.errors import warn
from dmlib.experiment.binned.model import DetectorModel
from dmlib.experiment.binned.tabulated_detector import TabulatedDetector
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.nuisances import Nuisance
from dmlib.experiment.sources import background_sources
from dmlib.experiment.spectrum import source_spectrum

#: A rounded energy can fall on the very edge of the window, which must not count as proof. Among
#: n events, none is taken to be nearer to an edge than this share of the background, over n.
_NEAREST_SHARE = 0.01
#: Beside a free background, the share of the others is bounded at this many standard deviations.
#: That can fail with a chance of 3e-7, which is the p-value of a discovery.
_BOUND_SIGMAS = 5

#: Backgrounds keep their proportions if the same free sizes scale them, or if none does.
FreeSizes: TypeAlias = frozenset[Nuisance]
_NOT_FREE: FreeSizes = frozenset()


@dataclass
class _Part:
    """Backgrounds that keep their proportions: their counts, and the shifts in those at +1σ."""

    counts: FloatArray = field(default_factory=lambda: np.zeros(1))
    shifts: dict[Nuisance, FloatArray] = field(default_factory=dict)

    @property
    def shares(self) -> FloatArray:
        """The share of the counts below each edge of the bins."""
        return np.append(0, np.cumsum(self.counts)) / self.counts.sum()


def shape_test(data: Dataset, model: DetectorModel) -> tuple[FloatArray, dict[Nuisance, Values]]:
    """The p-value of the shape, and how far each uncertainty moves its statistic.

    The moves are in units of the statistic's whole standard deviation.
    """
    n = data.counts
    order = _by_energy(model)
    parts = _parts(model, order)
    if len(parts) > 1:
        warn(
            f"{data.detector.name} has a background of free size beside others, which can leave "
            "this test little power. discovery_p_value fits the sizes."
        )
    not_free_share = _largest_share_not_free(parts, n)

    moves: dict[Nuisance, Values] = {}
    for free_sizes, part in parts.items():
        scores = _bin_scores(part.shares, part.shares)
        weight = np.sqrt(n) * (1.0 if free_sizes else not_free_share)
        for nuisance, shift in part.shifts.items():
            per_event = (scores - 1) @ shift / part.counts.sum()
            move = weight * np.abs(per_event).max() * np.sign(per_event[0])
            moves[nuisance] = moves.get(nuisance, 0) + move
    width = np.sqrt(1 + sum(move**2 for move in moves.values()))

    if data.bin_counts is None:
        sums = _sums_over_events(data, not_free_share)
    else:
        shares = {free_sizes: part.shares[None] for free_sizes, part in parts.items()}
        scores = _bin_scores(*_extremes(shares, np.reshape(not_free_share, (-1, 1))))
        sums = np.vecdot(scores, np.atleast_2d(data.bin_counts)[:, order])
    one_sided = special.gammaincc(np.maximum(n, 1), sums).min(axis=0)
    # Where that underflows, the normal approximation serves.
    normal_z = (sums.max(axis=0) - n) / np.sqrt(n + 1)
    z = np.where(one_sided > 0, -special.ndtri(one_sided), normal_z)
    p_value = np.minimum(2 * special.ndtr(-z / width), 1)
    # Neither an empty window nor a single bin has a shape to test.
    p_value = np.where((n > 0) & (model.n_bins > 1), p_value, 1)
    return p_value, {nuisance: move / width for nuisance, move in moves.items()}


def _free_sizes(size_errors: Mapping[Nuisance, float]) -> FreeSizes:
    return frozenset(nuisance for nuisance, error in size_errors.items() if error == np.inf)


def _by_energy(model: DetectorModel) -> IntArray:
    """The bins in the order of their mean recoil energy, which a template need not have."""
    detector = model.detector
    if not isinstance(detector, TabulatedDetector):
        return np.arange(model.n_bins)
    total = detector.response.sum(axis=0)
    mean_kev = detector.q_kev @ detector.response / np.where(total > 0, total, np.nan)
    # Bins that differ only in a discriminant tie, but for rounding. Their background decides.
    background = np.sum([template.counts for template in model.backgrounds], axis=0)
    return np.lexsort([background, mean_kev.astype(np.float32)])


def _parts(model: DetectorModel, order: IntArray) -> dict[FreeSizes, _Part]:
    parts: dict[FreeSizes, _Part] = {}
    for template in model.backgrounds:
        part = parts.setdefault(_free_sizes(template.size_errors), _Part())
        part.counts = part.counts + template.counts[order]
        for nuisance, shift in template.shifts.items():
            part.shifts[nuisance] = part.shifts.get(nuisance, 0) + shift[order]
    return {free_sizes: part for free_sizes, part in parts.items() if part.counts.any()}


def _largest_share_not_free(parts: dict[FreeSizes, _Part], n: Counts) -> Values:
    """Given n events, the most of their mean that the backgrounds of stated size can make up."""
    if len(parts) == 1 or _NOT_FREE not in parts:
        return 1.0
    part = parts[_NOT_FREE]
    error = np.linalg.norm([shift.sum() for shift in part.shifts.values()])
    most = part.counts.sum() + _BOUND_SIGMAS * error
    # The root of a Poisson count has a standard deviation of ½.
    least_mean = np.maximum(np.sqrt(n) - _BOUND_SIGMAS / 2, 0) ** 2
    return most / np.maximum(least_mean, most)


def _extremes(
    shares: dict[FreeSizes, FloatArray], not_free_share: Values
) -> tuple[FloatArray, FloatArray]:
    """The highest and the lowest s that any mixture of the parts can have, from the s of each."""
    candidates = [own for free_sizes, own in shares.items() if free_sizes]
    if not candidates:
        return shares[_NOT_FREE], shares[_NOT_FREE]
    if _NOT_FREE in shares:
        candidates += [own + not_free_share * (shares[_NOT_FREE] - own) for own in candidates]
    stacked = np.broadcast_arrays(*candidates)
    return np.max(stacked, axis=0), np.min(stacked, axis=0)


def _bin_scores(highest: FloatArray, lowest: FloatArray) -> FloatArray:
    """The means of −ln s and of −ln (1 − s) in each bin, from s at the edges on the last axis."""
    return np.array([_mean_minus_log(highest), _mean_minus_log(1 - lowest[..., ::-1])[..., ::-1]])


def _mean_minus_log(shares: FloatArray) -> FloatArray:
    """The mean of −ln s between each of these rising shares and the next."""
    shares = np.clip(shares, 0, 1)
    widths = np.diff(shares)
    is_wide = widths > ROUNDING
    integrals = np.diff(shares - special.xlogy(shares, shares))
    at_edge = -np.log(np.maximum(shares[..., 1:], ROUNDING))
    return np.where(is_wide, integrals / np.where(is_wide, widths, 1), at_edge)


def _sums_over_events(data: Dataset, not_free_share: Values) -> FloatArray:
    """Σ −ln s and Σ −ln (1 − s) over each experiment's list of events."""
    below: dict[FreeSizes, FloatArray] = {}
    totals: dict[FreeSizes, float] = {}
    for source in background_sources(data.detector):
        spectrum = source_spectrum(data.detector, source)
        key = _free_sizes(source.size_errors)
        below[key] = below.get(key, 0) + spectrum.events_below(data.energies_kev)
        totals[key] = totals.get(key, 0) + spectrum.total
    shares = {key: below[key] / total for key, total in totals.items() if total}
    nearest = data.spread(_NEAREST_SHARE / np.maximum(data.counts, 1))
    highest, lowest = np.clip(_extremes(shares, data.spread(not_free_share)), nearest, 1 - nearest)
    return -np.array([data.total(np.log(highest)), data.total(np.log1p(-lowest))])
