"""The test itself: U = φ · (n − b), with weights φ that no halo can move.

This is dmlib's addition to the paper. In statistics it is the efficient score of a semiparametric
model. Arrays have trial points first, and bins or experiments last.
"""

import numpy as np
from scipy import linalg

from dmlib.arrays import FloatArray, solve_positive
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.linear_model import LinearModel
from dmlib.estimators.halo_free.tails import Cumulants, significance


class Projection:
    """Least squares, weighted by λ₀, onto the changes that a halo or an error can make."""

    def __init__(
        self, model: LinearModel, halos: FloatArray, penalty: FloatArray, errors: FloatArray
    ) -> None:
        """`halos` and `errors` are changes of the counts: points × changes × bins.

        `penalty` restrains the halos. Each error is held to its stated size, unless it is free.
        """
        self.columns = np.hstack([halos, errors]) if errors.size else halos
        self.weighted = self.columns / model.expected[:, None]
        self._gram = self.weighted @ self.columns.mT
        self._gram += linalg.block_diag(penalty, np.diag(~model.group.is_free))
        diagonal = np.einsum("pii->pi", self._gram)
        diagonal += tuning.RIDGE * diagonal + tuning.TINY**2

    @classmethod
    def of(cls, model: LinearModel) -> "Projection":
        """The halo is free at every speed, save for wild ripples."""
        errors = np.repeat(model.group.background_shifts[None], len(model.signal), axis=0)
        for shift in model.shifts:
            errors[:, shift.nuisance, shift.bins] += shift.change.sum(axis=1)
        bends = np.diff(np.eye(model.signal.shape[1]), 2, axis=0)[: -tuning.N_TAIL_SPEEDS]
        return cls(model, model.signal, model.stiffness * bends.T @ bends, errors)

    def solve(self, right: FloatArray) -> FloatArray:
        """Solve the normal equations, scaled to a unit diagonal since η spans many decades."""
        return solve_positive(self._gram, right)

    def __call__(self, weights: FloatArray) -> FloatArray:
        """The weights that have the same mean under every halo, and the least variance."""
        return self.solve(self.columns @ weights.mT).mT @ self.weighted


def halo_free_weights(
    model: LinearModel, project: Projection, scores: list[FloatArray]
) -> FloatArray:
    """φ = (s − R a) / λ₀, for each score s: points × scores × bins."""
    raw = np.stack(scores, axis=1) / model.expected[:, None]
    return raw - project(raw)


def over_events(weights: FloatArray, counts: FloatArray) -> FloatArray:
    """weights · n, for each experiment."""
    return (weights.reshape(-1, len(counts)) @ counts).reshape(*weights.shape[:-1], -1)


def cumulants(
    model: LinearModel, project: Projection, phi: FloatArray, counts: FloatArray
) -> Cumulants:
    """U, its variance and its next two cumulants, each points × scores × experiments.

    The variance is φ² · λ. That is linear in the halo, so ψ, the projection of φ², measures it;
    and likewise the others. For ideal detectors, these are the cumulants given the pooled speeds.
    The plain sum φ² · n measures the variance too, with no help from the working model.
    """
    group = model.group
    square = phi * phi
    powers = np.array([square, square * phi, square * square])
    psi2, psi3, psi4 = np.split(project(np.hstack(list(powers))), 3, axis=1)
    weights = np.array([psi2, psi3, psi4 - 3 * psi2 * psi2])
    # The events measure the signal's part of each cumulant. The background's part is known.
    of_background = ((powers - weights) @ group.background)[..., None]
    variance, third, fourth = over_events(weights, counts) + of_background
    total, plain_variance, plain_fourth = over_events(np.array([phi, square, powers[2]]), counts)
    total -= (phi @ group.background)[..., None]
    # Rare events of large weight may all be absent. The projected sum still counts them.
    projected_fourth = (
        over_events(psi4, counts) + ((powers[2] - psi4) @ group.background)[..., None]
    )
    fourth_power_sum = np.maximum(plain_fourth, projected_fourth)
    effective_events = plain_variance**2 / (fourth_power_sum + tuning.TINY**2)

    certain = np.concatenate([part.certain_background for part in group.parts])
    of_certain_background = (square @ certain)[..., None]
    plain_variance = np.maximum(plain_variance, of_certain_background)
    variance = np.maximum(variance, of_certain_background)
    for shift, is_free in zip(systematic_shifts(model, phi, counts), group.is_free, strict=True):
        # A background of free size cannot move U at all.
        if not is_free:
            variance += shift**2
            plain_variance += shift**2
    return Cumulants(total, variance, third, fourth, plain_variance, effective_events)


def systematic_shifts(
    model: LinearModel, weights: FloatArray, counts: FloatArray
) -> list[FloatArray]:
    """How far each uncertainty, at +1σ, moves weights · n: points × weights × experiments.

    That depends on the halo, for which a smooth fit to the events stands in.
    """
    group = model.group
    shifts = [(weights @ row)[..., None] for row in group.background_shifts]
    if not model.shifts:
        return shifts
    n_smooth = tuning.N_SMOOTH_SPEEDS
    places = np.linspace(0, n_smooth - 1, model.signal.shape[1])
    hats = np.maximum(1 - np.abs(places - np.arange(n_smooth)[:, None]), 0)
    signal = hats @ model.signal
    errors = np.broadcast_to(group.background_shifts, (len(signal), *group.background_shifts.shape))
    fit = Projection(model, signal, np.eye(n_smooth), errors)
    table = fit.solve(fit.weighted)[:, :n_smooth]
    working = signal.sum(axis=1) + group.background
    heights = 1 + over_events(table, counts) - table @ working[..., None]
    for shift in model.shifts:
        of_signal = weights[..., shift.bins] @ (hats @ shift.change).mT @ heights
        shifts[shift.nuisance] = shifts[shift.nuisance] + of_signal
    return shifts


def z_of(
    model: LinearModel,
    project: Projection,
    phi: FloatArray,
    scores: list[FloatArray],
    counts: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The significance of each score, and its variance: points × scores × experiments."""
    found = cumulants(model, project, phi, counts)
    raw = np.stack(scores, axis=1) / model.expected[:, None]
    noise = tuning.ROUNDING_SHARE * over_events(raw**2, counts)
    # What is left of Rᵀφ measures how much of φ rests on the stiffness alone.
    left = ((phi @ model.signal.mT) ** 2).sum(axis=-1, keepdims=True) / (4 * model.stiffness)
    noise += left * model.group.relative_size(counts)
    return significance(found, noise + tuning.TINY), found.best_variance
