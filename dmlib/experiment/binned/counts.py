"""Checks on the counts in bins that users pass."""

from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, as_numbers, warn
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.binned.response_matrix import ResponseMatrix
from dmlib.experiment.detector import Detector
from dmlib.experiment.energies import as_energies_kev
from dmlib.text import plural

#: This keeps a fit's tables within a few hundred megabytes.
MAX_BINS = 2000
#: Edges that were rounded to this relative precision still count as the ends of the window.
_EDGE_TOLERANCE = 1e-6
#: Whole numbers above this are not exact in floating point.
LARGEST_COUNT = 2.0**53


def checked_counts(
    detector: BaseDetector, counts: Any, edges_kev: Any
) -> tuple[BaseDetector, FloatArray, FloatArray | None]:
    """The detector, the counts and the edges of a dataset, from what the user gave."""
    detector.require_exposure()
    table = np.atleast_1d(as_numbers("counts", counts, ""))
    if table.ndim > 2 or not table.size:
        raise InputError(
            "counts is one number for each bin, or experiments × bins, but has shape "
            f"{table.shape}."
        )
    is_count = (table >= 0) & (table < LARGEST_COUNT) & (table == np.rint(table))
    if not is_count.all():
        raise InputError(
            f"Counts are whole numbers of events, zero or more, not {table[~is_count][0]:g}. Give "
            "the observed events, with no background subtracted and no efficiency divided out."
        )
    n_bins = table.shape[-1]
    if n_bins > MAX_BINS:
        raise InputError(f"counts has {n_bins:,} bins; the limit is {MAX_BINS:,}.")

    if isinstance(detector, ResponseMatrix):
        if edges_kev is not None:
            raise InputError("A TabulatedDetector's response sets its bins. Leave out edges_kev.")
        if n_bins != detector.n_bins:
            raise InputError(
                f"The response of {detector.name} has {plural(detector.n_bins, 'bin')}, but counts "
                f"has {n_bins:,}."
            )
        return detector, table, None

    assert isinstance(detector, Detector)
    edges = _checked_edges(detector, edges_kev, n_bins)
    if (edges[0], edges[-1]) != (detector.q_min_kev, detector.q_max_kev):
        warn(
            f"The bins of {detector.name} span only {edges[0]:g} to {edges[-1]:g} keV, so its "
            f"window of {detector.q_min_kev:g} to {detector.q_max_kev:g} keV is narrowed to that.",
            DataWarning,
        )
        detector = detector.replace(q_min_kev=edges[0], q_max_kev=edges[-1])
    return detector, table, edges


def _checked_edges(detector: Detector, edges_kev: Any, n_bins: int) -> FloatArray:
    window = np.array([detector.q_min_kev, detector.q_max_kev])
    if edges_kev is None:
        if n_bins > 1:
            raise InputError(
                f"Counts in {n_bins} bins need edges_kev. For a batch of single counts, pass a "
                "table with one column."
            )
        return window
    edges = as_energies_kev(edges_kev, quenched=detector.quenching is not None)
    if len(edges) != n_bins + 1:
        raise InputError(f"{plural(n_bins, 'bin')} need {n_bins + 1} edges, not {len(edges)}.")
    ends = edges[[0, -1]]
    edges[[0, -1]] = np.where(np.isclose(ends, window, rtol=_EDGE_TOLERANCE, atol=0), window, ends)
    if np.any(np.diff(edges) <= 0):
        raise InputError("The edges of the bins must rise.")
    if edges[0] < window[0] or edges[-1] > window[1]:
        raise InputError(
            f"The bins span {edges[0]:g} to {edges[-1]:g} keV, beyond the window of "
            f"{detector.name}, {window[0]:g} to {window[1]:g} keV. Widen the window, or leave out "
            "the bins outside it."
        )
    return edges
