"""Datasets in the bins of the one model, as the likelihood takes them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from dmlib.arrays import FloatArray, IntArray, runs
from dmlib.errors import warn
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Counts, Observation
from dmlib.experiment.binned.model import N_FINE_BINS, DetectorModel, fine_model
from dmlib.experiment.binned.templates import Template
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.nuisances import ENERGY_SCALE, Nuisance
from dmlib.physics.signal import Signal

#: With fewer events than this, only the bins that hold one are evaluated. The expected total then
#: comes from one wide bin or, if an uncertainty changes a shape, from bins this many times wider.
_MOST_SPARSE_EVENTS = 600
_FINE_BINS_PER_SUMMED = 16
#: Experiments are fitted together until they have this many columns.
_COLUMNS_AT_A_TIME = 100_000
#: A batch's counts are kept, in place of being counted anew, if they have up to this many columns.
_MOST_KEPT_COLUMNS = 12_000_000
#: The steps of the energy scale are halved while leaving one scale out would cost this much in
#: −2 ln L. The interpolation itself spans half as far, and so loses about an eighth of that.
_LARGEST_LOSS = 0.5
_MOST_HALVINGS = 5


def unit_signal(models: Sequence[DetectorModel], signal: Signal) -> tuple[list[Template], float]:
    """Each detector's share of one signal event, and the events that the signal gives in all."""
    templates = [model.signal(signal) for model in models]
    total = float(sum(template.counts.sum() for template in templates))
    # A signal below the floor of its own variations would be fitted as that floor.
    if total < LEAST_EXPECTATION + sum(template.floor_events for template in templates):
        return [template.mapped(np.zeros_like) for template in templates], 0.0
    return [template.mapped(lambda counts: counts / total) for template in templates], total


def _interpolation_loss(model: DetectorModel, shape: Template, n_events: float) -> float:
    """The −2 ln L that the signal at the stated scale has against the mean of its neighbours."""
    variation = shape.variations.get(Nuisance(ENERGY_SCALE, model.place))
    if variation is None or not shape.counts.any():
        return 0.0
    at = int(np.searchsorted(variation.thetas, 0))
    below, true, above = variation.floored[at - 1 : at + 2]
    guess = np.sqrt(below * above)
    guess *= true.sum() / guess.sum()
    background = model.background + LEAST_EXPECTATION
    return 2 * special.kl_div(n_events * true + background, n_events * guess + background).sum()


@dataclass(frozen=True)
class _ShortList:
    """The columns for few events: the fine bins that hold any, and wider ones for the total."""

    filled: IntArray
    summed_starts: IntArray

    @classmethod
    def of(cls, data: Dataset, model: DetectorModel) -> "_ShortList | None":
        """None if the dataset is better evaluated in every bin."""
        if data.multiplicity is not None or data.sizes.max() >= _MOST_SPARSE_EVENTS:
            return None
        step = _FINE_BINS_PER_SUMMED if model.varied_responses else N_FINE_BINS
        filled = np.flatnonzero(np.bincount(model.bins.of_events(data)))
        return cls(filled, np.arange(0, N_FINE_BINS, step))

    def from_fine_bins(self, counts: FloatArray) -> FloatArray:
        """Expected counts in the bins that the columns use."""
        totals = np.add.reduceat(counts, self.summed_starts, axis=-1)
        return np.concatenate([counts.take(self.filled, axis=-1), totals], axis=-1)

    def counts(self, data: Dataset, model: DetectorModel) -> Counts:
        """A column for each event, and then one for each of the wider bins."""
        bins = np.searchsorted(self.filled, np.arange(N_FINE_BINS))[model.bins.of_events(data)]
        of_events = data.padded(1.0 * bins, 0).astype(np.intp)
        totals = len(self.filled) + np.arange(len(self.summed_starts))
        of_totals = np.broadcast_to(totals, (data.n_experiments, len(totals)))
        events = np.hstack([data.padded(np.ones(len(bins)), 0.0), np.zeros(of_totals.shape)])
        is_summed = np.arange(events.shape[1]) >= of_events.shape[1]
        constant = _sum_of_n_ln_n(bins, data)
        return Counts(events, np.hstack([of_events, of_totals]), 1.0 * is_summed, constant)


