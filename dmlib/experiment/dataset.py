"""The events of one experiment, or of a batch of like experiments."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, IntArray, Values, panels
from dmlib.errors import DataWarning, InputError, as_numbers, warn
from dmlib.experiment.detector import Detector, as_detector
from dmlib.experiment.energies import as_energies_kev
from dmlib.text import plural


class Dataset:
    """A detector and its recoil energies in keV.

    A batch is stored flat: experiment i owns `energies_kev[offsets[i]:offsets[i + 1]]`.
    Events outside the window are left out with a warning, and counted in `n_below` and `n_above`.
    """

    #: Events that each entry stands for, where entries are bins or quadrature nodes.
    multiplicity: FloatArray | None = None
    #: The quadrature weight of each entry in keV, for a functional spectrum only.
    widths_kev: FloatArray | None = None

    def __init__(
        self, detector: Detector, energies_kev: ArrayLike, offsets: ArrayLike | None = None
    ) -> None:
        if not isinstance(detector, Detector):
            raise InputError("The first argument of Dataset is a Detector.")
        detector.require_exposure()
        q = as_energies_kev(energies_kev)
        self.detector, self.energies_kev, self.is_batch = detector, q, offsets is not None
        self.offsets = _checked_offsets([0, len(q)] if offsets is None else offsets, len(q))
        # Single precision, in which many files keep energies, can put an event just past an edge.
        for edge, side in ((detector.q_min_kev, -1), (detector.q_max_kev, +1)):
            past = np.flatnonzero(q < edge if side < 0 else q > edge)
            q[past[np.abs(q[past] - edge) <= 2e-7 * edge]] = edge
        below, above = q < detector.q_min_kev, q > detector.q_max_kev
        self.n_below, self.n_above = int(np.count_nonzero(below)), int(np.count_nonzero(above))
        if self.n_below or self.n_above:
            warn(
                f"{detector.name}: {self.n_below + self.n_above:,} of {plural(len(q), 'event')} "
                f"outside the window of {detector.q_min_kev:g} to {detector.q_max_kev:g} keV "
                f"({self.n_below:,} below, {self.n_above:,} above) left out."
                + (" Is the unit right?" if 2 * (self.n_below + self.n_above) > len(q) else ""),
                DataWarning,
            )
            vars(self).update(vars(self.select(np.flatnonzero(~(below | above)))))
        _check_weights(detector, self.energies_kev)

    @classmethod
    def from_spectrum(
        cls, detector: Detector, events_per_kev: Callable[[FloatArray], FloatArray]
    ) -> "Dataset":
        """A functional form of the measured spectrum, in place of events (Shan 2011, A.1).

        The entries are quadrature nodes, so each sum over events becomes its integral.
        """
        detector = as_detector(detector)
        first_bin_end = min(detector.q_min_kev + detector.first_bin_kev, detector.q_max_kev)
        # Nodes in √Q remove the singularity of I_0 at 0 keV.
        edges = np.sqrt(np.unique([detector.q_min_kev, first_bin_end, detector.q_max_kev]))
        root, step = np.hstack([panels(*ends, 1000) for ends in pairwise(edges)])
        seen = np.delete(np.arange(len(root)), detector.impossible(root**2))
        data = cls(detector, root[seen] ** 2)
        density = as_numbers("A spectrum", events_per_kev(data.energies_kev), "1/keV")
        density = np.broadcast_to(density, data.energies_kev.shape)
        if not np.all(np.isfinite(density) & (density >= 0)):
            raise InputError("A spectrum must be finite, and zero or positive, in the window.")
        data.widths_kev = (2 * root * step)[seen]
        data.multiplicity = density * data.widths_kev
        return data

    @property
    def n_experiments(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> IntArray:
        """Entries in each experiment."""
        return np.diff(self.offsets)

    @property
    def counts(self) -> Values:
        """Events in each experiment, always as an array."""
        return self.sizes if self.multiplicity is None else self.total(np.ones(self.offsets[-1]))

    @property
    def n_events(self) -> Values:
        """Events in the window: a number for one experiment, an array for a batch."""
        return self.counts if self.is_batch else self.counts.item()

    def total(self, per_event: Values) -> FloatArray:
        """Sum over the events of each experiment."""
        if self.multiplicity is not None:
            per_event = per_event * self.multiplicity
        if self.sizes.all():
            return np.add.reduceat(per_event, self.offsets[:-1], dtype=float)
        # reduceat gives an empty segment its neighbour's first entry, not zero.
        sums, filled = np.zeros(self.n_experiments), self.sizes > 0
        sums[filled] = np.add.reduceat(per_event, self.offsets[:-1][filled], dtype=float)
        return sums

    def spread(self, per_experiment: Values) -> Values:
        """Give each event the value of its experiment. A single value stays single."""
        if np.size(per_experiment) == 1:
            return per_experiment
        return np.repeat(per_experiment, self.sizes)

    def padded(self, per_event: Values, fill: float) -> FloatArray:
        """One row for each experiment, filled out to the longest."""
        used = np.arange(self.sizes.max()) < self.sizes[:, None]
        rows = np.full(used.shape, fill)
        rows[used] = per_event
        return rows

    def select(self, index: IntArray) -> "Dataset":
        """The same experiments, with only the events at these rising places."""
        return self.subset(index, np.searchsorted(index, self.offsets))

    def entries(self, rows: IntArray) -> IntArray:
        """Where the events of the chosen experiments lie in `energies_kev`."""
        sizes = self.sizes[rows]
        shifts = self.offsets[1:][rows] - np.cumsum(sizes)
        return np.repeat(shifts, sizes) + np.arange(sizes.sum())

    def take(self, rows: IntArray) -> "Dataset":
        """A batch of the chosen experiments."""
        offsets = np.append(0, np.cumsum(self.sizes[rows]))
        is_run = len(rows) and (np.diff(rows) == 1).all()
        start = self.offsets[:-1][rows[0]] if is_run else 0
        part = self.subset(
            slice(start, start + offsets[-1]) if is_run else self.entries(rows), offsets
        )
        part.is_batch = True
        return part

    def __getitem__(self, index: int | slice) -> "Dataset":
        """One experiment of a batch, or a slice of the batch."""
        if isinstance(index, slice):
            return self.take(np.arange(self.n_experiments)[index])
        one = self.take(np.array([index]))
        one.is_batch = False
        return one

    def subset(self, index: IntArray | slice, offsets: IntArray) -> "Dataset":
        """The chosen entries, divided into experiments at new offsets."""
        part = copy.copy(self)
        part.energies_kev, part.offsets = self.energies_kev[index], offsets
        part.sizes = np.diff(offsets)
        if self.multiplicity is not None:
            part.multiplicity = self.multiplicity[index]
        if self.widths_kev is not None:
            part.widths_kev = self.widths_kev[index]
        return part

    def __repr__(self) -> str:
        events = plural(self.counts.sum(), "event")
        batch = f" in {plural(self.n_experiments, 'experiment')}" if self.is_batch else ""
        return f"Dataset({self.detector.name}: {events}{batch})"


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
    if not isinstance(data, Dataset):
        raise InputError(
            f"Expected one Dataset, not a {type(data).__name__}. Make one with "
            "dmlib.Dataset(detector, energies_kev), and pass several one at a time."
        )
    return data
