"""The joint region of mass and cross section, and the lower limit on σ, for any halo."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.errors import (
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    confidence_level,
    positive,
    warn,
)
from dmlib.estimators.halo_free.cross_section import sigma_band
from dmlib.estimators.halo_free.mass_interval import MassScan, conditional_mass, label_tests
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range, require_different_targets
from dmlib.estimators.result import ONE_SIGMA, Estimate, estimates_table, first
from dmlib.estimators.search import outer_ends, to_mass_gev
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.text import ShownAsTable, Table


@dataclass(frozen=True, repr=False)
class Region(ShownAsTable):
    """At each mass (first axis), the range of σK in cm². NaN where the mass is excluded.

    K ≤ 1 is the share of the halo that the windows capture. So the lower edge holds for σ itself
    under any halo, and the upper edge only if K is near 1.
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

    @property
    def empty(self) -> Values:
        return np.isnan(self.sigma_lower_cm2).all(axis=0)

    def contains(self, mass_gev: float, sigma_cm2: float) -> Values:
        """Whether the point lies inside, with the edges interpolated in ln m."""
        x = np.log(self.mass_gev / mass_gev)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = x[:-1] / (x[:-1] - x[1:])
            lower, upper = (
                edge[:-1] + share * np.diff(edge, axis=0)
                for edge in (self.sigma_lower_cm2, self.sigma_upper_cm2)
            )
        between = (share >= 0) & (share <= 1)
        return (between & (lower <= sigma_cm2) & (sigma_cm2 <= upper)).any(axis=0)

    def table(self) -> Table:
        kept = np.where(np.isnan(self.sigma_lower_cm2), np.nan, self.mass_gev)
        rows = [
            Estimate(best, np.fmin.reduce(low), np.fmax.reduce(high), name, self.cl, *flags)
            for name, best, low, high, flags in (
                ("mass_gev", self.best_mass_gev, kept, kept, (self.open_lower, self.open_upper)),
                (
                    "sigma_k_cm2",
                    self.best_sigma_cm2,
                    self.sigma_lower_cm2,
                    self.sigma_upper_cm2,
                    (self.open_lower, self.open_upper),
                ),
            )
        ]
        table = estimates_table(rows)
        return Table([*table.header[:-1], f"Extent of the {100 * self.cl:.3g}% region"], table.rows)


def confidence_region(
    datasets: Sequence[Dataset],
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
) -> Region:
    """Every (m, σK) where z(m)² and the squared pull of σK add to less than the χ²(2) quantile."""
    found = as_datasets(datasets)
    radius = np.sqrt(-2 * np.log(1 - confidence_level(cl)))
    region = _region(found, radius, cl, rho_gev_cm3, mass_range_gev, 41, profile=False)
    if not found[0].is_batch and region.empty:
        warn(f"The {100 * cl:.3g}% region is empty: no mass in range fits.", OpenIntervalWarning)
    return region


def sigma_lower_limit(
    datasets: Sequence[Dataset],
    cl: float = 0.9,
    *,
    mass_gev: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
) -> Values:
    """A lower limit on the SI cross section in cm², for any halo and any mass in range.

    It takes every event as a WIMP recoil. With `mass_gev` known, one dataset is enough.
    """
    found = as_datasets(datasets)
    if confidence_level(cl) <= 0.5:
        raise InputError(f"A lower limit needs cl above 0.5, not {cl:g}.")
    radius = ndtri(cl)
    if mass_gev is not None:
        mass = positive("mass_gev", mass_gev)
        limits = [sigma_band(test, mass, rho_gev_cm3, radius)[1] for test in label_tests(found)]
        return np.concatenate(limits) if found[0].is_batch else first(limits[0])
    region = _region(found, radius, cl, rho_gev_cm3, mass_range_gev, 11, profile=True)
    limit = np.fmin.reduce(region.sigma_lower_cm2)
    if found[0].is_batch:
        return limit
    if np.isnan(limit):
        raise NotEstimableError("The events say nothing about the mass. Give mass_gev.")
    if conditional_mass(found, 0.9, checked_range(mass_range_gev)).empty[0]:
        warn(
            "No mass in the search range fits the events at 90% confidence, so the lower limit on "
            "σ rests on a poor fit.",
            OpenIntervalWarning,
        )
    elif region.open_lower:
        warn(
            f"The lower limit on σ holds only for masses above {mass_range_gev[0]:g} GeV: the "
            "events do not exclude lighter WIMPs.",
            OpenIntervalWarning,
        )
    return float(limit)


def _region(
    datasets: list[Dataset],
    radius: float,
    cl: float,
    rho_gev_cm3: float,
    mass_range_gev: tuple[float, float],
    n_masses: int,
    profile: bool,
) -> Region:
    require_different_targets([data.detector.nucleus for data in datasets])
    mass_range = checked_range(mass_range_gev)
    parts = [
        _trace(
            MassScan.of(test, mass_range, radius + 0.3),
            radius,
            rho_gev_cm3,
            mass_range,
            n_masses,
            profile,
        )
        for test in label_tests(datasets)
    ]
    joined = [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]
    values: list[Values] = joined if datasets[0].is_batch else [first(x) for x in joined]
    return Region(cl, *values)


def _trace(
    scan: MassScan,
    radius: float,
    rho_gev_cm3: float,
    mass_range_gev: tuple[float, float],
    n_masses: int,
    profile: bool,
) -> list[Values]:
    """The fields of a Region for one block. A profile counts z² from its least value."""
    least = np.where(scan.crosses | (not profile), 0, (scan.z**2).min(axis=0))

    def rise(z: FloatArray) -> FloatArray:
        return np.sqrt(np.maximum(z**2 - least, 0))

    def rise_at(log_mass: FloatArray) -> FloatArray:
        return rise(scan.test.significance(np.exp(log_mass), scan.z_max))

    ends = outer_ends(rise_at, scan.grid, rise(scan.z), scan.centre, radius, steps=3)
    unusable = ends.empty | scan.uninformed
    # Closer together near the ends, where the edge of the region turns.
    shares = (1 - np.cos(np.linspace(0, np.pi, n_masses)))[:, None] / 2
    log_masses = np.where(unusable, scan.best, ends.lower + shares * (ends.upper - ends.lower))
    best = np.clip(scan.best, log_masses[0], log_masses[-1])
    # As many again around the best mass, whose piece may be a sliver of a set in pieces.
    near = best + np.linspace(-1.2, 1.2, n_masses)[:, None] * radius * scan.scale
    log_masses = np.sort(np.vstack([log_masses, near.clip(log_masses[0], log_masses[-1])]), axis=0)
    bands = []
    for log_mass in log_masses:
        left = radius**2 - rise_at(log_mass) ** 2
        # An end, or a jump of z through zero, belongs to the set even where z lies just beyond.
        on_edge = (log_mass == log_masses[0]) | (log_mass == log_masses[-1])
        pull = np.sqrt(np.where(~unusable & ((left >= 0) | on_edge), np.maximum(left, 0), np.nan))
        bands.append(sigma_band(scan.test, np.exp(log_mass), rho_gev_cm3, pull))
    sigma, lower, upper = np.swapaxes(bands, 0, 1)
    best_sigma = sigma_band(scan.test, np.exp(best), rho_gev_cm3, np.zeros_like(best))[0]
    best_values = np.where(unusable, np.nan, [to_mass_gev(best, mass_range_gev), best_sigma])
    masses = to_mass_gev(log_masses, mass_range_gev)
    return [masses, sigma, lower, upper, *best_values, ends.open_lower, ends.open_upper]
