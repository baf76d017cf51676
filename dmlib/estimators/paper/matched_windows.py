"""Matching thresholds in speed, as the paper matches cut-offs. The paper itself does not."""

from collections.abc import Iterator, Sequence

import numpy as np

from dmlib.arrays import ROUNDING, FloatArray, IntArray, Values
from dmlib.errors import InputError
from dmlib.estimators.paper.first_bin import covariance_terms, first_bin_of, slope_terms
from dmlib.estimators.paper.mass_formulas import Pair, PairFit
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms, batch_sums, joined, window_terms
from dmlib.estimators.result import MassCurve, MassEstimate
from dmlib.estimators.search import grid_minimum
from dmlib.estimators.sets import pieces_within, set_of
from dmlib.experiment.dataset import Dataset, blocks
from dmlib.experiment.detector import Detector
from dmlib.physics.nuclei import Nucleus, alpha

#: The masses in each scan.
_N_TRIALS = 97
#: The scan closes in until the masses within this many standard deviations span so many steps.
_RESOLVED_SIGMAS = 3
_RESOLVED_STEPS = 12
_MOST_SCANS = 3
#: A mass at which χ² has no value is given this rise, which is far outside the interval.
_LARGEST_RISE = 100
#: Experiments are fitted together until they have this many events, which bounds the memory.
_BLOCK_EVENTS = 600_000


def _matched_detectors(
    datasets: Sequence[Dataset], nuclei: Sequence[Nucleus], mass_gev: float, *, cutoffs: bool
) -> list[Detector]:
    """The windows of the speeds that all reach at this mass. Empty if there are none."""
    squares = np.array([alpha(nucleus, mass_gev) ** 2 for nucleus in nuclei])
    lows, highs = np.array([[d.detector.q_min_kev, d.detector.q_max_kev] for d in datasets]).T
    lows = np.maximum(lows, (lows * squares).max() / squares)
    highs = np.minimum(highs, (highs * squares).min() / squares) if cutoffs else highs
    try:
        windows = zip(datasets, lows, highs, strict=True)
        return [d.detector.replace(q_min_kev=low, q_max_kev=high) for d, low, high in windows]
    except InputError:  # Nothing is left of a window.
        return []


def _within(data: Dataset, detector: Detector) -> Dataset:
    inside = (data.energies_kev >= detector.q_min_kev) & (data.energies_kev <= detector.q_max_kev)
    part = data.select(np.flatnonzero(inside))
    part.detector = detector
    return part


def matched(
    datasets: Sequence[Dataset], nuclei: Sequence[Nucleus], mass_gev: float, *, cutoffs: bool
) -> list[Dataset]:
    """The events at the speeds that every window reaches at this mass. Empty if there are none."""
    return list(
        map(_within, datasets, _matched_detectors(datasets, nuclei, mass_gev, cutoffs=cutoffs))
    )


def _terms_in(
    data: Dataset, windows: list[Detector], n_max: int, interaction: str
) -> Iterator[Terms]:
    """The brackets M_n of a batch in each of some windows.

    Each experiment's events are sorted and summed once. Any window is then a subtraction.
    """
    if data.is_exact:  # Its first bin needs each node's own share of the fit.
        yield from (batch_sums(_within(data, own), n_max, interaction).terms() for own in windows)
        return
    rows = np.sort(data.padded(data.energies_kev, np.inf), axis=1)
    data = Dataset(data.detector, rows[np.isfinite(rows)], data.offsets)
    lows, highs = np.array([[own.q_min_kev, own.q_max_kev] for own in windows]).T
    widths = np.minimum(data.detector.first_bin_kev, highs - lows)
    # An event on a lower edge is inside its window, as is one on an upper edge.
    edges = np.array([np.nextafter(lows, -1), np.minimum(lows + widths, highs), highs])
    counts = _counts_up_to(data, edges)
    # The row of each experiment's last event up to an edge. The last row of all is zero.
    first, bin_end, end = np.where(counts > 0, data.offsets[:-1] + counts - 1, -1)

    q = data.energies_kev
    origin = data.detector.q_min_kev
    weight = 1 / data.detector.efficiency_at(q)
    inverse_f2 = 1 / Scatterer(data.detector, interaction).form_factor2(q)
    of_slope = slope_terms(q - origin, weight)
    of_bin = [*of_slope, *covariance_terms(q, weight, inverse_f2, n_max)]
    running = _running_sums(data, [*of_bin, *window_terms(data, inverse_f2, n_max)])
    for i, own in enumerate(windows):
        below = running.take(first[i], axis=0)
        # At most masses, one of the two detectors keeps its own threshold, and so its first bin.
        if i == 0 or (lows[i], widths[i]) != (lows[i - 1], widths[i - 1]):
            in_bin = (running.take(bin_end[i], axis=0) - below).T[: len(of_bin)].copy()
            slope_sums, i_n = np.split(in_bin, [len(of_slope)])
            fitted = first_bin_of(slope_sums, i_n, origin, lows[i], widths[i])
        in_window = (running.take(end[i], axis=0) - below).T[len(of_bin) :]
        n_events = counts[2, i] - counts[0, i]
        yield joined(Scatterer(own, interaction), n_events, in_window, *fitted).terms()


