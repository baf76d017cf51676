"""Yellin's limits and Poisson's, for a dataset: from energies or bins to shares of a signal."""

from collections.abc import Iterable, Iterator

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, NotEstimableError, confidence_level, warn
from dmlib.estimators.requirements import warn_of_ignored
from dmlib.estimators.yellin.intervals import (
    WHOLE_SIGNAL,
    largest_tabulated_mean,
    maximum_gap_limit,
    optimum_interval_limit,
    poisson_limit,
)
from dmlib.experiment.binned.model import fine_model
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import signal_rate, signal_spectrum
from dmlib.physics.signal import Signal
from dmlib.progress import steps

YELLIN_METHODS = ("optimum_interval", "maximum_gap", "poisson")
#: Signals are tested together until their tables have this many entries, to bound the memory.
_ENTRIES_AT_A_TIME = 2_000_000
#: The entries that the optimum interval's table takes for each experiment.
_TABLE_ENTRIES = 2000
#: Counts in bins are laid out as single events, up to this many in all.
_MOST_SPREAD_EVENTS = 50_000_000
#: Beyond the table, a limit is at least this multiple of the table's end. The margin keeps a true
#: mean just past the table from being tested twice.
_TABLE_MARGIN = 1.5
#: The confidence levels for which the optimum interval's table has critical values.
TABLE_LEVELS = (0.68, 0.99)


def yellin_limits(data: Dataset, signals: Iterable[Signal], cl: float, method: str) -> FloatArray:
    """The factor by which each signal may be raised: signals × experiments."""
    _check(data, cl, method)
    if data.bin_counts is None:
        means, totals = _limits_from_shares(_event_shares(data, signals), cl, method)
    else:
        means, totals = _limits_from_counts(data, signals, cl, method)
    with np.errstate(divide="ignore", over="ignore"):
        return means / np.array(totals)[:, None]


def _check(data: Dataset, cl: float, method: str) -> None:
    low, high = TABLE_LEVELS
    if method == "optimum_interval" and not low <= confidence_level(cl) <= high:
        raise InputError(
            f'The optimum interval takes cl from {low} to {high}, not {cl:g}. Try "maximum_gap".'
        )
    if confidence_level(cl) < 0.5:
        raise InputError(f"An upper limit needs cl of 0.5 or more, not {cl:g}.")
    if data.is_exact:
        raise InputError("An upper limit needs events, not a functional spectrum.")
    detector = data.detector
    warn_of_ignored(detector, "Yellin's upper limit", detector.errors.keys() - {"background_error"})
    if detector.has_known_background:
        warn(
            f"The upper limit does not subtract the background of {detector.name}, so it errs "
            'high. With a known background, method="likelihood" does better.'
        )


def _event_shares(data: Dataset, signals: Iterable[Signal]) -> Iterator[tuple[FloatArray, float]]:
    """For each signal, the share of it below each event, and its expected events."""
    energies = np.sort(data.padded(data.energies_kev, np.inf), axis=1)
    for signal in steps(signals):
        spectrum = signal_spectrum(data.detector, signal)
        total = spectrum.total
        yield np.minimum(spectrum.events_below(energies) / (total or 1), 1), total


def _limits_from_counts(
    data: Dataset, signals: Iterable[Signal], cl: float, method: str
) -> tuple[FloatArray, list[float]]:
    """The limits stay valid if each bin's events are spread evenly over its share of the signal."""
    assert data.bin_counts is not None
    counts = np.atleast_2d(data.bin_counts).astype(np.int64)
    response = fine_model(data.detector, data=data).response
    expected = (response.record(signal_rate(data.detector, signal)) for signal in steps(signals))
    # A single count holds no gap to find, and Poisson's limit is the best that it gives.
    if method == "poisson" or counts.shape[1] == 1:
        in_bins = np.array(list(expected))
        return poisson_limit((in_bins > 0) @ counts.T, cl), in_bins.sum(axis=1).tolist()

    totals = counts.sum(axis=1)
    if totals.max() * len(totals) > _MOST_SPREAD_EVENTS:
        raise NotEstimableError(
            f"{data.detector.name} has too many events for Yellin's methods, which take up to "
            f'{_MOST_SPREAD_EVENTS:,}. Use method="likelihood" or method="poisson".'
        )
    flat = counts.ravel()
    bins = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), flat)
    rank = np.arange(flat.sum()) - np.repeat(np.cumsum(flat) - flat, flat)
    within_bin = (rank + 1) / np.repeat(flat + 1, flat)
    is_event = np.arange(totals.max()) < totals[:, None]

    def spread(in_bins: FloatArray) -> tuple[FloatArray, float]:
        widths = in_bins / (in_bins.sum() or 1)
        places = (np.cumsum(widths) - widths)[bins] + within_bin * widths[bins]
        shares = np.ones(is_event.shape)
        shares[is_event] = np.where(widths[bins] > 0, places, 1)
        return np.sort(shares, axis=1), in_bins.sum()

    return _limits_from_shares(map(spread, expected), cl, method)


def _limits_from_shares(
    signals: Iterable[tuple[FloatArray, float]], cl: float, method: str
) -> tuple[FloatArray, list[float]]:
    """The limit on the mean of each signal, as signals × experiments; and those signals' totals."""
    totals = []
    means = []
    waiting = []
    for shares, total in signals:
        totals.append(total)
        waiting.append(shares)
        if len(waiting) * (shares.size + _TABLE_ENTRIES * len(shares)) > _ENTRIES_AT_A_TIME:
            means.append(_mean_limits(np.vstack(waiting), cl, method))
            waiting = []
    if waiting:
        means.append(_mean_limits(np.vstack(waiting), cl, method))
    return np.concatenate(means).reshape(len(totals), -1), totals


def _mean_limits(shares: FloatArray, cl: float, method: str) -> FloatArray:
    # An event where no signal is expected is background, and does not count.
    counted = poisson_limit((shares < WHOLE_SIGNAL).sum(axis=1), cl)
    if method != "optimum_interval":
        return counted if method == "poisson" else maximum_gap_limit(shares, cl)
    limits = optimum_interval_limit(shares, cl)
    if np.isinf(limits).any():
        warn(
            f"Some limits lie past the {largest_tabulated_mean():,.0f} events that the optimum "
            "interval's table reaches. They are Poisson limits on all the events: valid, but "
            "weaker."
        )
    beyond_table = np.maximum(counted, _TABLE_MARGIN * largest_tabulated_mean())
    return np.where(np.isinf(limits), beyond_table, limits)
