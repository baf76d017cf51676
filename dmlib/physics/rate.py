"""The rate of WIMP-nucleus scattering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Numbers, Values
from dmlib.errors import InputError, as_numbers, positive, unknown, warn
from dmlib.physics.form_factors import (
    SI_FORM_FACTORS,
    check_form_factor,
    mean_form_factor2,
    sd_form_factor2,
    si_form_factor2,
)
from dmlib.physics.halos import Halo, HaloLike, checked_halo
from dmlib.physics.nuclei import Nucleus, Spin, largest_recoil_kev, odd_group, vmin_km_s
from dmlib.physics.structure_functions import (
    SD_FORM_FACTORS,
    axial_structure,
    check_sd_form_factor,
    has_shell_model,
)
from dmlib.physics.targets import Target, TargetLike, as_target, only_isotope_with_spin
from dmlib.physics.units import (
    C_KM_S,
    G_FERMI_PER_GEV2,
    GEV4_PER_GEV_CM3,
    GEV_PER_KEV,
    GEV_PER_MEV,
    NATURAL_PER_KG_DAY,
    RHO_GEV_CM3,
)
from dmlib.physics.user_functions import checked_values
from dmlib.physics.wimp import Interaction, Wimp, as_wimp

#: Recoils per kg of an isotope, day and keV, given true energies in keV and that isotope.
RecoilRate: TypeAlias = Callable[[FloatArray, Nucleus], FloatArray]
#: This bounds the memory of the remembered form factors to about 20 MB.
_MOST_REMEMBERED_ENERGIES = 5000


@dataclass(frozen=True)
class RoughRate:
    """A rate that may have narrow features, and so must be integrated rather than sampled."""

    function: RecoilRate
    #: If the rate is a table, the energies of its rows.
    rows_kev: FloatArray | None = None

    def __call__(self, q_kev: FloatArray, isotope: Nucleus) -> FloatArray:
        return self.function(q_kev, isotope)


class Couplings(NamedTuple):
    """The SI couplings in GeV⁻², and the SD ones, to protons and to neutrons."""

    f_p: float = 0.0
    f_n: float = 0.0
    a_p: float = 0.0
    a_n: float = 0.0

    @classmethod
    def of(cls, wimp: Wimp) -> "Couplings":
        """Those of a WIMP."""
        f_p = np.sqrt(wimp.fp2)
        return cls(f_p, f_p * wimp.fn_over_fp, wimp.a_p, wimp.a_n)


def rate_constant(mass_gev: Values, rho_gev_cm3: float) -> Values:
    """2ρ / (π m): times A² |fp|² F² and η in s/km, it gives events per kg day keV."""
    rho = positive("rho_gev_cm3", rho_gev_cm3) * GEV4_PER_GEV_CM3
    return 2 * rho / (np.pi * mass_gev) * C_KM_S * NATURAL_PER_KG_DAY * GEV_PER_KEV


def sd_strength(spin: Spin, a_p: float, a_n: float) -> float:
    """What stands for A² |fp|² in SD scattering (compare Shan 2011, Eqs. 23 and 11)."""
    return 8 * G_FERMI_PER_GEV2**2 * (spin.j + 1) / spin.j * (spin.s_p * a_p + spin.s_n * a_n) ** 2


def momentum_factor(q_kev: FloatArray, isotope: Nucleus, model: Wimp | Interaction) -> Values:
    """The user's own factor, times the m⁴ / (m² + q²)² of a mediator of mass m."""
    factor: Values = 1.0
    if model.factor is not None:
        factor = checked_values("factor", model.factor, q_kev, isotope)
    if model.mediator_mass_mev is None:
        return factor
    q2_gev2 = 2 * isotope.mass_gev * q_kev * GEV_PER_KEV
    return factor / (1 + q2_gev2 / (model.mediator_mass_mev * GEV_PER_MEV) ** 2) ** 2


def _si_form_factor2(q_kev: FloatArray, isotope: Nucleus, name: str) -> FloatArray:
    """A scan over masses asks for F² at the same energies each time, so it is remembered."""
    if np.size(q_kev) > _MOST_REMEMBERED_ENERGIES:
        return si_form_factor2(q_kev, isotope, name)
    q = np.asarray(q_kev, dtype=float)
    return _remembered_form_factor2(q.tobytes(), isotope, name).reshape(q.shape)


@lru_cache(maxsize=256)
def _remembered_form_factor2(q_kev: bytes, isotope: Nucleus, name: str) -> FloatArray:
    return si_form_factor2(np.frombuffer(q_kev), isotope, name)


def nuclear_strength(
    q_kev: FloatArray, isotope: Nucleus, couplings: Couplings, form_factor: str, sd_form_factor: str
) -> FloatArray:
    """A² |fp|² F²(Q), or what stands for it with other couplings and with spin."""
    f_p, f_n, a_p, a_n = couplings
    strength = np.zeros(np.shape(q_kev))
    if amplitude := isotope.z * f_p + (isotope.a - isotope.z) * f_n:
        strength += amplitude**2 * _si_form_factor2(q_kev, isotope, form_factor)
    spin = isotope.spin
    if not (spin and spin.j and (a_p or a_n)):
        return strength
    if sd_form_factor == "thin_shell" or not has_shell_model(isotope):
        return strength + sd_strength(spin, a_p, a_n) * sd_form_factor2(q_kev, isotope)
    structure = axial_structure(q_kev, isotope, a_p, a_n)
    return strength + 8 * G_FERMI_PER_GEV2**2 * np.pi / (2 * spin.j + 1) * structure