def _running_sums(data: Dataset, terms: Sequence[Values]) -> FloatArray:
    """Each term summed over its experiment so far, as events × terms, and then a row of zeros."""
    sums = np.zeros((len(data.energies_kev) + 1, len(terms)))
    sums[:-1] = np.array(np.broadcast_arrays(*terms)).T
    # One cumsum over all would let one experiment's large term spoil the next one's digits.
    for own in np.split(sums[:-1], data.offsets[1:-1]):
        own.cumsum(axis=0, out=own)
    return sums


def _counts_up_to(data: Dataset, edges_kev: FloatArray) -> IntArray:
    """Each experiment's events up to each edge. The experiments are a new last axis."""
    edges, places = np.unique(edges_kev, return_inverse=True)
    n = data.n_experiments
    cells = np.searchsorted(edges, data.energies_kev) * n + np.repeat(np.arange(n), data.sizes)
    counts = np.bincount(cells, minlength=(len(edges) + 1) * n).reshape(-1, n)
    return np.cumsum(counts, axis=0, out=counts)[places.reshape(edges_kev.shape)]


def fit_matched(
    datasets: Sequence[Dataset],
    pair: Pair,
    fit: PairFit,
    mass_range_gev: tuple[float, float],
    *,
    cutoffs: bool,
) -> MassEstimate:
    """Match the windows anew at each trial mass, and take the masses where χ² rises by up to 1.

    Iterating, as for the cut-offs alone, would not do: windows that start at the same speed agree
    in their moments at nearly any mass.
    """
    ends = pair.log_t(np.array(mass_range_gev))
    for _ in range(_MOST_SCANS):
        grid = np.linspace(ends[0], ends[1], _N_TRIALS)
        # Rounding must not move the ends of the range, where a set is open.
        widened = grid + np.linspace(-ROUNDING, ROUNDING, _N_TRIALS)
        masses = np.clip(pair.mass_gev(np.exp(widened)), *mass_range_gev)
        chi2 = np.full((len(grid), datasets[0].n_experiments), np.inf)
        nuclei = [pair.x.nucleus, pair.y.nucleus]
        windows = [_matched_detectors(datasets, nuclei, mass, cutoffs=cutoffs) for mass in masses]
        tried = [i for i, own in enumerate(windows) if own]
        for rows, parts in blocks(datasets, _BLOCK_EVENTS):
            of_x, of_y = (
                _terms_in(data, [windows[i][x] for i in tried], max(fit.orders), pair.x.interaction)
                for x, data in enumerate(parts)
            )
            for i in tried:
                chi2[i, rows] = fit.chi2(next(of_x), next(of_y))(grid[i])
        lowest = np.where(np.isfinite(chi2.min(axis=0)), chi2.min(axis=0), np.nan)
        rise = np.sqrt(np.nan_to_num(chi2 - lowest, nan=_LARGEST_RISE).clip(0, _LARGEST_RISE))
        # With many events the minimum is narrower than the grid's step, so close in on it.
        near = np.flatnonzero((rise < _RESOLVED_SIGMAS).any(axis=1))
        if not len(near) or np.ptp(near) > _RESOLVED_STEPS:
            break
        ends = grid[[max(near[0] - 1, 0), min(near[-1] + 1, _N_TRIALS - 1)]]
    pieces = pieces_within(grid, rise, 1.0)
    best = grid_minimum(grid, chi2)[0]
    found = set_of(
        np.interp(pieces, grid, masses),
        np.interp(best, grid, masses),
        *mass_range_gev,
        is_informed=False,
    )
    return MassEstimate(**found, curve=MassCurve(masses, chi2), chi2_min=lowest)