def _sum_of_n_ln_n(bins: IntArray, data: Dataset) -> FloatArray:
    """Each experiment's Σ n ln n over its bins, from the bin of each event."""
    pairs = bins + data.spread(N_FINE_BINS * np.arange(data.n_experiments))
    filled, n = np.unique(pairs, return_counts=True)
    return np.bincount(filled // N_FINE_BINS, n * np.log(n), data.n_experiments).astype(float)


def in_all_bins(models: Sequence[DetectorModel], *signals: Sequence[Template]) -> BinnedLikelihood:
    """The likelihood with a column for every bin, as toys and Asimov's data sets need it."""
    return BinnedLikelihood(
        [[*(signal[x] for signal in signals), *model.backgrounds] for x, model in enumerate(models)]
    )


class BinnedData:
    """Some datasets, with their detectors' models."""

    def __init__(self, datasets: Sequence[Dataset], halvings: int = 0) -> None:
        self.datasets = list(datasets)
        self._halvings = halvings
        self.models = [fine_model(d.detector, x, d, halvings) for x, d in enumerate(datasets)]
        self.n_experiments = datasets[0].n_experiments
        self.everyone = np.arange(self.n_experiments)
        self._short = list(map(_ShortList.of, datasets, self.models))
        self._backgrounds = [
            [self.in_columns(x, template) for template in model.backgrounds]
            for x, model in enumerate(self.models)
        ]
        n_columns = sum(
            data.sizes.max() + len(short.summed_starts) if short else model.n_bins
            for data, model, short in zip(datasets, self.models, self._short, strict=True)
        )
        #: How many experiments are fitted together.
        self.block_size = max(_COLUMNS_AT_A_TIME // n_columns, 1)
        is_kept = n_columns * self.n_experiments <= _MOST_KEPT_COLUMNS
        self._whole = self._observation(self.everyone) if is_kept else None

    def resolving(self, signal: Signal, shape: list[Template] | None = None) -> "BinnedData":
        """The same data, with the energy scales tabulated finely enough for this signal's shape.

        The scale moves a spectrum's end point, and no interpolation of a bin's counts can do that.
        With many events near an end point, a fit would stick to the tabulated scales.
        """
        if not any(model.detector.errors.get("energy_scale_error") for model in self.models):
            return self
        shape = shape or unit_signal(self.models, signal)[0]
        events = sum(float(np.median(data.counts)) for data in self.datasets)
        events -= sum(model.certain_background.sum() for model in self.models)
        losses = (
            _interpolation_loss(model, own, max(events, 0))
            for model, own in zip(self.models, shape, strict=True)
        )
        if sum(losses) < _LARGEST_LOSS:
            return self
        if self._halvings < _MOST_HALVINGS:
            return self._finer.resolving(signal)
        warn(
            "The spectrum ends so sharply that the fit cannot follow the energy scale through its "
            "error, so the intervals may be too narrow. State the detector's resolution."
        )
        return self

    @cached_property
    def _finer(self) -> "BinnedData":
        return BinnedData(self.datasets, self._halvings + 1)

    def add_background(self, x: int, template: Template) -> None:
        """Give detector x one more background, in the likelihoods that are made from now on."""
        self._backgrounds[x].append(self.in_columns(x, template))

    def in_columns(self, x: int, template: Template) -> Template:
        """A source of detector x, in the bins that its columns use."""
        short = self._short[x]
        return template.mapped(short.from_fine_bins) if short else template

    def likelihood(self, *signals: Sequence[Template]) -> BinnedLikelihood:
        """The likelihood of a signal. Further signals need free sizes, like backgrounds."""
        by_detector = [
            [self.in_columns(x, signal[x]) for signal in signals] for x in range(len(self.models))
        ]
        return self.with_backgrounds(by_detector)

    def with_backgrounds(self, signals: Sequence[Sequence[Template]]) -> BinnedLikelihood:
        """The likelihood of each detector's signals, which are in its columns already."""
        pairs = zip(signals, self._backgrounds, strict=True)
        return BinnedLikelihood([[*own, *backgrounds] for own, backgrounds in pairs])

    @cached_property
    def no_signal(self) -> list[Template]:
        """A signal that gives no event."""
        return [Template("signal", np.zeros(model.n_bins)) for model in self.models]

    def blocks(self, rows: IntArray) -> Iterator[tuple[slice, Observation]]:
        """Some experiments, a few at a time: their places among `rows`, and their events."""
        for run in runs(len(rows), self.block_size):
            yield run, self._whole.take(rows[run]) if self._whole else self._observation(rows[run])

    def for_each(
        self, function: Callable[[Observation], FloatArray], rows: IntArray | None = None
    ) -> FloatArray:
        """A function's results for these experiments, or for all. It gives one row for each."""
        blocks = self.blocks(self.everyone if rows is None else rows)
        return np.concatenate([function(observation) for _, observation in blocks])

    def warn_of_unexplained(self, likelihood: BinnedLikelihood) -> None:
        """Say so if some events are impossible under a signal and the stated backgrounds."""
        if self.for_each(likelihood.unexplained).any():
            warn(
                "Some events lie where neither the signal nor any stated background is expected. "
                "The likelihood's fit and limit leave them out. State their background, or use "
                'method="optimum_interval" for a limit.'
            )

    def counted(self, rows: IntArray, sums: Sequence[sparse.csr_array] = ()) -> Observation:
        """Some experiments' events in every bin, or in each detector's `sums` of bins."""
        counts = []
        for x, (data, model) in enumerate(zip(self.datasets, self.models, strict=True)):
            parts = (model.bins.count(data.take(rows[r])) for r in runs(len(rows), self.block_size))
            counts.append(Counts(np.vstack([part @ sums[x] if sums else part for part in parts])))
        return Observation(counts)

    def _observation(self, rows: IntArray) -> Observation:
        counts = []
        for batch, model, short in zip(self.datasets, self.models, self._short, strict=True):
            data = batch.take(rows)
            if short:
                counts.append(short.counts(data, model))
            else:
                events = model.bins.count(data)
                counts.append(Counts(events, constant=special.xlogy(events, events).sum(axis=1)))
        return Observation(counts)
