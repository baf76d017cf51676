"""fn/fp, an/ap or σSD/σSI for any halo and mass; the mass for any ratio; and their region."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dmlib.arrays import Flags, FloatArray, IntArray, Numbers, Values
from dmlib.errors import (
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    as_numbers,
    confidence_level,
    warn,
)
from dmlib.estimators.batches import AnyResult, gather, member
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.grids import mass_at
from dmlib.estimators.halo_free.ratio_scan import RatioScan, ratio_scans
from dmlib.estimators.requirements import checked_range
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    MassCurve,
    MassEstimate,
    standard_deviations,
)
from dmlib.estimators.search import grid_minimum, interpolate
from dmlib.estimators.sets import clip_pieces, piece_holding, pieces_within, set_of
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.wimp import Interaction
from dmlib.progress import progress_bar
from dmlib.text import ShownAsTable, Table, percent

_RATIOS = {"si": "fn_over_fp", "sd": "an_over_ap", "mixed": "sigma_sd_over_si"}


@progress_bar("Ratio")
def estimate_coupling_ratio(
    datasets: Sequence[Dataset],
    interaction: str | Interaction = "si",
    cl: float = ONE_SIGMA,
    *,
    mass_range_gev: tuple[float, float] | None = None,
    mediator_mass_mev: float | None = None,
) -> Estimate:
    """fn/fp, an/ap or σSD/σSI, for any halo and any mass.

    For the first two, two targets leave two solutions, so the set has pieces, and one may pass
    through infinity. Quote them all: `value` is only a point that fits.

    Parameters
    ----------
    datasets : list of Dataset
        The events of detectors with different targets.
    interaction : Interaction or {"si", "sd"}
        Spin-independent scattering gives fn/fp, and spin-dependent scattering gives an/ap.
        `Interaction("mixed", nucleon="n")` gives σSD/σSI.
    cl : float
        The confidence level. The default is one standard deviation.
    mass_range_gev : (float, float), optional
        The masses that are considered. The default is all of them.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    Estimate
        The ratio, with the `pieces` of its confidence set.
    """
    found = as_datasets(datasets)
    interaction = _with_free_ratio(interaction, mediator_mass_mev)
    level = standard_deviations(confidence_level(cl))
    parts = []
    for rows, scan in ratio_scans(found, interaction):
        if mass_range_gev is not None:
            ends = scan.setup.tau(np.array(checked_range(mass_range_gev)))
            scan = scan.on(np.unique(np.clip(scan.taus, *ends)))
        angles, q = scan.profile(of_mass=False)
        from_unity = np.abs(np.sin(angles - scan.setup.angle_of(np.ones(1))))
        pieces, best = _set(scan, angles, q, level, tuning.NEAR_UNITY_PREFERENCE * from_unity)
        pieces, best, ends = map(scan.setup.ratio_at, (pieces, best, angles[[0, -1]]))
        fields = set_of(pieces, best, ends[0], ends[1], scan.is_informed)
        parts.append((rows, Estimate(**fields, quantity=_RATIOS[interaction.kind], cl=cl)))
    estimate = gather(parts)
    if found[0].is_batch:
        return estimate
    one = _informed(estimate).experiment(0)
    if interaction.kind == "mixed" and one.interval_text() == "any value":
        cause = "no target has a spin"
        if any(data.detector.target.has_spin for data in found):
            cause = "for so few events, their shares of SD scattering are too alike"
        note = f"These targets cannot tell SD from SI scattering: {cause}."
        warn(f"σSD/σSI may have any value. {note}", OpenIntervalWarning)
        return replace(one, note=note)
    if one.empty or one.in_pieces or one.open_lower or one.open_upper:
        warn(
            f"The {percent(cl)} set for {interaction.ratio_name} is not one interval, but: "
            f"{one.interval_text()}. Quote all of it.",
            OpenIntervalWarning,
        )
    return one


def _with_free_ratio(given: str | Interaction, mediator_mass_mev: float | None) -> Interaction:
    interaction = Interaction.of(given, None, None, mediator_mass_mev)
    if not (interaction.is_free or (interaction.kind == "si" and interaction.ratio == 1)):
        raise InputError(
            f"This call measures {interaction.ratio_name}, so its interaction must leave that open."
        )
    return replace(interaction, ratio="free")


@progress_bar("Mass")
def mass_for_any_ratio(
    datasets: Sequence[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    """The conditional mass as a batch, with the ratio of the couplings profiled."""
    masses = np.geomspace(*mass_range_gev, tuning.N_RATIO_CURVE_MASSES)
    parts = []
    for rows, scan in ratio_scans(datasets, interaction):
        taus, q = scan.profile(of_mass=True)
        in_tau = _set(scan, taus, q, standard_deviations(cl))
        pieces, best = (mass_at(scan.setup, taus, tau) for tau in in_tau)
        fields = set_of(
            clip_pieces(pieces, *mass_range_gev), best, *mass_range_gev, scan.is_informed
        )
        size = interpolate(taus, _rise(q), scan.setup.tau(masses[:, None]))
        curve = MassCurve(masses, np.where(masses[:, None] < best, -size, size))
        parts.append((rows, MassEstimate(**fields, cl=cl, curve=curve)))
    return gather(parts) if datasets[0].is_batch else _informed(gather(parts))


def _rise(q: FloatArray) -> FloatArray:
    """√Q from its least value, unless that is so high that the experiments disagree."""
    least = q.min(axis=0)
    return np.sqrt(q - np.where(least < tuning.DISAGREEMENT_Z**2, least, 0))


def _set(
    scan: RatioScan, grid: FloatArray, q: FloatArray, level: float, tie_breaker: Values = 0.0
) -> tuple[FloatArray, FloatArray]:
    """A profile's set, and its best point. In a tie of pieces, the least `tie_breaker` wins."""
    pieces = pieces_within(grid, _rise(q), level)
    misfit = np.maximum(q - q.min(axis=0), tuning.EQUALLY_GOOD)
    start, end = piece_holding(pieces, grid[np.argmin(misfit.T + tie_breaker, axis=1)])
    is_outside = ~((start <= grid[:, None]) & (grid[:, None] <= end))
    places = np.arange(len(grid), dtype=float)
    best_place, _ = grid_minimum(places, q + tuning.OUTSIDE_PENALTY * is_outside)
    return np.where(scan.is_informed, pieces, np.nan), np.interp(best_place, places, grid)


