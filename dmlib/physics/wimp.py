"""The WIMP, and the relations between its couplings and its cross sections."""

from dataclasses import dataclass

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import finite, positive
from dmlib.physics.nuclei import reduced_mass_gev
from dmlib.physics.units import CM2_PER_INVERSE_GEV2, G_FERMI_PER_GEV2, PROTON_MASS_GEV


def sigma_si_cm2(fp2: Values, mass_gev: Values) -> Values:
    """SI cross section on a nucleon, from |fp|² in GeV⁻⁴ (Shan 2011, Eq. 12)."""
    reduced = reduced_mass_gev(mass_gev, PROTON_MASS_GEV)
    return 4 / np.pi * reduced**2 * fp2 * CM2_PER_INVERSE_GEV2


def sigma_sd_cm2(a2: Values, mass_gev: Values) -> Values:
    """SD cross section on a nucleon, from |ap|² or |an|² (Shan 2011, Eq. 25)."""
    reduced = reduced_mass_gev(mass_gev, PROTON_MASS_GEV)
    return 24 / np.pi * G_FERMI_PER_GEV2**2 * reduced**2 * a2 * CM2_PER_INVERSE_GEV2


@dataclass(frozen=True)
class Wimp:
    """A mass, an SI cross section per nucleon (fp = fn), and SD couplings."""

    mass_gev: float
    sigma_si_cm2: float = 0.0
    a_p: float = 0.0
    a_n: float = 0.0

    def __post_init__(self) -> None:
        positive("mass_gev", self.mass_gev)
        positive("sigma_si_cm2", self.sigma_si_cm2, or_zero=True)
        finite("a_p", self.a_p)
        finite("a_n", self.a_n)

    @property
    def fp2(self) -> float:
        """|fp|² in GeV⁻⁴."""
        return self.sigma_si_cm2 / sigma_si_cm2(1.0, self.mass_gev)

    @property
    def sigma_sd_p_cm2(self) -> float:
        return sigma_sd_cm2(self.a_p**2, self.mass_gev)

    @property
    def sigma_sd_n_cm2(self) -> float:
        return sigma_sd_cm2(self.a_n**2, self.mass_gev)
