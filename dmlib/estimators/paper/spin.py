"""Spin-dependent couplings and their ratio (Shan 2011, Sec. 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmlib.arrays import Values, nearest_power
from dmlib.errors import InputError, NotEstimableError, unknown, warn
from dmlib.estimators.paper.cautions import check_order, checked_scatterer
from dmlib.estimators.paper.coupling import Strength, as_mass_estimate
from dmlib.estimators.paper.mass import paper_mass
from dmlib.estimators.paper.moments import r_n_powers
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms, batch_sums, terms_of
from dmlib.estimators.paper.thresholds import matched, warn_if_thresholds_matter
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import Estimate, MassLike, estimates_table, symmetric
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.nuclei import Spin
from dmlib.physics.rate import sd_strength
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import sigma_sd_cm2
from dmlib.text import ShownAsTable, Table

#: In a batch, experiments whose masses agree to 2% are matched alike.
_MASS_ROUNDING = np.exp(0.02)


@dataclass(frozen=True, repr=False)
class SdCoupling(ShownAsTable):
    """|ap|² or |an|², and the SD cross section on that nucleon."""

    nucleon: str
    a2: Estimate
    sigma_cm2: Estimate

    def table(self) -> Table:
        """The coupling and the cross section."""
        return estimates_table([self.a2, self.sigma_cm2])


@dataclass(frozen=True, repr=False)
class SpinRatio(ShownAsTable):
    """The two solutions for an/ap, named by the sign in the formula.

    `chosen` is the one that a third target prefers, where one was given.
    """

    plus: Estimate
    minus: Estimate
    chosen: Estimate | None = None

    def table(self) -> Table:
        """Each solution, by its name."""
        named = {name: value for name, value in vars(self).items() if value is not None}
        table = estimates_table(list(named.values()))
        rows = [[name, *row] for name, row in zip(named, table.rows, strict=True)]
        return Table(["Solution", *table.header], rows)


def _spin(data: Dataset) -> Spin:
    spin = Scatterer(data.detector, "sd").nucleus.spin
    assert spin is not None
    return spin


def _odd_group(spin: Spin) -> str:
    return "p" if abs(spin.s_p) > abs(spin.s_n) else "n"


def estimate_sd_coupling(
    data: Dataset,
    mass_gev: MassLike,
    rho_gev_cm3: float = RHO_GEV_CM3,
    *,
    nucleon: str | None = None,
    mass_error_gev: float | None = None,
) -> SdCoupling:
    """The paper's spin-dependent coupling on one nucleon alone (Shan 2011, Eqs. 26 and 25).

    Parameters
    ----------
    data : Dataset
        The events of one detector, as one experiment or a batch.
    mass_gev : float, array_like or Estimate
        The WIMP's mass. For every mass in every experiment of a batch, pass `masses[:, None]`.
    rho_gev_cm3 : float
        The local density of dark matter.
    nucleon : {"p", "n"}, optional
        The default is the kind that carries the target's spin.
    mass_error_gev : float, optional
        The 1σ error of a mass that is given as a number.

    Returns
    -------
    SdCoupling
        It has the estimates `a2` and `sigma_cm2`.
    """
    strength = Strength.of(data, mass_gev, mass_error_gev, rho_gev_cm3, "sd")
    spin = _spin(data)
    nucleon = nucleon or _odd_group(spin)
    if nucleon not in ("p", "n"):
        raise InputError(unknown("nucleon", nucleon, ("p", "n")))
    factor = sd_strength(spin, a_p=nucleon == "p", a_n=nucleon == "n")
    if factor == 0:
        raise NotEstimableError(f"⟨S{nucleon}⟩ is zero for {strength.nucleus.name}.")
    return SdCoupling(
        nucleon,
        strength.coupling(factor, f"a{nucleon}2"),
        strength.sigma(factor, partial(sigma_sd_cm2, nucleon=nucleon), f"sigma_sd_{nucleon}_cm2"),
    )


def _r_j(data: Dataset, terms: Terms, n: int) -> tuple[Values, Values]:
    """R_J = √(J/(J+1) · R_σ/R_n) and its relative variance (Shan 2011, Eqs. 28 to 30)."""
    j = _spin(data).j
    powers = (terms.powers({0: 1}) - r_n_powers(terms, n)) / 2
    exposure = Scatterer(data.detector, "sd").exposure_kg_day
    return np.sqrt(j / (j + 1) / exposure) * terms.product(powers), terms.relative_variance(powers)


def _matched_r_j(datasets: list[Dataset], n: int, mass: Estimate) -> tuple[Values, Values]:
    """The same for each dataset, with the windows matched. The mass's error joins the first's."""
    nuclei = [checked_scatterer(data, "sd").nucleus for data in datasets]
    found = np.full((3, 2, len(datasets), datasets[0].n_experiments), np.nan)
    for row, masses in zip(found, (mass.value, mass.lower, mass.upper), strict=True):
        if np.size(masses) > 1:
            masses = nearest_power(masses, _MASS_ROUNDING)
        masses = np.broadcast_to(masses, row.shape[-1:])
        for trial in np.unique(masses[masses > 0]):
            rows = np.flatnonzero(masses == trial)
            parts = matched([data.take(rows) for data in datasets], nuclei, trial, cutoffs=True)
            for i, part in enumerate(parts):
                row[:, i, rows] = _r_j(part, batch_sums(part, max(n, 0), "sd").terms(), n)
    (r_j, variances), low, high = found
    variances[0] += (np.log(high[0, 0] / high[0, 1] * low[0, 1] / low[0, 0]) / 2) ** 2
    r_j[:, np.isnan(variances).any(axis=0)] = np.nan
    if datasets[0].is_batch:
        return r_j, variances
    if np.isnan(r_j).any():
        raise NotEstimableError(
            "Too few events lie in the matched windows. Try estimate_coupling_ratio."
        )
    return r_j[:, 0], variances[:, 0]


def estimate_an_over_ap(
    datasets: Sequence[Dataset],
    method: str = "general",
    n: int = 1,
    *,
    match_thresholds: bool = False,
    mass_gev: MassLike | None = None,
) -> SpinRatio:
    """The paper's an/ap from two targets with spin, without the mass, the halo or the density.

    For an interval that keeps its confidence level, use `estimate_coupling_ratio`.

    Parameters
    ----------
    datasets : list of Dataset
        The events of two targets. A third picks between the two solutions.
    method : {"general", "odd_group"}
        The second is Eq. 27, which drops the spin of each target's even group of nucleons.
    n : int
        The moment of the speed that is compared.
    match_thresholds : bool
        Whether to narrow the windows until they reach the same speeds. Only then does the halo
        cancel.
    mass_gev : float or Estimate, optional
        The mass at which to match them. The default is that from the first moments.

    Returns
    -------
    SpinRatio
        It has the solutions `plus` and `minus` and, with a third target, `chosen`.
    """
    if method not in ("general", "odd_group"):
        raise InputError(unknown("method", method, ("general", "odd_group")))
    found = as_datasets(datasets)
    if len(found) not in ((2, 3) if method == "general" else (2,)):
        raise InputError('an/ap needs two datasets; method="general" also takes a third.')
    spins = [_spin(data) for data in found]
    n = check_order(n)
    if match_thresholds:
        if mass_gev is None:
            mass_gev = paper_mass(found[:2], "moment", 1, True, True, "sd", MASS_RANGE_GEV)
        r_j, variances = _matched_r_j(found, n, as_mass_estimate(mass_gev, None, found[0]))
    elif mass_gev is not None:
        raise InputError("an/ap needs mass_gev only with match_thresholds=True.")
    else:
        r_j, variances = zip(*(_r_j(d, terms_of(d, (0, n), "sd"), n) for d in found), strict=True)
        warn_if_thresholds_matter(found, "sd")
    x, y = spins[:2]
    ratio = r_j[0] / r_j[1]
    relative = np.sqrt(variances[0] + variances[1])
    determinant = x.s_p * y.s_n - x.s_n * y.s_p
    if determinant == 0:
        raise NotEstimableError(
            "The two targets have identical ⟨Sn⟩/⟨Sp⟩, so they cannot separate an from ap."
        )
    if method == "odd_group":
        if _odd_group(x) == _odd_group(y):
            raise NotEstimableError("Eq. 27 needs one proton-odd and one neutron-odd target.")
        size = abs(x.s_p / y.s_n) / ratio if _odd_group(x) == "p" else abs(y.s_p / x.s_n) * ratio
        return SpinRatio(*(symmetric(s * size, size * relative, "an_over_ap") for s in (1, -1)))

    def solution(rho: Values) -> Estimate:
        denominator = x.s_n + rho * y.s_n
        error = np.abs(determinant * rho) / denominator**2 * relative
        if np.ndim(rho) == 0 and abs(denominator) < 2 * abs(rho * y.s_n) * relative:
            warn(
                "One solution for an/ap is within 2σ of infinity (ap = 0); its error is too small."
            )
        return symmetric(-(x.s_p + rho * y.s_p) / denominator, error, "an_over_ap")

    plus = solution(ratio)
    minus = solution(-ratio)
    if len(found) == 2:
        return SpinRatio(plus, minus)

    def mismatch(an_over_ap: Values) -> Values:
        """R_J ∝ |⟨Sp⟩ + ⟨Sn⟩ an/ap| with one constant for all targets."""
        constants = np.log(
            [r / np.abs(s.s_p + s.s_n * an_over_ap) for r, s in zip(r_j, spins, strict=True)]
        )
        return np.abs(constants[2] - constants[0])

    gap = mismatch(plus.value) - mismatch(minus.value)
    value, error = (
        np.where(np.isnan(gap), np.nan, np.where(gap <= 0, a, b))[()]
        for a, b in ((plus.value, minus.value), (plus.error, minus.error))
    )
    if np.ndim(gap) == 0 and abs(gap) < 2 * np.sqrt(variances[0] + variances[2]):
        warn("The third target barely tells the two solutions for an/ap apart. Quote both.")
    return SpinRatio(plus, minus, symmetric(value, error, "an_over_ap"))
