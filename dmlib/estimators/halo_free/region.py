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
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.cross_section import (
    MeasuredArea,
    area_limit,
    eta_unit,
    measure_area,
)
from dmlib.estimators.halo_free.grids import mass_at
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.mass_interval import MassScan
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range, warn_of_unused_range
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    as_given,
    estimates_table,
    gather,
    member,
)
from dmlib.estimators.sets import piece_holding
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.text import ShownAsTable, Table, percent

#: The squared radius of a region is searched for up to this, which is beyond any confidence level.
_LARGEST_RADIUS2 = 200
#: The ends of a mass set lie on the region's edge to within this, in standard deviations.
_EDGE_TOLERANCE = 1e-6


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
        """Whether every mass is excluded."""
        return np.isnan(self.sigma_lower_cm2).all(axis=0)

    def contains(self, mass_gev: float, sigma_cm2: float) -> Values:
        """Whether the point (`mass_gev`, `sigma_cm2`) lies inside. The edge is linear in ln m."""
        distance = np.log(self.mass_gev / positive("mass_gev", mass_gev))
        edge = self.sigma_lower_cm2
        with np.errstate(invalid="ignore", divide="ignore"):
            share = distance[:-1] / (distance[:-1] - distance[1:])
            lower = edge[:-1] + share * np.diff(edge, axis=0)
        return ((share >= 0) & (share <= 1) & (lower <= finite("sigma_cm2", sigma_cm2))).any(axis=0)

    def table(self) -> Table:
        """The extent of the region in mass and in cross section."""
        masses = np.where(np.isnan(self.sigma_lower_cm2), np.nan, self.mass_gev)
        ends = (np.fmin.reduce(masses), np.fmax.reduce(masses))
        least = np.fmin.reduce(self.sigma_lower_cm2)
        mass = Estimate(
            self.best_mass_gev, *ends, "mass_gev", self.cl, self.open_lower, self.open_upper
        )
        sigma = Estimate(
            self.best_sigma_cm2, least, least + np.inf, self.quantity, self.cl, open_upper=True
        )
        table = estimates_table([replace(x, empty=self.empty) for x in (mass, sigma)])
        return Table([*table.header[:-1], f"Extent of the {percent(self.cl)} region"], table.rows)


