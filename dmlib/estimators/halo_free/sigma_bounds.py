"""The bounds on σ at one mass, or across every mass that the conditional test accepts."""

from dataclasses import dataclass, replace

import numpy as np

from dmlib.arrays import Flags, FloatArray, Values
from dmlib.errors import finite, positive, warn
from dmlib.estimators.batches import gather
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.conflicts import check_model
from dmlib.estimators.halo_free.count_check import needs_faster_wimps
from dmlib.estimators.halo_free.cross_section import (
    MeasuredArea,
    area_limit,
    eta_unit,
    measure_area,
)
from dmlib.estimators.halo_free.grids import mass_at
from dmlib.estimators.halo_free.linear_model import Group, groups
from dmlib.estimators.halo_free.mass_interval import MassScan
from dmlib.estimators.halo_free.upper_area import (
    MAX_SPEED_KM_S,
    SpeedAssumption,
    measure_upper_area,
    upper_area_at,
)
from dmlib.estimators.requirements import checked_range, warn_if_common
from dmlib.estimators.result import Estimate, estimates_table
from dmlib.estimators.sets import piece_holding
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction
from dmlib.progress import progress_bar
from dmlib.text import ShownAsTable, Table, percent, rounded

#: The ends of a mass set lie on the region's edge to within this, in standard deviations.
_EDGE_TOLERANCE = 1e-6


@dataclass(frozen=True, repr=False)
class Region(ShownAsTable):
    """At each mass (first axis), the least σ in cm². NaN where the mass is excluded.

    `sigma_upper_cm2` is infinite unless the share of slow WIMPs is bounded, as `note` then says.
    `sigma_cm2` estimates the part of σ that the events show.
    """

    cl: float
    mass_gev: FloatArray
    sigma_cm2: FloatArray
    sigma_lower_cm2: FloatArray
    sigma_upper_cm2: FloatArray
    best_mass_gev: Values
    best_sigma_cm2: Values
    open_lower: Flags
    open_upper: Flags
    quantity: str = "sigma_cm2"
    note: str = ""

    @property
    def empty(self) -> Flags:
        """Whether every mass is excluded."""
        return np.isnan(self.sigma_lower_cm2).all(axis=0)

    def contains(self, mass_gev: float, sigma_cm2: float) -> Flags:
        """Whether the point (`mass_gev`, `sigma_cm2`) lies inside. The edge is linear in ln m."""
        distance = np.log(self.mass_gev / positive("mass_gev", mass_gev))
        sigma = finite("sigma_cm2", sigma_cm2)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = distance[:-1] / (distance[:-1] - distance[1:])
            lower, upper = (
                edge[:-1] + share * np.diff(edge, axis=0)
                for edge in (self.sigma_lower_cm2, self.sigma_upper_cm2)
            )
        # Beside an infinite edge, `upper` is NaN.
        return ((share >= 0) & (share <= 1) & (lower <= sigma) & ~(upper < sigma)).any(axis=0)

    def sigma_extent(self) -> Estimate:
        """The cross sections that lie inside at some mass. Beyond an open end, any might."""
        lower = np.fmin.reduce(self.sigma_lower_cm2)
        is_open = self.open_lower | self.open_upper
        upper = np.where(is_open, lower + np.inf, np.fmax.reduce(self.sigma_upper_cm2))[()]
        value = np.minimum(np.maximum(self.best_sigma_cm2, lower), upper)
        flags = {"open_upper": np.isinf(upper), "empty": self.empty}
        return Estimate(value, lower, upper, self.quantity, self.cl, **flags, note=self.note)

    def table(self) -> Table:
        """The extent of the region in mass and in cross section."""
        masses = np.where(np.isnan(self.sigma_lower_cm2), np.nan, self.mass_gev)
        ends = (np.fmin.reduce(masses), np.fmax.reduce(masses))
        flags = (self.open_lower, self.open_upper, False, self.empty)
        mass = Estimate(self.best_mass_gev, *ends, "mass_gev", self.cl, *flags)
        table = estimates_table([mass, self.sigma_extent()])
        return replace(
            table, header=[*table.header[:-1], f"Extent of the {percent(self.cl)} region"]
        )


