"""Recoil energies from the lists, arrays and columns that users pass."""

from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, as_numbers
from dmlib.quantities.stated_units import check_scale, option_unit, stated_unit
from dmlib.quantities.unit_names import ENERGY, tokens


def as_energies_kev(values: Any, quenched: bool = False) -> FloatArray:
    """A flat copy of a list, an array or a pandas column, whose name may carry a unit."""
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise InputError(f'Expected energies, not a file name. Use read_energies("{values}").')
    if hasattr(values, "columns"):
        if len(values.columns) != 1:
            raise InputError(f"Choose one column of the table: {list(values.columns)}.")
        values = values[next(iter(values.columns))]
    if np.ma.is_masked(values):
        raise InputError("Some energies are masked. Pass array.compressed() to leave them out.")
    unit = str(getattr(values, "unit", None) or "")
    is_electronvolts = unit[:1].isalpha() and " ".join(tokens(unit)).lower() in ENERGY.sizes
    if hasattr(values, "units") or (unit and not is_electronvolts):
        unit = ""
        values = as_numbers("Energies", values, "keV")
    try:
        if np.asarray(values).dtype.kind in "bcmM":
            raise TypeError(f"they are of type {np.asarray(values).dtype}")
        q = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Energies must be a flat list of numbers: {error}.") from None
    if q.ndim > 1 and q.size != max(q.shape):
        raise InputError(f"Energies must be a flat list of numbers, not of shape {q.shape}.")
    q = q.ravel()
    if not np.isfinite(q).all():
        at = int(np.flatnonzero(~np.isfinite(q))[0])
        raise InputError(f"The energy at index {at} is {q[at]}, not a finite number.")
    name = getattr(values, "name", None)
    name = name if isinstance(name, str) else ""
    if not (name or unit):
        return q
    where = "The energies"
    check_scale(where, [name, unit], quenched)
    given = option_unit(where, ENERGY, unit or None, "the unit")
    stated = stated_unit(where, ENERGY, [name], given, "an array with no name")
    return stated.convert(q) if stated else q
