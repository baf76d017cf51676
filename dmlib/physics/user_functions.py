"""Rates and factors that users write, checked before they are called and after."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from dmlib.arrays import FloatArray, Numbers, Values, first_true
from dmlib.errors import InputError, as_numbers, shortened
from dmlib.physics.nuclei import LEAST_ENERGY_KEV, Nucleus

#: A user's function of an array of true recoil energies in keV, and of the isotope that recoils.
RecoilFunction: TypeAlias = Callable[[FloatArray, Nucleus], Numbers]


def _right_form(name: str) -> str:
    return (
        f"Write it as `def {name}(q_kev, nucleus): return np.exp(-q_kev / 10)`. q_kev is an array, "
        "so use NumPy's functions in place of math's, and np.where in place of `if`."
    )


def check_arguments(name: str, function: Any) -> None:
    """Refuse anything that cannot be called as `name(q_kev, nucleus)`."""
    try:
        with suppress(ValueError):  # Some compiled functions do not tell their signature.
            inspect.signature(function).bind("q_kev", "nucleus")
    except TypeError:
        raise InputError(
            f"{name} is a function of (q_kev, nucleus), not {shortened(repr(function))}. "
            + _right_form(name)
        ) from None


def checked_values(
    name: str, function: RecoilFunction, q_kev: Values, nucleus: Nucleus, unit: str = ""
) -> FloatArray:
    """A user's function at these energies, or an error that says what is wrong with it."""
    shape = np.shape(q_kev)
    energies = np.maximum(np.ravel(q_kev), LEAST_ENERGY_KEV)
    try:
        given = function(energies, nucleus)
    except Exception as error:  # A user's code can raise anything.
        raise InputError(
            f"The {name} failed on an array of energies, with {type(error).__name__}: {error}. "
            + _right_form(name)
        ) from error
    values = as_numbers(f"The {name}", given, unit)
    if values.shape not in ((), energies.shape):
        raise InputError(
            f"The {name} must give one number for each of the {len(energies):,} energies in q_kev, "
            f"but has shape {values.shape}."
        )
    values = np.broadcast_to(values, energies.shape)
    if (at := first_true(~(np.isfinite(values) & (values >= 0)))) is not None:
        raise InputError(
            f"The {name} must be finite, and zero or positive, but for {nucleus.name} at "
            f"{energies[at]:.3g} keV it is {values[at]:g}."
        )
    return values.reshape(shape)
