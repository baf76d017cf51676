"""The WIMP, and the relations between its couplings and its cross sections."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import DataWarning, InputError, finite, positive, shortened, unknown, warn
from dmlib.physics.nuclei import reduced_mass_gev
from dmlib.physics.units import (
    CM2_PER_INVERSE_GEV2,
    G_FERMI_PER_GEV2,
    NEUTRON_MASS_GEV,
    PROTON_MASS_GEV,
)

NUCLEON_MASS_GEV = {"p": PROTON_MASS_GEV, "n": NEUTRON_MASS_GEV}
#: A cross section above one barn was probably meant in picobarns.
_BARN_CM2 = 1e-24


def sigma_si_cm2(fp2: Values, mass_gev: Values) -> Values:
    """SI cross section on a nucleon, from |fp|² in GeV⁻⁴ (Shan 2011, Eq. 12)."""
    reduced = reduced_mass_gev(mass_gev, PROTON_MASS_GEV)
    return 4 / np.pi * reduced**2 * fp2 * CM2_PER_INVERSE_GEV2


def sigma_sd_cm2(a2: Values, mass_gev: Values, nucleon: str = "p") -> Values:
    """SD cross section on a nucleon, from |ap|² or |an|² (Shan 2011, Eq. 25)."""
    reduced = reduced_mass_gev(mass_gev, NUCLEON_MASS_GEV[nucleon])
    return 24 / np.pi * G_FERMI_PER_GEV2**2 * reduced**2 * a2 * CM2_PER_INVERSE_GEV2


@dataclass(frozen=True)
class Wimp:
    """A WIMP: its mass and its couplings to nucleons.

    Parameters
    ----------
    mass_gev : float
        The WIMP's mass.
    sigma_si_cm2 : float
        The spin-independent (SI) cross section on a proton.
    a_p, a_n : float
        The spin-dependent (SD) couplings to the proton and the neutron (Shan 2011, Eq. 23).
    fn_over_fp : float
        The ratio of the SI couplings to the neutron and the proton.
    mediator_mass_mev : float, optional
        The mass m of a light mediator, which multiplies the rate by m⁴ / (m² + q²)². The cross
        sections are then those at q = 0. The default is a contact interaction.

    Examples
    --------
    >>> wimp = dmlib.Wimp(50, a_p=0.1)
    >>> print(f"{wimp.sigma_sd_p_cm2:.2e}")
    3.43e-39
    """

    mass_gev: float
    sigma_si_cm2: float = 0.0
    a_p: float = 0.0
    a_n: float = 0.0
    fn_over_fp: float = 1.0
    mediator_mass_mev: float | None = None

    def __post_init__(self) -> None:
        positive("mass_gev", self.mass_gev)
        positive("sigma_si_cm2", self.sigma_si_cm2, or_zero=True)
        finite("a_p", self.a_p)
        finite("a_n", self.a_n)
        if self.mediator_mass_mev is not None:
            positive("mediator_mass_mev", self.mediator_mass_mev)
        if finite("fn_over_fp", self.fn_over_fp) != 1 and self.sigma_si_cm2 == 0:
            raise InputError("fn_over_fp has no effect without sigma_si_cm2.")
        if self.sigma_si_cm2 > _BARN_CM2:
            warn(
                f"sigma_si_cm2 = {self.sigma_si_cm2:g} is more than a barn. If it is in picobarns, "
                "multiply it by dmlib.CM2_PER_PB.",
                DataWarning,
            )

    @property
    def fp2(self) -> float:
        """|fp|² in GeV⁻⁴."""
        return self.sigma_si_cm2 / sigma_si_cm2(1.0, self.mass_gev)

    @property
    def sigma_sd_p_cm2(self) -> float:
        """The spin-dependent cross section on a proton (Shan 2011, Eq. 25)."""
        return sigma_sd_cm2(self.a_p**2, self.mass_gev)

    @property
    def sigma_sd_n_cm2(self) -> float:
        """The spin-dependent cross section on a neutron (Shan 2011, Eq. 25)."""
        return sigma_sd_cm2(self.a_n**2, self.mass_gev, "n")


@dataclass(frozen=True)
class Interaction:
    """How a WIMP scatters, whatever its strength: "si" or "sd", and its two couplings' sizes.

    A cross section refers to `nucleon`, whose coupling is 1. With `is_free`, the ratio is unknown.
    """

    kind: str = "si"
    proton: float = 1.0
    neutron: float = 1.0
    is_free: bool = False
    mediator_mass_mev: float | None = None
    nucleon: str = "p"

    @classmethod
    def of(
        cls,
        kind: str | None = None,
        ratio: float | str | None = None,
        nucleon: str | None = None,
        mediator_mass_mev: float | None = None,
    ) -> "Interaction":
        """From a call's arguments. `ratio` is fn/fp or an/ap; `nucleon` alone means SD on it."""
        if kind is None:
            kind = "sd" if nucleon else "si"
        if kind not in ("si", "sd"):
            raise InputError(unknown("interaction", kind, ("si", "sd")))
        if nucleon not in (None, "p", "n"):
            raise InputError(unknown("nucleon", nucleon, ("p", "n")))
        if nucleon and kind == "si":
            raise InputError("nucleon is for SD scattering. The SI cross section is the proton's.")
        if mediator_mass_mev is not None:
            mediator_mass_mev = positive("mediator_mass_mev", mediator_mass_mev)
        equal = cls(kind, mediator_mass_mev=mediator_mass_mev)
        if ratio is None and nucleon:
            proton = float(nucleon == "p")
            return replace(equal, proton=proton, neutron=1 - proton, nucleon=nucleon)
        if ratio is None or (isinstance(ratio, str) and ratio == "free"):
            return replace(equal, is_free=ratio is not None or kind == "sd")
        number = finite('ratio, unless it is "free",', ratio)
        if nucleon != "n":
            return replace(equal, neutron=number)
        if number == 0:
            raise InputError("With ratio = 0 the cross section on the neutron is zero.")
        return replace(equal, proton=1 / number, nucleon="n")

    @classmethod
    def known(
        cls,
        kind: str | None,
        ratio: float | str | None,
        nucleon: str | None,
        mediator_mass_mev: float | None = None,
    ) -> "Interaction":
        """The same, where a cross section is asked for."""
        found = cls.of(kind, ratio, nucleon, mediator_mass_mev)
        if found.is_free:
            alone = ', or nucleon="p" or "n" for a coupling to that alone'
            raise InputError(
                f"A cross section needs a number for {found.ratio_name}. Give ratio"
                f"{alone if found.kind == 'sd' else ''}."
            )
        return found

    @classmethod
    def of_wimp(cls, wimp: Wimp) -> "Interaction":
        """The interaction of a WIMP that has either SI or SD scattering."""
        if bool(as_wimp(wimp).sigma_si_cm2) == bool(wimp.a_p or wimp.a_n):
            raise InputError("This needs a WIMP with SI or SD scattering, and not with both.")
        if wimp.sigma_si_cm2:
            return cls.of("si", wimp.fn_over_fp, None, wimp.mediator_mass_mev)
        if wimp.a_p:
            return cls.of("sd", wimp.a_n / wimp.a_p, None, wimp.mediator_mass_mev)
        return cls.of("sd", None, "n", wimp.mediator_mass_mev)

    @property
    def ratio_name(self) -> str:
        """The name of the ratio of its couplings."""
        return "fn/fp" if self.kind == "si" else "an/ap"

    @property
    def quantity(self) -> str:
        """The name of its cross section."""
        return "sigma_cm2" if self.kind == "si" else f"sigma_sd_{self.nucleon}_cm2"

    def wimp(self, mass_gev: float, sigma_cm2: float) -> Wimp:
        """The WIMP that scatters in this way, with this mass and cross section."""
        wimp = Wimp(mass_gev, mediator_mass_mev=self.mediator_mass_mev)
        if self.kind == "si":
            return replace(wimp, sigma_si_cm2=sigma_cm2, fn_over_fp=self.neutron)
        size = math.sqrt(sigma_cm2 / sigma_sd_cm2(1.0, mass_gev, self.nucleon))
        return replace(wimp, a_p=size * self.proton, a_n=size * self.neutron)

    def unit_cm2(self, mass_gev: Values) -> Values:
        """The cross section when that coupling is 1, which for SI scattering is 1 GeV⁻²."""
        if self.kind == "si":
            return sigma_si_cm2(1.0, mass_gev)
        return sigma_sd_cm2(1.0, mass_gev, self.nucleon)


def as_wimp(wimp: Any) -> Wimp:
    """A WIMP, or an error."""
    if not isinstance(wimp, Wimp):
        given = shortened(repr(wimp))
        raise InputError(f"Expected a Wimp, such as dmlib.Wimp(50, 1e-44), not {given}.")
    return wimp
