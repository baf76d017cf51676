"""The experiments that the explorer shows, which are those that `run_study` would simulate."""

from collections.abc import Mapping

import numpy as np

from dmlib.errors import InputError
from dmlib.estimators.result import Estimate
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal
from dmlib.physics.wimp import Wimp
from dmlib.studies.monte_carlo import Estimator, apply, bare, tasks_of


def study_batches(
    detectors: list[BaseDetector], wimp: Wimp, halo: HaloLike, n_experiments: int, seed: int
) -> list[Dataset]:
    """All the events of `run_study` with this seed, as one batch for each detector."""
    tasks = tasks_of(detectors, Signal(wimp, halo), n_experiments, seed)
    batches = []
    for parts in zip(*(task.batches() for task in tasks), strict=True):
        energies = np.concatenate([part.energies_kev for part in parts])
        sizes = np.concatenate([part.sizes for part in parts])
        batches.append(Dataset(parts[0].detector, energies, np.append(0, np.cumsum(sizes))))
    return batches


def own_estimate(estimator: Estimator, batches: list[Dataset], wimp: Wimp) -> Estimate:
    """What a user's estimator gives, if that is one estimate for each experiment."""
    result = apply(estimator, batches, wimp)
    if isinstance(result, Mapping):
        if len(result) != 1:
            raise InputError("The explorer shows one quantity. Add one estimator for each.")
        (result,) = result.values()
    return bare(result, getattr(estimator, "__name__", "own"), batches[0].n_experiments)
