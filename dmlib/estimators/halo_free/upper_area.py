"""ρσ from above, for every halo that has few enough slow WIMPs.

Every halo is a mixture of single speeds. If weights ψ ≥ 0 give at least the whole area under η for
each single speed from v* to v_max, then ψ · n measures at least the area of all the WIMPs in that
range. At most a fraction s lies outside it, so the division by 1 − s gives at least the whole.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from dmlib.arrays import FloatArray, Values, bracket
from dmlib.errors import InputError, positive
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.grids import Recoils
from dmlib.estimators.halo_free.linear_model import Group, LinearModel
from dmlib.estimators.search import interpolate
from dmlib.experiment.integration import edges_around

#: The Galaxy's escape speed plus the Earth's speed, rounded up.
MAX_SPEED_KM_S = 800
ASSUMPTION_KEYS = ("slow_km_s", "slow_fraction", "max_speed_km_s")


@dataclass(frozen=True)
class SpeedAssumption:
    """The one assumption about the halo that bounds σ from above."""

    slow_km_s: float
    slow_fraction: float
    max_speed_km_s: float

    def __post_init__(self) -> None:
        if positive("slow_km_s", self.slow_km_s) >= positive("max_speed_km_s", self.max_speed_km_s):
            raise InputError(f"slow_km_s must lie below max_speed_km_s, {self.max_speed_km_s:g}.")
        if positive("slow_fraction", self.slow_fraction, or_zero=True) >= 1:
            raise InputError(
                f"slow_fraction is a fraction below 1, such as 0.25, not {self.slow_fraction:g}."
            )

    @classmethod
    def if_stated(
        cls, slow_km_s: float | None, slow_fraction: float | None, max_speed_km_s: float
    ) -> "SpeedAssumption | None":
        """The assumption of a call in which it is optional."""
        if slow_km_s is not None and slow_fraction is not None:
            return cls(slow_km_s, slow_fraction, max_speed_km_s)
        if (slow_km_s, slow_fraction, max_speed_km_s) != (None, None, MAX_SPEED_KM_S):
            raise InputError("An upper bound on σ needs both slow_km_s and slow_fraction.")
        return None

    def __str__(self) -> str:
        return (
            f"at most {100 * self.slow_fraction:g}% of the WIMPs are slower than "
            f"{self.slow_km_s:g} km/s, and none is faster than {self.max_speed_km_s:g} km/s"
        )


class UpperArea(NamedTuple):
    """The sums from which an upper limit on the area follows: trial masses × experiments."""

    #: ψ · n and ψ² · n, and the largest weight.
    total: FloatArray
    square: FloatArray
    largest: FloatArray
    #: The part of `total` that is subtracted as background, and its variance.
    background: FloatArray
    background_variance: FloatArray
    #: The relative variance from the uncertainties on the signal, in the least favourable halo.
    relative_variance: FloatArray
    #: 1 where no such weights exist, and otherwise 0.
    is_open: FloatArray

    def limit(self, n_sigma: Values) -> FloatArray:
        """The area that lies `n_sigma` standard deviations above the measured one."""
        # Fay and Feuer, Statistics in Medicine 16, 791: a gamma distribution, with one more event
        # of the largest weight.
        mean = self.total + self.largest + tuning.TINY
        scale = (self.square + self.largest**2 + tuning.TINY**2) / mean
        statistical = scale * special.gammaincinv(mean / scale, special.ndtr(n_sigma)) - self.total
        area = np.maximum(self.total - self.background, 0)
        rise2 = statistical**2 + n_sigma**2 * self.background_variance
        # The limit L solves (L − area)² = rise² + share L², since the signal's error grows with L.
        share = n_sigma**2 * self.relative_variance
        with np.errstate(all="ignore"):
            limit = (area + np.sqrt(share * area**2 + (1 - share) * rise2)) / (1 - share)
        return np.where((self.is_open > 0) | (share >= 1), np.inf, limit) + 0 * n_sigma


def upper_area_at(
    group: Group, counts: FloatArray, assumption: SpeedAssumption, mass_gev: FloatArray
) -> UpperArea:
    """The sums at each experiment's own masses, which are the columns of `mass_gev`.

    They turn sharply at the mass that puts a stream at v*. So they are interpolated from trial
    masses of their own, which are close together in the speed that they give to an event.
    """
    ends = np.nan_to_num([np.fmin.reduce(mass_gev, None), np.fmax.reduce(mass_gev, None)], nan=1)
    candidates = np.geomspace(ends[0], ends[1] * (1 + tuning.BOUND_SPEED_STEP), 1000)
    slowness = -np.log(group.setup.alpha_ref(candidates))
    n = min(2 + int(np.ptp(slowness) / tuning.BOUND_SPEED_STEP), tuning.MOST_BOUND_MASSES)
    grid = np.linspace(slowness[0], slowness[-1], n)
    models = group.models(np.interp(grid, slowness, candidates))
    tables = np.hstack([measure_upper_area(model, counts, assumption) for model in models])
    places = -np.log(group.setup.alpha_ref(mass_gev))
    return UpperArea(*(interpolate(grid, table, places) for table in tables))


def measure_upper_area(
    model: LinearModel, counts: FloatArray, assumption: SpeedAssumption
) -> UpperArea:
    """The sums over the events, with weights that the working model chooses."""
    group = model.group
    ends = (assumption.slow_km_s, assumption.max_speed_km_s)
    speeds = np.geomspace(*ends, tuning.N_BOUNDED_SPEEDS) / group.setup.alpha_ref(
        model.mass_gev[:, None]
    )
    by_detector = [_single_speeds(group, own, model.mass_gev, speeds) for own in group.recoils]
    per_area = np.concatenate(by_detector, axis=-1)
    background, shifts = _subtracted_background(group)

    events = np.array([own.sum(axis=-1) for own in by_detector])
    contributes = (events > tuning.LEAST_BOUND_SHARE * events.sum(axis=0)).any(axis=-1)
    is_weighted = np.repeat(contributes.T, [part.n_bins for part in group.parts], axis=1)

    psi = np.zeros_like(model.expected)
    threshold = group.setup.speeds_at("threshold", model.mass_gev).min(axis=1)
    for i in np.flatnonzero((speeds[:, 0] > threshold) & per_area[:, 0].any(axis=1)):
        signal = model.signal[i] * is_weighted[i]
        psi[i] = _least_weights(signal, model.expected[i], per_area[i], background, shifts)
    # However well they were chosen, this scaling makes the weights valid.
    reached = np.vecdot(per_area, psi[:, None]).min(axis=1, keepdims=True)
    is_open = reached < tuning.TINY
    psi /= np.where(is_open, np.inf, reached)

    def loss(x: int, varied: FloatArray) -> FloatArray:
        """The most area that any speed loses, if detector x records these counts."""
        change = np.vecdot(varied - by_detector[x], psi[:, None, group.slices[x]])
        return np.maximum(1 - (np.vecdot(per_area, psi[:, None]) + change).min(axis=1), 0)

    losses = dict.fromkeys(group.nuisances, np.zeros(len(psi)))
    for x, part in enumerate(group.parts):
        for nuisance, error in part.signal_size_errors.items():
            losses[nuisance] = losses[nuisance] + loss(x, (1 - error) * by_detector[x])
    for nuisance, x, *sides in group.varied_recoils:
        varied = [loss(x, _single_speeds(group, own, model.mass_gev, speeds)) for own in sides]
        losses[nuisance] = losses[nuisance] + np.maximum(*varied)

    psi /= 1 - assumption.slow_fraction
    by_mass = (
        psi.max(axis=1),
        psi @ background,
        np.sum((psi @ shifts.T) ** 2, axis=1),
        sum((each**2 for each in losses.values()), np.zeros(len(psi))),
        is_open[:, 0],
    )
    sums = (psi @ counts, psi**2 @ counts, *(values[:, None] for values in by_mass))
    return UpperArea(*np.broadcast_arrays(*sums))


def _single_speeds(
    group: Group, recoils: list[Recoils], mass_gev: FloatArray, speeds: FloatArray
) -> FloatArray:
    """The counts from a unit area at each single speed u: masses × speeds × one detector's bins."""
    counts: Values = 0.0
    for part in recoils:
        into_bins = part.into_bins.toarray() if sparse.issparse(part.into_bins) else part.into_bins
        edges = edges_around(part.root_kev)
        edges[-1] += tuning.RIDGE  # A single energy would otherwise have a cell of no width.
        per_root = group.setup.speed_per_root(part.isotopes, mass_gev).T
        for strength, speed_per_root in zip(part.strength[0], per_root, strict=True):
            # η is 1 / u up to that speed, so the counts are a running sum over the true energies.
            below = np.pad(np.cumsum(strength[:, None] * into_bins, axis=0), ((1, 0), (0, 0)))
            row, share = bracket(edges, np.clip(speeds / speed_per_root[:, None], *edges[[0, -1]]))
            counts = counts + below[row] + share[..., None] * (below[row + 1] - below[row])
    return counts / speeds[..., None]


