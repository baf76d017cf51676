"""Events in the columns on which a likelihood is evaluated. Each row is one experiment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dmlib.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Counts:
    """One detector's events, as experiments × columns.

    If `bins` is None, the columns are the bins. Otherwise `bins` gives the bin of each column, and
    `is_summed` says which columns' expectations add up to the total.
    """

    events: FloatArray
    bins: IntArray | None = None
    is_summed: float | FloatArray = 1.0
    #: Each experiment's Σ n ln n over its bins, where the absolute value of −2 ln L matters.
    constant: FloatArray | None = None
    #: Where the bins of several signals stand in one row, the bin of each column among those.
    signal_bins: IntArray | None = None

    @property
    def bins_of_signal(self) -> IntArray | None:
        """The bin of each column in the signal's template."""
        return self.bins if self.signal_bins is None else self.signal_bins

    def take(self, rows: IntArray | slice) -> "Counts":
        """Some of the experiments."""
        by_row = {k: v[rows] for k, v in vars(self).items() if v is not None and k != "is_summed"}
        return Counts(**by_row, is_summed=self.is_summed)

    def as_matrix(self, n_bins: int) -> sparse.csr_array:
        """The events as experiments × bins. No zero is stored."""
        is_filled = self.events > 0
        bins = in_columns(np.arange(n_bins), self.bins)
        filled_bins = np.broadcast_to(bins, is_filled.shape)[is_filled]
        starts = np.append(0, np.cumsum(is_filled.sum(axis=1)))
        shape = (len(self.events), n_bins)
        return sparse.csr_array((self.events[is_filled], filled_bins, starts), shape)

    def summed(self, per_column: FloatArray) -> FloatArray:
        """The total of an expectation, for each experiment."""
        return np.vecdot(per_column, np.full(per_column.shape[-1], self.is_summed))


def in_columns(per_bin: np.ndarray, bins: IntArray | None) -> np.ndarray:
    """A value for each column, from one for each bin."""
    return per_bin[None] if bins is None else per_bin.take(bins)


@dataclass(frozen=True)
class Observation:
    """The events of every detector, and the auxiliary measurements of a toy experiment."""

    counts: Sequence[Counts]
    #: Experiments × parameters, or None for zeros.
    auxiliary: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.counts[0].events)

    def take(self, rows: IntArray | slice) -> "Observation":
        """Some of the experiments."""
        auxiliary = None if self.auxiliary is None else self.auxiliary[rows]
        return Observation([counts.take(rows) for counts in self.counts], auxiliary)

    def repeated(self, n: int) -> "Observation":
        """The first experiment, n times."""
        return self.take(np.zeros(n, dtype=np.intp))

    def followed_by(self, real: "Observation") -> "Observation":
        """These toys or Asimov data sets, and then real experiments that have the same bins."""
        assert self.auxiliary is not None
        pairs = zip(self.counts, real.counts, strict=True)
        counts = [Counts(np.vstack([own.events, other.events])) for own, other in pairs]
        return Observation(counts, np.pad(self.auxiliary, [(0, len(real)), (0, 0)]))
