"""Taking the result of a batch apart, and joining the results of several.

A result is a dataclass. The last axis of each of its arrays runs over the experiments.
"""

from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from dmlib.arrays import IntArray, Values
from dmlib.experiment.dataset import Dataset

#: Marks the field of a result that all the experiments of a batch share.
SHARED = {"is_shared": True}

AnyResult = TypeVar("AnyResult", bound=Any)


def member(batch: Any, i: int = 0, *, as_python: bool = True) -> Any:
    """Experiment i of a batch: of an array's last axis, of a dataset, or of each field of a result.

    A single number becomes Python's own, or else stays NumPy's.
    """
    if isinstance(batch, np.ndarray) and batch.ndim:
        # An axis of length 1 is broadcast over the batch.
        entry = batch[..., i if batch.shape[-1] > 1 else 0][()]
        return entry.item() if as_python and entry.ndim == 0 else entry
    if isinstance(batch, Dataset):
        return batch[i] if batch.is_batch else batch
    if isinstance(batch, tuple):
        return tuple(member(entry, i, as_python=as_python) for entry in batch)
    if not is_dataclass(batch) or isinstance(batch, type):
        return batch
    own = [each.name for each in fields(batch) if not each.metadata]
    return replace(
        batch, **{name: member(getattr(batch, name), i, as_python=as_python) for name in own}
    )


def as_given(batch: AnyResult, datasets: Sequence[Dataset]) -> AnyResult:
    """A result as it is for a batch of datasets, or its one member for single experiments."""
    return batch if datasets[0].is_batch else member(batch)


def concatenate(parts: Sequence[AnyResult], order: IntArray | slice = slice(None)) -> AnyResult:
    """Join the results of consecutive batches, and put their experiments in this order."""
    joined = {}
    for own in (each.name for each in fields(parts[0]) if not each.metadata):
        values = [getattr(part, own) for part in parts]
        if own == "pieces" and values[0] is not None:
            most = max(map(len, values))
            fill = [np.full((most - len(x), *x.shape[1:]), np.nan) for x in values]
            values = [np.concatenate(pair) for pair in zip(values, fill, strict=True)]
        if isinstance(values[0], np.ndarray):
            joined[own] = np.concatenate(values, axis=-1)[..., order]
        elif is_dataclass(values[0]):
            joined[own] = concatenate(values, order)
    return replace(parts[0], **joined)


def gather(parts: Iterable[tuple[IntArray, AnyResult]]) -> AnyResult:
    """Join results that each come with the places of their experiments in the batch."""
    rows, estimates = zip(*parts, strict=True)
    return concatenate(estimates, np.argsort(np.concatenate(rows)))


def nan_median(values: Values) -> Values:
    """The median over the last axis, leaving NaN out; NaN where nothing is left."""
    ordered = np.sort(np.atleast_1d(values), axis=-1)  # NaN goes last. This beats np.nanmedian.
    if not ordered.size:
        return np.full(ordered.shape[:-1], np.nan)[()]
    n = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    middles = [np.take_along_axis(ordered, i, -1)[..., 0] for i in ((n - 1) // 2, n // 2)]
    with np.errstate(invalid="ignore"):
        return (middles[0] + middles[1]) / 2
