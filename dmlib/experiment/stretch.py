"""Grids that are finest at their start, where a recoil spectrum is steepest."""

from dataclasses import dataclass

import numpy as np

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, Values

#: A fine grid resolves a spectrum that ends within this share of the window, in √Q.
_FINE_WIDTH = 1e-3


@dataclass(frozen=True)
class Stretch:
    """A grid that is even in ln(x − start + width).

    It takes `n` steps from `start` to `tail_start`, and `n_tail` longer ones from there to `stop`.
    Its four numbers may be columns, for one grid in each row.
    """

    start: Values
    width: Values
    tail_start: Values
    stop: Values
    n: int
    n_tail: int

    def _stretched(self, x: Values) -> FloatArray:
        return np.log1p(np.maximum(x - self.start, 0) / self.width)

    def points(self) -> FloatArray:
        """The points of the grid, from `start` to `stop`."""
        steps = np.arange(self.n + self.n_tail + 1)
        body = self._stretched(self.tail_start)
        tail = self._stretched(self.stop) - body
        in_body = body * np.minimum(steps / self.n, 1)
        in_tail = tail * np.maximum(steps - self.n, 0) / max(self.n_tail, 1)
        return self.start + self.width * np.expm1(in_body + in_tail)

    def position(self, x: Values) -> FloatArray:
        """Where x lies among the points: 0 at the first, and just short of the last at most."""
        stretched = self._stretched(x)
        body = self._stretched(self.tail_start)
        place = stretched * (self.n / body)
        if self.n_tail:
            tail = self._stretched(self.stop) - body
            place = np.minimum(place, self.n) + np.maximum(stretched - body, 0) * (
                self.n_tail / tail
            )
        return np.minimum(place, self.n + self.n_tail - LOOSE_ROUNDING)


def fine_stretch(low_kev: float, high_kev: float, n: int) -> Stretch:
    """A grid of √Q in n steps, which resolves the spectrum of a WIMP of any mass."""
    start = np.sqrt(low_kev)
    stop = np.sqrt(high_kev)
    return Stretch(start, _FINE_WIDTH * (stop - start), stop, stop, n, 0)
