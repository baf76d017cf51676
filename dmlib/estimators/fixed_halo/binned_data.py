"""Datasets in the bins of the one model, as the likelihood takes them."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dmlib.arrays import FloatArray, IntArray, nearest_power, runs
from dmlib.estimators.fixed_halo.likelihood import (
    LEAST_EXPECTATION,
    TYPICAL_SIGNAL,
    Counts,
    Likelihood,
    Observation,
)
from dmlib.estimators.fixed_halo.signals import Signal
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.bins import Bins
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.model import WIDE_THETAS, DetectorModel
from dmlib.experiment.stretch import fine_stretch
from dmlib.experiment.templates import Template

#: A list of events is counted in this many bins, each about 1% of its energy above threshold.
N_FINE_BINS = 1024
_CELLS_PER_BIN = 2
#: With fewer events than this, only the bins that hold one are evaluated. The expected total then
#: comes from one wide bin or, if an uncertainty changes a shape, from bins this many times wider.
_MOST_SPARSE_EVENTS = 600
_FINE_BINS_PER_SUMMED = 16
#: Experiments are fitted together until they have this many columns.
_COLUMNS_AT_A_TIME = 100_000
#: Toy experiments give a free background its fitted size, rounded to a power of the first number,
#: and at least the second number of events.
_SIZE_ROUNDING = 1.2
_LEAST_FREE_EVENTS = 0.5


def fine_model(
    detector: BaseDetector, place: int = 0, data: Dataset | None = None
) -> DetectorModel:
    """A detector's model in the bins that its dataset states, or else in fine ones."""
    if data is not None and data.bin_counts is not None:
        bins = Bins.of_counts(data.edges_kev)
    elif isinstance(detector, Detector):
        stretch = fine_stretch(detector.q_min_kev, detector.q_max_kev, N_FINE_BINS)
        bins = Bins.of_stretch(stretch, _CELLS_PER_BIN)
    else:
        bins = Bins()
    return DetectorModel(detector, bins, place, WIDE_THETAS)


def unit_signal(models: Sequence[DetectorModel], signal: Signal) -> tuple[list[Template], float]:
    """Each detector's share of one signal event, and the events that the signal gives in all."""
    templates = [model.signal(signal.rate(model.detector)) for model in models]
    total = float(sum(template.counts.sum() for template in templates))
    if total < LEAST_EXPECTATION:
        return [template.mapped(np.zeros_like) for template in templates], 0.0
    return [template.mapped(lambda counts: counts / total) for template in templates], total


