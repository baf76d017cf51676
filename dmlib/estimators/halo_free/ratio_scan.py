"""The score test with the couplings' ratio free: two scores, on a grid of masses and angles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.grids import Setup
from dmlib.estimators.halo_free.linear_model import Group, groups, mix_couplings
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction

_N_ANGLES = 110


@dataclass(frozen=True)
class RatioScan:
    """The test for the experiments of a group. The angle is arctan(ratio), from −90° to 90°."""

    setup: Setup
    taus: FloatArray
    angles: FloatArray
    #: Scores × masses × angles × experiments. The ratio's and the mass's come first, made
    #: independent of each other. The rest test each experiment's count.
    z: FloatArray
    #: Points to each step of the grid that it takes to resolve a set.
    refinement: int

    @classmethod
    def of(cls, group: Group, counts: FloatArray) -> "RatioScan":
        setup, working = group.setup, group.working
        taus, angles, parts = setup.trial_taus(working.tau_step), _trial_angles(group), []
        each = range(len(setup.detectors) if len(setup.detectors) > 2 else 1)
        for model in group.models(setup.mass_gev(taus), angles):
            project, signal = Projection.of(model), model.signal.sum(axis=1)
            turn: Values = model.ratio_score
            scores = [turn, model.mass_score, *(model.in_detector(signal, x) for x in each)]
            phi = halo_free_weights(model, project, scores)
            # The covariance of two such scores is φ₁ · s₂.
            variance = np.vecdot(phi[:, 0] + 1e-6 * turn / model.expected, turn) + 1e-200
            phi[:, 1] -= (np.vecdot(phi[:, 0], model.mass_score) / variance)[:, None] * phi[:, 0]
            parts.append(z_of(model, project, phi, scores, counts)[0].astype(np.float32))
        z = np.moveaxis(np.concatenate(parts), 1, 0).reshape(
            2 + len(each), len(taus), len(angles), -1
        )
        refinement = np.ceil(np.sqrt(working.signal / 64) / working.fineness)
        return cls(setup, taus, angles, z * counts.any(axis=0), int(np.clip(refinement, 2, 60)))

    def on(self, taus: FloatArray) -> "RatioScan":
        """The scan at other masses."""
        taus = np.resize(taus, max(len(taus), 2))
        return replace(self, taus=taus, z=_along(self.taus, self.z, taus, 1))

    def at(self, tau: Values, angle: Values) -> FloatArray:
        """Q on a grid of τ × angles, for each experiment."""
        return _statistic(_along(self.angles, _along(self.taus, self.z, tau, 1), angle, 2))

    def profile(self, of_mass: bool) -> tuple[FloatArray, FloatArray]:
        """A fine grid of one parameter, and the least Q over the other."""
        grid = self.taus if of_mass else self.angles
        places = np.arange((len(grid) - 1) * self.refinement + 1) / self.refinement
        fine, least = np.interp(places, np.arange(len(grid)), grid), []
        for some in np.array_split(
            fine, min(1 + self.z.size * self.refinement // 500_000, len(fine))
        ):
            z = _along(grid, self.z if of_mass else self.z.swapaxes(1, 2), some, 1)
            # The scores are linear along each step, so the lowest point has a closed form.
            start, step = z[:, :, :-1], np.diff(z, axis=2)
            share = -(start[:2] * step[:2]).sum(axis=0) / ((step[:2] ** 2).sum(axis=0) + 1e-20)
            least.append(_statistic(start + np.clip(share, 0, 1) * step).min(axis=1))
        return fine, np.vstack(least).astype(float)


def _statistic(z: FloatArray) -> FloatArray:
    """Q = Uᵀ V⁻¹ U, which is χ² with two degrees of freedom at the true point.

    Both scores also vanish where a bad fit is merely at its best or worst. So Q rises steeply where
    an experiment's count is off at p < 0.001.
    """
    allowed = float(-ndtri(0.0005 / (len(z) - 2)))
    return z[0] ** 2 + z[1] ** 2 + 9 * np.maximum(np.abs(z[2:]).max(axis=0) - allowed, 0) ** 2


def _along(grid: FloatArray, values: FloatArray, x: Values, axis: int) -> FloatArray:
    """Linear interpolation along one axis."""
    place = np.interp(x, grid, np.arange(len(grid)))
    row = np.minimum(place.astype(np.intp), len(grid) - 2)
    share = (place - row).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return (1 - share) * values.take(row, axis) + share * values.take(row + 1, axis)


def _trial_angles(group: Group) -> FloatArray:
    """Closest where the experiments' shares of the events change fastest: near blind spots."""
    setup, dense = group.setup, np.linspace(-np.pi / 2, np.pi / 2, 20_001)
    model = group.model(
        setup.mass_gev(setup.tau(0.0) * np.array([0.15, 0.5, 0.85])),
        np.array([0, 0.5, 0.25]) * np.pi,
    )
    totals = [model.signal[..., own].sum(axis=(1, 2)) / model.eta[:, 0] for own in group.slices]
    # The third angle has couplings (1, 1) / √2.
    table = np.reshape(totals, (-1, 3, 3)).T * np.array([1, 1, 2])[:, None, None]
    events = np.maximum(mix_couplings(table, dense), 0).reshape(3, len(dense), -1) + 1e-200
    shares = np.sqrt(events / events.sum(axis=2, keepdims=True))
    steps = np.linalg.norm(np.diff(shares, axis=1), axis=2).mean(axis=0) + np.diff(dense) / 2
    length = np.append(0, np.cumsum(steps))
    return np.interp(
        np.linspace(0, length[-1], round(_N_ANGLES * group.working.fineness)), length, dense
    )


def ratio_scans(
    datasets: Sequence[Dataset], interaction: Interaction
) -> Iterator[tuple[IntArray, RatioScan]]:
    check_targets([data.detector for data in datasets], interaction)
    check_events(datasets)
    found = groups(datasets, interaction, sized=False, block=600, detail=0.7, finest=1.1)
    return ((rows, RatioScan.of(group, counts)) for rows, group, counts in found)
