"""The test itself: U = φ · (n − b), with weights φ that no halo can move.

This is dmlib's addition to the paper. In statistics it is the efficient score of a semiparametric
model. Arrays have trial points first, and bins or experiments last.
"""

import numpy as np
from scipy import linalg

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free.linear_model import LinearModel
from dmlib.estimators.halo_free.tails import significance
from dmlib.estimators.halo_free.working_model import N_TAIL_SPEEDS

_N_SMOOTH = 8  # speeds at which η is measured, to size the systematic errors


class Projection:
    """Least squares, weighted by λ₀, onto the changes that a halo or an error can make."""

    def __init__(self, model: LinearModel, columns: FloatArray, penalty: FloatArray) -> None:
        rows, errors = model.group.uncertain_backgrounds
        if len(rows):
            columns = np.hstack([columns, np.broadcast_to(rows, (len(columns), *rows.shape))])
        self.columns, self.weighted = columns, columns / model.expected[:, None]
        self._gram = self.weighted @ columns.mT
        self._gram += linalg.block_diag(penalty, np.diag(errors**-2.0))
        diagonal = np.einsum("pii->pi", self._gram)
        # The small terms keep speeds that no detector sees from making it singular.
        diagonal += 1e-10 * diagonal + 1e-200

    @classmethod
    def of(cls, model: LinearModel) -> "Projection":
        """A penalty holds each error to its size. The halo is free, save for wild ripples."""
        columns = [model.signal]
        shift = None if model.scale_shift is None else model.scale_shift.sum(axis=1)
        for own, change in model.shifts(model.signal.sum(axis=1), shift):
            columns.append(np.zeros_like(model.signal[:, :1]))
            columns[-1][:, 0, own] = change
        bends = np.diff(np.eye(model.signal.shape[1]), 2, axis=0)[:-N_TAIL_SPEEDS]
        penalty = linalg.block_diag(model.stiffness * bends.T @ bends, np.eye(len(columns) - 1))
        return cls(model, np.hstack(columns) if columns[1:] else model.signal, penalty)

    def solve(self, right: FloatArray) -> FloatArray:
        size = np.einsum("pii->pi", self._gram)[..., None] ** -0.5
        return size * np.linalg.solve(size * self._gram * size.mT, size * right)

    def __call__(self, weights: FloatArray) -> FloatArray:
        """The weights that have the same mean under every halo, and the least variance."""
        return self.solve(self.columns @ weights.mT).mT @ self.weighted


def halo_free_weights(model: LinearModel, project: Projection, scores: list[Values]) -> FloatArray:
    """φ = (s − R a) / λ₀, for each score s: points × scores × bins."""
    raw = np.stack(scores, axis=1) / model.expected[:, None]
    return raw - project(raw)


def over_events(weights: FloatArray, counts: FloatArray) -> FloatArray:
    """weights · n, for each experiment."""
    return (weights.reshape(-1, len(counts)) @ counts).reshape(*weights.shape[:-1], -1)


def cumulants(
    model: LinearModel, project: Projection, phi: FloatArray, counts: FloatArray
) -> FloatArray:
    """U, its variance and its next two cumulants, each points × scores × experiments.

    The variance is φ² · λ. That is linear in the halo, so ψ, the projection of φ², measures it;
    and likewise the others. For ideal detectors, these are the cumulants given the pooled speeds.
    """
    background, square = model.group.background, phi * phi
    powers = np.array([phi, square, square * phi, square * square])
    psi2, psi3, psi4 = np.split(project(np.hstack(list(powers[1:]))), 3, axis=1)
    weights = np.array([phi, psi2, psi3, psi4 - 3 * psi2 * psi2])
    found = over_events(weights, counts)
    if background.any():
        powers[0] = 0
        found += ((powers - weights) @ background)[..., None]
    # ψ dips below zero beside a window's edge, so a few events could make the variance negative.
    rows, errors = model.group.uncertain_backgrounds
    certain = background - (1 - 1 / (1 + errors)) @ rows
    least = np.maximum((square @ certain)[..., None], over_events(square / 50, counts))
    found[1] = np.maximum(found[1], least) + sum(x * x for x in signal_shifts(model, phi, counts))
    # A background of free size cannot move U at all.
    found[1] += ((phi @ rows.T) ** 2 @ np.where(errors < np.inf, errors, 0) ** 2)[..., None]
    return found


def signal_shifts(model: LinearModel, phi: FloatArray, counts: FloatArray) -> list[FloatArray]:
    """How far each error of an exposure or an energy scale, at 1σ, moves φ · n.

    That depends on the halo, for which a smooth fit to the events stands in.
    """
    if not any(d.exposure_error or d.energy_scale_error for d in model.group.setup.detectors):
        return []
    places = np.linspace(0, _N_SMOOTH - 1, model.signal.shape[1])
    smooth = np.maximum(1 - np.abs(places - np.arange(_N_SMOOTH)[:, None]), 0)
    fit = Projection(model, signal := smooth @ model.signal, np.eye(_N_SMOOTH))
    table = fit.solve(fit.weighted)[:, :_N_SMOOTH]
    working = signal.sum(axis=1) + model.group.background
    heights = 1 + over_events(table, counts) - table @ working[..., None]
    shift = None if model.scale_shift is None else smooth @ model.scale_shift
    return [phi[..., own] @ change.mT @ heights for own, change in model.shifts(signal, shift)]


def z_of(
    model: LinearModel,
    project: Projection,
    phi: FloatArray,
    scores: list[Values],
    counts: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The significance of each score, and its variance: points × scores × experiments."""
    found = cumulants(model, project, phi, counts)
    noise = 1e-6 * over_events((np.stack(scores, axis=1) / model.expected[:, None]) ** 2, counts)
    # What is left of Rᵀφ measures how much of φ rests on the stiffness alone.
    left = ((phi @ model.signal.mT) ** 2).sum(axis=-1, keepdims=True) / (4 * model.stiffness)
    noise += left * model.group.relative_size(counts)
    return significance(found, noise + 1e-100), found[1]
