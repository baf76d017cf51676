"""The joint region of mass and cross section, and the lower limit on σ, for any halo."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.errors import (
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    confidence_level,
    finite,
    positive,
    warn,
)
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.cross_section import area_limit, eta_unit, measure_area
from dmlib.estimators.halo_free.grids import mass_at
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.mass_interval import MassScan
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range
from dmlib.estimators.result import ONE_SIGMA, Estimate, estimates_table, first, gather
from dmlib.estimators.search import pick
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table, percent


@dataclass(frozen=True, repr=False)
class Region(ShownAsTable):
    """At each mass (first axis), the least σ in cm². NaN where the mass is excluded.

    The region is open above, and `sigma_upper_cm2` is infinite: any number of WIMPs could be too
    slow to be seen. `sigma_cm2` estimates the part of σ that the events do show.
    """

    cl: float
    mass_gev: FloatArray
    sigma_cm2: FloatArray
    sigma_lower_cm2: FloatArray
    sigma_upper_cm2: FloatArray
    best_mass_gev: Values
    best_sigma_cm2: Values
    open_lower: Values
    open_upper: Values
    quantity: str = "sigma_cm2"

    @property
    def empty(self) -> Values:
        return np.isnan(self.sigma_lower_cm2).all(axis=0)

    def contains(self, mass_gev: float, sigma_cm2: float) -> Values:
        """Whether the point lies inside, with the edge interpolated in ln m."""
        x, edge = np.log(self.mass_gev / positive("mass_gev", mass_gev)), self.sigma_lower_cm2
        with np.errstate(invalid="ignore", divide="ignore"):
            share = x[:-1] / (x[:-1] - x[1:])
            lower = edge[:-1] + share * np.diff(edge, axis=0)
        return ((share >= 0) & (share <= 1) & (lower <= finite("sigma_cm2", sigma_cm2))).any(axis=0)

    def table(self) -> Table:
        kept = np.where(np.isnan(self.sigma_lower_cm2), np.nan, self.mass_gev)
        ends, least = (
            (np.fmin.reduce(kept), np.fmax.reduce(kept)),
            np.fmin.reduce(self.sigma_lower_cm2),
        )
        mass = Estimate(
            self.best_mass_gev, *ends, "mass_gev", self.cl, self.open_lower, self.open_upper
        )
        sigma = Estimate(
            self.best_sigma_cm2, least, least + np.inf, self.quantity, self.cl, False, True
        )
        table = estimates_table([replace(x, empty=self.empty) for x in (mass, sigma)])
        return Table([*table.header[:-1], f"Extent of the {percent(self.cl)} region"], table.rows)


def confidence_region(
    datasets: Sequence[Dataset],
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> Region:
    """Every (m, σ) that the events allow under some halo: z(m)² plus σ's downward pull squared."""
    found, level = as_datasets(datasets), confidence_level(cl)
    # Half the time σ's pull is upward and does not count.
    square = optimize.brentq(lambda q: special.chdtr([1, 2], q).mean() - level, 0, 200)
    coupling = Interaction.known(interaction, ratio, nucleon)
    region, mass = _region(found, coupling, np.sqrt(square), cl, rho_gev_cm3, mass_range_gev, 41)
    names = [name for name in vars(region) if "sigma" in name or name == "best_mass_gev"]
    blanked: dict[str, Any] = {k: np.where(mass.empty, np.nan, vars(region)[k]) for k in names}
    region = replace(region, **blanked)
    if found[0].is_batch:
        return region
    if mass.empty[0]:
        warn(f"The {percent(cl)} region is empty: the experiments disagree.", OpenIntervalWarning)
    plain = {k: first(v) for k, v in vars(region).items() if isinstance(v, np.ndarray)}
    return replace(region, **plain)


