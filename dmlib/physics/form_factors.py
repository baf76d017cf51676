"""Squared nuclear form factors F²(Q)."""

from math import factorial

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, unknown
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.targets import Target
from dmlib.physics.units import GEV_PER_KEV, HBAR_C_GEV_FM

SI_FORM_FACTORS = ("woods_saxon", "helm")
_FIRST_ZERO_OF_J1 = 4.493409457909064
# Powers of x², highest first. Enough to reach rounding error up to x² = 10.
_SERIES = [(-1) ** k * 6 * (k + 1) / factorial(2 * k + 3) for k in range(13, -1, -1)]
_CHUNK = 1 << 14  # energies at a time, to stay in cache


def check_form_factor(name: str) -> None:
    """Refuse a name that is not that of a spin-independent form factor."""
    if name not in SI_FORM_FACTORS:
        raise InputError(unknown("form factor", name, SI_FORM_FACTORS))


def q2_per_kev(nucleus: Nucleus) -> float:
    """Squared momentum transfer q² = 2 m_N Q, in fm⁻² per keV of recoil."""
    return 2 * nucleus.mass_gev * GEV_PER_KEV / HBAR_C_GEV_FM**2


def _shape_fm2(nucleus: Nucleus, name: str) -> tuple[float, float]:
    """R1² and the squared skin thickness s², in fm²."""
    check_form_factor(name)
    size = nucleus.a ** (1 / 3)
    woods_saxon2 = (1.2 * size) ** 2 - 5
    # Below A = 7 that radius would be imaginary, so the lightest nuclei always take Helm's.
    if name == "woods_saxon" and woods_saxon2 > 0:
        return woods_saxon2, 1.0
    # Lewin and Smith, Astropart. Phys. 6 (1996) 87.
    half_density = 1.23 * size - 0.60
    diffuseness = 0.52
    skin = 0.9
    return half_density**2 + 7 * np.pi**2 * diffuseness**2 / 3 - 5 * skin**2, skin**2


def si_form_factor2(q_kev: Values, nucleus: Nucleus, name: str = "woods_saxon") -> FloatArray:
    """F² = [3 j1(q R1) / (q R1)]² exp(−q² s²) (Shan 2011, Eq. 20)."""
    radius2, skin2 = _shape_fm2(nucleus, name)
    per_kev = q2_per_kev(nucleus)
    q = np.asarray(q_kev, dtype=float)
    flat = q.ravel()
    f2 = np.empty(q.size)
    for start in range(0, q.size, _CHUNK):
        part = flat[start : start + _CHUNK]
        sphere = _sphere(per_kev * radius2 * part)
        f2[start : start + _CHUNK] = sphere * sphere * np.exp(-per_kev * skin2 * part)
    return f2.reshape(q.shape)


def _sphere(x2: FloatArray) -> FloatArray:
    """3 j1(x) / x. For small x the closed form cancels, and its series is also far quicker."""
    total = np.full_like(x2, _SERIES[0])
    for coefficient in _SERIES[1:]:
        total *= x2
        total += coefficient
    beyond = np.flatnonzero(x2 > 10)
    x = np.sqrt(x2[beyond])
    total[beyond] = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    return total


def sd_form_factor2(q_kev: Values, nucleus: Nucleus) -> FloatArray:
    """Lewin and Smith's thin shell, j0²(q r), with its first zero filled in."""
    x = np.sqrt(q2_per_kev(nucleus) * np.asarray(q_kev, dtype=float)) * nucleus.a ** (1 / 3)
    return np.where((x > 2.55) & (x < 4.5), 0.047, np.sinc(x / np.pi) ** 2)


def mean_form_factor2(q_kev: Values, target: Target, name: str) -> FloatArray:
    """The SI form factor of an element: its isotopes', weighted by their share of the rate."""
    if len(target.components) == 1:
        return si_form_factor2(q_kev, target.nucleus, name)
    weighted = sum(f * n.a**2 * si_form_factor2(q_kev, n, name) for n, f in target.components)
    return np.asarray(weighted / target.nucleus.a**2)


def first_zero_kev(nucleus: Nucleus, name: str) -> float:
    """The lowest energy at which F² vanishes. `name` may also be "sd"."""
    if name == "sd":
        return (2 * np.pi) ** 2 / (nucleus.a ** (2 / 3) * q2_per_kev(nucleus))
    return _FIRST_ZERO_OF_J1**2 / (_shape_fm2(nucleus, name)[0] * q2_per_kev(nucleus))
