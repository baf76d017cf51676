"""The bins in which a method counts one detector's events."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dmlib.arrays import FloatArray, IntArray
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.stretch import Stretch, fine_stretch

#: A rate is integrated over the bins of a dataset of counts on this many cells, besides the bins.
_CELLS_FOR_COUNTS = 1000


@dataclass(frozen=True)
class Bins:
    """Bins of measured energy, each made of the cells on which a rate is integrated.

    The bins of a TabulatedDetector have no energies, and so no edges and no cells.
    """

    edges_kev: FloatArray | None = None
    cell_edges_kev: FloatArray | None = None
    #: The grid of √Q that has these edges, if the bins are for a list of events.
    stretch: Stretch | None = None

    @classmethod
    def of_stretch(cls, stretch: Stretch, cells_per_bin: int) -> "Bins":
        """Bins for a list of events, between the points of a grid of √Q."""
        root = stretch.points()
        places = np.arange((len(root) - 1) * cells_per_bin + 1) / cells_per_bin
        return cls(root**2, np.interp(places, np.arange(len(root)), root) ** 2, stretch)

    @classmethod
    def of_counts(cls, edges_kev: FloatArray | None) -> "Bins":
        """The bins that a dataset of counts states."""
        if edges_kev is None:
            return cls()
        fine = fine_stretch(edges_kev[0], edges_kev[-1], _CELLS_FOR_COUNTS).points() ** 2
        return cls(edges_kev, np.union1d(edges_kev, fine[1:-1]))

    def cells(self) -> tuple[FloatArray, sparse.csr_array]:
        """The cells' centres, and the matrix that integrates a density over each bin."""
        assert self.edges_kev is not None and self.cell_edges_kev is not None
        widths = np.diff(self.cell_edges_kev)
        centres = self.cell_edges_kev[:-1] + widths / 2
        first_cells = np.searchsorted(self.cell_edges_kev, self.edges_kev)
        return centres, sparse.csr_array((widths, np.arange(len(widths)), first_cells))

    def of_events(self, data: Dataset) -> IntArray:
        """The bin of each event in a list."""
        assert self.stretch is not None
        return self.stretch.position(np.sqrt(data.energies_kev)).astype(np.intp)

    def count(self, data: Dataset) -> FloatArray:
        """Events, as experiments × bins. Those below the first bin are left out."""
        if data.bin_counts is not None:
            return np.atleast_2d(data.bin_counts).astype(float)
        assert self.stretch is not None
        n_bins = self.stretch.n + self.stretch.n_tail
        weights = data.multiplicity
        if self.stretch.start > np.sqrt(data.detector.q_min_kev):
            is_inside = np.sqrt(data.energies_kev) >= self.stretch.start
            weights = is_inside * (1.0 if weights is None else weights)
        places = self.of_events(data) + data.spread(n_bins * np.arange(data.n_experiments))
        counts = np.bincount(places, weights, n_bins * data.n_experiments)
        return counts.reshape(-1, n_bins).astype(float)
