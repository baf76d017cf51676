"""The events of one experiment, or of a batch of like experiments."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmlib.arrays import Counts, FloatArray, IntArray, panels
from dmlib.errors import DataWarning, InputError, as_numbers, warn
from dmlib.experiment.base_detector import BaseDetector, as_detector
from dmlib.experiment.detector import Detector
from dmlib.experiment.energies import as_energies_kev
from dmlib.text import plural

#: Single precision, in which many files keep energies, can put an event this far past an edge.
_EDGE_TOLERANCE = 2e-7
#: A functional spectrum is integrated on this many panels in the first bin, and as many above it.
_N_PANELS = 1000


class Dataset:
    """The events that a detector recorded, in one experiment or in a batch of like experiments.

    Events outside the window are left out with a warning, and counted in `n_below` and `n_above`.
    `batch[i]` is one experiment of a batch. A batch keeps the energies of all its experiments in
    one flat array, `energies_kev`, and `total` sums any function of them over each experiment.

    Parameters
    ----------
    detector : Detector
        It must have an exposure.
    energies_kev : array_like
        The measured energy of each event: in keVee if the detector states a quenching, and
        otherwise the nuclear recoil energy. A column whose name gives a unit is converted.
    offsets : array_like of int, optional
        For a batch: experiment i has the events `energies_kev[offsets[i]:offsets[i + 1]]`.

    See Also
    --------
    Dataset.from_counts : For counts in bins, or a single count.
    Dataset.total : For writing an estimator of your own.

    Examples
    --------
    >>> dmlib.Dataset(dmlib.Detector("Si", 140.2, 7, 100), [8.2, 9.5, 12.3])
    Dataset(Si: 3 events)
    """

    detector: Detector
    # A list of events has none of the next four. `FunctionalSpectrum` and `BinCounts` set them.
    #: Events that each entry stands for, where entries are bins or quadrature nodes.
    multiplicity: FloatArray | None = None
    #: The quadrature weight of each entry in keV, for a functional spectrum only.
    widths_kev: FloatArray | None = None
    #: For counts in the bins of a Detector, the measured energies of their edges.
    edges_kev: FloatArray | None = None
    #: Whether the entries are the expected events, with no fluctuations.
    is_exact: bool = False

    def __init__(
        self, detector: Detector, energies_kev: ArrayLike, offsets: ArrayLike | None = None
    ) -> None:
        if not isinstance(detector, Detector):
            raise InputError(
                "The first argument of Dataset is a Detector. For a TabulatedDetector, use "
                "Dataset.from_counts."
            )
        detector.require_exposure()
        q = as_energies_kev(energies_kev, quenched=detector.quenching is not None)
        if np.ndim(energies_kev) == 0:
            warn(
                f"A single number means one event at {q[0]:g} keV. If it is the number of events, "
                "use Dataset.from_counts.",
                DataWarning,
            )
        starts = _checked_offsets([0, len(q)] if offsets is None else offsets, len(q))
        for edge, side in ((detector.q_min_kev, -1), (detector.q_max_kev, +1)):
            past = np.flatnonzero(q < edge if side < 0 else q > edge)
            q[past[np.abs(q[past] - edge) <= _EDGE_TOLERANCE * edge]] = edge
        below = q < detector.q_min_kev
        above = q > detector.q_max_kev
        self._n_outside = np.diff(
            [np.searchsorted(np.flatnonzero(side), starts) for side in (below, above)]
        )
        if n_outside := self.n_below + self.n_above:
            hint = " Is the unit right?" if n_outside > len(q) / 2 else ""
            warn(
                f"{detector.name}: {n_outside:,} of {plural(len(q), 'event')} "
                f"outside the window of {detector.q_min_kev:g} to {detector.q_max_kev:g} keV "
                f"({self.n_below:,} below, {self.n_above:,} above) left out.{hint}",
                DataWarning,
            )
            inside = np.flatnonzero(~(below | above))
            q = q[inside]
            starts = np.searchsorted(inside, starts)
        _check_weights(detector, q)
        self.detector = detector
        self.energies_kev = q
        self.offsets = starts
        self.is_batch = offsets is not None

    @classmethod
    def from_counts(
        cls, detector: BaseDetector, counts: ArrayLike, edges_kev: ArrayLike | None = None
    ) -> "BinCounts":
        """Counts in bins, or a single count, in place of a list of energies.

        Every method but the paper's takes such a dataset. Its `bin_counts` are the counts, and its
        `energies_kev` are NaN, since a count has no energy.

        Parameters
        ----------
        detector : Detector or TabulatedDetector
            It must have an exposure.
        counts : int or array_like of int
            The observed events in each of up to 2,000 bins. A table of experiments × bins is a
            batch.
        edges_kev : array_like, optional
            For a `Detector`, the measured energies at the edges of the bins. A single count needs
            none, and spans the window.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> detector = dmlib.Detector("Ge", 1000, 2, 20)
        >>> dmlib.Dataset.from_counts(detector, [7, 2, 0], edges_kev=[2, 5, 10, 20])
        Dataset(Ge: 9 events in 3 bins)
        """
        from dmlib.experiment.binned.counts import checked_counts

        return BinCounts(*checked_counts(as_detector(detector), counts, edges_kev))

    @classmethod
    def from_spectrum(
        cls, detector: Detector, events_per_kev: Callable[[FloatArray], FloatArray]
    ) -> "Dataset":
        """A functional form of the measured spectrum, in place of events (Shan 2011, A.1).

        The entries are quadrature nodes, so each sum over events becomes its integral.

        Parameters
        ----------
        detector : Detector
            It must have an exposure.
        events_per_kev : callable
            The events per keV over the whole exposure, as a function of measured energy in keV.

        Returns
        -------
        Dataset
        """
        if not isinstance(as_detector(detector), Detector):
            raise InputError("A spectrum needs a Detector, which measures energies.")
        return FunctionalSpectrum(detector, events_per_kev)

    @property
    def bin_counts(self) -> FloatArray | None:
        """The events in each bin (experiments × bins for a batch), or None for a list of events."""
        return None

    @property
    def n_below(self) -> int:
        """The events that lay below the window, and were left out."""
        return int(self._n_outside[0].sum())

    @property
    def n_above(self) -> int:
        """The events that lay above the window, and were left out."""
        return int(self._n_outside[1].sum())

    @property
    def n_experiments(self) -> int:
        """The size of the batch, or 1 for a single experiment."""
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> IntArray:
        """Entries in each experiment."""
        return np.diff(self.offsets)

    @property
    def counts(self) -> IntArray | FloatArray:
        """Events in each experiment, always as an array."""
        if self.multiplicity is None:
            return self.sizes
        totals = self.total(1)
        return totals if self.is_exact else np.rint(totals).astype(np.int64)

    @property
    def n_events(self) -> Counts:
        """Events in the window: a number for one experiment, an array for a batch."""
        return self.counts if self.is_batch else self.counts.item()

    def total(self, per_event: ArrayLike) -> FloatArray:
        """Sum a quantity over the events of each experiment.

        With it, a formula that is written for one experiment runs on a whole batch at once. For the
        expected spectrum of `exact_dataset`, the sum becomes the integral.

        Parameters
        ----------
        per_event : array_like
            One number for each entry of `energies_kev`, or one for all of them. A condition counts
            the events that meet it.

        Returns
        -------
        ndarray
            One sum for each experiment. A single experiment gives an array of one.

        Examples
        --------
        >>> batch = dmlib.Dataset(dmlib.Detector("Ge", 100), [4, 16, 25], offsets=[0, 2, 3])
        >>> batch.total(batch.energies_kev**0.5)
        array([6., 5.])
        >>> batch.total(batch.energies_kev < 20)
        array([2., 0.])
        """
        if np.shape(per_event) not in ((), self.energies_kev.shape):
            raise InputError(
                f"total needs one number for each of the {len(self.energies_kev):,} entries of "
                f"energies_kev, but was given the shape {np.shape(per_event)}. Use spread to give "
                "each event the value of its experiment."
            )
        per_event = np.broadcast_to(per_event, self.energies_kev.shape)
        if self.multiplicity is not None:
            per_event = per_event * self.multiplicity
        if self.sizes.all():
            return np.add.reduceat(per_event, self.offsets[:-1], dtype=float)
        # reduceat gives an empty segment its neighbour's first entry, not zero.
        sums = np.zeros(self.n_experiments)
        filled = self.sizes > 0
        sums[filled] = np.add.reduceat(per_event, self.offsets[:-1][filled], dtype=float)
        return sums

    def spread(self, per_experiment: ArrayLike) -> NDArray[Any]:
        """Give each event the value of its experiment. A single value stays single."""
        if np.size(per_experiment) == 1:
            return np.asarray(per_experiment)
        return np.repeat(per_experiment, self.sizes)

    def padded(self, per_event: FloatArray, fill: float) -> FloatArray:
        """One row for each experiment, filled out to the longest."""
        used = np.arange(self.sizes.max()) < self.sizes[:, None]
        rows = np.full(used.shape, fill)
        rows[used] = per_event
        return rows

    def select(self, index: IntArray) -> Self:
        """The same experiments, with only the events at these rising places."""
        return self.subset(index, np.searchsorted(index, self.offsets))

    def entries(self, rows: IntArray) -> IntArray:
        """Where the events of the chosen experiments lie in `energies_kev`."""
        sizes = self.sizes[rows]
        shifts = self.offsets[1:][rows] - np.cumsum(sizes)
        return np.repeat(shifts, sizes) + np.arange(sizes.sum())

    def take(self, rows: IntArray) -> Self:
        """A batch of the chosen experiments."""
        offsets = np.append(0, np.cumsum(self.sizes[rows]))
        if len(rows) and (np.diff(rows) == 1).all():
            # Consecutive experiments are a slice, which copies no events.
            start = self.offsets[:-1][rows[0]]
            part = self.subset(slice(start, start + offsets[-1]), offsets)
        else:
            part = self.subset(self.entries(rows), offsets)
        part.is_batch = True
        part._n_outside = self._n_outside[:, rows]
        return part

    def __getitem__(self, index: int | slice) -> Self:
        """One experiment of a batch, or a slice of the batch."""
        if isinstance(index, slice):
            return self.take(np.arange(self.n_experiments)[index])
        one = self.take(np.array([index]))
        one.is_batch = False
        return one

    def subset(self, index: IntArray | slice, offsets: IntArray) -> Self:
        """The chosen entries, divided into experiments at new offsets."""
        part = copy.copy(self)
        part.energies_kev = self.energies_kev[index]
        part.offsets = offsets
        part.sizes = np.diff(offsets)
        if self.multiplicity is not None:
            part.multiplicity = self.multiplicity[index]
        if self.widths_kev is not None:
            part.widths_kev = self.widths_kev[index]
        return part

    def __repr__(self) -> str:
        events = plural(self.counts.sum(), "event")
        if self.bin_counts is not None:
            events += f" in {plural(self.bin_counts.shape[-1], 'bin')}"
        batch = f" in {plural(self.n_experiments, 'experiment')}" if self.is_batch else ""
        return f"Dataset({self.detector.name}: {events}{batch})"


class FunctionalSpectrum(Dataset):
    """A spectrum in place of events. Its entries are the nodes of a quadrature."""

    is_exact = True

    def __init__(
        self, detector: Detector, events_per_kev: Callable[[FloatArray], FloatArray]
    ) -> None:
        first_bin_end = min(detector.q_min_kev + detector.first_bin_kev, detector.q_max_kev)
        # Nodes in √Q remove the singularity of I_0 at 0 keV.
        edges = np.sqrt(np.unique([detector.q_min_kev, first_bin_end, detector.q_max_kev]))
        root, step = np.hstack([panels(low, high, _N_PANELS) for low, high in pairwise(edges)])
        seen = np.delete(np.arange(len(root)), detector.impossible(root**2))
        super().__init__(detector, root[seen] ** 2)
        density = as_numbers("A spectrum", events_per_kev(self.energies_kev), "1/keV")
        density = np.broadcast_to(density, self.energies_kev.shape)
        if not np.all(np.isfinite(density) & (density >= 0)):
            raise InputError("A spectrum must be finite, and zero or positive, in the window.")
        self.widths_kev = (2 * root * step)[seen]
        self.multiplicity = density * self.widths_kev


class BinCounts(Dataset):
    """Counts that need no checking, in place of events. Its entries are the bins."""

    #: A Detector or a TabulatedDetector.
    detector: Any
    multiplicity: FloatArray

    def __init__(
        self,
        detector: BaseDetector,
        counts: FloatArray | IntArray,
        edges_kev: FloatArray | None = None,
        is_exact: bool = False,
    ) -> None:
        table = np.atleast_2d(counts).astype(float)
        self.detector = detector
        self.multiplicity = table.ravel()
        self.energies_kev = np.broadcast_to(np.nan, table.size)  # A count has no energy.
        self.offsets = table.shape[1] * np.arange(len(table) + 1)
        self.is_batch = counts.ndim == 2
        self.edges_kev = edges_kev
        self.is_exact = is_exact
        self._n_outside = np.zeros((2, len(table)), dtype=int)

    @property
    def bin_counts(self) -> FloatArray:
        """The events in each bin, or experiments × bins for a batch."""
        table = self.multiplicity.reshape(self.n_experiments, -1)
        return table if self.is_batch else table[0]


def copied(data: Dataset) -> Dataset:
    """The same dataset, with arrays of its own."""
    own = copy.copy(data)
    vars(own).update({k: v.copy() for k, v in vars(data).items() if isinstance(v, np.ndarray)})
    return own


def with_detector(data: Dataset, **changes: Any) -> Dataset:
    """The same events, with some settings of their detector changed."""
    changed = copy.copy(data)
    changed.detector = data.detector.replace(**changes)
    return changed


def without_background(data: Dataset) -> Dataset:
    """The same events, any of which may be background."""
    changed = copy.copy(data)
    changed.detector = data.detector._without_background()
    return changed


def blocks(datasets: Sequence[Dataset], n_events: int) -> Iterator[tuple[slice, list[Dataset]]]:
    """Cut batches alike into runs of experiments with about so many events, to stay in cache."""
    n = datasets[0].n_experiments
    n_blocks = min(n, 1 + sum(len(data.energies_kev) for data in datasets) // n_events)
    for start, stop in pairwise(np.linspace(0, n, n_blocks + 1).astype(int)):
        yield slice(start, stop), [data[start:stop] for data in datasets]


def as_datasets(datasets: Dataset | Sequence[Dataset]) -> list[Dataset]:
    """Check that datasets can be analysed together, experiment by experiment."""
    found = list(datasets) if isinstance(datasets, list | tuple) else [datasets]
    checked = [data for data in found if isinstance(data, Dataset)]
    if not found or len(checked) != len(found):
        raise InputError(
            "Expected a list of Datasets, one for each detector. A Detector has no events: give "
            "it some with dmlib.Dataset or dmlib.simulate."
        )
    if len({(data.is_batch, data.n_experiments) for data in checked}) > 1:
        raise InputError(
            "The datasets must all be single experiments, or batches of one size; they hold "
            f"{', '.join(str(data.n_experiments) for data in checked)} experiments."
        )
    if len(set(map(id, checked))) < len(checked):
        raise InputError("Two identical targets: the same dataset was given twice.")
    return checked


def _checked_offsets(offsets: ArrayLike, n_events: int) -> IntArray:
    found = np.array(offsets)
    is_list = found.ndim == 1 and len(found) > 1 and found.dtype.kind in "iu"
    if not is_list or found[0] != 0 or found[-1] != n_events or (found[1:] < found[:-1]).any():
        raise InputError(f"offsets must be whole numbers that rise from 0 to {n_events}.")
    return found.astype(np.intp)


def _check_weights(detector: Detector, q_kev: FloatArray) -> None:
    if not q_kev.all():
        raise InputError(
            f"{detector.name}: an event at exactly 0 keV has no finite weight (I_0 sums 1/√Q). "
            "Set q_min_kev above 0."
        )
    blind = detector.impossible(q_kev)
    if len(blind):
        raise InputError(
            f"{detector.name}: the event at {q_kev[blind[0]]:g} keV lies where the efficiency is "
            "zero. Check the table, or narrow the window."
        )


def as_dataset(data: Any) -> Dataset:
    """One dataset, or an error."""
    if not isinstance(data, Dataset):
        raise InputError(
            f"Expected one Dataset, not a {type(data).__name__}. Make one with "
            "dmlib.Dataset(detector, energies_kev), and pass several one at a time."
        )
    return data


def detectors_of(datasets: Sequence[Dataset]) -> list[Any]:
    """The detector of each dataset."""
    return [data.detector for data in datasets]
