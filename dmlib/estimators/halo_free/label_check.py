"""Whether one WIMP describes all the experiments, under some halo."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from dmlib.arrays import FloatArray
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.linear_model import LinearModel, groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


def count_scores(model: LinearModel, signal: FloatArray) -> list[FloatArray]:
    """A score for each experiment's share of a signal. With two experiments, one serves."""
    n_detectors = len(model.group.parts)
    return [model.in_detector(signal, x) for x in range(n_detectors if n_detectors > 2 else 1)]


def label_p_value(
    datasets: Sequence[Dataset], mass_gev: float, interaction: Interaction | None = None
) -> float:
    """Whether the experiments share their events as one WIMP of this mass requires, for any halo.

    The scores are the mass, each experiment's count, and its count in each third of the speeds.
    The result is the least of their p-values, times their number.
    """
    ((_, group, counts),) = groups(datasets, interaction or Interaction(), mass_gev)
    model = group.model(np.array([mass_gev]))
    events = model.signal[0].sum(axis=1)
    share_below = (np.cumsum(events) - events / 2) / events.sum()
    speed_range = np.minimum(tuning.N_SPEED_RANGES * share_below // 1, tuning.N_SPEED_RANGES - 1)
    scores = [model.mass_score, *count_scores(model, model.signal.sum(axis=1))]
    for k in range(tuning.N_SPEED_RANGES):
        scores += count_scores(model, model.signal[:, speed_range == k].sum(axis=1))
    project = Projection.of(model)
    z, _ = z_of(model, project, halo_free_weights(model, project, scores), scores, counts)
    return float(min(1, 2 * len(scores) * ndtr(-np.abs(z).max())))
