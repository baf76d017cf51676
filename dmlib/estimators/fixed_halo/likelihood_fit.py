"""The conventional fit of mass and cross section, which assumes a halo."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError, confidence_level
from dmlib.estimators.fixed_halo.binned_data import BinnedData
from dmlib.estimators.fixed_halo.mass_profile import MassProfile
from dmlib.estimators.fixed_halo.signals import REFERENCE_CM2, wimp_signals
from dmlib.estimators.requirements import (
    MASS_RANGE_GEV,
    checked_range,
    require_any_event,
)
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    MassCurve,
    MassEstimate,
    estimates_table,
    standard_deviations,
)
from dmlib.estimators.search import (
    NEIGHBOURS,
    first_crossing,
    grid_minimum,
    outer_ends,
    parabola_at,
    pick,
    to_mass_gev,
)
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.experiment.templates import Template
from dmlib.physics.halos import HaloLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table

#: Over the default range, the masses of the fit are 5% apart.
_N_MASSES = 161
#: The grid is narrowed to the masses where −2 ln L rises by less than this, up to so many times,
#: until they make up this share of it.
_MAPPED_RISE = 16.0
_MOST_NARROWINGS = 4
_MAPPED_SHARE = 1 / 3
#: At a high confidence level, the map reaches this multiple of the rise at the interval's ends.
_MAPPED_MARGIN = 1.5
#: Just above the lightest mass that a detector sees, the events per cm² change too abruptly to be
#: interpolated. The fit is then that of a grid point: where their logarithm bends by more than
#: this.
_SHARPEST_BEND = 0.2
#: In an exact spectrum, a sliver of an event past a WIMP's end point must not rule its mass out.
#: So each bin gets this share of the events as a background.
_EXACT_FLOOR = 1e-9
#: The search for an end of σ's interval gives up at this many e-folds from the best value.
_FARTHEST_SHIFT = 40
_ROOT_STEPS = 6
#: Contours are drawn from this many cross sections, which span ±3σ but no more than these factors.
_N_CONTOUR_STRENGTHS = 121
_CONTOUR_LEVEL = 3.0
_CONTOUR_LIMITS = (1e-3, 1e4)


@dataclass(frozen=True)
class Surface:
    """The rise of −2 ln L from its minimum, masses × cross sections, for drawing contours."""

    mass_gev: FloatArray
    sigma_cm2: FloatArray
    rise: FloatArray

    @staticmethod
    def level(cl: float) -> float:
        """The contour that holds both parameters at the confidence level `cl`."""
        return float(-2 * np.log(1 - confidence_level(cl)))


class ConventionalFit(ShownAsTable):
    """`mass` and `sigma_cm2` with profile-likelihood intervals, and `surface()` for contours."""

    def __init__(
        self,
        profile: MassProfile,
        quantity: str,
        cl: float,
        is_batch: bool,
        mass_range_gev: tuple[float, float],
    ) -> None:
        self._profile = profile
        self._quantity = quantity
        self._is_batch = is_batch
        self._level = standard_deviations(cl)
        grid = profile.log_masses
        best, lowest, self._strength = _best_point(profile)
        is_found = np.isfinite(lowest) & (self._strength > 0)
        if not is_batch and not is_found[0]:
            raise NotEstimableError(
                "The background alone fits these events best, so the fitted cross section is zero."
                if np.isfinite(lowest[0])
                else "Under this halo no WIMP in the mass range gives all of these recoil energies."
            )
        self._lowest = np.where(is_found, lowest, np.nan)
        self._rise = np.maximum(profile.deviance - self._lowest, 0)
        best = np.where(is_found, best, np.nan)

        def root_rise(log_mass: FloatArray) -> FloatArray:
            return np.sqrt(np.maximum(parabola_at(grid, self._rise, log_mass), 0))

        ends = outer_ends(root_rise, grid, np.sqrt(self._rise), best, self._level, _ROOT_STEPS)
        self._mass = MassEstimate(
            to_mass_gev(best, mass_range_gev),
            to_mass_gev(ends.lower, mass_range_gev),
            to_mass_gev(ends.upper, mass_range_gev),
            cl=cl,
            method="conventional",
            curve=MassCurve(np.exp(grid), self._rise),
            open_lower=ends.open_lower,
            open_upper=ends.open_upper,
            in_pieces=ends.in_pieces,
        )
        self.mass = self._mass if is_batch else self._mass.only()

    @cached_property
    def sigma_cm2(self) -> Estimate:
        """The cross section, with the mass and the systematic uncertainties profiled."""
        best = np.where(np.isnan(self._lowest), np.nan, self._strength * REFERENCE_CM2)
        sigma = Estimate(
            best,
            best * self._strength_end(-1, self._level),
            best * self._strength_end(+1, self._level),
            self._quantity,
            self._mass.cl,
            open_lower=self._mass.open_lower,
            # Where the masses run off the grid, so may the cross sections.
            open_upper=self._mass.open_lower | self._mass.open_upper,
        )
        return sigma if self._is_batch else sigma.experiment(0)

    def _strength_end(self, side: int, level: float) -> FloatArray:
        """The factor from the best σ to where its profile first rises by level²."""
        profile = self._profile
        # Only these masses, and their neighbours, can hold the least value near that level.
        is_near = ndimage.maximum_filter1d(self._rise < (level + 0.5) ** 2, 3, axis=0)

        def root_rise(shift: FloatArray, is_wanted: Values) -> FloatArray:
            deviance = profile.at_strength(self._strength * np.exp(shift), is_near & is_wanted)
            _, lowest = grid_minimum(profile.log_masses, deviance)
            return np.sqrt(np.maximum(lowest - self._lowest, 0))

        best_events = pick(profile.signal_events, profile.deviance.argmin(axis=0))
        guess = 2 * side * level / np.sqrt(np.maximum(best_events, 1))
        return np.exp(first_crossing(root_rise, level, guess, _FARTHEST_SHIFT, _ROOT_STEPS))

    def surface(self) -> Surface:
        """The rise of −2 ln L over mass and cross section, for one experiment."""
        if self._is_batch:
            raise InputError("Contours are for one experiment. Fit one, as in batch[0].")
        ends = [self._strength_end(side, _CONTOUR_LEVEL)[0] for side in (-1, +1)]
        low, high = np.clip(ends, *_CONTOUR_LIMITS)
        strengths = self._strength[0] * np.geomspace(low, high, _N_CONTOUR_STRENGTHS)
        rise = self._profile.surface(strengths) - self._lowest
        return Surface(np.exp(self._profile.log_masses), strengths * REFERENCE_CM2, rise)

    def table(self) -> Table:
        """The mass and the cross section."""
        return estimates_table([self.mass, self.sigma_cm2])


def _best_point(profile: MassProfile) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each experiment's best ln m, its least −2 ln L, and its σ over the reference."""
    grid = profile.log_masses
    row = profile.deviance.argmin(axis=0)
    around = np.clip(row, 1, len(grid) - 2) + NEIGHBOURS
    with np.errstate(divide="ignore", invalid="ignore"):
        log_strength = np.log(profile.signal_events / profile.reference_events[:, None])
        bend = np.diff(pick(log_strength, around), 2, axis=0)[0]
    is_smooth = np.abs(bend) < _SHARPEST_BEND
    between, lowest = grid_minimum(grid, profile.deviance)
    best = np.where(is_smooth, between, grid[row])
    lowest = np.where(is_smooth, lowest, pick(profile.deviance, row))
    log_best = np.where(is_smooth, parabola_at(grid, log_strength, best), pick(log_strength, row))
    return best, lowest, np.nan_to_num(np.exp(log_best))