@dataclass(frozen=True)
class SigmaBounds:
    """The bounds on σ that lie `radius` standard deviations out, for a batch."""

    datasets: list[Dataset]
    interaction: Interaction
    radius: float
    cl: float
    rho_gev_cm3: float
    assumption: SpeedAssumption | None = None

    @property
    def note(self) -> str:
        """The assumption as a sentence."""
        return f"The upper bound on σ assumes that {self.assumption}." if self.assumption else ""

    def at_mass(self, mass_gev: float) -> FloatArray:
        """The measured σ, its lower bound and its upper bound, as 3 × experiments."""
        check_events(self.datasets)
        check_model(self.datasets, self.interaction, mass_gev)
        found = np.empty((3, self.datasets[0].n_experiments))
        is_too_light = np.empty(found.shape[1], bool)
        fastest = self.assumption.max_speed_km_s if self.assumption else MAX_SPEED_KM_S
        for rows, group, counts in groups(self.datasets, self.interaction, mass_gev):
            model = group.model(np.array([mass_gev]))
            area, lower = area_limit(measure_area(model, counts), self.radius)
            upper = lower + np.inf
            if self.assumption:
                upper = measure_upper_area(model, counts, self.assumption).limit(self.radius)
            sigmas = self._unit(group, mass_gev) * np.vstack([area, lower, upper])
            found[:, rows] = np.where(counts.any(axis=0), sigmas, np.nan)
            is_too_light[rows] = needs_faster_wimps(model, counts, fastest)
        problem = (
            f"some events have more energy than a WIMP of {rounded(mass_gev)} GeV can give at "
            f"{fastest:g} km/s. They are a background that was not stated, or the WIMP is heavier."
        )
        if self.datasets[0].is_batch:
            warn_if_common(is_too_light, problem)
        elif is_too_light[0]:
            warn(f"The cross section at this mass does not hold, since {problem}")
        return found

    @progress_bar("Cross section")
    def over_masses(
        self, mass_range_gev: tuple[float, float], n_masses: int
    ) -> tuple[Region, Estimate]:
        """The region, and the masses that the conditional test accepts."""
        check_targets(self.datasets, self.interaction)
        check_events(self.datasets)
        mass_range = checked_range(mass_range_gev)
        regions = []
        spans = []
        for rows, group, counts in groups(self.datasets, self.interaction):
            scan = MassScan.of(group, counts, measure_area)
            span = Estimate(**scan.within(self.radius, mass_range))
            favoured = mass_at(scan.setup, scan.taus, scan.best).clip(*mass_range)
            best = np.where(span.empty, favoured, span.value)
            regions.append((rows, self._region(group, counts, scan, span, best, n_masses)))
            spans.append((rows, span))
        mass = gather(spans)
        check_model(self.datasets, self.interaction, mass)
        return gather(regions), mass

    def _region(
        self,
        group: Group,
        counts: FloatArray,
        scan: MassScan,
        span: Estimate,
        best: FloatArray,
        n_masses: int,
    ) -> Region:
        def from_below(mass_gev: FloatArray, n_sigma: Values, z: Values) -> FloatArray:
            measured = MeasuredArea(*(scan.at(values, mass_gev) for values in scan.measured))
            return self._unit(group, mass_gev) * np.array(area_limit(measured, n_sigma, z))

        masses = _masses_in(span, best, n_masses)
        # A set that is only an end of the range, or is empty, is taken at that one mass.
        z = scan.at(scan.z, masses) * (span.lower < span.upper)
        is_inside = np.abs(z) <= self.radius + _EDGE_TOLERANCE
        left_for_sigma = np.sqrt(np.where(is_inside, np.maximum(self.radius**2 - z * z, 0), np.nan))
        sigma, lower = from_below(masses, left_for_sigma, z)
        upper = lower + np.inf
        if self.assumption:
            above = upper_area_at(group, counts, self.assumption, masses)
            upper = self._unit(group, masses) * above.limit(left_for_sigma)
        lower, upper = np.where(lower <= upper, [lower, upper], np.nan)
        return Region(
            cl=self.cl,
            mass_gev=masses,
            sigma_cm2=sigma,
            sigma_lower_cm2=lower,
            sigma_upper_cm2=upper,
            best_mass_gev=best,
            best_sigma_cm2=from_below(best, 0.0, 0.0)[0],
            open_lower=span.open_lower,
            open_upper=span.open_upper,
            quantity=self.interaction.quantity,
            note=self.note,
        )

    def _unit(self, group: Group, mass_gev: Values) -> Values:
        """σ in cm² for a unit area."""
        return eta_unit(group.setup, mass_gev, self.rho_gev_cm3) * group.setup.alpha_ref(mass_gev)


def _masses_in(span: Estimate, best: FloatArray, n: int) -> FloatArray:
    """Across the whole set, and as many across the best mass's piece, which may be a sliver."""
    assert span.pieces is not None
    ends = [(span.lower, span.upper), piece_holding(span.pieces, best)]
    # Closer together near the ends, where the edge of the region turns.
    shares = (1 - np.cos(np.linspace(0, np.pi, n)))[:, None] / 2
    masses = np.vstack([np.minimum(low * (high / low) ** shares, high) for low, high in ends])
    return np.where(span.empty, best, np.sort(masses, axis=0))