def _subtracted_background(group: Group) -> tuple[FloatArray, FloatArray]:
    """The backgrounds that are known to within half, and their shifts as uncertainties × bins.

    Any other might be absent, so it is left in. That can only raise the limit.
    """
    counts = np.zeros_like(group.background)
    shifts = np.zeros_like(group.background_shifts)
    for part, own in zip(group.parts, group.slices, strict=True):
        for template in part.backgrounds:
            if template.is_well_known:
                counts[own] += template.counts
                for nuisance, shift in template.shifts.items():
                    shifts[group.nuisances.index(nuisance), own] += shift
    return counts, shifts


def _least_weights(
    signal: FloatArray,
    expected: FloatArray,
    per_area: FloatArray,
    background: FloatArray,
    shifts: FloatArray,
) -> FloatArray:
    """The weights that give the lowest limit in the working model, at one mass and to a factor.

    Non-negative least squares makes mean² + κ variance least. A slack variable for each speed
    turns its inequality into an equation, which is weighted heavily.
    """
    # An event's weight is a mean over the speeds that it may have come from.
    basis = signal / expected
    basis /= basis.max(axis=1, keepdims=True) + tuning.TINY**2
    expected = np.where(expected < np.inf, expected, 0)
    n_events = signal.sum()
    unexplained = np.maximum(expected - background, signal.sum(axis=0))
    scatter = np.vstack([(basis * np.sqrt(expected)).T, shifts @ basis.T])
    kappa = tuning.TYPICAL_LEVEL * np.sqrt(n_events)
    cost = np.vstack([basis @ unexplained, np.sqrt(kappa) * np.linalg.qr(scatter, mode="r")])
    reached = per_area @ basis.T
    # In these units, equal weights just reach every area, and have a cost of 1.
    reached *= tuning.BOUND_WEIGHT / (reached.sum(axis=1).min() + tuning.TINY**2)
    cost /= np.linalg.norm(cost.sum(axis=1))
    n = len(reached)
    matrix = np.block([[reached, -np.eye(n)], [cost, np.zeros((len(cost), n))]])
    wanted = np.append(np.full(n, tuning.BOUND_WEIGHT), np.zeros(len(cost)))
    lengths = np.linalg.norm(matrix, axis=0) + tuning.TINY
    sizes, _ = optimize.nnls(matrix / lengths, wanted, maxiter=tuning.MOST_BOUND_STEPS)
    return (sizes / lengths)[: len(basis)] @ basis
