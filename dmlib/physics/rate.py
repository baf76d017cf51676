"""The rate of elastic WIMP-nucleus scattering."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, as_numbers, positive, warn
from dmlib.physics.form_factors import check_form_factor, sd_form_factor2, si_form_factor2
from dmlib.physics.halos import Halo, HaloLike, as_halo
from dmlib.physics.nuclei import Nucleus, Spin, alpha, vmin_km_s
from dmlib.physics.structure_functions import axial_structure, check_sd_form_factor, has_shell_model
from dmlib.physics.targets import Target, TargetLike, as_target
from dmlib.physics.units import (
    C_KM_S,
    G_FERMI_PER_GEV2,
    GEV4_PER_GEV_CM3,
    GEV_PER_KEV,
    GEV_PER_MEV,
    NATURAL_PER_KG_DAY,
    RHO_GEV_CM3,
)
from dmlib.physics.wimp import Interaction, Wimp, as_wimp

#: Recoils per kg of an isotope, day and keV, given true energies in keV and that isotope.
RecoilRate: TypeAlias = Callable[[FloatArray, Nucleus], FloatArray]


def rate_constant(mass_gev: Values, rho_gev_cm3: float) -> Values:
    """2ρ / (π m): times A² |fp|² F² and η in s/km, it gives events per kg day keV."""
    rho = positive("rho_gev_cm3", rho_gev_cm3) * GEV4_PER_GEV_CM3
    return 2 * rho / (np.pi * mass_gev) * C_KM_S * NATURAL_PER_KG_DAY * GEV_PER_KEV


def sd_strength(spin: Spin, a_p: float, a_n: float) -> float:
    """What stands for A² |fp|² in SD scattering (compare Shan 2011, Eqs. 23 and 11)."""
    return 8 * G_FERMI_PER_GEV2**2 * (spin.j + 1) / spin.j * (spin.s_p * a_p + spin.s_n * a_n) ** 2


def propagator2(q_kev: Values, isotope: Nucleus, mediator_mass_mev: float | None) -> Values:
    """The factor m⁴ / (m² + q²)² by which a mediator of mass m lowers the rate."""
    if mediator_mass_mev is None:
        return 1.0
    q2_gev2 = 2 * isotope.mass_gev * q_kev * GEV_PER_KEV
    return (1 + q2_gev2 / (mediator_mass_mev * GEV_PER_MEV) ** 2) ** -2


def nuclear_strength(
    q_kev: Values, isotope: Nucleus, coupling: Interaction, form_factor: str, sd_form_factor: str
) -> Values:
    """A² F²(Q), or what stands for it with other couplings, with spin or with a light mediator."""
    proton = coupling.proton
    neutron = coupling.neutron
    spin = isotope.spin
    if coupling.kind == "si":
        amplitude = isotope.z * proton + (isotope.a - isotope.z) * neutron
        strength = amplitude**2 * si_form_factor2(q_kev, isotope, form_factor)
    elif not (spin and spin.j):
        strength = np.zeros(np.shape(q_kev))
    elif sd_form_factor == "thin_shell" or not has_shell_model(isotope):
        strength = sd_strength(spin, proton, neutron) * sd_form_factor2(q_kev, isotope)
    else:
        structure = axial_structure(q_kev, isotope, proton, neutron)
        strength = 8 * G_FERMI_PER_GEV2**2 * np.pi / (2 * spin.j + 1) * structure
    return strength * propagator2(q_kev, isotope, coupling.mediator_mass_mev)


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
    q = as_numbers("q_kev", q_kev, "keV")
    if not np.all(np.isfinite(q) & (q >= 0)):
        raise InputError("Recoil energies must be finite, and zero or positive.")
    material = as_target(target)
    check_form_factor(form_factor)
    check_sd_form_factor(sd_form_factor, material, q.max(initial=0))
    check_spins(material, as_wimp(wimp))
    rate = wimp_rate(wimp, as_halo(halo), (form_factor, sd_form_factor), rho_gev_cm3)
    return sum(share * rate(q, isotope) for isotope, share in material.components)


def wimp_rate(
    wimp: Wimp, halo: Halo, form_factors: tuple[str, str], rho_gev_cm3: float
) -> RecoilRate:
    """Eq. 1, as a function of the recoil energy and the isotope."""
    si = Interaction("si", 1, wimp.fn_over_fp, mediator_mass_mev=wimp.mediator_mass_mev)
    sd = Interaction("sd", wimp.a_p, wimp.a_n, mediator_mass_mev=wimp.mediator_mass_mev)
    constant = rate_constant(wimp.mass_gev, rho_gev_cm3)

    def rate(q_kev: FloatArray, isotope: Nucleus) -> FloatArray:
        strength = np.zeros(q_kev.shape)
        if wimp.sigma_si_cm2:
            strength += wimp.fp2 * nuclear_strength(q_kev, isotope, si, *form_factors)
        if wimp.a_p or wimp.a_n:
            # Near a blind spot, the fitted structure functions can dip just below zero.
            strength += np.maximum(nuclear_strength(q_kev, isotope, sd, *form_factors), 0)
        return constant * strength * halo.eta(vmin_km_s(q_kev, isotope, wimp.mass_gev))

    return rate


def check_spins(target: Target, wimp: Wimp) -> None:
    """Refuse a target on which the WIMP cannot scatter, and warn of spins that are not known."""
    if not (wimp.a_p or wimp.a_n):
        return
    if wimp.sigma_si_cm2 == 0:
        _ = target.with_spin  # Raises where nothing at all would scatter.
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
    smallest = min(alpha(isotope, mass_gev) for isotope, _ in as_target(target).components)
    return float((as_halo(halo).v_max_km_s / smallest) ** 2)
