"""The WIMP's squared coupling and its cross section (Shan 2011, Secs. 2 and 3)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import InputError, NotEstimableError, positive, warn
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import terms_of
from dmlib.estimators.requirements import checked_mass, mass_axis
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    MassEstimate,
    MassLike,
    estimates_table,
    is_same_level,
    symmetric,
)
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import Nucleus, alpha
from dmlib.physics.rate import rate_constant
from dmlib.physics.units import PROTON_MASS_GEV, RHO_GEV_CM3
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
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge76"), wimp, "paper", n_events=50)
    >>> print(f"{dmlib.estimate_coupling(data, 25).sigma_cm2.value:.0e}")
    1e-44
    """
    strength = Strength.of(data, mass_gev, mass_error_gev, rho_gev_cm3, "si")
    a2 = strength.nucleus.a**2
    return Coupling(strength.coupling(a2, "fp2"), strength.sigma(a2, sigma_si_cm2, "sigma_cm2"))


@dataclass(frozen=True)
class Strength:
    """A² |fp|², or its SD counterpart, with the parts of its uncertainty."""

    nucleus: Nucleus
    value: Values
    relative_error: Values
    mass: Estimate
    correlation: Values
    at_mass_gev: Values

    @classmethod
    def of(
        cls,
        data: Dataset,
        mass_gev: Values,
        mass_error_gev: float | None,
        rho_gev_cm3: float,
        interaction: str,
    ) -> "Strength":
        """Eq. 17 for a dataset, at a given mass."""
        terms = terms_of(data, (0,), interaction)
        scatterer = Scatterer(data.detector, interaction)
        mass = as_mass_estimate(mass_gev, mass_error_gev, data)
        powers = terms.powers({0: 1})
        # Eq. 17: α M_0 / 2 is the area under the measured η.
        area = alpha(scatterer.nucleus, mass.value) * terms.product(powers) / 2
        value = area / (scatterer.exposure_kg_day * rate_constant(mass.value, rho_gev_cm3))
        error = np.sqrt(terms.relative_variance(powers))
        return cls(
            scatterer.nucleus,
            value,
            error,
            mass,
            _correlation(mass, data),
            mass_axis(mass.value, data),
        )

    def coupling(self, factor: float, quantity: str) -> Estimate:
        """The squared coupling, where the strength is `factor` times it."""
        return self._estimate(self.value / factor, 0.0, quantity)

    def sigma(
        self, factor: float, to_cm2: Callable[[Values, Values], Values], quantity: str
    ) -> Estimate:
        """The cross section, which `to_cm2` gives from that squared coupling and the mass."""
        mass = self.mass.value
        reduced_mass_slope = 2 * PROTON_MASS_GEV / (mass * (mass + PROTON_MASS_GEV))
        return self._estimate(to_cm2(self.value / factor, mass), reduced_mass_slope, quantity)

    def _estimate(self, value: Values, extra_slope: Values, quantity: str) -> Estimate:
        """Eq. 18, once with each side of the mass interval."""
        mass = self.mass
        own = self.relative_error
        slope = 1 / (mass.value + self.nucleus.mass_gev) + extra_slope
        down, up = (
            value * np.sqrt(shift**2 + own**2 + 2 * self.correlation * shift * own)
            for shift in (slope * (mass.value - mass.lower), slope * (mass.upper - mass.value))
        )
        return Estimate(
            value,
            value - down,
            value + up,
            quantity,
            ONE_SIGMA,
            mass.open_lower,
            mass.open_upper,
            at_mass_gev=self.at_mass_gev,
        )


def as_mass_estimate(mass_gev: Values, error_gev: float | None, data: Dataset) -> Estimate:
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
