"""From a nuclear recoil energy Q to the electron-equivalent energy y(Q) Q, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from dmlib.arrays import ROUNDING, FloatArray, Shaped, Values, first_true
from dmlib.errors import InputError, unknown
from dmlib.physics.targets import Components, Target
from dmlib.quantities.curves import Curve, number_or_curve

#: A constant yield, a table of it against the recoil energy, or "lindhard".
Yield: TypeAlias = float | Curve | str

#: The recoil energies at which y(Q) Q is tabulated to invert it: 100 to each factor of ten.
_RECOILS_KEV = np.geomspace(1e-9, 1e7, 1601)
#: The relative step of the difference that gives dQ/dE.
_STEP = 1e-3


def lindhard_yield(q_kev: FloatArray, z: int, a: float) -> FloatArray:
    """Lindhard's ionisation yield, in the form of Lewin and Smith, Astropart. Phys. 6 (1996) 87."""
    epsilon = 11.5 * z ** (-7 / 3) * q_kev
    g = 3 * epsilon**0.15 + 0.7 * epsilon**0.6 + epsilon
    k = 0.133 * z ** (2 / 3) / np.sqrt(a)
    return k * g / (1 + k * g)


@dataclass(frozen=True)
class EnergyConversion:
    """One element's measured energy against its recoil energy. With no table, they are equal."""

    log_recoil: FloatArray | None = None
    log_measured: FloatArray | None = None

    def measured_kev(self, recoil_kev: Shaped) -> Shaped:
        """y(Q) Q."""
        return _power_law_between(recoil_kev, self.log_recoil, self.log_measured)

    def recoil_kev(self, measured_kev: Shaped) -> Shaped:
        """The Q at which y(Q) Q has this value."""
        return _power_law_between(measured_kev, self.log_measured, self.log_recoil)

    def recoil_per_measured(self, measured_kev: FloatArray) -> FloatArray:
        """dQ/dE, which turns a rate per keV of recoil into a rate per keVee."""
        energy = np.maximum(measured_kev, _RECOILS_KEV[0])
        rise = self.recoil_kev(energy * (1 + _STEP)) - self.recoil_kev(energy * (1 - _STEP))
        return rise / (2 * _STEP * energy)


def _power_law_between(x: Shaped, log_x: FloatArray | None, log_y: FloatArray | None) -> Shaped:
    if log_x is None or log_y is None:
        return x
    with np.errstate(divide="ignore"):
        return np.exp(np.interp(np.log(x), log_x, log_y, left=-np.inf))


def energy_conversion(quenching: Any, target: Target, element: str) -> EnergyConversion:
    """The conversion for one element of a target, given a detector's `quenching`."""
    if quenching is None:
        return EnergyConversion()
    own = quenching[element] if isinstance(quenching, Mapping) else quenching
    return _tabulated(own, target.elements[element])


@lru_cache(maxsize=64)
def _tabulated(given: Yield, isotopes: Components) -> EnergyConversion:
    q = _RECOILS_KEV
    if isinstance(given, Curve):
        q = np.union1d(q, given.q_kev[given.q_kev > 0])
        yields: Values = given(q)
    elif isinstance(given, str):
        mass_number = sum(share for _, share in isotopes) / sum(s / n.a for n, s in isotopes)
        yields = lindhard_yield(q, isotopes[0][0].z, mass_number)
    else:
        yields = given
    measured = yields * q
    if (row := first_true(np.diff(measured) < -ROUNDING * measured[1:])) is not None:
        raise InputError(
            f"With this quenching the measured energy falls as the recoil energy rises, from "
            f"{q[row]:.3g} keV. Tabulate the yield against the nuclear recoil energy."
        )
    seen = measured > 0
    return EnergyConversion(np.log(q[seen]), np.log(measured[seen]))


def checked_quenching(given: Any, target: Target, window_kev: tuple[float, float]) -> Any:
    """A detector's `quenching`: None, one yield, or one for each element."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        by_element = target.by_element("quenching", given)
        checked: Any = {name: _checked_yield(value) for name, value in by_element.items()}
    else:
        checked = _checked_yield(given)
    for element in target.elements:
        own = checked[element] if isinstance(checked, dict) else checked
        low, high = energy_conversion(checked, target, element).recoil_kev(np.array(window_kev))
        if isinstance(own, Curve):
            own.within(
                f"quenching (against the recoil energy of {element})", low, high, slack=_STEP
            )
    return checked


def _checked_yield(given: Any) -> Yield:
    if isinstance(given, str):
        if given.lower() != "lindhard":
            raise InputError(unknown("quenching model", given, ["lindhard"]))
        return "lindhard"
    found = number_or_curve("quenching", given, or_zero=False)
    values = found.values if isinstance(found, Curve) else np.array([found])
    if values.min() < 0 or not 0 < values.max() <= 1:
        worst = values.min() if values.min() < 0 else values.max()
        raise InputError(
            f"quenching is the measured energy over the recoil energy, above 0 and up to 1, not "
            f"{worst:g}."
        )
    return found
