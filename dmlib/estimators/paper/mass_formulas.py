"""The paper's three ways to a mass from two experiments (Shan 2011, A.2 and A.3)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, Values
from dmlib.estimators.paper.chi2_search import scan_chi2, whiten
from dmlib.estimators.paper.moments import r_n_powers
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms
from dmlib.estimators.result import MassCurve, MassEstimate
from dmlib.estimators.search import Function
from dmlib.estimators.sets import refined_pieces, set_of


@dataclass(frozen=True)
class Pair:
    """Two experiments. Each estimator sees the mass only through t = (m + m_X) / (m + m_Y)."""

    x: Scatterer
    y: Scatterer

    def log_t(self, mass_gev: Values) -> Values:
        """ln t at a mass."""
        return np.log((mass_gev + self.x.nucleus.mass_gev) / (mass_gev + self.y.nucleus.mass_gev))

    def mass_gev(self, t: Values) -> Values:
        """The mass at which t has this value. It is negative where no mass does."""
        with np.errstate(divide="ignore"):
            return (t * self.y.nucleus.mass_gev - self.x.nucleus.mass_gev) / (1 - t)

    @property
    def root_mass_ratio(self) -> float:
        """√(m_X / m_Y), so that α_X / α_Y is t divided by this."""
        return float(np.sqrt(self.x.nucleus.mass_gev / self.y.nucleus.mass_gev))

    @property
    def sigma_ratio(self) -> float:
        """E A² √m_N of X over that of Y. The paper takes m_N ∝ A here; we do not."""
        x, y = (s.exposure_kg_day * s.nucleus.a**2 for s in (self.x, self.y))
        return x / y * self.root_mass_ratio


class PairFit(Protocol):
    """What matching needs of a method."""

    def best(self, x: Terms, y: Terms) -> FloatArray:
        """The mass alone."""

    def chi2(self, x: Terms, y: Terms) -> Function:
        """χ² against ln t; infinite where it has no value."""

    def estimate(self, x: Terms, y: Terms) -> MassEstimate:
        """The mass and its interval. For now, `correlations` holds each cov(m, ln M_0) / σ(m)."""


@dataclass(frozen=True)
class ClosedForm:
    """Equal n-th moments (Eq. 31) or, where n is None, equal couplings."""

    pair: Pair
    n: int | None

    def _powers(self, terms: Terms) -> FloatArray:
        return terms.powers({0: 1}) if self.n is None else r_n_powers(terms, self.n)

    def _t(self, x: Terms, y: Terms) -> FloatArray:
        constant = self.pair.sigma_ratio if self.n is None else self.pair.root_mass_ratio
        return constant * y.product(self._powers(y)) / x.product(self._powers(x))

    def best(self, x: Terms, y: Terms) -> FloatArray:
        """The mass, or NaN where the formula gives no positive one."""
        mass = self.pair.mass_gev(self._t(x, y))
        return np.where((mass > 0) & np.isfinite(mass), mass, np.nan)

    def chi2(self, x: Terms, y: Terms) -> Function:
        """χ² against ln t, from the Gaussian error of the one ratio."""
        found = np.log(self._t(x, y))
        powers = self._powers(x)
        variance = x.relative_variance(powers) + y.relative_variance(powers)
        return lambda log_t: np.nan_to_num((found - log_t) ** 2 / variance, nan=np.inf)

    def estimate(self, x: Terms, y: Terms) -> MassEstimate:
        """The mass, with its error by Gaussian propagation."""
        mass = self.best(x, y)
        powers = self._powers(x)
        m_x = self.pair.x.nucleus.mass_gev
        m_y = self.pair.y.nucleus.mass_gev
        slope = (mass + m_x) * (mass + m_y) / (m_x - m_y)  # dm / d ln(R_X / R_Y)
        error = np.abs(slope) * np.sqrt(x.relative_variance(powers) + y.relative_variance(powers))
        both = np.array([powers, x.powers({0: 1})])
        with_m0 = np.array([x.relative_covariance(both)[0, 1], -y.relative_covariance(both)[0, 1]])
        mass = np.where(np.isnan(error), np.nan, mass)
        return MassEstimate(mass, mass - error, mass + error, correlations=slope * with_m0 / error)


@dataclass(frozen=True)
class ChiSquare:
    """The moments −1, 1, ..., n_max and, for SI scattering, the σ term, fitted together."""

    pair: Pair
    n_max: int
    mass_range_gev: tuple[float, float]

    def _functions(self, terms: Terms) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each f_X / f_Y is a constant, times a power of t, times a ratio of products of M_n."""
        orders = [-1, *range(1, self.n_max + 1)]
        rows = [(self.pair.root_mass_ratio**-n, n, terms.powers({n: 1, 0: -1})) for n in orders]
        if self.pair.x.interaction == "si":
            rows.append((self.pair.sigma_ratio, -1, terms.powers({0: -1})))
        constants, of_t, powers = map(np.array, zip(*rows, strict=True))
        return constants[:, None], of_t[:, None], powers

    def _system(self, x: Terms, y: Terms) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        constants, of_t, powers = self._functions(x)
        ratios = constants * np.array([x.product(row) / y.product(row) for row in powers])
        return ratios, of_t, x.relative_covariance(powers), y.relative_covariance(powers)

    def chi2(self, x: Terms, y: Terms) -> Function:
        """χ²(ln t), with each f_X − f_Y divided by f_Y, which leaves χ² as it is."""
        ratios, of_t, cov_x, cov_y = self._system(x, y)

        def chi2(log_t: FloatArray) -> FloatArray:
            ratio = [r * np.exp(power * log_t) for r, power in zip(ratios, of_t[:, 0], strict=True)]
            whitened = whiten(ratio, cov_x, cov_y, [r - 1 for r in ratio])
            total = sum(entry * entry for entry in whitened)
            return np.where(np.isnan(total), np.inf, total)

        return chi2

    def _scan(
        self, chi2: Function, n: int
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        return scan_chi2(chi2, self.pair.log_t(np.array(self.mass_range_gev)), n)

    def _mass(self, log_t: FloatArray) -> FloatArray:
        mass = self.pair.mass_gev(np.exp(log_t))
        for edge in self.mass_range_gev:
            mass = np.where(np.abs(mass / edge - 1) < LOOSE_ROUNDING, edge, mass)
        return mass

    def best(self, x: Terms, y: Terms) -> FloatArray:
        """The mass at which χ² is least, or NaN where χ² has no value."""
        _, _, log_t, lowest = self._scan(self.chi2(x, y), x.values.shape[1])
        return np.where(np.isfinite(lowest), self._mass(log_t), np.nan)

    def estimate(self, x: Terms, y: Terms) -> MassEstimate:
        """The masses at which χ² has risen by at most 1."""
        chi2 = self.chi2(x, y)
        grid, values, log_t, lowest = self._scan(chi2, x.values.shape[1])
        lowest = np.where(np.isfinite(lowest), lowest, np.nan)
        log_t = np.where(np.isnan(lowest), np.nan, log_t)

        def rise(value: FloatArray) -> FloatArray:
            return np.sqrt(np.maximum(value - lowest, 0))

        pieces = refined_pieces(lambda at: rise(chi2(at)), grid, rise(values), log_t, steps=4)
        found = set_of(
            self._mass(pieces), self._mass(log_t), *self.mass_range_gev, is_informed=False
        )
        return MassEstimate(
            **found,
            curve=MassCurve(self._mass(grid), values),
            chi2_min=lowest,
            correlations=self._correlations(x, y, log_t),
        )

    def _correlations(self, x: Terms, y: Terms, log_t: FloatArray) -> FloatArray:
        """A.3 for the fit, which the paper leaves out: δ ln t = −gᵀC⁻¹ δf / gᵀC⁻¹g."""
        ratios, of_t, cov_x, cov_y = self._system(x, y)
        ratio = ratios * np.exp(of_t * log_t)
        powers = np.vstack([self._functions(x)[2], x.powers({0: 1})])
        gradient = np.array(whiten(ratio, cov_x, cov_y, of_t * ratio))
        with_m0 = (
            ratio * x.relative_covariance(powers)[-1, :-1],
            -y.relative_covariance(powers)[-1, :-1],
        )
        shifts = np.array(
            [(gradient * whiten(ratio, cov_x, cov_y, c)).sum(axis=0) for c in with_m0]
        )
        return -shifts / np.sqrt((gradient**2).sum(axis=0))
