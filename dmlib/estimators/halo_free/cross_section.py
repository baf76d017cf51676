"""ρσ as the area under ρση(v), measured by weights that can only err downward."""

from typing import NamedTuple

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.grids import Setup
from dmlib.estimators.halo_free.linear_model import LinearModel
from dmlib.estimators.halo_free.score import over_events, systematic_shifts
from dmlib.physics.rate import rate_constant
from dmlib.physics.wimp import sigma_sd_cm2, sigma_si_cm2


class MeasuredArea(NamedTuple):
    """The sums from which a limit on the area follows. Each is trial points × experiments."""

    #: ψ · n and ψ² · n.
    total: FloatArray
    square: FloatArray
    #: The background's part of `total`.
    background: FloatArray
    #: The variance from the systematic uncertainties.
    systematic_variance: FloatArray
    #: The shift that those are expected to have made, for each unit of the mass test's z.
    shift_per_z: FloatArray


def area_weights(model: LinearModel, power: int = 0) -> FloatArray:
    """ψ ≥ 0, points × bins, such that ψ · R η is as near as it can be to ∫η d(u^(power + 1)).

    Every halo is a mixture of single speeds, for which η is a step. So at power 0, where no step
    gives more than its area, no halo does.
    """
    response = model.signal / model.eta[..., None]
    events_per_eta = response.sum(axis=2) + tuning.TINY**2
    step_ends = np.hstack([(model.speeds[:, 1:] + model.speeds[:, :-1]) / 2, model.speeds[:, -1:]])
    step_areas = step_ends ** (power + 1)
    wanted = _wanted_areas(model, step_areas, events_per_eta, power)

    # An event's weight is the mean over the speeds that it may have come from. Richardson and
    # Lucy's iteration makes up for the blur, and for the events that go to the background.
    weights = wanted / events_per_eta
    expected = np.where(model.expected < np.inf, model.expected, 0)
    scatter = np.vecdot(wanted, model.eta)[:, None] / np.sqrt(model.group.working.signal)
    for unfolded in range(tuning.UNFOLDING_ROUNDS):
        # A weight above the sum's own standard deviation adds more to the error than to the area.
        weights = np.minimum(weights, scatter * (1 + power))
        psi = (weights[:, None] @ model.signal)[:, 0] / model.expected
        reached = (response @ psi[..., None])[..., 0]
        excess = np.cumsum(reached, axis=1) / step_areas
        if not power and unfolded >= tuning.FIRST_TRIMMED_ROUND:
            # The blur overshoots where the slow events' weight ends. Those alone give way.
            is_before = np.arange(excess.shape[1]) <= excess.argmax(axis=1, keepdims=True)
            wanted /= np.maximum(is_before * excess.max(axis=1, keepdims=True), 1)
        weights *= wanted / np.maximum(
            reached, wanted / tuning.LARGEST_UNFOLDING_STEP + tuning.TINY**2
        )
        scatter = np.sqrt(np.vecdot(psi * psi, expected))[:, None]
    if power:
        return psi
    return psi / np.maximum(excess.max(axis=1, keepdims=True), tuning.TINY**2)


def _wanted_areas(
    model: LinearModel, step_areas: FloatArray, events_per_eta: FloatArray, power: int
) -> FloatArray:
    """What a unit of η at each speed should add to ψ · n.

    The slowest events share one weight. That bridges the speeds below threshold, and avoids an
    infinite variance at 0 keV.
    """
    n_events = model.group.working.signal
    n_slow = min(tuning.SLOW_SHARE * n_events, tuning.SLOW_EVENTS_PER_ROOT * np.sqrt(n_events))
    events = model.signal.sum(axis=2)
    is_slow = np.cumsum(events, axis=1) - events / 2 <= n_slow
    is_slow[:, 0] = True
    weight_of_step = step_areas / np.cumsum(events_per_eta, axis=1)
    if power:
        last_slow = is_slow.sum(axis=1, keepdims=True) - 1
        common = np.take_along_axis(weight_of_step, last_slow, axis=1)
    else:
        common = np.where(is_slow, weight_of_step, np.inf).min(axis=1, keepdims=True)
    wanted = np.where(is_slow, common * events_per_eta, np.diff(step_areas, prepend=0))
    # The speeds of the tail are too far apart to be weighted well, and next to empty.
    wanted[:, -tuning.N_TAIL_SPEEDS :] = 0
    return wanted


