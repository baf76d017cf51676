"""The WIMP, how it scatters, and the relations between its couplings and its cross sections."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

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
from dmlib.physics.user_functions import RecoilFunction, check_arguments

NUCLEON_MASS_GEV = {"p": PROTON_MASS_GEV, "n": NEUTRON_MASS_GEV}
#: A cross section above one barn was probably meant in picobarns.
_BARN_CM2 = 1e-24
#: Each kind of interaction, with the name of its ratio.
_RATIO_NAMES = {"si": "fn/fp", "sd": "an/ap", "mixed": "σSD/σSI"}


class _Unstated(str):
    """A default that can be told from the same text given on purpose."""


#: The kind where none is stated. Beside a `nucleon`, it gives way to spin-dependent scattering.
SI_BY_DEFAULT: str = _Unstated("si")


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
    splitting_kev : float
        The mass splitting δ of inelastic scattering, as for an `Interaction`.
    factor : callable, optional
        `factor(q_kev, nucleus)` multiplies the rate, as for an `Interaction`.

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
    splitting_kev: float = 0
    factor: RecoilFunction | None = None

    def __post_init__(self) -> None:
        positive("mass_gev", self.mass_gev)
        positive("sigma_si_cm2", self.sigma_si_cm2, or_zero=True)
        finite("a_p", self.a_p)
        finite("a_n", self.a_n)
        _check_dynamics(self)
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
        return float(self.sigma_si_cm2 / sigma_si_cm2(1.0, self.mass_gev))

    @property
    def sigma_sd_p_cm2(self) -> float:
        """The spin-dependent cross section on a proton (Shan 2011, Eq. 25)."""
        return float(sigma_sd_cm2(self.a_p**2, self.mass_gev))

    @property
    def sigma_sd_n_cm2(self) -> float:
        """The spin-dependent cross section on a neutron (Shan 2011, Eq. 25)."""
        return float(sigma_sd_cm2(self.a_n**2, self.mass_gev, "n"))


@dataclass(frozen=True)
class Interaction:
    """How a WIMP scatters, whatever its mass and its cross section.

    Pass it to any call that has the argument `interaction`, or make a `Wimp` from it.

    Parameters
    ----------
    kind : {"si", "sd", "mixed"}
        Spin-independent scattering, spin-dependent scattering, or their sum. "mixed" adds SI
        scattering with fn = fp to SD scattering on `nucleon`, and its cross section is the SI one.
    ratio : float or "free", optional
        For "si" it is fn/fp, which is 1 by default. For "sd" it is an/ap, which is free unless
        `nucleon` is given. For "mixed" it is σSD/σSI, which is free by default.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without a ratio an/ap, the other does not
        couple. If `kind` is left out, a nucleon means "sd".
    mediator_mass_mev : float, optional
        The mass m of a light mediator, which multiplies the rate by m⁴ / (m² + q²)². The default
        is a contact interaction.
    splitting_kev : float
        The mass that the WIMP gains in an inelastic collision, δ. It is negative for exothermic
        scattering. The slowest WIMP that can give a recoil has |m_N Q / μ + δ| / √(2 m_N Q).
    factor : callable, optional
        `factor(q_kev, nucleus)` multiplies the rate at an array of true recoil energies. Use it for
        a momentum-dependent operator. The detector's form factor still applies.

    Examples
    --------
    >>> on_neutrons = dmlib.Interaction("sd", nucleon="n")
    >>> print(f"{on_neutrons.wimp(50, 1e-40).sigma_sd_n_cm2:.0e}")
    1e-40
    >>> q_squared = dmlib.Interaction(factor=lambda q_kev, nucleus: q_kev * nucleus.mass_gev / 5e3)
    """

    kind: str = SI_BY_DEFAULT
    _: KW_ONLY
    ratio: float | str | None = None
    nucleon: str | None = None
    mediator_mass_mev: float | None = None
    splitting_kev: float = 0
    factor: RecoilFunction | None = None

    def __post_init__(self) -> None:
        kind = "sd" if self.nucleon and isinstance(self.kind, _Unstated) else str(self.kind)
        if kind not in _RATIO_NAMES:
            raise InputError(unknown("interaction", kind, _RATIO_NAMES))
        if self.nucleon not in (None, "p", "n"):
            raise InputError(unknown("nucleon", self.nucleon, ("p", "n")))
        if self.nucleon and kind == "si":
            raise InputError("nucleon is for SD scattering. The SI cross section is the proton's.")
        if kind == "mixed" and not self.nucleon:
            raise InputError('A mixed interaction needs the nucleon of its SD part: "p" or "n".')
        _check_dynamics(self)
        # Interactions that mean the same are to be equal, so the defaults are filled in.
        vars(self).update(kind=kind, ratio=self._checked_ratio(kind))

    def _checked_ratio(self, kind: str) -> float | str | None:
        if self.ratio is None:
            return {"si": 1.0, "sd": None if self.nucleon else "free", "mixed": "free"}[kind]
        if isinstance(self.ratio, str) and self.ratio == "free":
            return "free"
        ratio = finite('ratio, unless it is "free",', self.ratio)
        if kind == "mixed":
            return positive("The ratio σSD/σSI", ratio, or_zero=True)
        if ratio == 0 and self.nucleon == "n":
            raise InputError("With ratio = 0 the cross section on the neutron is zero.")
        return ratio

    @classmethod
    def of(
        cls,
        interaction: "str | Interaction | None" = None,
        ratio: float | str | None = None,
        nucleon: str | None = None,
        mediator_mass_mev: float | None = None,
    ) -> "Interaction":
        """The interaction that a call's keywords of these names describe."""
        if not isinstance(interaction, Interaction):
            kind = SI_BY_DEFAULT if interaction is None else interaction
            return cls(kind, ratio=ratio, nucleon=nucleon, mediator_mass_mev=mediator_mass_mev)
        if any(keyword is not None for keyword in (ratio, nucleon, mediator_mass_mev)):
            raise InputError(
                "An Interaction holds its own ratio, nucleon and mediator_mass_mev. Give them to "
                "dmlib.Interaction, and not beside it."
            )
        return interaction

    @property
    def is_free(self) -> bool:
        """Whether its ratio is unknown."""
        return self.ratio == "free"

    @property
    def ratio_name(self) -> str:
        """The name of its ratio."""
        return _RATIO_NAMES[self.kind]

    @property
    def quantity(self) -> str:
        """The name of its cross section."""
        return f"sigma_sd_{self.nucleon or 'p'}_cm2" if self.kind == "sd" else "sigma_cm2"

    @property
    def proton(self) -> float:
        """The coupling to protons, over that to the nucleon whose cross section is meant."""
        if self.nucleon != "n":
            return 1.0
        return 0.0 if self._couples_to_one_nucleon else 1 / self._known_ratio

    @property
    def neutron(self) -> float:
        """The same for neutrons. For a mixed interaction, both are those of its SD part."""
        if self.nucleon == "n":
            return 1.0
        return 0.0 if self._couples_to_one_nucleon else self._known_ratio

    @property
    def _couples_to_one_nucleon(self) -> bool:
        return self.kind == "mixed" or self.ratio is None

    @property
    def _known_ratio(self) -> float:
        if self.is_free:
            alone = ', or nucleon="p" or "n" for a coupling to that alone'
            raise InputError(
                f"A cross section needs a number for {self.ratio_name}. Give ratio"
                f"{alone if self.kind == 'sd' else ''}."
            )
        return cast(float, self.ratio)

    def wimp(self, mass_gev: float, sigma_cm2: float) -> Wimp:
        """The WIMP that scatters in this way.

        Parameters
        ----------
        mass_gev : float
            The WIMP's mass.
        sigma_cm2 : float
            Its cross section: on `nucleon` for "sd", and otherwise the SI one on a proton.

        Returns
        -------
        Wimp
        """
        ratio = self._known_ratio
        sigma = positive("sigma_cm2", sigma_cm2, or_zero=True)
        shared = (self.mediator_mass_mev, self.splitting_kev, self.factor)
        if self.kind == "si":
            return Wimp(mass_gev, sigma, 0.0, 0.0, ratio if sigma else 1.0, *shared)
        sigma_si, sigma_sd = (0.0, sigma) if self.kind == "sd" else (sigma, ratio * sigma)
        per_a2 = sigma_sd_cm2(1.0, positive("mass_gev", mass_gev), self.nucleon or "p")
        size = math.sqrt(sigma_sd / per_a2)
        return Wimp(mass_gev, sigma_si, size * self.proton, size * self.neutron, 1.0, *shared)