def _informed(estimate: AnyResult) -> AnyResult:
    if estimate.n_failed and not estimate.empty[0]:
        raise NotEstimableError("No event lies at a speed that another target could also see.")
    return estimate


class RatioRegion(ShownAsTable):
    """The masses and coupling ratios that fit together under some halo."""

    def __init__(self, scans: list[tuple[IntArray, RatioScan]], cl: float, is_batch: bool) -> None:
        self._scans = [scan for _, scan in scans]
        self._order = np.argsort(np.concatenate([rows for rows, _ in scans]))
        self._is_batch = is_batch
        self.cl = cl
        #: The region is where `statistic` is at most this.
        self.level = float(-2 * np.log(1 - cl))
        self.ratio_name = self._scans[0].setup.interaction.ratio_name
        self.is_mixed = self._scans[0].setup.interaction.kind == "mixed"

    def statistic(self, mass_gev: Numbers, ratio: Numbers) -> Values:
        """Q at each `mass_gev` × each `ratio`. At the true point it is χ² with two degrees."""
        masses = as_numbers("mass_gev", mass_gev, "GeV")
        ratios = as_numbers("ratio", ratio, "")
        if not np.all(masses > 0) or np.isnan(ratios).any():
            raise InputError("The region takes positive masses, and ratios that are numbers.")
        if self.is_mixed and np.any(ratios < 0):
            raise InputError("σSD/σSI cannot be negative.")
        setup = self._scans[0].setup
        point = (setup.tau(masses.ravel()), setup.angle_of(ratios.ravel()))
        parts = [scan.at(*point) for scan in self._scans]
        q = np.concatenate(parts, axis=-1)[..., self._order]
        q = q.reshape(*masses.shape, *ratios.shape, -1)
        return q if self._is_batch else member(q)

    def contains(self, mass_gev: Numbers, ratio: Numbers) -> Flags:
        """Whether each `mass_gev` × each `ratio` lies inside the region."""
        return self.statistic(mass_gev, ratio) <= self.level

    def table(self) -> Table:
        """The extent of the region in mass and in ratio."""
        header = ["Quantity", f"Extent of the {percent(self.cl)} region", "Unit"]
        if self._is_batch:
            return Table(header, [["a batch", "ask .contains(mass_gev, ratio)", ""]])
        rows = [["mass", self._extent(True), "GeV"], [self.ratio_name, self._extent(False), ""]]
        return Table(header, rows)

    def _extent(self, of_mass: bool) -> str:
        scan = self._scans[0]
        grid, q = scan.profile(of_mass)
        pieces = pieces_within(grid, np.sqrt(q), np.sqrt(self.level))
        to_value = partial(mass_at, scan.setup, grid) if of_mass else scan.setup.ratio_at
        fields = set_of(to_value(pieces), np.ones(1), *to_value(grid[[0, -1]]))
        return Estimate(**fields).experiment(0).interval_text()


@progress_bar("Region")
def coupling_ratio_region(
    datasets: Sequence[Dataset],
    interaction: str | Interaction = "si",
    cl: float = ONE_SIGMA,
    *,
    mediator_mass_mev: float | None = None,
) -> RatioRegion:
    """The halo-independent confidence region of the mass and the ratio of the couplings.

    Parameters
    ----------
    datasets : list of Dataset
        The events of detectors with different targets.
    interaction : Interaction or {"si", "sd"}
        The ratio is fn/fp for spin-independent scattering, an/ap for spin-dependent, and σSD/σSI
        for a mixed `Interaction`.
    cl : float
        The confidence level. The default is one standard deviation.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    RatioRegion
        It has `contains(mass_gev, ratio)` and `plot()`.
    """
    found = as_datasets(datasets)
    interaction = _with_free_ratio(interaction, mediator_mass_mev)
    return RatioRegion(
        list(ratio_scans(found, interaction)), confidence_level(cl), found[0].is_batch
    )
