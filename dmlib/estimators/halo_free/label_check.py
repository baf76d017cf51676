"""Whether one WIMP describes all the experiments, under some halo."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
from scipy.special import ndtr

from dmlib.arrays import FloatArray
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.count_check import count_p_value
from dmlib.estimators.halo_free.linear_model import LinearModel, groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.estimators.result import Estimate, masses_across
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


def count_scores(model: LinearModel, signal: FloatArray) -> Iterator[FloatArray]:
    """A score for each experiment's share of a signal. With two experiments, one serves."""
    n_detectors = len(model.group.parts)
    return (model.in_detector(signal, x) for x in range(n_detectors if n_detectors > 2 else 1))


def by_speed_range(model: LinearModel) -> list[FloatArray]:
    """The signal from each of a few ranges of speed that hold equal numbers of events."""
    n = tuning.N_SPEED_RANGES
    events = model.signal.sum(axis=2)
    below = np.cumsum(events, axis=1) - events / 2
    ranges = np.minimum(n * below // (events.sum(axis=1, keepdims=True) + tuning.TINY), n - 1)
    is_in_range = ranges[:, None] == np.arange(n)[:, None]
    return list(np.swapaxes(is_in_range.astype(float) @ model.signal, 0, 1))


def label_p_value(
    datasets: Sequence[Dataset], mass_gev: float, interaction: Interaction | None = None
) -> float:
    """Whether the experiments share their events as one WIMP of this mass requires, for any halo.

    The scores are the mass, each experiment's count, and its count in each third of the speeds.
    The result is the least of their p-values, times their number; or that of the counts alone.
    """
    if len(datasets) < 2:
        return 1.0
    ((_, group, counts),) = groups(datasets, interaction or Interaction(), mass_gev)
    model = group.model(np.array([mass_gev]))
    signals = [model.signal.sum(axis=1), *by_speed_range(model)]
    every_score = chain([model.mass_score], *(count_scores(model, signal) for signal in signals))
    project = Projection.of(model)
    significances: list[float] = []
    while scores := list(islice(every_score, tuning.SCORES_AT_A_TIME)):
        z, _ = z_of(model, project, halo_free_weights(model, project, scores), scores, counts)
        significances.extend(np.abs(z).ravel())
    of_scores = 2 * len(significances) * ndtr(-max(significances))
    return float(min(of_scores, count_p_value(model, counts[:, 0])))


def best_label_p_value(
    datasets: Sequence[Dataset], mass: Estimate, interaction: Interaction
) -> float:
    """The same check, for whichever mass of a confidence set passes it best.

    The mass test alone can leave its best value far from a mass that passes, where it is flat.
    """
    p_value = 0.0
    for trial in [
        float(mass.value),
        *masses_across(mass, tuning.LABEL_MASS_STEP, tuning.MOST_LABEL_MASSES),
    ]:
        p_value = max(p_value, label_p_value(datasets, trial, interaction))
        if p_value > tuning.LABELS_PASSED:
            break
    return p_value