def _check_dynamics(model: Wimp | Interaction) -> None:
    if model.mediator_mass_mev is not None:
        positive("mediator_mass_mev", model.mediator_mass_mev)
    finite("splitting_kev", model.splitting_kev)
    if model.factor is not None:
        check_arguments("factor", model.factor)


def known_interaction(interaction: Any, *keywords: Any) -> Interaction:
    """As `Interaction.of`, for a call that gives a cross section and so needs the ratio."""
    found = Interaction.of(interaction, *keywords)
    _ = found._known_ratio  # Raises if it is free.
    return found


def interaction_of(wimp: Wimp) -> Interaction:
    """How a WIMP scatters, or an error if no `Interaction` describes it."""
    has_si = bool(as_wimp(wimp).sigma_si_cm2)
    shared = {key: getattr(wimp, key) for key in ("mediator_mass_mev", "splitting_kev", "factor")}
    if has_si and not (wimp.a_p or wimp.a_n):
        return Interaction("si", ratio=wimp.fn_over_fp, **shared)
    if not has_si and wimp.a_p:
        return Interaction("sd", ratio=wimp.a_n / wimp.a_p, **shared)
    if not has_si and wimp.a_n:
        return Interaction("sd", nucleon="n", **shared)
    if has_si and wimp.fn_over_fp == 1 and not (wimp.a_p and wimp.a_n):
        ratio = (wimp.sigma_sd_p_cm2 + wimp.sigma_sd_n_cm2) / wimp.sigma_si_cm2
        return Interaction("mixed", ratio=ratio, nucleon="p" if wimp.a_p else "n", **shared)
    raise InputError(
        "This needs a WIMP with SI or SD scattering. It may have both only if fn = fp, and the SD "
        "scattering is on one nucleon."
    )


def as_wimp(wimp: Any) -> Wimp:
    """A WIMP, or an error."""
    if not isinstance(wimp, Wimp):
        given = shortened(repr(wimp))
        raise InputError(f"Expected a Wimp, such as dmlib.Wimp(50, 1e-44), not {given}.")
    return wimp
