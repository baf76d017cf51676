"""Tables against energy: efficiencies, rates, resolutions and yields."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Numbers, Values
from dmlib.errors import DataWarning, InputError, as_numbers, has_unit, positive, warn
from dmlib.quantities.unit_names import ENERGY, FRACTION, RATE

#: The unit of a rate, as the libraries of quantities write it.
RATE_UNIT = "1/(kg d keV)"
#: The units in which a table keeps values that come as quantities, and what each is called.
_VALUE_UNITS = {"": "pure numbers", "keV": "energies", RATE_UNIT: "rates"}


class Curve:
    """A table against energy, linear between its rows: an efficiency, a rate or a resolution.

    Parameters
    ----------
    q_kev : array_like
        Rising energies. A quantity, or a column whose name gives a unit, is converted to keV.
    values : array_like
        A fraction, events per kg, day and keV, or a width in keV. A quantity is converted.

    Examples
    --------
    >>> float(dmlib.Curve([2, 10], [0.2, 0.6])(4))
    0.3
    """

    #: The unit of the values, if they came as a quantity.
    _unit: str | None = None

    def __init__(self, q_kev: ArrayLike, values: ArrayLike) -> None:
        q = _in_kev(q_kev)
        if has_unit(values) or (isinstance(values, list | tuple) and any(map(has_unit, values))):
            self._unit = _unit_of(values)
        else:
            _warn_of_unit_in_name(values)
        y = as_numbers("A table's values", values, self._unit or "").copy()
        if q.shape != y.shape:
            raise InputError("A table needs two columns of numbers of equal length.")
        if q.ndim != 1 or len(q) < 2 or not np.isfinite([q, y]).all():
            raise InputError("A table needs at least two rows of finite numbers.")
        if (np.diff(q) < 0).any():
            at = q[1:][np.diff(q) < 0][0]
            raise InputError(f"The energies of a table must rise, but {at:g} keV is out of order.")
        self.q_kev = q
        self.values = y

    def __call__(self, q_kev: Numbers) -> FloatArray:
        return np.asarray(np.interp(as_numbers("q_kev", q_kev, "keV"), self.q_kev, self.values))

    def within(
        self, name: str, q_min_kev: float, q_max_kev: float, slack: float = 1e-9
    ) -> FloatArray:
        """Its values at `q_min_kev`, at `q_max_kev` and at the rows between.

        If the table falls short of either by more than the share `slack`, an error gives its
        `name`.
        """
        first = self.q_kev[0]
        last = self.q_kev[-1]
        if first > q_min_kev * (1 + slack) or last < q_max_kev * (1 - slack):
            raise InputError(
                f"The {name} table covers {first:g} to {last:g} keV, but the window is "
                f"{q_min_kev:g} to {q_max_kev:g} keV. Extend the table or narrow the window."
            )
        inside = self.values[(self.q_kev > q_min_kev) & (self.q_kev < q_max_kev)]
        return np.concatenate([self([q_min_kev]), inside, self([q_max_kev])])

    def __repr__(self) -> str:
        return f"table of {len(self.q_kev):,} rows, {self.q_kev[0]:g} to {self.q_kev[-1]:g} keV"


def _name_of(column: Any) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) else ""


def _in_kev(given: Any) -> FloatArray:
    q = as_numbers("A table's energies", given, "keV").copy()
    units = [] if has_unit(given) else ENERGY.units_in(_name_of(given))
    if len(units) == 1 and units[0].is_known:
        return units[0].convert(q)
    if units:
        warn(f'The column "{given.name}" is taken as energies in keV.', DataWarning)
    return q


def _unit_of(values: Any) -> str:
    for unit in _VALUE_UNITS:
        try:
            as_numbers("", np.ma.filled(values) if np.ma.is_masked(values) else values, unit)
        except InputError:
            continue
        return unit
    raise InputError(
        "A table's values are pure numbers, energies, or events per mass, time and energy."
    )


def _warn_of_unit_in_name(values: Any) -> None:
    """A column keeps its name when it is rescaled, and a table does not know what it holds."""
    name = _name_of(values)
    units = [unit for kind in (RATE, ENERGY, FRACTION) for unit in kind.units_in(name)]
    known = [unit for unit in units if unit.is_known] if name else []
    if known and known[0].size != 1:
        warn(
            f'The values of "{name}" are taken as they are: as fractions, in keV, or per kg day '
            "keV. Convert them if you have not.",
            DataWarning,
        )


def check_unit(name: str, curve: Curve, unit: str) -> None:
    """Refuse a table whose values came as a quantity of another kind than `unit`."""
    if curve._unit not in (None, unit):
        raise InputError(
            f"The {name} table needs {_VALUE_UNITS[unit]}, but holds {_VALUE_UNITS[curve._unit]}."
        )


#: A constant, a Curve, or a pair (energies in keV, values).
CurveLike: TypeAlias = float | Curve | tuple[ArrayLike, ArrayLike]


def number_or_curve(name: str, given: Any, or_zero: bool, unit: str = "") -> float | Curve:
    """A setting that is a constant or a table in `unit`, checked."""
    if isinstance(given, tuple | list) or np.ndim(given):
        if len(given) != 2:
            raise InputError(f"A table of the {name} is a pair: (energies in keV, values).")
        given = Curve(*given)
    if not isinstance(given, Curve):
        return positive(name, given, or_zero=or_zero)
    check_unit(name, given, unit)
    return given


def value_at(setting: float | Curve, q_kev: Numbers) -> Values:
    """A constant, or a table's values at these energies."""
    return setting(q_kev) if isinstance(setting, Curve) else setting
