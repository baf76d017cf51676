"""The conventional fit of mass and cross section, which assumes a halo."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, NotEstimableError, confidence_level
from dmlib.estimators.batches import as_given
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.fit import LikelihoodFit
from dmlib.estimators.likelihood.mass_profile import MassProfile
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range, require_any_event
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    MassCurve,
    MassEstimate,
    estimates_table,
    standard_deviations,
)
from dmlib.estimators.search import NEIGHBOURS, local_parabola, pick, to_mass_gev
from dmlib.estimators.sets import joined_pieces, pieces_within, set_of
from dmlib.experiment.binned.templates import Template
from dmlib.experiment.dataset import Dataset, as_datasets, detectors_of
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.progress import progress_bar
from dmlib.text import ShownAsTable, Table

#: Masses whose −2 ln L differ by less than this fit equally well, as all those do whose recoils lie
#: in one bin. The one that needs the least cross section is then reported.
_TIE = 1e-6
#: Just above the lightest mass that a detector sees, σ changes too abruptly to be interpolated.
#: The fit is then that of a grid point: where ln σ bends by more than this from step to step.
_SHARPEST_BEND = 0.2
#: In an exact spectrum, a sliver of an event past a WIMP's end point must not rule its mass out.
#: So each bin gets this share of the events as a background.
_EXACT_FLOOR = 1e-9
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
    """`mass` and `sigma_cm2` with profile-likelihood sets, `surface()` and `best_fit`."""

    def __init__(
        self,
        data: BinnedData,
        signal_at: Callable[..., Signal],
        quantity: str,
        cl: float,
        mass_range_gev: tuple[float, float],
    ) -> None:
        self._signal_at = signal_at
        self._quantity = quantity
        self._level = standard_deviations(cl)
        profile = MassProfile(_with_floors(data), signal_at, mass_range_gev, self._level)
        rough_mass = np.exp(np.median(profile.log_masses[profile.deviance.argmin(axis=0)]))
        self._data = data.resolving(signal_at(float(rough_mass)))
        if self._data is not data:
            profile = MassProfile(_with_floors(self._data), signal_at, mass_range_gev, self._level)
        self._profile = profile
        best, lowest, self._strength = _best_point(profile)
        is_found = np.isfinite(lowest) & (self._strength > 0)
        is_batch = data.datasets[0].is_batch
        if not is_batch and not is_found[0]:
            raise NotEstimableError(
                "The background alone fits these events best, so the fitted cross section is zero."
                if np.isfinite(lowest[0])
                else "Under this halo no WIMP in the mass range gives all of these recoil energies."
            )
        self._lowest = np.where(is_found, lowest, np.nan)
        pieces = pieces_within(profile.log_masses, profile.root_rise(self._lowest), self._level)
        pieces, best = (to_mass_gev(log_mass, mass_range_gev) for log_mass in (pieces, best))
        self._mass = MassEstimate(
            **set_of(pieces, best, *mass_range_gev, is_informed=False),
            cl=cl,
            method="conventional",
            curve=MassCurve(
                np.exp(profile.log_masses), np.maximum(profile.deviance - self._lowest, 0)
            ),
        )
        self.mass = self._mass if is_batch else self._mass.only()
        if np.isfinite(typical_mass := float(self._mass.median().value)):
            warn_of_origin(detectors_of(data.datasets), signal_at(typical_mass))
        # A user's factor or halo may have changed by the time that `best_fit` is read.
        self._best_fit = None if is_batch else self._fit_at_best_mass()

    @cached_property
    def sigma_cm2(self) -> Estimate:
        """Every cross section that fits at some mass, with the systematic uncertainties profiled.

        The set is open above if masses fit whose recoils barely reach the threshold.
        """
        pieces = REFERENCE_CM2 * self._strength_set(self._level)
        found = set_of(pieces, REFERENCE_CM2 * self._strength, -np.inf, np.inf, is_informed=False)
        # Where the masses run off the grid, so may the cross sections.
        found["open_lower"] = self._mass.open_lower
        found["open_upper"] |= self._mass.open_lower | self._mass.open_upper
        sigma = Estimate(**found, quantity=self._quantity, cl=self._mass.cl)
        return as_given(sigma, self._data.datasets)

    @property
    def best_fit(self) -> LikelihoodFit:
        """The fit at the reported mass, with its pulls. Its strength is relative to `sigma_cm2`."""
        self._refuse_batch()
        assert self._best_fit is not None
        return self._best_fit

    def _fit_at_best_mass(self) -> LikelihoodFit:
        signal = self._signal_at(self.mass.value, REFERENCE_CM2 * self._strength.item())
        return LikelihoodFit(self._data, [signal], self.mass.cl)

    def _strength_set(self, level: float) -> FloatArray:
        """The pieces of σ over the reference, within level² of the least −2 ln L."""
        profile = self._profile
        with progress_bar("Cross section"):
            lower, upper = profile.strength_ranges(self._lowest, level)
        # Between the last mass inside and the first outside, the range closes on the best σ.
        root = profile.root_rise(self._lowest)
        strengths = profile.strengths
        for inner, outer in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
            is_edge = (root[inner] <= level) & (root[outer] > level)
            with np.errstate(all="ignore"):
                share = (level - root[inner]) / (root[outer] - root[inner])
                tip = strengths[inner] ** (1 - share) * strengths[outer] ** share
            # Towards a mass that no detector sees, σ grows without end.
            tip = np.where(np.isnan(strengths[outer]), np.inf, np.where(tip > 0, tip, np.nan))
            tip = np.where(is_edge, tip, np.nan)
            lower[inner] = np.fmin(lower[inner], tip)
            upper[inner] = np.fmax(upper[inner], tip)
        # The masses between two that fit do so too, and fill any gap between their ranges.
        is_joined = ~np.isnan(lower[1:] + lower[:-1])
        lower[1:] = np.where(is_joined, np.minimum(lower[1:], upper[:-1]), lower[1:])
        upper[1:] = np.where(is_joined, np.maximum(upper[1:], lower[:-1]), upper[1:])
        return joined_pieces(lower, upper)

    def surface(self) -> Surface:
        """The rise of −2 ln L over mass and cross section, for one experiment."""
        self._refuse_batch()
        factors = self._strength_set(_CONTOUR_LEVEL) / self._strength
        low, high = np.clip([np.nanmin(factors), np.nanmax(factors)], *_CONTOUR_LIMITS)
        strengths = self._strength[0] * np.geomspace(low, high, _N_CONTOUR_STRENGTHS)
        with progress_bar("Contours"):
            rise = self._profile.surface(strengths) - self._lowest
        return Surface(np.exp(self._profile.log_masses), strengths * REFERENCE_CM2, rise)

    def _refuse_batch(self) -> None:
        if self._data.datasets[0].is_batch:
            raise InputError("Contours and pulls are for one experiment. Fit one, as in batch[0].")

    def table(self) -> Table:
        """The mass and the cross section."""
        return estimates_table([self.mass, self.sigma_cm2])


def _with_floors(data: BinnedData) -> BinnedData:
    for x, (dataset, model) in enumerate(zip(data.datasets, data.models, strict=True)):
        if dataset.is_exact:
            floor = np.full(model.n_bins, _EXACT_FLOOR * dataset.counts.max())
            data.add_background(x, Template("floor", floor))
    return data


def _best_point(profile: MassProfile) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each experiment's best ln m, its least −2 ln L, and its σ over the reference."""
    grid = profile.log_masses
    is_tied = profile.deviance <= profile.deviance.min(axis=0) + _TIE
    row = np.where(is_tied, profile.reference_events[:, None], -1).argmax(axis=0)
    inner = np.clip(row, 1, len(grid) - 2)
    before, _, after = grid[inner + NEIGHBOURS] - grid[inner]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_strength = np.log(profile.strengths)
        at_row, slope, half_curvature = local_parabola(grid, profile.deviance, inner)
        shift = -slope / (2 * half_curvature)
        lowest = at_row + slope * shift / 2
        log_at_row, log_slope, log_half_curvature = local_parabola(grid, log_strength, inner)
        log_best = log_at_row + shift * (log_slope + shift * log_half_curvature)
        is_smooth = np.abs(2 * log_half_curvature * before * after) < _SHARPEST_BEND
    is_between = is_smooth & (half_curvature > 0) & (before < shift) & (shift < after)
    is_between &= is_tied.sum(axis=0) <= 2
    return (
        np.where(is_between, grid[inner] + shift, grid[row]),
        np.where(is_between, lowest, pick(profile.deviance, row)),
        np.nan_to_num(np.exp(np.where(is_between, log_best, pick(log_strength, row)))),
    )


