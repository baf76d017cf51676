"""The wider bins in which toy experiments are drawn, and the experiments that can share toys."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.likelihood.binned_data import BinnedData, sum_bins
from dmlib.estimators.likelihood.binned_likelihood import (
    LEAST_EXPECTATION,
    TYPICAL_SIGNAL,
    BinnedLikelihood,
)
from dmlib.experiment.binned.model import DetectorModel
from dmlib.experiment.binned.templates import Template

#: In a batch of up to this many experiments, each has toys of its own. A larger one is divided into
#: at most this many groups.
_MOST_GROUPS = 12
#: Experiments share toys if each fitted background agrees to this much in ln(1 + events), which
#: moves a limit by under 10%. The step grows by this factor until the groups are few enough.
_FIRST_STEP = 0.3
_STEP_GROWTH = 1.25


def merged_starts(
    backgrounds: Sequence[FloatArray], signals: Sequence[Sequence[Template]], n_bins: int
) -> list[IntArray]:
    """Where up to n wider bins should begin in each detector, to lose the least of any signal."""
    return [
        _starts(background, np.array([signal[x].counts for signal in signals]), n_bins)
        for x, background in enumerate(backgrounds)
    ]


def _starts(background: FloatArray, signals: FloatArray, n_bins: int) -> IntArray:
    if len(background) <= n_bins:
        return np.arange(len(background))

    def shares(counts: FloatArray) -> FloatArray:
        return counts / (counts.sum(axis=-1, keepdims=True) + LEAST_EXPECTATION)

    signal = shares(signals)
    information = signal**2 / (background + TYPICAL_SIGNAL * signal + LEAST_EXPECTATION)
    # Half of the bins follow the information on a signal. The rest measure the uncertainties.
    density = 2 * shares(shares(information).max(axis=0)) + shares(signal.max(axis=0))
    density += shares(background)
    below = np.cumsum(density) - density / 2
    return np.unique(np.searchsorted(below, np.linspace(0, below[-1], n_bins, endpoint=False)))


def merged_likelihood(
    models: Sequence[DetectorModel], starts: Sequence[IntArray], *signals: Sequence[Template]
) -> BinnedLikelihood:
    """The likelihood in the wider bins that begin at `starts`."""
    templates = []
    for x, model in enumerate(models):
        sources = [*(signal[x] for signal in signals), *model.backgrounds]
        templates.append([t.mapped(partial(sum_bins, starts=starts[x])) for t in sources])
    return BinnedLikelihood(templates)


@dataclass(frozen=True)
class ToyGroup:
    """Experiments whose fitted backgrounds are so alike that the toys of one serve them all."""

    rows: IntArray
    #: The experiment that the toys follow, as an array of one; and its fitted background in each
    #: detector's fine bins.
    typical: IntArray
    backgrounds: list[FloatArray]


def toy_groups(data: BinnedData) -> list[ToyGroup]:
    """Divide a batch by the backgrounds that best fit each experiment, with no signal."""
    likelihood = data.likelihood(data.no_signal)
    fitted = data.for_each(lambda events: likelihood.fit(events, 0.0).parameters)
    sources = [template for model in data.models for template in model.backgrounds]
    shifts = np.zeros((data.n_experiments, len(sources)))
    for i, template in enumerate(sources):
        total = template.mapped(partial(np.sum, axis=-1, keepdims=True))
        shifts[:, i] = np.log1p(likelihood.counts_of(total, fitted)[:, 0])
    shifts -= np.median(shifts, axis=0)

    labels = np.unique(shifts, axis=0, return_inverse=True)[1].ravel()
    step = _FIRST_STEP
    while labels.max() >= _MOST_GROUPS:
        labels = np.unique(np.rint(shifts / step), axis=0, return_inverse=True)[1].ravel()
        step *= _STEP_GROWTH

    groups = []
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        typical = rows[[np.abs(shifts[rows] - shifts[rows].mean(axis=0)).sum(axis=1).argmin()]]
        backgrounds = [
            sum(
                (likelihood.counts_of(t, fitted[typical])[0] for t in m.backgrounds),
                np.zeros(m.n_bins),
            )
            for m in data.models
        ]
        groups.append(ToyGroup(rows, typical, backgrounds))
    return groups
