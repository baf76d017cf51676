"""Checks on counts alone, which keep their power where a score has too few events to work with.

Every halo is a mixture of single speeds. So some bins can hold at most r times the signal of some
others, where r is the largest ratio that any single speed gives.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc, gammainccinv

from dmlib.arrays import BoolArray, FloatArray
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.linear_model import Group, LinearModel, groups
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction

#: The chance that the bound on the other experiments' signal fails. No p-value is below it.
_BOUND_FAILS = 1e-4
#: Each stated uncertainty is moved this many standard deviations towards agreement.
_ALLOWANCE = 4


def count_p_value(model: LinearModel, counts: FloatArray) -> float:
    """Whether any experiment has more events above some energy than the others' totals allow."""
    group = model.group
    least, most = _single_speeds(model)
    background = _largest_background(group)
    p_value = 1.0
    for own in group.slices:
        others = np.delete(least, own, axis=1).sum(axis=1, keepdims=True)
        ratio = np.max(_from_the_top(most[:, own]) / (others + tuning.TINY**2), axis=0)
        # Their background can only add events, so it is left in.
        signal_of_others = gammainccinv(np.delete(counts, own).sum() + 1, _BOUND_FAILS)
        mean = ratio * signal_of_others + _from_the_top(background[own])
        n = _from_the_top(counts[own])
        # The n-th highest event has the share 1 / (n (n + 1)) of the p-value. These add up to 1.
        chances = n * (n + 1) * gammainc(n, mean)
        is_tested = (counts[own] > 0) & (n >= 1)
        p_value = np.min(chances[is_tested] * len(group.slices), initial=p_value)
    return min(p_value + _BOUND_FAILS, 1.0)


def needs_faster_wimps(model: LinearModel, counts: FloatArray, speed_km_s: float) -> BoolArray:
    """For each experiment, whether it has events that neither this speed nor a background gives."""
    group = model.group
    is_slow = model.speeds[0, :-1] * group.setup.alpha_ref(model.mass_gev[0]) <= speed_km_s
    is_unreached = ~_single_speeds(model)[1][is_slow].any(axis=0)
    n = counts[is_unreached].sum(axis=0)
    return (n >= 1) & (gammainc(n, _largest_background(group)[is_unreached].sum()) < _BOUND_FAILS)


def is_too_light(
    datasets: Sequence[Dataset], interaction: Interaction, mass_gev: float, speed_km_s: float
) -> bool:
    """The same check, for single experiments."""
    ((_, group, counts),) = groups(datasets, interaction, mass_gev)
    return bool(needs_faster_wimps(group.model(np.array([mass_gev])), counts, speed_km_s)[0])


def _single_speeds(model: LinearModel) -> tuple[FloatArray, FloatArray]:
    """The least and the most counts from a speed between two of the grid: speeds × bins."""
    doubt = np.zeros_like(model.signal[0])
    for shift in model.shifts:
        doubt[:, shift.bins] += _ALLOWANCE * np.abs(shift.change[0])
    # For a single speed, η is a step.
    per_eta = (model.signal[0] + [-doubt, doubt]).clip(0) / model.eta[0, :, None]
    least, most = np.cumsum(per_eta, axis=1)
    # An energy scale also moves the end point of the recoils, as another speed would.
    errors = [d.errors.get("energy_scale_error", 0) for d in model.group.setup.detectors]
    wider = (1 + max(errors)) ** (_ALLOWANCE / 2)
    u = model.speeds[0]
    slower = np.searchsorted(u, u[:-1] / wider, "right") - 2
    faster = np.searchsorted(u, u[1:] * wider).clip(max=len(u) - 1)
    return least[slower] * (slower >= 0)[:, None], most[faster]


def _largest_background(group: Group) -> FloatArray:
    shifts = np.abs(group.background_shifts)
    is_free = shifts[group.is_free].any(axis=0)
    return np.where(is_free, np.inf, group.background + _ALLOWANCE * shifts.sum(axis=0))


def _from_the_top(values: FloatArray) -> FloatArray:
    """The sum over each bin and those above it."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