def fit_conventional(
    datasets: Dataset | Sequence[Dataset],
    halo: HaloLike,
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> ConventionalFit:
    """Fit the WIMP's mass and cross section by maximum likelihood, for an assumed halo.

    Every stated background and systematic uncertainty is included. The intervals are those of the
    asymptotic profile likelihood, so they are rough for a few events, and they say nothing about
    whether there is a signal. For that, see `discovery_p_value`.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of one or more detectors.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    cl : float
        The confidence level. The default is one standard deviation.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : {"si", "sd"}, optional
        Spin-independent scattering, which is the default, or spin-dependent.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    ConventionalFit
        It has the estimates `mass` and `sigma_cm2`, and `surface()` for contours.

    Examples
    --------
    >>> wimp = dmlib.Wimp(30, 1e-44)
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge", None, 2), wimp, "standard", n_events=200)
    >>> round(dmlib.fit_conventional(data, "standard").mass.value)
    30
    """
    found = as_datasets(datasets)
    mass_range = checked_range(mass_range_gev)
    coupling = Interaction.known(interaction, ratio, nucleon, mediator_mass_mev)
    mapped_rise = max(_MAPPED_RISE, _MAPPED_MARGIN * standard_deviations(confidence_level(cl)) ** 2)
    require_any_event(found)

    data = BinnedData(found)
    for x, (dataset, model) in enumerate(zip(found, data.models, strict=True)):
        if dataset.is_exact:
            floor = np.full(model.n_bins, _EXACT_FLOOR * dataset.counts.max())
            data.add_background(x, Template("floor", floor))

    masses = np.geomspace(*mass_range, _N_MASSES)
    for _ in range(_MOST_NARROWINGS):
        profile = MassProfile(data, wimp_signals(coupling, masses, halo, rho_gev_cm3))
        is_mapped = profile.deviance < profile.deviance.min(axis=0) + mapped_rise
        mapped = np.flatnonzero(is_mapped.any(axis=1))
        if not len(mapped) or np.ptp(mapped) > _MAPPED_SHARE * _N_MASSES:
            break
        first, last = np.clip([mapped[0] - 2, mapped[-1] + 2], 0, _N_MASSES - 1)
        masses = np.geomspace(masses[first], masses[last], _N_MASSES)
    return ConventionalFit(profile, coupling.quantity, cl, found[0].is_batch, mass_range)
