"""Mass intervals that cover for any halo: every mass that the test of the labels accepts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import BoolArray, FloatArray
from dmlib.errors import NotEstimableError, warn
from dmlib.estimators.halo_free.acceptance import Acceptance
from dmlib.estimators.halo_free.label_test import MIN_INFORMATIVE_LABELS, LabelTest
from dmlib.estimators.requirements import require_different_targets, require_events
from dmlib.estimators.result import MassCurve, MassEstimate, concatenate
from dmlib.estimators.search import Ends, find_zero, outer_ends, pick, to_mass_gev
from dmlib.experiment.dataset import Dataset, blocks

_GRID_STEP = 1 / 6  # in ln m
_BLOCK_EVENTS = 40_000


def label_tests(datasets: Sequence[Dataset]) -> Iterator[LabelTest]:
    """The test for each block of a batch."""
    acceptances = [Acceptance(data.detector) for data in datasets]
    if not datasets[0].is_batch:
        if sum(data.n_events for data in datasets) < 2:
            require_events(min(datasets, key=lambda data: data.n_events), 1)
        for data in datasets:
            if data.n_events == 0:
                warn(f"{data.detector.name} has no events. It counts as a null result.")
    for _, part in blocks(datasets, _BLOCK_EVENTS):
        yield LabelTest(part, acceptances)


@dataclass(frozen=True)
class MassScan:
    """The test on a grid in ln m, and the mass that it favours."""

    test: LabelTest
    grid: FloatArray
    z: FloatArray
    z_max: float
    best: FloatArray
    #: Where z passes through zero at `best`; elsewhere `best` is an edge of the range.
    crosses: BoolArray
    uninformed: BoolArray
    #: The change in ln m over which z rises by one, near `best`.
    scale: FloatArray

    @classmethod
    def of(cls, test: LabelTest, mass_range_gev: tuple[float, float], z_max: float) -> "MassScan":
        low, high = np.log(mass_range_gev)
        # One experiment is cheap, but gets the same grid, so that a batch equals its members.
        grid = np.linspace(low, high, max(round((high - low) / _GRID_STEP), 8) + 1)
        scores = [test.score(mass) for mass in np.exp(grid)]
        raw = np.array([score.z for score in scores])
        z = np.array(
            [test.significance(m, z_max, s) for m, s in zip(np.exp(grid), scores, strict=True)]
        )

        # Of several zeros, take the one where ∫z d ln m is least, as for a likelihood.
        above = np.argmin(np.cumsum(np.pad(raw, ((1, 0), (0, 0))), axis=0), axis=0)
        crosses = (above > 0) & (above < len(grid))
        left, right = np.maximum(above - 1, 0), np.minimum(above, len(grid) - 1)
        best = find_zero(
            lambda x: test.score(np.exp(x)).z,
            *(grid[left], pick(raw, left), grid[right], pick(raw, right)),
            steps=2,
        )
        scale = (grid[1] - grid[0]) / np.maximum(pick(raw, right) - pick(raw, left), 0.05)
        return cls(test, grid, z, z_max, best, crosses, np.asarray(~raw.any(axis=0)), scale)

    @property
    def centre(self) -> FloatArray:
        return np.where(self.crosses, self.best, np.nan)

    def ends(self, level: float) -> Ends:
        """The outer ends, in ln m, of the set where |z| ≤ level."""

        def size(log_mass: FloatArray) -> FloatArray:
            return np.abs(self.test.significance(np.exp(log_mass), self.z_max))

        return outer_ends(size, self.grid, np.abs(self.z), self.centre, level, steps=3)

    def pieces(self, level: float, ends: Ends) -> FloatArray:
        """For a single experiment, the ends in ln m of each piece of the set, one piece a row."""

        def excess(log_mass: FloatArray) -> FloatArray:
            return np.abs(self.test.significance(np.exp(log_mass), self.z_max)) - level

        x, f = self.grid, np.abs(self.z[:, 0]) - level
        if self.crosses[0]:
            at = np.searchsorted(x, self.best)
            x, f = np.insert(x, at, self.best), np.insert(f, at, -level)
        x, f = x[:, None], f[:, None]
        found = [
            find_zero(excess, x[i], f[i], x[i + 1], f[i + 1], steps=5)[0]
            for i in np.flatnonzero(np.diff(f[:, 0] <= 0))
        ]
        inner = found[int(f[0, 0] > 0) : len(found) - int(f[-1, 0] > 0)]
        return np.reshape([ends.lower[0], *inner, ends.upper[0]], (-1, 2))


def conditional_mass(
    datasets: Sequence[Dataset], cl: float, mass_range_gev: tuple[float, float]
) -> MassEstimate:
    require_different_targets([data.detector.nucleus for data in datasets])
    level = float(ndtri((1 + cl) / 2))
    scans = (MassScan.of(test, mass_range_gev, level + 0.3) for test in label_tests(datasets))
    estimate = concatenate(
        [_estimate(scan, level, cl, mass_range_gev, datasets[0].is_batch) for scan in scans]
    )
    if not datasets[0].is_batch and not estimate.empty[0]:
        if estimate.n_failed:
            raise NotEstimableError(
                "At no mass in the search range does an event lie at a speed that another target "
                "could also see, so the events say nothing about the mass."
            )
        assert estimate.curve is not None
        if len(untested := estimate.curve.mass_gev[estimate.curve.statistic[:, 0] == 0]) > 2:
            warn(
                f"At some masses between {untested[0]:.3g} and {untested[-1]:.3g} GeV, too few "
                "events lie at speeds that two targets share. Those masses cannot be excluded."
            )
        if estimate.informative_labels[0] < MIN_INFORMATIVE_LABELS:
            warn(
                "Few events lie at speeds that different targets see alike (Σ p (1 − p) = "
                f"{estimate.informative_labels[0]:.2g}). The interval uses the exact distribution "
                "and may be wider than needed; the central value is rough."
            )
    return estimate


def _estimate(
    scan: MassScan, level: float, cl: float, mass_range_gev: tuple[float, float], is_batch: bool
) -> MassEstimate:
    ends = scan.ends(level)
    pieces = (
        []
        if is_batch or ends.empty[0]
        else to_mass_gev(scan.pieces(level, ends), mass_range_gev).tolist()
    )
    best = np.clip(scan.best, ends.lower, ends.upper)
    value, lower, upper = (
        np.where(scan.uninformed, np.nan, to_mass_gev(x, mass_range_gev))
        for x in (best, ends.lower, ends.upper)
    )
    return MassEstimate(
        value,
        lower,
        upper,
        cl=cl,
        pieces_gev=tuple(map(tuple, pieces)),
        curve=MassCurve(np.exp(scan.grid), scan.z),
        informative_labels=scan.test.score(
            np.exp(np.where(ends.empty, scan.best, best))
        ).informative,
        **{name: flag & ~scan.uninformed for name, flag in ends.flags().items()},
    )
