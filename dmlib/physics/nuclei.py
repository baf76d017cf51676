"""Isotopes: their masses and spins, and the kinematics of scattering."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import periodictable

from dmlib.arrays import Numbers, Values
from dmlib.errors import InputError, as_numbers, finite, positive, shortened
from dmlib.physics.units import ATOMIC_MASS_GEV, C_KM_S, ELECTRON_MASS_GEV, GEV_PER_KEV

#: A rate may diverge at exactly 0 keV, where no detector has any width to record it. It is taken
#: at this energy instead.
LEAST_ENERGY_KEV = 1e-9


@dataclass(frozen=True)
class Spin:
    """The spin of a nucleus, and how its nucleons share it.

    Parameters
    ----------
    j : float
        The total nuclear spin.
    s_p, s_n : float
        The expectation values ⟨Sp⟩ and ⟨Sn⟩ of the spins of all its protons and all its neutrons.
    """

    j: float
    s_p: float
    s_n: float

    def __post_init__(self) -> None:
        positive("The spin j", self.j, or_zero=True)
        finite("s_p", self.s_p)
        finite("s_n", self.s_n)


def odd_group(spin: Spin) -> str:
    """The kind of nucleon, "p" or "n", that carries most of the spin."""
    return "p" if abs(spin.s_p) > abs(spin.s_n) else "n"


# A selection from the table of the obscura package (T. Emken, arXiv:2112.01489). That has no value
# for Li6, and ours is not checked against a source. Its magnetic moment alone would give 0.42.
SPINS = {
    "H1": Spin(1 / 2, 0.5, 0),
    "He3": Spin(1 / 2, -0.081, 0.552),
    "Li6": Spin(1, 0.472, 0.472),
    "Li7": Spin(3 / 2, 0.497, 0.004),
    "Be9": Spin(3 / 2, 0.007, 0.415),
    "B11": Spin(3 / 2, 0.292, 0.008),
    "C13": Spin(1 / 2, -0.009, -0.172),
    "O17": Spin(5 / 2, -0.036, 0.508),
    "F19": Spin(1 / 2, 0.478, -0.002),
    "Ne21": Spin(3 / 2, 0.02, 0.294),
    "Na23": Spin(3 / 2, 0.224, 0.024),
    "Al27": Spin(5 / 2, 0.326, 0.038),
    "Si29": Spin(1 / 2, 0.016, 0.156),
    "P31": Spin(1 / 2, 0.181, 0.032),
    "Cl35": Spin(3 / 2, -0.051, -0.0088),
    "K39": Spin(3 / 2, -0.197, 0.051),
    "Ga69": Spin(3 / 2, 0.11, 0),
    "Ga71": Spin(3 / 2, 0.23, 0),
    "Ge73": Spin(9 / 2, 0.031, 0.439),
    "Br79": Spin(3 / 2, 0.13, 0),
    "Br81": Spin(3 / 2, 0.17, 0),
    "I127": Spin(5 / 2, 0.342, 0.031),
    "Xe129": Spin(1 / 2, 0.010, 0.329),
    "Xe131": Spin(3 / 2, -0.009, -0.272),
    "Cs133": Spin(7 / 2, -0.225, 0.002),
    "W183": Spin(1 / 2, 0, -0.03),
}


@dataclass(frozen=True)
class Nucleus:
    """One isotope. Make it with `nucleus("Ge76")`. `spin` is None where it is not known."""

    name: str
    z: int
    a: float
    mass_gev: float
    spin: Spin | None = None


def find_element(symbol: str) -> Any:
    """The periodictable element with this symbol, in any letter case, or None."""
    return next((e for e in periodictable.elements if e.symbol == symbol.capitalize()), None)


def split_isotope(name: str) -> tuple[Any, int] | None:
    """The element and mass number in `Ge76`, `76Ge`, `Ge-76` or `ge76`, if it has that form."""
    match = re.fullmatch(
        r"([a-z]{1,2})[- ]?([0-9]{1,9})|([0-9]{1,9})[- ]?([a-z]{1,2})", name.lower()
    )
    element = find_element(match[1] or match[4]) if match else None
    return (element, int(match[2] or match[3])) if match and element else None


def nucleus(name: str, spin: Spin | None = None) -> Nucleus:
    """Look up an isotope.

    Parameters
    ----------
    name : str
        Such as "Ge76", "76Ge" or "Ge-76".
    spin : Spin, optional
        A spin to use in place of the tabulated one.

    Returns
    -------
    Nucleus
        It has `z`, `a`, `mass_gev` and `spin`, and can be the target of a detector.
    """
    parts = split_isotope(str(name).strip())
    if parts is None:
        raise InputError(f'Unknown isotope "{name}". Write the symbol and mass number, as in Ge76.')
    element, a = parts
    if a not in element.isotopes:
        raise InputError(
            f'Unknown isotope "{name}": {element.name} has mass numbers '
            f"{min(element.isotopes)} to {max(element.isotopes)}."
        )
    z = element.number
    canonical = f"{element.symbol}{a}"
    if spin is None:
        spin = Spin(0, 0, 0) if z % 2 == 0 and a % 2 == 0 else SPINS.get(canonical)
    mass_gev = element[a].mass * ATOMIC_MASS_GEV - z * ELECTRON_MASS_GEV
    return Nucleus(canonical, z, a, mass_gev, spin)


def _as_nucleus(given: Nucleus | str) -> Nucleus:
    if not isinstance(given, Nucleus | str):
        raise InputError(f'Expected an isotope, such as "Ge76", not {shortened(repr(given))}.')
    return nucleus(given) if isinstance(given, str) else given


def reduced_mass_gev(first_gev: Values, second_gev: Values) -> Values:
    """Shan 2011, Eq. 3."""
    return first_gev * second_gev / (first_gev + second_gev)


def alpha(nucleus: Nucleus, mass_gev: Values) -> Values:
    """The constant in v_min = α √Q, in km/s per √keV (Shan 2011, Eq. 5)."""
    reduced = reduced_mass_gev(mass_gev, nucleus.mass_gev)
    return C_KM_S * np.sqrt(nucleus.mass_gev * GEV_PER_KEV / 2) / reduced


def alpha_slope(nucleus: Nucleus, mass_gev: Values) -> Values:
    """d ln α / d ln m."""
    return -nucleus.mass_gev / (mass_gev + nucleus.mass_gev)


def _splitting_term(nucleus: Nucleus, splitting_kev: float) -> float:
    """The β in v_min = |α √Q + β / √Q|, in km/s √keV."""
    return C_KM_S * splitting_kev * np.sqrt(GEV_PER_KEV / (2 * nucleus.mass_gev))


def vmin_km_s(
    q_kev: Numbers, nucleus: Nucleus | str, mass_gev: Numbers, splitting_kev: float = 0
) -> Values:
    """The speed of the slowest WIMP that can give a recoil, α √Q (Shan 2011, Eq. 4).

    At 1 keV it is α itself, in km/s per √keV.

    Parameters
    ----------
    q_kev : float or array_like
        True recoil energies.
    nucleus : Nucleus or str
        An isotope, such as "Ge76", or a detector's `nucleus`.
    mass_gev : float or array_like
        WIMP masses, which broadcast against the energies.
    splitting_kev : float
        The mass splitting δ of inelastic scattering. With it, v_min = |m_N Q / μ + δ| / √(2 m_N Q).

    Returns
    -------
    float or ndarray
        The speed in km/s.

    Examples
    --------
    >>> print(f"{dmlib.vmin_km_s(5, 'Ge76', 10):.0f}")
    455
    """
    q = as_numbers("q_kev", q_kev, "keV")
    mass = as_numbers("mass_gev", mass_gev, "GeV")
    if np.any(q < 0) or np.any((mass <= 0) | (mass == np.inf)):
        raise InputError("v_min needs energies from zero up, and a positive, finite mass.")
    nucleus = _as_nucleus(nucleus)
    elastic = alpha(nucleus, mass) * np.sqrt(q)
    if not finite("splitting_kev", splitting_kev):
        return elastic
    root_kev = np.sqrt(np.maximum(q, LEAST_ENERGY_KEV))
    return np.abs(elastic + _splitting_term(nucleus, splitting_kev) / root_kev)


def largest_recoil_kev(
    nucleus: Nucleus, mass_gev: float, v_km_s: float, splitting_kev: float = 0
) -> float:
    """The highest energy at which v_min is this speed. It is zero if the WIMP cannot scatter."""
    slope = alpha(nucleus, mass_gev)
    discriminant = v_km_s**2 - 4 * slope * _splitting_term(nucleus, splitting_kev)
    if discriminant < 0:
        return 0.0
    return float((v_km_s + np.sqrt(discriminant)) / (2 * slope)) ** 2
