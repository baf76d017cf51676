"""The paper's three ways to a mass from two experiments (Shan 2011, A.2 and A.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from dmlib.arrays import LOOSE_ROUNDING, FloatArray
from dmlib.estimators.paper.chi2_search import scan_chi2, whiten
from dmlib.estimators.paper.moments import r_n, r_n_powers, r_sigma
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms
from dmlib.estimators.result import MassCurve, MassEstimate
from dmlib.estimators.search import Function
from dmlib.estimators.sets import refined_pieces, set_of

#: What two experiments must agree on: the moment of this order, or the coupling.
FitTerm: TypeAlias = int | Literal["sigma"]


def _orders_of(fit_terms: Sequence[FitTerm]) -> tuple[int, ...]:
    return (0, *(n for n in fit_terms if n != "sigma"))


@dataclass(frozen=True)
class Pair:
    """Two experiments. Each estimator sees the mass only through t = (m + m_X) / (m + m_Y)."""

    x: Scatterer
    y: Scatterer

    def log_t(self, mass_gev: FloatArray) -> FloatArray:
        """ln t at a mass."""
        return np.log((mass_gev + self.x.nucleus.mass_gev) / (mass_gev + self.y.nucleus.mass_gev))

    def mass_gev(self, t: FloatArray) -> FloatArray:
        """The mass at which t has this value. It is negative where no mass does."""
        with np.errstate(divide="ignore"):
            return (t * self.y.nucleus.mass_gev - self.x.nucleus.mass_gev) / (1 - t)

    @property
    def root_mass_ratio(self) -> float:
        """√(m_X / m_Y), so that α_X / α_Y is t divided by this."""
        return float(np.sqrt(self.x.nucleus.mass_gev / self.y.nucleus.mass_gev))

    @property
    def sigma_ratio(self) -> float:
        """A² √m_N of X over that of Y. The paper takes m_N ∝ A, and so has (m_X / m_Y)^(5/2)."""
        return (self.x.nucleus.a / self.y.nucleus.a) ** 2 * self.root_mass_ratio


class FittedMass(NamedTuple):
    """A mass, and what A.3 needs to know of it."""

    estimate: MassEstimate
    #: cov(m_χ, ln M_0) / σ(m_χ), for X and for Y.
    with_log_m0: FloatArray


class PairFit(Protocol):
    """What matching needs of a method."""

    @property
    def orders(self) -> tuple[int, ...]:
        """The n of each M_n that it uses."""

    @property
    def degrees_of_freedom(self) -> int:
        """Those of its least χ²."""

    def best(self, x: Terms, y: Terms) -> FloatArray:
        """The mass alone."""

    def chi2(self, x: Terms, y: Terms) -> Function:
        """χ² against ln t; infinite where it has no value."""

    def estimate(self, x: Terms, y: Terms) -> FittedMass:
        """The mass and its interval."""


@dataclass(frozen=True)
class ClosedForm:
    """The mass at which two experiments agree on one moment, or on the coupling."""

    pair: Pair
    term: FitTerm
    degrees_of_freedom = 0

    @property
    def orders(self) -> tuple[int, ...]:
        """The n of each M_n that it uses."""
        return _orders_of([self.term])

    def _ratio(self, x: Terms, y: Terms) -> FloatArray:
        if self.term == "sigma":
            return r_sigma(x, self.pair.x) / r_sigma(y, self.pair.y)
        return r_n(x, self.term) / r_n(y, self.term)

    def _powers(self, terms: Terms) -> FloatArray:
        return terms.powers({0: 1}) if self.term == "sigma" else r_n_powers(terms, self.term)

    def best(self, x: Terms, y: Terms) -> FloatArray:
        """The mass, or NaN where the formula gives no positive one."""
        m_x = self.pair.x.nucleus.mass_gev
        m_y = self.pair.y.nucleus.mass_gev
        ratio = self._ratio(x, y)
        with np.errstate(divide="ignore"):
            if self.term == "sigma":
                m_chi = (self.pair.sigma_ratio * m_y - m_x * ratio) / (
                    ratio - self.pair.sigma_ratio
                )
            else:
                m_chi = (np.sqrt(m_x * m_y) - m_x * ratio) / (ratio - np.sqrt(m_x / m_y))  # Eq. 31
        return np.where((m_chi > 0) & np.isfinite(m_chi), m_chi, np.nan)

    def chi2(self, x: Terms, y: Terms) -> Function:
        """χ² against ln t, from the Gaussian error of the one ratio."""
        constant = self.pair.sigma_ratio if self.term == "sigma" else self.pair.root_mass_ratio
        found = np.log(constant / self._ratio(x, y))
        powers = self._powers(x)
        variance = x.relative_variance(powers) + y.relative_variance(powers)
        return lambda log_t: np.nan_to_num((found - log_t) ** 2 / variance, nan=np.inf)

    def estimate(self, x: Terms, y: Terms) -> FittedMass:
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
        return FittedMass(MassEstimate(mass, mass - error, mass + error), slope * with_m0 / error)


@dataclass(frozen=True)
class ChiSquare:
    """Several moments and the σ term, fitted together."""

    pair: Pair
    fit_terms: tuple[FitTerm, ...]
    mass_range_gev: tuple[float, float]

    @property
    def orders(self) -> tuple[int, ...]:
        """The n of each M_n that it uses."""
        return _orders_of(self.fit_terms)

    @property
    def degrees_of_freedom(self) -> int:
        """Those of its least χ²."""
        return len(self.fit_terms) - 1

    def _functions(self, terms: Terms) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each f_X / f_Y is a constant, times a power of t, times a ratio of products of M_n."""
        pair = self.pair
        rows = []
        for n in self.fit_terms:
            if n == "sigma":  # f = A² √m_N / (R_σ (m_χ + m_N))
                exposures = pair.x.exposure_kg_day / pair.y.exposure_kg_day
                rows.append((exposures * pair.sigma_ratio, -1, terms.powers({0: -1})))
            else:  # f = (α R_n)ⁿ
                rows.append((pair.root_mass_ratio**-n, n, terms.powers({n: 1, 0: -1})))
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

    def estimate(self, x: Terms, y: Terms) -> FittedMass:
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
        estimate = MassEstimate(**found, curve=MassCurve(self._mass(grid), values), chi2_min=lowest)
        return FittedMass(estimate, self._with_log_m0(x, y, log_t))

    def _with_log_m0(self, x: Terms, y: Terms, log_t: FloatArray) -> FloatArray:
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
