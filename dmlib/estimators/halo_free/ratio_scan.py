"""The score test with the couplings' ratio free: two scores, on a grid of masses and angles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import Flags, FloatArray, IntArray, Values, bracket
from dmlib.errors import warn
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import check_events, check_targets, scattering_datasets
from dmlib.estimators.halo_free.grids import Setup
from dmlib.estimators.halo_free.label_check import count_scores
from dmlib.estimators.halo_free.linear_model import Group, LinearModel, groups, mix_couplings
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


@dataclass(frozen=True)
class RatioScan:
    """The test for the experiments of a group. `Setup.ratio_at` gives the ratio at an angle."""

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
        """The scan of a group's counts, which are bins × experiments."""
        setup = group.setup
        taus = setup.trial_taus(group.working.tau_step)
        angles = _trial_angles(group)
        parts = [_z(model, counts) for model in group.models(setup.mass_gev(taus), angles)]
        z = np.moveaxis(np.concatenate(parts), 1, 0)
        z = z.reshape(len(z), len(taus), len(angles), -1) * counts.any(axis=0)
        steps = np.sqrt(group.working.signal / tuning.EVENTS_PER_REFINEMENT)
        refinement = np.clip(np.ceil(steps / group.working.fineness), *tuning.REFINEMENT_LIMITS)
        return cls(setup, taus, angles, z, int(refinement))

    @property
    def is_informed(self) -> Flags:
        """Whether each experiment has events that test anything."""
        return self.z.any(axis=(0, 1, 2))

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
        table = self.z if of_mass else self.z.swapaxes(1, 2)
        places = np.arange((len(grid) - 1) * self.refinement + 1) / self.refinement
        fine = np.interp(places, np.arange(len(grid)), grid)
        n_parts = 1 + self.z.size * self.refinement // tuning.TABLE_ENTRIES
        least = []
        for points in np.array_split(fine, min(n_parts, len(fine))):
            z = _along(grid, table, points, 1)
            # The scores are linear along each step, so the lowest point has a closed form.
            start = z[:, :, :-1]
            step = np.diff(z, axis=2)
            length2 = (step[:2] ** 2).sum(axis=0) + tuning.TINY_SINGLE
            share = -(start[:2] * step[:2]).sum(axis=0) / length2
            least.append(_statistic(start + np.clip(share, 0, 1) * step).min(axis=1))
        return fine, np.vstack(least).astype(float)


def _z(model: LinearModel, counts: FloatArray) -> FloatArray:
    """The significance of each score, as points × scores × experiments."""
    project = Projection.of(model)
    ratio_score = model.ratio_score
    assert ratio_score is not None
    scores = [ratio_score, model.mass_score, *count_scores(model, model.signal.sum(axis=1))]
    phi = halo_free_weights(model, project, scores)
    # Take the ratio's part out of the mass's weights. The covariance of two scores is φ₁ · s₂.
    noise = tuning.ROUNDING_SHARE * ratio_score / model.expected
    variance = np.vecdot(phi[:, 0] + noise, ratio_score) + tuning.TINY**2
    covariance = np.vecdot(phi[:, 0], model.mass_score)
    phi[:, 1] -= (covariance / variance)[:, None] * phi[:, 0]
    return z_of(model, project, phi, scores, counts)[0].astype(np.float32)


def _statistic(z: FloatArray) -> FloatArray:
    """Q = Uᵀ V⁻¹ U, which is χ² with two degrees of freedom at the true point.

    Both scores also vanish where a bad fit is merely at its best or worst. So Q rises steeply where
    an experiment's count disagrees with the others.
    """
    of_ratio, of_mass, *of_counts = z
    allowed = float(-ndtri(tuning.DISAGREEMENT_P_VALUE / 2 / len(of_counts)))
    misfit = np.maximum(np.abs(z[2:]).max(axis=0) - allowed, 0)
    return of_ratio**2 + of_mass**2 + tuning.MISFIT_STEEPNESS * misfit**2


def _along(grid: FloatArray, values: FloatArray, x: Values, axis: int) -> FloatArray:
    """Linear interpolation along one axis."""
    row, share = bracket(grid, x)
    share = share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return (1 - share) * values.take(row, axis) + share * values.take(row + 1, axis)


def _trial_angles(group: Group) -> FloatArray:
    """Closest where the experiments' shares of the events change fastest: near blind spots."""
    setup = group.setup
    masses = setup.mass_gev(setup.tau(0.0) * tuning.ANGLE_PROBE_TAUS)
    # These angles have the couplings (1, 0), (0, 1) and (1, 1) / √2.
    model = group.model(masses, np.radians([0, 90, 45]))
    totals = [model.signal[..., own].sum(axis=(1, 2)) / model.eta[:, 0] for own in group.slices]
    table = np.reshape(totals, (-1, len(masses), 3)).T * np.array([1, 1, 2])[:, None, None]

    candidates = np.linspace(*setup.angle_range, tuning.N_CANDIDATE_ANGLES)
    events = np.maximum(mix_couplings(table, candidates), 0) + tuning.TINY**2
    events = events.reshape(len(masses), len(candidates), -1)
    root_shares = np.sqrt(events / events.sum(axis=2, keepdims=True))
    change = np.linalg.norm(np.diff(root_shares, axis=1), axis=2).mean(axis=0)
    length = np.append(0, np.cumsum(change + np.diff(candidates) / 2))
    n_angles = round(tuning.N_ANGLES * group.working.fineness)
    return np.interp(np.linspace(0, length[-1], n_angles), length, candidates)


def _without_idle(datasets: list[Dataset], interaction: Interaction) -> list[Dataset]:
    """An idle detector tests nothing, but its nucleus would stretch the grids of the others."""
    recoils = Setup(datasets, interaction).slow_recoils()
    shares = recoils / (recoils.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
    n_events = sum(data.counts.mean() for data in datasets)
    is_used = n_events * shares.max(axis=0) > tuning.IDLE_EVENTS
    is_used |= [data.counts.any() for data in datasets]
    if is_used.sum() < 2:
        return datasets
    for data in compress(datasets, ~is_used):
        warn(f"{data.detector.name} is left out: it has no events, and almost no exposure.")
    return list(compress(datasets, is_used))


def ratio_scans(
    datasets: Sequence[Dataset], interaction: Interaction
) -> Iterator[tuple[IntArray, RatioScan]]:
    """The scan of each group of experiments, with their places in the batch."""
    check_targets(datasets, interaction)
    datasets = _without_idle(scattering_datasets(datasets, interaction), interaction)
    check_events(datasets)
    found = groups(
        datasets,
        interaction,
        sized=False,
        block=tuning.EXPERIMENTS_PER_RATIO_SCAN,
        detail=tuning.RATIO_GRID_DETAIL,
        finest=tuning.RATIO_GRID_FINEST,
    )
    return ((rows, RatioScan.of(group, counts)) for rows, group, counts in found)