def _signal_at(
    interaction: Interaction,
    halo: HaloLike,
    rho_gev_cm3: float,
    mass_gev: float,
    sigma_cm2: float = REFERENCE_CM2,
) -> Signal:
    return Signal(interaction.wimp(mass_gev, sigma_cm2), halo, rho_gev_cm3)


def fit_conventional(
    datasets: Dataset | Sequence[Dataset],
    halo: HaloLike,
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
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
    ConventionalFit
        It has the estimates `mass` and `sigma_cm2`, `surface()` for contours, and `best_fit` for
        the pulls and the fitted counts.

    Examples
    --------
    >>> wimp = dmlib.Wimp(30, 1e-44)
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge", None, 2), wimp, "standard", n_events=200)
    >>> round(dmlib.fit_conventional(data, "standard").mass.value)
    30
    """
    found = as_datasets(datasets)
    mass_range = checked_range(mass_range_gev)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    level = confidence_level(cl)

    signal_at = partial(_signal_at, interaction, halo, rho_gev_cm3)
    check_spins([data.detector.target for data in found], signal_at(mass_range[0]).wimp)
    require_any_event(found)

    with progress_bar("Fit"):
        return ConventionalFit(
            BinnedData(found), signal_at, interaction.quantity, level, mass_range
        )
