"""A published matrix from true energies to bins, as a response that can be integrated."""

import numpy as np
from scipy import sparse

from dmlib.arrays import LOOSE_ROUNDING, BoolArray, FloatArray
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.response import Channel, Response, interpolation_matrix
from dmlib.experiment.stretch import fine_stretch

#: The name under which a variation gives other response matrices.
RESPONSE = "response"
#: A light WIMP's rate falls by orders of magnitude between two rows, so it is integrated on this
#: many cells besides.
_CELLS = 1000
#: By this much, rounding in a published table may put a row's probabilities above 1, or make even
#: steps of energy unequal.
PUBLISHED_ROUNDING = 0.01
#: The window is where the efficiency is at least this share of its peak.
_WINDOW_EFFICIENCY = 0.05


class ResponseMatrix(BaseDetector):
    """The part of a `TabulatedDetector` that the model in bins reads."""

    exposure_kg_day: float
    q_kev: FloatArray
    response: FloatArray
    variations: dict[str, dict[str, FloatArray]]

    @property
    def n_bins(self) -> int:
        """The number of bins in which events are counted."""
        return self.response.shape[1]

    def _recoil_energies_kev(self) -> tuple[float, float, float, float]:
        efficiency = self.response.sum(axis=1)
        varied = [v[RESPONSE].sum(axis=(0, 2)) for v in self.variations.values() if RESPONSE in v]
        lowest, highest = self._span(sum(varied, efficiency) > 0)
        threshold, cutoff = self._span(efficiency >= _WINDOW_EFFICIENCY * efficiency.max())
        return lowest, threshold, cutoff, highest

    def _span(self, is_chosen: BoolArray) -> tuple[float, float]:
        """From the row before the first one chosen to the row after the last."""
        q_kev = nodes_kev(self)
        rows = np.flatnonzero(at_nodes(self, is_chosen.astype(float)))
        return q_kev[max(rows[0] - 1, 0)], q_kev[min(rows[-1] + 1, len(q_kev) - 1)]


def tabulated_response(detector: ResponseMatrix, table: FloatArray) -> Response:
    """The map to events in each bin, for the detector's response matrix or a variation of it."""
    rows_kev = nodes_kev(detector)
    fine_kev = fine_stretch(rows_kev[0], rows_kev[-1], _CELLS).points() ** 2
    edges = np.union1d(rows_kev, fine_kev[1:-1])
    centres = (edges[1:] + edges[:-1]) / 2
    steps = [
        detector.exposure_kg_day * np.diff(edges),
        interpolation_matrix(centres, rows_kev).T,
        sparse.csr_array(at_nodes(detector, table).T),
    ]
    return Response([Channel(detector.target.components, centres, steps, edges)])


def nodes_kev(detector: ResponseMatrix) -> FloatArray:
    """The true energies between which the response is linear, and beyond which it is zero."""
    q_kev = detector.q_kev
    if not is_at_bin_centres(detector):
        return q_kev
    half_step = np.diff(q_kev).mean() / 2
    edges = np.linspace(max(q_kev[0] - half_step, 0), q_kev[-1] + half_step, len(q_kev) + 1)
    # Each row holds from the lower edge of its bin to just below the upper one.
    return np.column_stack([edges[:-1], edges[1:] * (1 - LOOSE_ROUNDING)]).ravel()


def at_nodes(detector: ResponseMatrix, table: FloatArray) -> FloatArray:
    """A table with a row for each of `q_kev`, as one with a row for each of `nodes_kev`."""
    return np.repeat(table, 2, axis=0) if is_at_bin_centres(detector) else table


def is_at_bin_centres(detector: ResponseMatrix) -> bool:
    """Whether the response is diagonal on even steps, with room for half a step below the first.

    The centres of uneven bins do not fix their edges.
    """
    steps = np.diff(detector.q_kev)
    is_diagonal = np.array_equal(detector.response, np.diag(np.diag(detector.response)))
    is_even = np.allclose(steps, steps.mean(), rtol=PUBLISHED_ROUNDING, atol=0)
    return is_diagonal and is_even and detector.q_kev[0] > steps.mean() / 2 - LOOSE_ROUNDING
