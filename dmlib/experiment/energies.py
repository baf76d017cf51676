"""Recoil energies from the lists, arrays and columns that users pass."""

from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, as_numbers
from dmlib.physics.unit_names import energy_unit, to_kev


def as_energies_kev(values: Any, quenched: bool = False) -> FloatArray:
    """A flat copy of a list, an array or a pandas column, whose name may carry a unit."""
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise InputError(f'Expected energies, not a file name. Use read_energies("{values}").')
    if hasattr(values, "columns"):
        if len(values.columns) != 1:
            raise InputError(f"Choose one column of the table: {list(values.columns)}.")
        values = values[values.columns[0]]
    if np.ma.is_masked(values):
        raise InputError("Some energies are masked. Pass array.compressed() to leave them out.")
    if hasattr(values, "units"):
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
    name, unit = getattr(values, "name", None), getattr(values, "unit", None)
    if not isinstance(name, str) and unit is None:
        return q
    stated = None if unit is None else str(unit)
    return to_kev(
        q, energy_unit("The energies", name or "", unit=stated, electron_equivalent=quenched)
    )
