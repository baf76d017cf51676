"""The rate of elastic WIMP-nucleus scattering."""

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import InputError, positive, warn
from dmlib.physics.form_factors import sd_form_factor2, si_form_factor2
from dmlib.physics.halos import Halo
from dmlib.physics.nuclei import Nucleus, Spin, alpha, vmin_km_s
from dmlib.physics.targets import Target, TargetLike, as_target
from dmlib.physics.units import (
    C_KM_S,
    G_FERMI_PER_GEV2,
    GEV4_PER_GEV_CM3,
    GEV_PER_KEV,
    NATURAL_PER_KG_DAY,
    RHO_GEV_CM3,
)
from dmlib.physics.wimp import Wimp


def rate_constant(mass_gev: Values, rho_gev_cm3: float) -> Values:
    """2ρ / (π m): times A² |fp|² F² and η in s/km, it gives events per kg day keV."""
    rho = positive("rho_gev_cm3", rho_gev_cm3) * GEV4_PER_GEV_CM3
    return 2 * rho / (np.pi * mass_gev) * C_KM_S * NATURAL_PER_KG_DAY * GEV_PER_KEV


def sd_strength(spin: Spin, a_p: float, a_n: float) -> float:
    """What stands for A² |fp|² in SD scattering (compare Shan 2011, Eqs. 23 and 11)."""
    return 8 * G_FERMI_PER_GEV2**2 * (spin.j + 1) / spin.j * (spin.s_p * a_p + spin.s_n * a_n) ** 2


def recoil_rate(
    q_kev: Values,
    target: TargetLike,
    wimp: Wimp,
    halo: Halo,
    form_factor: str = "woods_saxon",
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Values:
    """dR/dQ per kg day keV, SI plus SD, summed over the target's isotopes (Shan 2011, Eq. 1)."""
    q = np.asarray(q_kev, dtype=float)
    if not np.all(np.isfinite(q) & (q >= 0)):
        raise InputError("Recoil energies must be finite, and zero or positive.")
    material = as_target(target)
    has_sd = bool(wimp.a_p or wimp.a_n)
    if has_sd:
        _check_spins(material, wimp)

    def response(isotope: Nucleus) -> Values:
        si = isotope.a**2 * wimp.fp2 * si_form_factor2(q, isotope, form_factor)
        if not (has_sd and isotope.spin and isotope.spin.j):
            return si
        return si + sd_strength(isotope.spin, wimp.a_p, wimp.a_n) * sd_form_factor2(q, isotope)

    return rate_constant(wimp.mass_gev, rho_gev_cm3) * sum(
        fraction * response(isotope) * halo.eta(vmin_km_s(q, isotope, wimp.mass_gev))
        for isotope, fraction in material.components
    )


def _check_spins(target: Target, wimp: Wimp) -> None:
    if wimp.sigma_si_cm2 == 0:
        _ = target.with_spin  # Raises where nothing at all would scatter.
    if target.unknown_spins:
        warn(f"The SD rate leaves out {', '.join(target.unknown_spins)}: no spin is tabulated.")


def kinematic_maximum_kev(target: TargetLike, mass_gev: float, halo: Halo) -> float:
    """The largest recoil that the fastest WIMP can give (Shan 2011, Eq. 21)."""
    positive("mass_gev", mass_gev)
    smallest = min(alpha(isotope, mass_gev) for isotope, _ in as_target(target).components)
    return float((halo.v_max_km_s / smallest) ** 2)
