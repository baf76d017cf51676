"""ρσ as the area under ρση(v), measured by weights that can only err downward."""

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free.grids import Setup
from dmlib.estimators.halo_free.linear_model import LinearModel
from dmlib.estimators.halo_free.score import over_events, signal_shifts
from dmlib.estimators.halo_free.working_model import N_TAIL_SPEEDS
from dmlib.physics.rate import rate_constant

_ROUNDS = 10


def area_weights(model: LinearModel, power: int = 0) -> FloatArray:
    """ψ ≥ 0, points × bins, such that ψ · R η is as near as it can be to ∫η d(u^(power + 1)).

    Every halo is a mixture of single speeds, for which η is a step. So at power 0, where no step
    gives more than its area, no halo does.
    """
    u, response = model.speeds, model.signal / model.eta[..., None]
    seen, events = response.sum(axis=2) + 1e-200, model.signal.sum(axis=2)
    areas = np.hstack([(u[:, 1:] + u[:, :-1]) / 2, u[:, -1:]]) ** (power + 1)  # of each step
    # The slowest events share one weight. That bridges the speeds below threshold, and avoids an
    # infinite variance at 0 keV. They are a fifth of all, or 2√N, so that the bias fades with N.
    n = model.group.working.signal
    slow = np.cumsum(events, axis=1) - events / 2 <= min(n / 5, 2 * np.sqrt(n))
    slow[:, 0] = True
    common = areas / np.cumsum(seen, axis=1)
    last = np.take_along_axis(common, slow.sum(axis=1, keepdims=True) - 1, axis=1)
    common = last if power else np.where(slow, common, np.inf).min(axis=1, keepdims=True)
    wanted = np.where(slow, common * seen, np.diff(areas, prepend=0))
    wanted[:, -N_TAIL_SPEEDS:] = 0  # Too far apart to be weighted well, and next to empty.

    # An event's weight is the mean over the speeds that it may have come from. Richardson and
    # Lucy's iteration makes up for the blur, and for the events that go to the background.
    spread = np.vecdot(wanted, model.eta)[:, None] / np.sqrt(n)
    weights, expected = wanted / seen, np.where(model.expected < np.inf, model.expected, 0)
    for _ in range(_ROUNDS):
        # A weight above the sum's own standard deviation adds more to the error than to the area.
        weights = np.minimum(weights, spread * (1 + power))
        psi = (weights[:, None] @ model.signal)[:, 0] / model.expected
        reached = (response @ psi[..., None])[..., 0]
        weights *= wanted / np.maximum(reached, 1e-3 * wanted + 1e-200)
        spread = np.sqrt(np.vecdot(psi * psi, expected))[:, None]
    excess = (np.cumsum(reached, axis=1) / areas).max(axis=1, keepdims=True)
    return psi if power else psi / np.maximum(excess, 1e-200)


def measure_area(
    model: LinearModel, counts: FloatArray, phi: Values = None, variance: Values = None
) -> FloatArray:
    """What `area_limit` needs, each points × experiments.

    They are ψ · n, ψ² · n, the background's part of ψ · n, the variance from the stated errors,
    and the shift that those errors are expected to have made for each unit of the mass test's z.
    """
    psi, group = area_weights(model), model.group
    total, square = over_events(np.array([psi, psi * psi]), counts)
    background, other, lean = np.zeros((3, *total.shape))
    background += (psi @ group.background)[:, None]
    both = psi[:, None] if phi is None else np.hstack([psi[:, None], phi])
    for shift in signal_shifts(model, both, counts):
        other += shift[:, 0] ** 2
        if phi is not None:
            lean += shift[:, 0] * shift[:, 1] / np.sqrt(variance[:, 0] + 1e-200)
    for row, error in zip(*group.uncertain_backgrounds, strict=True):
        # The bins that the background dominates measure its size. Signal in them errs downward.
        side = (group.working_background * (row > 0) / model.expected) ** 4
        side /= (side @ row)[:, None]
        signal = model.signal.sum(axis=1)
        noise = np.vecdot(side**2, signal + group.working_background) + np.vecdot(side, signal) ** 2
        used, part = 1 / (1 + noise[:, None] / error**2), (psi @ row)[:, None]
        background += part * used * (side @ counts - 1)
        scatter = side**2 @ counts + side.max(axis=1, keepdims=True) ** 2
        other += part**2 * used * (used * scatter + (1 - used) * noise[:, None])
    return np.array([total, square, background, other, lean])


def area_limit(measured: Values, pull: Values, z: Values = 0.0) -> tuple[FloatArray, FloatArray]:
    """The area, and the value `pull` standard deviations below it. Neither is negative."""
    total, square, background, other, lean = measured
    # Poisson's limit for the equivalent number of events, in Wilson and Hilferty's form.
    n = np.maximum(total**2 / np.where(square > 0, square, np.inf), 1)
    fall = total * (1 - np.maximum(1 - 1 / (9 * n) - pull / (3 * np.sqrt(n)), 0) ** 3)
    area = total - background - lean * z
    limit = area - np.sqrt(fall**2 + pull**2 * np.maximum(other - lean**2, 0))
    return np.maximum(area, 0), np.maximum(limit, 0)


def eta_unit(setup: Setup, mass_gev: Values, rho_gev_cm3: float) -> Values:
    """ση in cm² s/km where the linear model's η is 1. Times α_ref, it turns an area into σ."""
    return setup.interaction.unit_cm2(mass_gev) / rate_constant(mass_gev, rho_gev_cm3)
