"""Shell-model structure functions for SD scattering.

klos_2013.csv has the fits of Klos, Menéndez, Gazit and Schwenk (arXiv:1304.7684).
"""

import csv
from functools import cache
from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, unknown
from dmlib.physics.form_factors import q2_per_kev
from dmlib.physics.nuclei import SPINS, Nucleus
from dmlib.physics.targets import Target

SD_FORM_FACTORS = ("thin_shell", "shell_model")
_LAST_U = 5.0  # The fits hold up to here.


@cache
def _fits() -> dict[str, tuple[float, FloatArray]]:
    """For each isotope, the oscillator length b in fm, and the coefficients of S00, S01 and S11.

    S01 and S11 are the middle of the band that two-body currents give them.
    """
    text = Path(__file__).with_name("klos_2013.csv").read_text(encoding="ascii")
    found: dict[str, tuple[float, FloatArray]] = {}
    for isotope, b_fm, function, *terms in list(csv.reader(text.splitlines()))[1:]:
        _, table = found.setdefault(isotope, (float(b_fm), np.zeros((3, len(terms)))))
        row = ("S00", "S01", "S11").index(function[:3])
        table[row] += np.array(terms, dtype=float) / (2 if row else 1)
    return found


def has_shell_model(isotope: Nucleus) -> bool:
    """Whether there is a fit for this isotope, with this spin."""
    return isotope.name in _fits() and isotope.spin == SPINS[isotope.name]


def check_sd_form_factor(name: str, target: Target, q_max_kev: float) -> None:
    """Refuse the shell model for an isotope, a spin or an energy that its fits do not describe."""
    if name not in SD_FORM_FACTORS:
        raise InputError(unknown("SD form factor", name, SD_FORM_FACTORS))
    if name == "thin_shell":
        return
    with_spin = [isotope for isotope, _ in target.components if isotope.spin and isotope.spin.j]
    is_any_fitted = any(map(has_shell_model, with_spin))
    for isotope in with_spin:
        if is_any_fitted and isotope.name not in _fits():
            continue  # Such as the C13 in C3F8. `nuclear_strength` gives it the thin shell.
        if not has_shell_model(isotope):
            raise InputError(
                f"The shell-model structure functions are for {', '.join(_fits())}, with their "
                f'tabulated spins. For your {isotope.name}, use sd_form_factor="thin_shell".'
            )
        if (u := _u(q_max_kev, isotope)) > _LAST_U:
            raise InputError(
                f"The shell-model structure functions of {isotope.name} end at "
                f"{q_max_kev * _LAST_U / u:.0f} keV, below {q_max_kev:g} keV."
            )


def _u(q_kev: Values, nucleus: Nucleus) -> Values:
    return q2_per_kev(nucleus) * q_kev * _fits()[nucleus.name][0] ** 2 / 2


def axial_structure(q_kev: Values, nucleus: Nucleus, a_p: float, a_n: float) -> FloatArray:
    """S_A = a0² S00 + a0 a1 S01 + a1² S11, with S_ij = exp(−u) Σ c_n uⁿ and u = q² b² / 2."""
    a0 = a_p + a_n
    a1 = a_p - a_n
    u = np.minimum(_u(q_kev, nucleus), _LAST_U)
    terms = np.array([a0 * a0, a0 * a1, a1 * a1]) @ _fits()[nucleus.name][1]
    return np.exp(-u) * np.polynomial.polynomial.polyval(u, terms)