def sigma_lower_limit(
    datasets: Sequence[Dataset],
    cl: float = 0.9,
    *,
    mass_gev: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> Values:
    """A lower limit on the cross section in cm², for any halo and any mass in range.

    It is zero if the stated background could account for the events. With `mass_gev` known, one
    dataset is enough. It is SI on the proton, with `ratio` as fn/fp. With interaction="sd", `ratio`
    is an/ap and `nucleon` says whose cross section; `nucleon` alone means the other's is zero.
    """
    found, coupling = as_datasets(datasets), Interaction.known(interaction, ratio, nucleon)
    if confidence_level(cl) <= 0.5:
        raise InputError(f"A lower limit needs cl above 0.5, not {cl:g}.")
    if mass_gev is not None:
        if checked_range(mass_range_gev) != MASS_RANGE_GEV:
            warn("With mass_gev given, mass_range_gev has no effect.")
        limit = _limit_at(found, coupling, positive("mass_gev", mass_gev), ndtri(cl), rho_gev_cm3)
        return limit if found[0].is_batch else first(limit)
    region, mass = _region(found, coupling, ndtri(cl), cl, rho_gev_cm3, mass_range_gev, 15)
    limit = np.fmin.reduce(region.sigma_lower_cm2)
    if found[0].is_batch:
        return limit
    if np.isnan(limit[0]):
        raise NotEstimableError("The events say nothing about the mass. Give mass_gev.")
    if mass.empty[0]:
        warn(
            "No mass fits the events, so the lower limit on σ rests on a poor fit.",
            OpenIntervalWarning,
        )
    elif mass.open_lower[0]:
        warn(
            f"The lower limit on σ holds only for masses above {mass.lower[0]:g} GeV: the "
            "events do not exclude lighter WIMPs.",
            OpenIntervalWarning,
        )
    return first(limit)


def _limit_at(
    datasets: list[Dataset], coupling: Interaction, mass_gev: float, pull: float, rho_gev_cm3: float
) -> FloatArray:
    check_events(datasets)
    limits = np.empty(datasets[0].n_experiments)
    for rows, group, counts in groups(datasets, coupling, mass_gev):
        area = area_limit(measure_area(group.model(np.array([mass_gev])), counts), pull)[1][0]
        unit = eta_unit(group.setup, mass_gev, rho_gev_cm3) * group.setup.alpha_ref(mass_gev)
        limits[rows] = np.where(counts.any(axis=0), area * unit, np.nan)
    return limits


def _region(
    datasets: list[Dataset],
    coupling: Interaction,
    radius: float,
    cl: float,
    rho_gev_cm3: float,
    mass_range_gev: tuple[float, float],
    n_masses: int,
) -> tuple[Region, Estimate]:
    """The region as a batch, and the masses that it spans."""
    check_targets([data.detector for data in datasets], coupling)
    check_events(datasets)
    mass_range, regions, spans = checked_range(mass_range_gev), [], []
    for rows, group, counts in groups(datasets, coupling):
        scan = MassScan.of(group, counts, measure_area)
        span = Estimate(**scan.within(radius, mass_range))
        best = np.where(
            span.empty, mass_at(scan.setup, scan.taus, scan.best).clip(*mass_range), span.value
        )
        masses = _masses_in(span, best, n_masses)
        # A set that is only an end of the range, or is empty, is taken at that one mass.
        z = scan.at(scan.z, masses) * (span.lower < span.upper)
        left = np.where(np.abs(z) <= radius + 1e-6, np.maximum(radius**2 - z * z, 0), np.nan)
        sigma, lower = _sigmas(scan, masses, np.sqrt(left), z, rho_gev_cm3)
        at_best = _sigmas(scan, best, 0.0, 0.0, rho_gev_cm3)[0]
        edges = sigma, lower, lower + np.inf
        region = Region(
            cl, masses, *edges, best, at_best, span.open_lower, span.open_upper, coupling.quantity
        )
        regions.append((rows, region))
        spans.append((rows, span))
    return gather(regions), gather(spans)


def _masses_in(span: Estimate, best: FloatArray, n: int) -> FloatArray:
    """Across the whole set, and as many across the best mass's piece, which may be a sliver."""
    own = ((span.pieces[:, 0] <= best) & (best <= span.pieces[:, 1])).argmax(axis=0)
    ends = [(span.lower, span.upper), (pick(span.pieces[:, 0], own), pick(span.pieces[:, 1], own))]
    # Closer together near the ends, where the edge of the region turns.
    shares = (1 - np.cos(np.linspace(0, np.pi, n)))[:, None] / 2
    masses = np.vstack([np.minimum(low * (high / low) ** shares, high) for low, high in ends])
    return np.where(span.empty, best, np.sort(masses, axis=0))


def _sigmas(
    scan: MassScan, mass_gev: FloatArray, pull: Values, z: Values, rho_gev_cm3: float
) -> tuple[FloatArray, FloatArray]:
    area, limit = area_limit([scan.at(values, mass_gev) for values in scan.measured], pull, z)
    unit = eta_unit(scan.setup, mass_gev, rho_gev_cm3) * scan.setup.alpha_ref(mass_gev)
    return area * unit, limit * unit