def measure_area(
    model: LinearModel,
    counts: FloatArray,
    phi: FloatArray | None = None,
    variance: FloatArray | None = None,
) -> MeasuredArea:
    """The sums over the events. `phi` and `variance` are those of the mass test, if any."""
    group = model.group
    psi = area_weights(model)
    total, square = over_events(np.array([psi, psi * psi]), counts)
    errors = np.where(group.is_free, tuning.FREE_SIZE_ERROR, 1.0)
    sidebands = _sideband_weights(model, psi, errors)
    correction = sidebands.sum(axis=1)
    background = (psi @ group.background)[:, None] + correction @ (
        counts - group.background[:, None]
    )
    # An empty sideband is given the scatter of one event.
    systematic = correction**2 @ counts + (sidebands.max(axis=2) ** 2).sum(axis=1, keepdims=True)

    weights = (psi - correction)[:, None]
    if phi is not None:
        weights = np.hstack([weights, phi])
    shift_per_z = np.zeros_like(total)
    shifts = systematic_shifts(model, weights, counts)
    for shift, error, on_signal in zip(shifts, errors, group.acts_on_signal, strict=True):
        systematic += (error * shift[:, 0]) ** 2
        if variance is not None and on_signal:
            shift_per_z += shift[:, 0] * shift[:, 1] / np.sqrt(variance[:, 0] + tuning.TINY**2)
    return MeasuredArea(total, square, background, systematic, shift_per_z)


def _sideband_weights(model: LinearModel, psi: FloatArray, errors: FloatArray) -> FloatArray:
    """Weights that measure the uncertain backgrounds' part of ψ · n: points × backgrounds × bins.

    They lie in the bins that each background dominates. None is negative, so that signal in those
    bins makes the area err downward. Their sizes minimise the variance of the area.
    """
    group = model.group
    backgrounds = [
        (own, template.counts * size)
        for part, own, size in zip(
            group.parts, group.slices, group.working.backgrounds, strict=True
        )
        for template in part.backgrounds
        if template.shifts and template.counts.any()
    ]
    sidebands = np.zeros((len(psi), max(len(backgrounds), 1), psi.shape[1]))
    if not backgrounds:
        return sidebands
    for i, (own, counts) in enumerate(backgrounds):
        dominance = counts / model.expected[:, own]
        dominance /= dominance.max(axis=1, keepdims=True) + tuning.TINY**2
        sidebands[:, i, own] = dominance**tuning.SIDEBAND_POWER

    signal = model.signal.sum(axis=1)
    shifts = errors[:, None] * group.background_shifts
    moved = sidebands @ shifts.T
    cost = (
        moved @ moved.mT + (sidebands * (signal + group.working_background)[:, None]) @ sidebands.mT
    )
    diagonal = np.einsum("pii->pi", cost)
    diagonal += np.vecdot(sidebands, signal[:, None]) ** 2 + tuning.RIDGE * diagonal + tuning.TINY
    sizes = np.linalg.solve(cost, moved @ (psi @ shifts.T)[..., None])
    return np.maximum(sizes, 0) * sidebands


def area_limit(
    measured: MeasuredArea, n_sigma: Values, z: Values = 0.0
) -> tuple[FloatArray, FloatArray]:
    """The area, and the value `n_sigma` standard deviations below it. Neither is negative."""
    total, square, background, systematic_variance, shift_per_z = measured
    area = total - background - shift_per_z * z
    # Poisson's limit for the equivalent number of events, in Wilson and Hilferty's form.
    n = np.maximum(total**2 / np.where(square > 0, square, np.inf), 1)
    statistical_drop = total * (
        1 - np.maximum(1 - 1 / (9 * n) - n_sigma / (3 * np.sqrt(n)), 0) ** 3
    )
    # Given z, part of the systematic scatter is no longer random.
    systematic_drop2 = n_sigma**2 * np.maximum(systematic_variance - shift_per_z**2, 0)
    limit = area - np.sqrt(statistical_drop**2 + systematic_drop2)
    return np.maximum(area, 0), np.maximum(limit, 0)


def eta_unit(setup: Setup, mass_gev: Values, rho_gev_cm3: float) -> Values:
    """ση in cm² s/km where the linear model's η is 1. Times α_ref, it turns an area into σ."""
    interaction = setup.interaction
    unit_cm2 = sigma_si_cm2(1.0, mass_gev)
    if interaction.kind == "sd":
        unit_cm2 = sigma_sd_cm2(1.0, mass_gev, interaction.nucleon or "p")
    return unit_cm2 / rate_constant(mass_gev, rho_gev_cm3)
