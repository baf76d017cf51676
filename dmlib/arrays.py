"""Array types, and quadrature over an interval."""

from collections.abc import Sequence
from functools import cache
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]

#: A plain number for one experiment; an array, with experiments on its last axis, for a batch.
Values: TypeAlias = float | FloatArray
#: The same, for numbers of events, which are whole unless they are expected ones.
Counts: TypeAlias = float | IntArray | FloatArray
#: The same, for a truth value.
Flags: TypeAlias = bool | np.bool_ | BoolArray
#: For a function that gives a number for a number, and an array for an array.
Shaped = TypeVar("Shaped", float, FloatArray)

#: Two results of floating-point arithmetic that differ by less than this share count as equal.
ROUNDING = 1e-12
#: The same, after a long chain of sums and interpolations.
LOOSE_ROUNDING = 1e-9


class _HasArray(Protocol):
    def __array__(self) -> NDArray[Any]: ...


#: One number or several, as a user gives them. Unlike NumPy's ArrayLike, it leaves out text.
Numbers: TypeAlias = float | Sequence[float] | _HasArray

_legendre = cache(np.polynomial.legendre.leggauss)


def first_true(flags: BoolArray) -> int | None:
    """The place of the first true entry, or None if there is none."""
    return int(flags.argmax()) if flags.any() else None


def runs(n: int, size: int) -> list[slice]:
    """Cut n rows into runs of at most `size`, to work on one run at a time."""
    return [slice(start, start + size) for start in range(0, n, size)]


def nearest_power(values: Values, base: float) -> FloatArray:
    """Round to powers of `base`, so that experiments with nearly equal values can share work."""
    return base ** np.rint(np.log2(values) / np.log2(base))


def quadrature(start: Values, stop: Values, order: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre nodes and weights, along a new last axis, for each interval."""
    nodes, weights = _legendre(order)
    start = np.asarray(start)[..., None]
    half = (np.asarray(stop)[..., None] - start) / 2
    return start + half * (1 + nodes), half * weights


def panels(start: float, stop: float, n_panels: int = 500) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for an integrand that may have kinks: many short Gaussian rules."""
    edges = np.linspace(start, stop, n_panels + 1)
    nodes, weights = quadrature(edges[:-1], edges[1:], 4)
    return nodes.ravel(), weights.ravel()


def bracket(grid: FloatArray, x: Values) -> tuple[IntArray, FloatArray]:
    """For linear interpolation: the point of a rising grid below x, and x's share of the next step.

    Beyond the grid, x counts as its nearest end. The share of NaN is NaN.
    """
    place = np.interp(x, grid, np.arange(len(grid)))
    left = np.minimum(np.nan_to_num(place).astype(np.intp), len(grid) - 2)
    return left, place - left


def solve_positive(matrices: FloatArray, right: FloatArray) -> FloatArray:
    """Solve positive definite systems, scaled to a unit diagonal."""
    if matrices.shape[1] <= 1:
        return right / matrices if matrices.size else right
    size = np.einsum("eii->ei", matrices)[..., None] ** -0.5
    return size * np.linalg.solve(size * matrices * size.mT, size * right)
