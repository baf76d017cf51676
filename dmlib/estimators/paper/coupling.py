"""The WIMP's squared coupling and its cross section (Shan 2011, Secs. 2 and 3)."""

from dataclasses import dataclass

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError, positive, warn
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import terms_of
from dmlib.estimators.requirements import checked_mass, mass_axis
from dmlib.estimators.result import (
    Estimate,
    MassEstimate,
    MassLike,
    estimates_table,
    is_same_level,
    symmetric,
)
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.units import (
    GEV4_PER_GEV_CM3,
    GEV_PER_KEV,
    NATURAL_PER_KG_DAY,
    PROTON_MASS_GEV,
    RHO_GEV_CM3,
)
from dmlib.physics.wimp import sigma_si_cm2
from dmlib.text import ShownAsTable, Table


@dataclass(frozen=True, repr=False)
class Coupling(ShownAsTable):
    """|fp|² in GeV⁻⁴ and the SI cross section on a nucleon. Both are low by the factor K ≤ 1."""

    fp2: Estimate
    sigma_cm2: Estimate

    def table(self) -> Table:
        """The coupling and the cross section."""
        return estimates_table([self.fp2, self.sigma_cm2])


def estimate_coupling(
    data: Dataset,
    mass_gev: MassLike,
    rho_gev_cm3: float = RHO_GEV_CM3,
    *,
    mass_error_gev: float | None = None,
) -> Coupling:
    """The paper's |fp|² and σ from one experiment, at a given mass (Eqs. 17, 18 and 12).

    The result is low by the factor `captured_fraction`. If the mass is an estimate that came from
    `data` itself, the covariance of Appendix A.3 is included.

    Parameters
    ----------
    data : Dataset
        The events of one detector, as one experiment or a batch.
    mass_gev : float, array_like or Estimate
        The WIMP's mass. For every mass in every experiment of a batch, pass `masses[:, None]`.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_error_gev : float, optional
        The 1σ error of a mass that is given as a number.

    Returns
    -------
    Coupling
        It has the estimates `fp2` in GeV⁻⁴, and `sigma_cm2`.

    Examples
    --------
    >>> wimp = dmlib.Wimp(25, 1e-44)
    >>> data = dmlib.simulate(dmlib.Detector("Ge76"), wimp, "paper", seed=1, n_events=5000)
    >>> print(f"{dmlib.estimate_coupling(data, 25).sigma_cm2.value:.0e}")
    1e-44
    """
    found = Measurement.of(data, mass_gev, mass_error_gev, rho_gev_cm3, "si")
    rho_0 = found.rho_0
    m_chi = found.mass.value
    m_n = found.nucleus.mass_gev
    a = found.nucleus.a

    prefactor = np.pi / (4 * np.sqrt(2)) / (found.exposure * a**2 * np.sqrt(m_n))
    fp2 = prefactor / rho_0 * found.bracket * (m_chi + m_n)  # Eq. 17
    return Coupling(
        found.with_errors(fp2, "fp2"),
        found.with_errors(sigma_si_cm2(fp2, m_chi), "sigma_cm2", is_cross_section=True),
    )


@dataclass(frozen=True)
class Measurement:
    """What Eqs. 17 and 26 take from an experiment and a mass, with ħ = c = 1 and in GeV."""

    nucleus: Nucleus
    rho_0: float
    exposure: float
    #: 2 √Q_min r(Q_min) / F²(Q_min) + I_0, which the paper calls 1/N_m (Eq. 19).
    bracket: Values
    bracket_relative_error: Values
    mass: Estimate
    #: Between the mass and the bracket, if both came from the same events (A.3).
    correlation: Values
    at_mass_gev: FloatArray | None

    @classmethod
    def of(
        cls,
        data: Dataset,
        mass_gev: MassLike,
        mass_error_gev: float | None,
        rho_gev_cm3: float,
        interaction: str,
    ) -> "Measurement":
        """From the arguments of `estimate_coupling`."""
        terms = terms_of(data, (0,), interaction)
        scatterer = Scatterer(data.detector, interaction)
        mass = as_mass_estimate(mass_gev, mass_error_gev, data)
        return cls(
            nucleus=scatterer.nucleus,
            rho_0=positive("rho_gev_cm3", rho_gev_cm3) * GEV4_PER_GEV_CM3,
            exposure=scatterer.exposure_kg_day * NATURAL_PER_KG_DAY,
            bracket=terms.bracket(0) / np.sqrt(GEV_PER_KEV),
            bracket_relative_error=np.sqrt(terms.relative_variance(terms.powers({0: 1}))),
            mass=mass,
            correlation=_correlation(mass, data),
            at_mass_gev=mass_axis(mass.value, data),
        )

    def with_errors(
        self, value: Values, quantity: str, *, is_cross_section: bool = False
    ) -> Estimate:
        """Eq. 18, once with each side of the mass interval."""
        mass = self.mass
        slope = 1 / (mass.value + self.nucleus.mass_gev)  # d ln(value) / d m_χ
        if is_cross_section:  # It also holds the square of the reduced mass with a nucleon.
            slope = slope + 2 * PROTON_MASS_GEV / (mass.value * (mass.value + PROTON_MASS_GEV))

        def error(mass_error: Values) -> Values:
            of_mass = slope * mass_error
            of_bracket = self.bracket_relative_error
            of_both = 2 * self.correlation * of_mass * of_bracket
            return value * np.sqrt(of_mass**2 + of_bracket**2 + of_both)

        return Estimate(
            value,
            value - error(mass.value - mass.lower),
            value + error(mass.upper - mass.value),
            quantity,
            open_lower=mass.open_lower,
            open_upper=mass.open_upper,
            at_mass_gev=self.at_mass_gev,
        )


def as_mass_estimate(mass_gev: MassLike, error_gev: float | None, data: Dataset) -> Estimate:
    """A mass with its 1σ interval, from an estimate or from a number and its error."""
    if not isinstance(mass_gev, Estimate):
        error = positive("mass_error_gev", 0.0 if error_gev is None else error_gev, or_zero=True)
        return symmetric(checked_mass(mass_gev, data), error, "mass_gev")
    if error_gev is not None:
        raise InputError("mass_gev is an Estimate with its own errors; leave out mass_error_gev.")
    if not is_same_level(mass_gev.cl):
        raise InputError(f"Eq. 18 needs a 1σ mass interval, not one at cl = {mass_gev.cl:g}.")
    if np.all(mass_gev.empty) and not data.is_batch:
        raise NotEstimableError("The mass interval is empty, so there is no mass to use.")
    checked_mass(mass_gev.value, data)
    return mass_gev


def _correlation(mass: Estimate, data: Dataset) -> Values:
    if not isinstance(mass, MassEstimate):
        return 0.0
    for i, source in enumerate(mass.datasets):
        same_target = source.detector.target == data.detector.target
        if not (same_target and np.array_equal(source.energies_kev, data.energies_kev)):
            continue
        if mass.correlations is not None:
            return mass.correlations[i]
        warn(
            f"This {mass.method} mass came from the same events, and that correlation is left out "
            "of the coupling's error. confidence_region treats mass and cross section together."
        )
    return 0.0
