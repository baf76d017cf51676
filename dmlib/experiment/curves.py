"""Functions of energy that describe a detector: tables and backgrounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError, as_numbers, positive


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

    def within(self, name: str, q_min_kev: float, q_max_kev: float) -> FloatArray:
        """Its values at the window's ends and the rows between. It is never extrapolated."""
        first, last = self.q_kev[0], self.q_kev[-1]
        if first > q_min_kev * (1 + 1e-9) or last < q_max_kev * (1 - 1e-9):
            raise InputError(
                f"The {name} table covers {first:g} to {last:g} keV, but the window is "
                f"{q_min_kev:g} to {q_max_kev:g} keV. Extend the table or narrow the window."
            )
        inside = self.values[(self.q_kev > q_min_kev) & (self.q_kev < q_max_kev)]
        return np.concatenate([self([q_min_kev]), inside, self([q_max_kev])])

    def __repr__(self) -> str:
        return f"table of {len(self.q_kev):,} rows, {self.q_kev[0]:g} to {self.q_kev[-1]:g} keV"


#: Recorded background events per kg day keV, as a function of the measured energy in keV.
Background: TypeAlias = Callable[[Values], FloatArray]


@dataclass(frozen=True)
class FlatBackground:
    """The same recorded rate at every energy."""

    rate_per_kg_day_kev: float

    def __post_init__(self) -> None:
        positive("rate_per_kg_day_kev", self.rate_per_kg_day_kev, or_zero=True)

    def __call__(self, q_kev: Values) -> FloatArray:
        return np.full(np.shape(q_kev), float(self.rate_per_kg_day_kev))


@dataclass(frozen=True)
class ExponentialBackground:
    """A recorded rate that is `rate_per_kg_day_kev` at 0 keV and falls as exp(−Q / scale)."""

    rate_per_kg_day_kev: float
    scale_kev: float

    def __post_init__(self) -> None:
        positive("rate_per_kg_day_kev", self.rate_per_kg_day_kev, or_zero=True)
        positive("scale_kev", self.scale_kev)

    def __call__(self, q_kev: Values) -> FloatArray:
        return self.rate_per_kg_day_kev * np.exp(
            -as_numbers("q_kev", q_kev, "keV") / self.scale_kev
        )


@dataclass(frozen=True)
class UnknownBackground:
    """Any of the events may be background. Only upper limits can do without its rate."""

    def __call__(self, q_kev: Values) -> FloatArray:
        raise NotEstimableError(
            'With background = "unknown", any event may be background, so the events give upper '
            "limits and nothing else."
        )
