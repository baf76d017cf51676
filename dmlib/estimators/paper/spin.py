"""Spin-dependent couplings and their ratio (Shan 2011, Sec. 4)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import FloatArray, Values, nearest_power
from dmlib.errors import InputError, NotEstimableError, unknown, warn
from dmlib.estimators.paper.cautions import check_order, checked_scatterer
from dmlib.estimators.paper.coupling import Measurement, as_mass_estimate
from dmlib.estimators.paper.mass import paper_mass
from dmlib.estimators.paper.matched_windows import matched
from dmlib.estimators.paper.moments import r_n, r_n_powers, r_sigma
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms, batch_sums, terms_of
from dmlib.estimators.paper.thresholds import warn_if_thresholds_matter
from dmlib.estimators.result import Estimate, MassLike, estimates_table, symmetric
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.nuclei import Spin, odd_group
from dmlib.physics.units import G_FERMI_PER_GEV2, RHO_GEV_CM3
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
    found = Measurement.of(data, mass_gev, mass_error_gev, rho_gev_cm3, "sd")
    spin = _spin(data)
    nucleon = nucleon or odd_group(spin)
    if nucleon not in ("p", "n"):
        raise InputError(unknown("nucleon", nucleon, ("p", "n")))
    s = spin.s_p if nucleon == "p" else spin.s_n
    if s == 0:
        raise NotEstimableError(f"⟨S{nucleon}⟩ is zero for {found.nucleus.name}.")
    rho_0 = found.rho_0
    m_chi = found.mass.value
    m_n = found.nucleus.mass_gev
    j = spin.j

    prefactor = np.pi / (32 * np.sqrt(2)) * j / (j + 1)
    prefactor /= found.exposure * G_FERMI_PER_GEV2**2 * s**2 * np.sqrt(m_n)
    a2 = prefactor / rho_0 * found.bracket * (m_chi + m_n)  # Eq. 26
    sigma = sigma_sd_cm2(a2, m_chi, nucleon)
    return SdCoupling(
        nucleon,
        found.with_errors(a2, f"a{nucleon}2"),
        found.with_errors(sigma, f"sigma_sd_{nucleon}_cm2", is_cross_section=True),
    )


def _r_j(data: Dataset, terms: Terms, n: int) -> FloatArray:
    """Eq. 29, and its relative variance."""
    j = _spin(data).j
    r_j = np.sqrt(j / (j + 1) * r_sigma(terms, Scatterer(data.detector, "sd")) / r_n(terms, n))
    powers = (terms.powers({0: 1}) - r_n_powers(terms, n)) / 2
    return np.array([r_j, terms.relative_variance(powers)])


def _matched_r_j(datasets: list[Dataset], n: int, mass: Estimate) -> tuple[FloatArray, FloatArray]:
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
            mass_gev = paper_mass(found[:2], "moment", interaction="sd", match_thresholds=True)
        r_j, variances = _matched_r_j(found, n, as_mass_estimate(mass_gev, None, found[0]))
    elif mass_gev is not None:
        raise InputError("an/ap needs mass_gev only with match_thresholds=True.")
    else:
        r_j, variances = np.stack([_r_j(d, terms_of(d, (0, n), "sd"), n) for d in found], axis=1)
        warn_if_thresholds_matter(found, "sd")
    if spins[0].s_p * spins[1].s_n == spins[0].s_n * spins[1].s_p:
        raise NotEstimableError(
            "The two targets have identical ⟨Sn⟩/⟨Sp⟩, so they cannot separate an from ap."
        )
    relative_error = np.sqrt(variances[0] + variances[1])  # of R_J,X / R_J,Y
    if method == "odd_group":
        return _odd_group_ratio(spins, r_j, relative_error)
    plus = _general_ratio(spins[0], spins[1], +r_j[0] / r_j[1], relative_error)
    minus = _general_ratio(spins[0], spins[1], -r_j[0] / r_j[1], relative_error)
    if len(found) == 2:
        return SpinRatio(plus, minus)
    return SpinRatio(plus, minus, _chosen_by_third_target(plus, minus, spins, r_j, variances))


def _odd_group_ratio(spins: list[Spin], r_j: FloatArray, relative_error: Values) -> SpinRatio:
    """Eq. 27, in which X has its spin from protons and Y from neutrons."""
    groups = [odd_group(spin) for spin in spins]
    if groups[0] == groups[1]:
        raise NotEstimableError("Eq. 27 needs one proton-odd and one neutron-odd target.")
    x = groups.index("p")
    y = groups.index("n")
    size = np.abs(r_j[y] / spins[y].s_n * spins[x].s_p / r_j[x])
    error = size * relative_error
    return SpinRatio(symmetric(+size, error, "an_over_ap"), symmetric(-size, error, "an_over_ap"))


def _general_ratio(x: Spin, y: Spin, rho: Values, relative_error: Values) -> Estimate:
    """The solution that keeps both groups' spins, where rho is ± R_J,X / R_J,Y."""
    denominator = x.s_n + rho * y.s_n
    an_over_ap = -(x.s_p + rho * y.s_p) / denominator
    error = np.abs((x.s_p * y.s_n - x.s_n * y.s_p) * rho) / denominator**2 * relative_error
    if np.ndim(rho) == 0 and np.abs(denominator) < 2 * np.abs(rho * y.s_n) * relative_error:
        warn("One solution for an/ap is within 2σ of infinity (ap = 0); its error is too small.")
    return symmetric(an_over_ap, error, "an_over_ap")


def _chosen_by_third_target(
    plus: Estimate, minus: Estimate, spins: list[Spin], r_j: FloatArray, variances: FloatArray
) -> Estimate:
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
    return symmetric(value, error, "an_over_ap")