def form_factor2(q_kev: Numbers, target: TargetLike, form_factor: str = "woods_saxon") -> Values:
    """The squared form factor F²(Q), as the paper's sums use it (Shan 2011, Eq. 20).

    Parameters
    ----------
    q_kev : float or array_like
        True recoil energies.
    target : str, Nucleus or dict
        An isotope, an element, or a detector's `target`. An element's isotopes are weighted by
        their shares of the SI rate. An SD form factor is that of its one isotope with a spin.
    form_factor : {"woods_saxon", "helm", "thin_shell", "shell_model"}
        The first two are spin-independent, and the others spin-dependent. The paper's SD sums take
        the thin shell. The shell model is S(q) / S(0), for a coupling to the odd group alone.

    Returns
    -------
    float or ndarray
        F², which is 1 at 0 keV.

    Examples
    --------
    >>> print(f"{dmlib.form_factor2(30, 'Ge76'):.2f}")
    0.56
    """
    q = _recoil_energies(q_kev)
    material = as_target(target)
    if form_factor in SI_FORM_FACTORS:
        return mean_form_factor2(q, material, form_factor)[()]
    if form_factor not in SD_FORM_FACTORS:
        raise InputError(unknown("form factor", form_factor, SI_FORM_FACTORS + SD_FORM_FACTORS))
    isotope, _ = only_isotope_with_spin(material)
    if form_factor == "thin_shell":
        return sd_form_factor2(q, isotope)[()]
    check_sd_form_factor(form_factor, as_target(isotope), q.max(initial=0))
    a_p, a_n = (1, 0) if isotope.spin and odd_group(isotope.spin) == "p" else (0, 1)
    return axial_structure(q, isotope, a_p, a_n) / axial_structure(0, isotope, a_p, a_n)


def _recoil_energies(q_kev: ArrayLike) -> FloatArray:
    q = as_numbers("q_kev", q_kev, "keV")
    if not np.all(np.isfinite(q) & (q >= 0)):
        raise InputError("Recoil energies must be finite, and zero or positive.")
    return q


def recoil_rate(
    q_kev: ArrayLike,
    target: TargetLike,
    wimp: Wimp,
    halo: HaloLike,
    form_factor: str = "woods_saxon",
    rho_gev_cm3: float = RHO_GEV_CM3,
    *,
    sd_form_factor: str = "thin_shell",
) -> Values:
    """The rate of nuclear recoils, before any effect of the detector (Shan 2011, Eq. 1).

    Parameters
    ----------
    q_kev : float or array_like
        True recoil energies.
    target : str, Nucleus or dict
        An isotope, an element or a compound, as for a `Detector`.
    wimp : Wimp
        The WIMP. Its spin-independent and spin-dependent rates are added.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    form_factor : {"woods_saxon", "helm"}
        The spin-independent form factor.
    rho_gev_cm3 : float
        The local density of dark matter.
    sd_form_factor : {"thin_shell", "shell_model"}
        The spin-dependent structure function.

    Returns
    -------
    float or ndarray
        Recoils per kg, day and keV, summed over the target's isotopes.

    Examples
    --------
    >>> rate = dmlib.recoil_rate(10, "Xe", dmlib.Wimp(100, 1e-44), "standard", "helm")
    >>> print(f"{rate:.1e}")
    2.4e-04
    """
    q = _recoil_energies(q_kev)
    material = as_target(target)
    check_form_factor(form_factor)
    check_sd_form_factor(sd_form_factor, material, q.max(initial=0))
    check_spins([material], as_wimp(wimp))
    rate = wimp_rate(wimp, checked_halo(halo), (form_factor, sd_form_factor), rho_gev_cm3)
    return sum(share * rate(q, isotope) for isotope, share in material.components)


def wimp_rate(
    wimp: Wimp, halo: Halo, form_factors: tuple[str, str], rho_gev_cm3: float
) -> RecoilRate:
    """Eq. 1, as a function of the recoil energy and the isotope."""
    couplings = Couplings.of(wimp)
    constant = rate_constant(wimp.mass_gev, rho_gev_cm3)

    def rate(q_kev: FloatArray, isotope: Nucleus) -> FloatArray:
        # Near a blind spot, the fitted structure functions can dip just below zero.
        strength = np.maximum(nuclear_strength(q_kev, isotope, couplings, *form_factors), 0)
        eta = halo.eta(vmin_km_s(q_kev, isotope, wimp.mass_gev, wimp.splitting_kev))
        return constant * momentum_factor(q_kev, isotope, wimp) * strength * eta

    # An inelastic spectrum can be as narrow as a line, and a user's factor can be anything.
    return RoughRate(rate) if wimp.splitting_kev or wimp.factor else rate


def check_spins(targets: Sequence[Target], wimp: Wimp | None) -> None:
    """Refuse targets on none of which the WIMP can scatter, and warn of unknown spins."""
    if wimp is None or not (wimp.a_p or wimp.a_n):
        return
    if wimp.sigma_si_cm2 == 0 and not any(target.has_spin for target in targets):
        _ = targets[0].with_spin  # Raises, with the reason.
    for target in targets:
        if target.unknown_spins:
            warn(f"The SD rate leaves out {', '.join(target.unknown_spins)}: no spin is tabulated.")


def kinematic_maximum_kev(target: TargetLike, mass_gev: float, halo: HaloLike) -> float:
    """The largest recoil energy that the fastest WIMP can give (Shan 2011, Eq. 21).

    Parameters
    ----------
    target : str, Nucleus or dict
        As for a `Detector`.
    mass_gev : float
        The WIMP's mass.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.

    Returns
    -------
    float
        The energy in keV.
    """
    positive("mass_gev", mass_gev)
    speed = checked_halo(halo).v_max_km_s
    return max(largest_recoil_kev(n, mass_gev, speed) for n, _ in as_target(target).components)
