"""The experiments of a batch that can share their toy experiments."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dmlib.arrays import IntArray
from dmlib.estimators.likelihood.binned_data import BinnedData

#: A batch is divided into at most this many groups. Equal fitted backgrounds always share one.
_MOST_GROUPS = 12
#: Beyond that many, experiments share toys if each fitted background agrees to this much in
#: ln(1 + events). The step grows by this factor until the groups are few enough.
_FIRST_STEP = 0.3
_STEP_GROWTH = 1.25


@dataclass(frozen=True)
class ToyGroup:
    """Experiments whose fitted backgrounds are so alike that the toys of one serve them all."""

    rows: IntArray
    #: The experiment that the toys follow, as an array of one.
    typical: IntArray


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
        groups.append(ToyGroup(rows, typical))
    return groups
