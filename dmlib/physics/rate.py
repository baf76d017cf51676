"""The rate of elastic WIMP-nucleus scattering."""

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import InputError, as_numbers, positive, warn
from dmlib.physics.form_factors import check_form_factor, sd_form_factor2, si_form_factor2
from dmlib.physics.halos import Halo, as_halo
from dmlib.physics.nuclei import Nucleus, Spin, alpha, vmin_km_s
from dmlib.physics.structure_functions import axial_structure, check_sd_form_factor
from dmlib.physics.targets import Components, Target, TargetLike, as_target
from dmlib.physics.units import (
    C_KM_S,
    G_FERMI_PER_GEV2,
    GEV4_PER_GEV_CM3,
    GEV_PER_KEV,
    NATURAL_PER_KG_DAY,
    RHO_GEV_CM3,
)
from dmlib.physics.wimp import Interaction, Wimp, as_wimp


def rate_constant(mass_gev: Values, rho_gev_cm3: float) -> Values:
    """2ρ / (π m): times A² |fp|² F² and η in s/km, it gives events per kg day keV."""
    rho = positive("rho_gev_cm3", rho_gev_cm3) * GEV4_PER_GEV_CM3
    return 2 * rho / (np.pi * mass_gev) * C_KM_S * NATURAL_PER_KG_DAY * GEV_PER_KEV


def sd_strength(spin: Spin, a_p: float, a_n: float) -> float:
    """What stands for A² |fp|² in SD scattering (compare Shan 2011, Eqs. 23 and 11)."""
    return 8 * G_FERMI_PER_GEV2**2 * (spin.j + 1) / spin.j * (spin.s_p * a_p + spin.s_n * a_n) ** 2


def nuclear_strength(
    q_kev: Values, isotope: Nucleus, coupling: Interaction, form_factor: str, sd_form_factor: str
) -> Values:
    """A² F²(Q), or what stands for it when fn ≠ fp or the scattering is spin-dependent."""
    p, n, spin = coupling.proton, coupling.neutron, isotope.spin
    if coupling.kind == "si":
        amplitude = isotope.z * p + (isotope.a - isotope.z) * n
        return amplitude**2 * si_form_factor2(q_kev, isotope, form_factor)
    if not (spin and spin.j):
        return np.zeros(np.shape(q_kev))
    if sd_form_factor == "thin_shell":
        return sd_strength(spin, p, n) * sd_form_factor2(q_kev, isotope)
    structure = axial_structure(q_kev, isotope, p, n)
    return 8 * G_FERMI_PER_GEV2**2 * np.pi / (2 * spin.j + 1) * structure


def recoil_rate(
    q_kev: Values,
    target: TargetLike,
    wimp: Wimp,
    halo: Halo,
    form_factor: str = "woods_saxon",
    rho_gev_cm3: float = RHO_GEV_CM3,
    *,
    sd_form_factor: str = "thin_shell",
) -> Values:
    """dR/dQ per kg day keV, SI plus SD, summed over the target's isotopes (Shan 2011, Eq. 1)."""
    q, wimp, halo = as_numbers("q_kev", q_kev, "keV"), as_wimp(wimp), as_halo(halo)
    if not np.all(np.isfinite(q) & (q >= 0)):
        raise InputError("Recoil energies must be finite, and zero or positive.")
    material = as_target(target)
    check_form_factor(form_factor)
    check_sd_form_factor(sd_form_factor, material, q.max(initial=0))
    check_spins(material, wimp)
    return rate_on(q, material.components, wimp, halo, (form_factor, sd_form_factor), rho_gev_cm3)


def rate_on(
    q_kev: Values,
    components: Components,
    wimp: Wimp,
    halo: Halo,
    form_factors: tuple[str, str],
    rho_gev_cm3: float,
) -> Values:
    """The part of Eq. 1 that these isotopes of a target give."""
    si, sd = Interaction("si", 1, wimp.fn_over_fp), Interaction("sd", wimp.a_p, wimp.a_n)

    def strength(isotope: Nucleus) -> Values:
        total = wimp.fp2 * nuclear_strength(q_kev, isotope, si, *form_factors)
        if wimp.a_p or wimp.a_n:
            # Near a blind spot, the fitted structure functions can dip just below zero.
            total = total + np.maximum(nuclear_strength(q_kev, isotope, sd, *form_factors), 0)
        return total

    return rate_constant(wimp.mass_gev, rho_gev_cm3) * sum(
        fraction * strength(isotope) * halo.eta(vmin_km_s(q_kev, isotope, wimp.mass_gev))
        for isotope, fraction in components
    )


def check_spins(target: Target, wimp: Wimp) -> None:
    if not (wimp.a_p or wimp.a_n):
        return
    if wimp.sigma_si_cm2 == 0:
        _ = target.with_spin  # Raises where nothing at all would scatter.
    if target.unknown_spins:
        warn(f"The SD rate leaves out {', '.join(target.unknown_spins)}: no spin is tabulated.")


def kinematic_maximum_kev(target: TargetLike, mass_gev: float, halo: Halo) -> float:
    """The largest recoil that the fastest WIMP can give (Shan 2011, Eq. 21)."""
    positive("mass_gev", mass_gev)
    smallest = min(alpha(isotope, mass_gev) for isotope, _ in as_target(target).components)
    return float((as_halo(halo).v_max_km_s / smallest) ** 2)
