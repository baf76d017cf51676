"""The conventional fit of mass and cross section, which assumes a halo."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError, confidence_level
from dmlib.estimators.fixed_halo.counting import REFERENCE_CM2
from dmlib.estimators.fixed_halo.likelihood import Likelihood
from dmlib.estimators.requirements import (
    MASS_RANGE_GEV,
    checked_range,
    require_events,
    warn_of_ignored,
)
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    MassCurve,
    MassEstimate,
    estimates_table,
    first,
)
from dmlib.estimators.search import find_zero, grid_minimum, outer_ends, pick, to_mass_gev
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.halos import Halo
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table

_N_MASSES = 161
_MAPPED = 16.0  # The grid is narrowed to the masses where −2 ln L rises by less than this.


@dataclass(frozen=True)
class Surface:
    """The rise of −2 ln L from its minimum, masses × cross sections, for drawing contours."""

    mass_gev: FloatArray
    sigma_cm2: FloatArray
    rise: FloatArray

    @staticmethod
    def level(cl: float) -> float:
        """The contour that holds both parameters at this confidence."""
        return float(-2 * np.log(1 - confidence_level(cl)))


class ConventionalFit(ShownAsTable):
    """`mass` and `sigma_cm2` with profile-likelihood intervals, and `surface()` for contours."""

    def __init__(
        self, likelihood: Likelihood, cl: float, is_batch: bool, mass_range_gev: tuple[float, float]
    ) -> None:
        self._likelihood, self._is_batch, self._level = likelihood, is_batch, ndtri((1 + cl) / 2)
        grid, strength = likelihood.log_masses, likelihood.best_strength
        profile = likelihood.deviance(strength)
        best, lowest = grid_minimum(grid, profile)
        self._strength = np.exp(_interpolate(grid, np.log(np.maximum(strength, 1e-300)), best))
        found = np.isfinite(lowest) & (pick(strength, profile.argmin(axis=0)) > 0)
        self._lowest = np.where(found, lowest, np.nan)
        self._rise = np.maximum(profile - self._lowest, 0)
        best = np.where(found, best, np.nan)

        def root_rise(x: FloatArray) -> FloatArray:
            return np.sqrt(np.maximum(_interpolate(grid, self._rise, x), 0))

        ends = outer_ends(root_rise, grid, np.sqrt(self._rise), best, self._level, steps=6)
        value, lower, upper = (
            to_mass_gev(x, mass_range_gev) for x in (best, ends.lower, ends.upper)
        )
        self._mass = MassEstimate(
            value,
            lower,
            upper,
            cl=cl,
            method="conventional",
            curve=MassCurve(np.exp(grid), self._rise),
            open_lower=ends.open_lower,
            open_upper=ends.open_upper,
            in_pieces=ends.in_pieces,
        )
        if not is_batch and not found[0]:
            raise NotEstimableError(
                "The background alone fits these events best, so the fitted cross section is zero."
                if np.isfinite(lowest[0])
                else "Under this halo no WIMP in the mass range gives all of these recoil energies."
            )
        self.mass = self._mass if is_batch else self._mass.only()

    @cached_property
    def sigma_cm2(self) -> Estimate:
        best = np.where(np.isnan(self._lowest), np.nan, self._strength * REFERENCE_CM2)
        lower, upper = (best * self._strength_end(side, self._level) for side in (-1, +1))
        # Where the masses run off the grid, so may the cross sections.
        is_open = self._mass.open_lower | self._mass.open_upper
        sigma = Estimate(
            best,
            lower,
            upper,
            self._likelihood.quantity,
            self._mass.cl,
            self._mass.open_lower,
            is_open,
        )
        arrays = {k: v for k, v in vars(sigma).items() if isinstance(v, np.ndarray)}
        return (
            sigma if self._is_batch else replace(sigma, **{k: first(v) for k, v in arrays.items()})
        )

    def _strength_end(self, side: int, level: float) -> FloatArray:
        """The factor from the best σ to where its profile first rises by level²."""
        likelihood = self._likelihood

        def excess(shift: FloatArray) -> FloatArray:
            deviance = likelihood.deviance(self._strength * np.exp(shift))
            lowest = grid_minimum(likelihood.log_masses, deviance)[1]
            return np.sqrt(np.maximum(lowest - self._lowest, 0)) - level

        inner, f_inner = np.zeros_like(self._lowest), np.full_like(self._lowest, -level)
        outer = side * level / np.sqrt(np.maximum(likelihood.n_events, 1))
        while (short := ((f_outer := excess(outer)) < 0) & (np.abs(outer) < 40)).any():
            inner, f_inner = np.where(short, outer, inner), np.where(short, f_outer, f_inner)
            outer = np.where(short, 2 * outer, outer)
        factor = np.exp(find_zero(excess, inner, f_inner, outer, f_outer, steps=6))
        return np.where(f_outer < 0, 0.0 if side < 0 else np.inf, factor)

    def surface(self) -> Surface:
        if self._is_batch:
            raise InputError("Contours are for one experiment. Fit one, as in batch[0].")
        low, high = (np.clip(self._strength_end(side, 3.0)[0], 1e-3, 1e4) for side in (-1, +1))
        strengths = self._strength[0] * np.geomspace(low, high, 121)
        rise = np.hstack([self._likelihood.deviance(s) for s in strengths]) - self._lowest
        return Surface(np.exp(self._likelihood.log_masses), strengths * REFERENCE_CM2, rise)

    def table(self) -> Table:
        return estimates_table([self.mass, self.sigma_cm2])


def fit_conventional(
    datasets: Dataset | Sequence[Dataset],
    halo: Halo,
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> ConventionalFit:
    """Fit (m, σ) by extended likelihood. Use it when you trust `halo`.

    It includes each detector's efficiency, resolution and background, all taken as known: it
    warns of a stated error, and leaves it out.
    """
    found, mass_range = as_datasets(datasets), checked_range(mass_range_gev)
    if not found[0].is_batch and not any(data.n_events for data in found):
        require_events(found[0], 1)
    coupling = Interaction.known(interaction, ratio, nucleon)
    for data in found:
        warn_of_ignored(data.detector, "the conventional fit", data.detector.errors)
    grid = np.linspace(np.log(mass_range[0]), np.log(mass_range[1]), _N_MASSES)
    reach = max(_MAPPED, 1.5 * ndtri((1 + confidence_level(cl)) / 2) ** 2)
    for _ in range(4):
        likelihood = Likelihood(found, halo, rho_gev_cm3, grid, coupling)
        profile = likelihood.deviance(likelihood.best_strength)
        near = np.flatnonzero((profile < profile.min(axis=0) + reach).any(axis=1))
        if not len(near) or near[-1] - near[0] > _N_MASSES // 3:
            break
        grid = np.linspace(
            grid[max(near[0] - 2, 0)], grid[min(near[-1] + 2, _N_MASSES - 1)], _N_MASSES
        )
    return ConventionalFit(likelihood, cl, found[0].is_batch, mass_range)


def _interpolate(grid: FloatArray, values: FloatArray, x: Values) -> FloatArray:
    """Each column at its own x, by a parabola through the three nearest rows."""
    position = (np.nan_to_num(x) - grid[0]) / (grid[1] - grid[0])
    row = np.clip(np.rint(position).astype(np.intp), 1, len(grid) - 2)
    left, middle, right = (pick(values, row + side) for side in (-1, 0, 1))
    shift = position - row
    with np.errstate(invalid="ignore"):
        value = middle + shift * (right - left) / 2 + shift**2 * (left - 2 * middle + right) / 2
    return np.where(np.isfinite(value), value, middle)
