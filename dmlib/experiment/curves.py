"""Tables against energy: efficiencies, rates, resolutions and yields."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, as_numbers, positive


class Curve:
    """A table against energy, linear between its rows: an efficiency, a rate or a resolution."""

    def __init__(self, q_kev: ArrayLike, values: ArrayLike) -> None:
        q = as_numbers("A table's energies", q_kev, "keV").copy()
        y = as_numbers("A table's values", values, "").copy()
        if q.shape != y.shape:
            raise InputError("A table needs two columns of numbers of equal length.")
        if q.ndim != 1 or len(q) < 2 or not np.isfinite([q, y]).all():
            raise InputError("A table needs at least two rows of finite numbers.")
        if (np.diff(q) < 0).any():
            at = q[1:][np.diff(q) < 0][0]
            raise InputError(f"The energies of a table must rise, but {at:g} keV is out of order.")
        self.q_kev, self.values = q, y

    def __call__(self, q_kev: Values) -> FloatArray:
        return np.asarray(np.interp(as_numbers("q_kev", q_kev, "keV"), self.q_kev, self.values))

    def within(
        self, name: str, q_min_kev: float, q_max_kev: float, slack: float = 1e-9
    ) -> FloatArray:
        """Its values at `q_min_kev`, at `q_max_kev` and at the rows between.

        If the table falls short of either by more than the share `slack`, an error gives its
        `name`.
        """
        first, last = self.q_kev[0], self.q_kev[-1]
        if first > q_min_kev * (1 + slack) or last < q_max_kev * (1 - slack):
            raise InputError(
                f"The {name} table covers {first:g} to {last:g} keV, but the window is "
                f"{q_min_kev:g} to {q_max_kev:g} keV. Extend the table or narrow the window."
            )
        inside = self.values[(self.q_kev > q_min_kev) & (self.q_kev < q_max_kev)]
        return np.concatenate([self([q_min_kev]), inside, self([q_max_kev])])

    def __repr__(self) -> str:
        return f"table of {len(self.q_kev):,} rows, {self.q_kev[0]:g} to {self.q_kev[-1]:g} keV"


#: A constant, a Curve, or a pair (energies in keV, values).
CurveLike: TypeAlias = float | Curve | tuple[ArrayLike, ArrayLike]


def number_or_curve(name: str, given: Any, or_zero: bool) -> float | Curve:
    """A setting that is a constant or a table, checked."""
    if isinstance(given, tuple | list) or np.ndim(given):
        if len(given) != 2:
            raise InputError(f"A table of the {name} is a pair: (energies in keV, values).")
        return Curve(*given)
    return given if isinstance(given, Curve) else positive(name, given, or_zero=or_zero)


def value_at(setting: float | Curve, q_kev: Values) -> Values:
    """A constant, or a table's values at these energies."""
    return setting(q_kev) if isinstance(setting, Curve) else setting