class BinnedData:
    """Some datasets, with their detectors' models."""

    def __init__(self, datasets: Sequence[Dataset]) -> None:
        self.datasets = list(datasets)
        self.models = [fine_model(data.detector, x, data) for x, data in enumerate(datasets)]
        self.n_experiments = datasets[0].n_experiments
        #: For each short list of events, the first fine bin of each of the bins that are summed.
        self._summed: list[IntArray | None] = []
        for data, model in zip(datasets, self.models, strict=True):
            is_sparse = data.multiplicity is None and data.sizes.max() < _MOST_SPARSE_EVENTS
            step = _FINE_BINS_PER_SUMMED if model.varied_responses else N_FINE_BINS
            self._summed.append(np.arange(0, N_FINE_BINS, step) if is_sparse else None)
        self._backgrounds = [
            [self._in_columns(x, template) for template in model.backgrounds]
            for x, model in enumerate(self.models)
        ]
        columns = sum(
            model.n_bins if summed is None else data.sizes.max() + len(summed)
            for data, model, summed in zip(datasets, self.models, self._summed, strict=True)
        )
        self._block_size = max(_COLUMNS_AT_A_TIME // columns, 1)
        self._whole: Observation | None = None
        if self.n_experiments == 1 or all(summed is not None for summed in self._summed):
            self._whole = self._observation(np.arange(self.n_experiments))

    def add_background(self, x: int, template: Template) -> None:
        """Give detector x one more background, in the likelihoods that are made from now on."""
        self._backgrounds[x].append(self._in_columns(x, template))

    def likelihood(self, signals: Sequence[Template]) -> Likelihood:
        """The likelihood of a signal, to be fitted to the observations that `blocks` gives."""
        return Likelihood(
            [[self._in_columns(x, s), *self._backgrounds[x]] for x, s in enumerate(signals)]
        )

    def blocks(self, rows: IntArray) -> Iterator[tuple[IntArray, Observation]]:
        """Some experiments, a few at a time: their places in the batch, and their events."""
        for run in runs(len(rows), self._block_size):
            some = rows[run]
            yield some, self._whole.take(some) if self._whole else self._observation(some)

    def _in_columns(self, x: int, template: Template) -> Template:
        summed = self._summed[x]
        if summed is None:
            return template
        return template.mapped(lambda c: np.concatenate([c, sum_bins(c, summed)], axis=-1))

    def _observation(self, rows: IntArray) -> Observation:
        counts = []
        for batch, model, summed in zip(self.datasets, self.models, self._summed, strict=True):
            data = batch.take(rows)
            if summed is None:
                counts.append(Counts(model.bins.count(data)))
                continue
            of_events = data.padded(model.bins.of_events(data), 0).astype(np.intp)
            of_totals = np.broadcast_to(
                N_FINE_BINS + np.arange(len(summed)), (len(rows), len(summed))
            )
            events = np.hstack([data.padded(1.0, 0.0), np.zeros(of_totals.shape)])
            is_summed = np.arange(events.shape[1]) >= of_events.shape[1]
            counts.append(
                Counts(events, np.hstack([of_events, of_totals]), is_summed.astype(float))
            )
        return Observation(counts)

    def unexplained(self, likelihood: Likelihood, observation: Observation) -> FloatArray:
        """Each experiment's events in bins where neither signal nor background is expected."""
        total = np.zeros(len(observation))
        for templates, counts in zip(likelihood.templates, observation.counts, strict=True):
            is_empty = sum(template.nominal for template in templates) < LEAST_EXPECTATION
            if np.any(is_empty):
                total += np.vecdot(counts.pick(is_empty), counts.events)
        return total


def sum_bins(counts: FloatArray, starts: IntArray) -> FloatArray:
    """Counts in wider bins, each of which begins at one of these narrower ones."""
    return np.add.reduceat(counts, starts, axis=-1)


def merged_bins(model: DetectorModel, signals: Sequence[Template], n_bins: int) -> IntArray:
    """Where up to n wider bins should begin, to lose the least of any of the signals."""
    if model.n_bins <= n_bins:
        return np.arange(model.n_bins)

    def shares(counts: FloatArray) -> FloatArray:
        return counts / (counts.sum(axis=-1, keepdims=True) + LEAST_EXPECTATION)

    signal = shares(np.array([template.counts for template in signals]))
    information = signal**2 / (model.background + TYPICAL_SIGNAL * signal + LEAST_EXPECTATION)
    # Half of the bins follow the information on a signal. The rest measure the uncertainties.
    density = 2 * shares(shares(information).max(axis=0)) + shares(signal.max(axis=0))
    density += shares(model.background)
    below = np.cumsum(density) - density / 2
    return np.unique(np.searchsorted(below, np.linspace(0, below[-1], n_bins, endpoint=False)))


def merged_likelihood(
    models: Sequence[DetectorModel],
    signals: Sequence[Template],
    starts: Sequence[IntArray],
    free_sizes: dict | None = None,
) -> Likelihood:
    """The likelihood in wider bins. `free_sizes` may rescale each background of free size."""
    templates = []
    for model, signal, own_starts in zip(models, signals, starts, strict=True):
        merged = [
            t.mapped(partial(sum_bins, starts=own_starts)) for t in (signal, *model.backgrounds)
        ]
        for nuisance, size in (free_sizes or {}).items():
            scale = partial(np.multiply, size)
            merged = [t.mapped(scale) if nuisance in t.size_errors else t for t in merged]
        templates.append(merged)
    return Likelihood(templates)


def by_free_sizes(data: BinnedData) -> Iterator[tuple[dict, IntArray]]:
    """Divide a batch by the fitted sizes of its free backgrounds, rounded.

    The stated size of a free background means nothing, so toy experiments take the fitted one.
    """
    everyone = np.arange(data.n_experiments)
    stated = {
        nuisance: sum(
            t.counts.sum() for m in data.models for t in m.backgrounds if nuisance in t.size_errors
        )
        for model in data.models
        for nuisance in model.free_sizes
    }
    if not stated:
        yield {}, everyone
        return
    likelihood = data.likelihood([Template("signal", np.zeros(m.n_bins)) for m in data.models])
    places = [1 + likelihood.nuisances.index(nuisance) for nuisance in stated]
    fits = [
        likelihood.fit(events, 0.0).parameters[:, places] for _, events in data.blocks(everyone)
    ]
    totals = np.array(list(stated.values()))
    fitted = np.maximum((1 + np.vstack(fits)) * totals, _LEAST_FREE_EVENTS)
    rounded = nearest_power(fitted, _SIZE_ROUNDING)
    distinct, which = np.unique(rounded, axis=0, return_inverse=True)
    for i, events in enumerate(distinct):
        yield dict(zip(stated, events / totals, strict=True)), np.flatnonzero(which.ravel() == i)
