"""fn/fp or an/ap for any halo and any mass; the mass for any ratio; and their joint region."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.errors import (
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    as_numbers,
    confidence_level,
    warn,
)
from dmlib.estimators.halo_free.grids import mass_at
from dmlib.estimators.halo_free.ratio_scan import RatioScan, ratio_scans
from dmlib.estimators.halo_free.tails import DISAGREE
from dmlib.estimators.requirements import checked_range
from dmlib.estimators.result import (
    ONE_SIGMA,
    AnyResult,
    Estimate,
    MassCurve,
    MassEstimate,
    first,
    gather,
)
from dmlib.estimators.search import grid_minimum, interpolate, pick
from dmlib.estimators.sets import clip_pieces, pieces_within, set_of
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table, percent

_RATIOS = {"si": "fn_over_fp", "sd": "an_over_ap"}


def estimate_coupling_ratio(
    datasets: Sequence[Dataset],
    interaction: str = "si",
    cl: float = ONE_SIGMA,
    *,
    mass_range_gev: tuple[float, float] | None = None,
) -> Estimate:
    """fn/fp, or an/ap with interaction="sd". The halo and the mass are free.

    Two targets leave two solutions, so the set has pieces, and one may pass through infinity.
    Quote them all: `value` is only a point that fits. `mass_range_gev` narrows the masses.
    """
    found, coupling = as_datasets(datasets), Interaction.of(interaction, "free")
    level, parts = ndtri((1 + confidence_level(cl)) / 2), []
    for rows, scan in ratio_scans(found, coupling):
        if mass_range_gev is not None:
            ends = scan.setup.tau(np.array(checked_range(mass_range_gev)))
            scan = scan.on(np.unique(np.clip(scan.taus, *ends)))
        grid, q = scan.profile(of_mass=False)
        pieces, best = (
            _ratio(x) for x in _set(scan, grid, q, np.abs(np.sin(grid - np.pi / 4)), level)
        )
        fields = _fields(scan, pieces, best, -np.inf, np.inf)
        parts.append((rows, Estimate(**fields, quantity=_RATIOS[coupling.kind], cl=cl)))
    estimate = gather(parts)
    if found[0].is_batch:
        return estimate
    one = _informed(estimate).experiment(0)
    if one.empty or one.in_pieces or one.open_lower or one.open_upper:
        warn(
            f"The {percent(cl)} set for {coupling.ratio_name} is not one interval, but: "
            f"{one.interval_text()}. Quote all of it.",
            OpenIntervalWarning,
        )
    return one


def mass_for_any_ratio(
    datasets: Sequence[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    masses, parts = np.geomspace(*mass_range_gev, 97), []
    for rows, scan in ratio_scans(datasets, interaction):
        grid, q = scan.profile(of_mass=True)
        pieces, best = (
            mass_at(scan.setup, grid, x) for x in _set(scan, grid, q, 0 * grid, ndtri((1 + cl) / 2))
        )
        fields = _fields(scan, clip_pieces(pieces, *mass_range_gev), best, *mass_range_gev)
        size = interpolate(grid, _rise(q), scan.setup.tau(masses[:, None]))
        curve = MassCurve(masses, np.where(masses[:, None] < best, -size, size))
        parts.append((rows, MassEstimate(**fields, cl=cl, curve=curve)))
    return gather(parts) if datasets[0].is_batch else _informed(gather(parts))


def _rise(q: FloatArray) -> FloatArray:
    """√Q from its least value, unless that is so high that the experiments disagree."""
    least = q.min(axis=0)
    return np.sqrt(q - np.where(least < DISAGREE**2, least, 0))


def _set(
    scan: RatioScan, grid: FloatArray, q: FloatArray, distaste: FloatArray, level: float
) -> tuple[FloatArray, FloatArray]:
    """A profile's set, and its best point. `distaste` settles a tie between pieces."""
    pieces, points = pieces_within(grid, _rise(q), level), grid[:, None]
    chosen = grid[np.argmin(np.maximum(q - q.min(axis=0), 0.2) + 0.01 * distaste[:, None], axis=0)]
    own = ((pieces[:, 0] <= chosen) & (chosen <= pieces[:, 1])).argmax(axis=0)
    inside = (pick(pieces[:, 0], own) <= points) & (points <= pick(pieces[:, 1], own))
    places = np.arange(len(grid), dtype=float)
    best = np.interp(grid_minimum(places, q + 1e3 * ~inside)[0], places, grid)
    return np.where(scan.z.any(axis=(0, 1, 2)), pieces, np.nan), best