def confidence_region(
    datasets: Sequence[Dataset],
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Region:
    """The halo-independent confidence region of the mass and the cross section.

    A point lies inside if z(m)², plus the square of the standard deviations by which its σ falls
    short of the measured one, is small enough. No σ is too large.

    Parameters
    ----------
    datasets : list of Dataset
        The events of detectors with different targets.
    cl : float
        The confidence level. The default is one standard deviation.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    Region
        Its lower edge at each mass, with `contains(mass_gev, sigma_cm2)` and `plot()`.
    """
    found = as_datasets(datasets)
    level = confidence_level(cl)
    # In half of all experiments the true σ lies above the measured one, and then does not count.
    radius2 = optimize.brentq(
        lambda q: special.chdtr([1, 2], q).mean() - level, 0, _LARGEST_RADIUS2
    )
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    region, mass = _region(
        found,
        interaction,
        np.sqrt(radius2),
        cl,
        rho_gev_cm3,
        mass_range_gev,
        tuning.N_REGION_MASSES,
    )
    names = [name for name in vars(region) if "sigma" in name or name == "best_mass_gev"]
    blanked: dict[str, Any] = {k: np.where(mass.empty, np.nan, vars(region)[k]) for k in names}
    region = replace(region, **blanked)
    if found[0].is_batch:
        return region
    if mass.empty[0]:
        warn(f"The {percent(cl)} region is empty: the experiments disagree.", OpenIntervalWarning)
    return member(region)


def sigma_lower_limit(
    datasets: Dataset | Sequence[Dataset],
    cl: float = 0.9,
    *,
    mass_gev: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Values:
    """A halo-independent lower limit on the WIMP-nucleon cross section.

    There is no such upper limit, since any number of WIMPs could be too slow to be seen.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of detectors with different targets. With `mass_gev`, one dataset is enough.
    cl : float
        The confidence level.
    mass_gev : float, optional
        The WIMP's mass, if it is known. By default the limit holds for any mass in the range.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    float or ndarray
        The limit in cm², or one for each experiment of a batch. It is zero if the stated background
        could account for the events.

    Examples
    --------
    >>> wimp = dmlib.Wimp(30, 1e-44)
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge"), wimp, "paper", n_events=500)
    >>> print(f"{dmlib.sigma_lower_limit(data, mass_gev=30):.0e}")
    9e-45
    """
    found = as_datasets(datasets)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    if confidence_level(cl) <= 0.5:
        raise InputError(f"A lower limit needs cl above 0.5, not {cl:g}.")
    if mass_gev is not None:
        warn_of_unused_range(mass_range_gev)
        limit = _limit_at(
            found, interaction, positive("mass_gev", mass_gev), ndtri(cl), rho_gev_cm3
        )
        return as_given(limit, found)
    region, mass = _region(
        found, interaction, ndtri(cl), cl, rho_gev_cm3, mass_range_gev, tuning.N_LIMIT_MASSES
    )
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
    return member(limit)


def _limit_at(
    datasets: list[Dataset],
    interaction: Interaction,
    mass_gev: float,
    n_sigma: float,
    rho_gev_cm3: float,
) -> FloatArray:
    check_events(datasets)
    limits = np.empty(datasets[0].n_experiments)
    for rows, group, counts in groups(datasets, interaction, mass_gev):
        _, (area,) = area_limit(measure_area(group.model(np.array([mass_gev])), counts), n_sigma)
        unit = eta_unit(group.setup, mass_gev, rho_gev_cm3) * group.setup.alpha_ref(mass_gev)
        limits[rows] = np.where(counts.any(axis=0), area * unit, np.nan)
    return limits


def _region(
    datasets: list[Dataset],
    interaction: Interaction,
    radius: float,
    cl: float,
    rho_gev_cm3: float,
    mass_range_gev: tuple[float, float],
    n_masses: int,
) -> tuple[Region, Estimate]:
    """The region as a batch, and the masses that it spans."""
    check_targets(datasets, interaction)
    check_events(datasets)
    mass_range = checked_range(mass_range_gev)
    regions = []
    spans = []
    for rows, group, counts in groups(datasets, interaction):
        scan = MassScan.of(group, counts, measure_area)
        span = Estimate(**scan.within(radius, mass_range))
        favoured = mass_at(scan.setup, scan.taus, scan.best).clip(*mass_range)
        best = np.where(span.empty, favoured, span.value)
        masses = _masses_in(span, best, n_masses)
        # A set that is only an end of the range, or is empty, is taken at that one mass.
        z = scan.at(scan.z, masses) * (span.lower < span.upper)
        is_inside = np.abs(z) <= radius + _EDGE_TOLERANCE
        left_for_sigma = np.sqrt(np.where(is_inside, np.maximum(radius**2 - z * z, 0), np.nan))
        sigma, lower = _sigmas(scan, masses, left_for_sigma, z, rho_gev_cm3)
        region = Region(
            cl=cl,
            mass_gev=masses,
            sigma_cm2=sigma,
            sigma_lower_cm2=lower,
            sigma_upper_cm2=lower + np.inf,
            best_mass_gev=best,
            best_sigma_cm2=_sigmas(scan, best, 0.0, 0.0, rho_gev_cm3)[0],
            open_lower=span.open_lower,
            open_upper=span.open_upper,
            quantity=interaction.quantity,
        )
        regions.append((rows, region))
        spans.append((rows, span))
    return gather(regions), gather(spans)


def _masses_in(span: Estimate, best: FloatArray, n: int) -> FloatArray:
    """Across the whole set, and as many across the best mass's piece, which may be a sliver."""
    ends = [(span.lower, span.upper), piece_holding(span.pieces, best)]
    # Closer together near the ends, where the edge of the region turns.
    shares = (1 - np.cos(np.linspace(0, np.pi, n)))[:, None] / 2
    masses = np.vstack([np.minimum(low * (high / low) ** shares, high) for low, high in ends])
    return np.where(span.empty, best, np.sort(masses, axis=0))


def _sigmas(
    scan: MassScan, mass_gev: FloatArray, n_sigma: Values, z: Values, rho_gev_cm3: float
) -> tuple[FloatArray, FloatArray]:
    """The measured σ at these masses, and the value `n_sigma` standard deviations below it."""
    measured = MeasuredArea(*(scan.at(x, mass_gev) for x in scan.measured))
    area, limit = area_limit(measured, n_sigma, z)
    unit = eta_unit(scan.setup, mass_gev, rho_gev_cm3) * scan.setup.alpha_ref(mass_gev)
    return area * unit, limit * unit