def _fields(
    scan: RatioScan, pieces: FloatArray, best: FloatArray, low: float, high: float
) -> dict[str, Any]:
    found = set_of(pieces, best, low, high)
    return found | {"empty": found["empty"] & scan.z.any(axis=(0, 1, 2))}


def _ratio(angle: FloatArray) -> FloatArray:
    return np.where(np.abs(angle) >= np.pi / 2, np.copysign(np.inf, angle), np.tan(angle))


def _informed(estimate: AnyResult) -> AnyResult:
    if estimate.n_failed and not estimate.empty[0]:
        raise NotEstimableError("No event lies at a speed that another target could also see.")
    return estimate


class RatioRegion(ShownAsTable):
    """The masses and coupling ratios that fit together under some halo."""

    def __init__(self, scans: list[tuple[IntArray, RatioScan]], cl: float, is_batch: bool) -> None:
        self._scans, self._is_batch, self.cl = scans, is_batch, cl
        self._order = np.argsort(np.concatenate([rows for rows, _ in scans]))
        #: The region is where `statistic` is at most this.
        self.level = float(-2 * np.log(1 - cl))
        self.ratio_name = scans[0][1].setup.interaction.ratio_name

    def statistic(self, mass_gev: Values, ratio: Values) -> Values:
        """Q, a χ² of two degrees of freedom at the truth: masses × ratios (× experiments)."""
        masses, ratios = as_numbers("mass_gev", mass_gev, "GeV"), as_numbers("ratio", ratio, "")
        if not np.all(masses > 0) or np.isnan(ratios).any():
            raise InputError("The region takes positive masses, and ratios that are numbers.")
        parts = [
            s.at(s.setup.tau(masses.ravel()), np.arctan(ratios.ravel())) for _, s in self._scans
        ]
        q = np.concatenate(parts, axis=-1)[..., self._order].reshape(
            *masses.shape, *ratios.shape, -1
        )
        return q if self._is_batch else first(q)

    def contains(self, mass_gev: Values, ratio: Values) -> Values:
        return self.statistic(mass_gev, ratio) <= self.level

    def table(self) -> Table:
        header = ["Quantity", f"Extent of the {percent(self.cl)} region", "Unit"]
        if self._is_batch:
            return Table(header, [["a batch", "ask .contains(mass_gev, ratio)", ""]])
        scan, rows = self._scans[0][1], []
        for name, unit, low in (("mass", "GeV", 0), (self.ratio_name, "", -np.inf)):
            grid, q = scan.profile(of_mass=low == 0)
            pieces = pieces_within(grid, np.sqrt(q), np.sqrt(self.level))
            pieces = mass_at(scan.setup, grid, pieces) if low == 0 else _ratio(pieces)
            extent = Estimate(**set_of(pieces, np.ones(1), low, np.inf)).experiment(0)
            rows.append([name, extent.interval_text(), unit])
        return Table(header, rows)


def coupling_ratio_region(
    datasets: Sequence[Dataset], interaction: str = "si", cl: float = ONE_SIGMA
) -> RatioRegion:
    """The joint region of the mass and fn/fp, or an/ap with interaction="sd", for any halo."""
    found = as_datasets(datasets)
    scans = list(ratio_scans(found, Interaction.of(interaction, "free")))
    return RatioRegion(scans, confidence_level(cl), found[0].is_batch)
