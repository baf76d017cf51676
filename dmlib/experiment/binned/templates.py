"""One source's expected counts in bins, and how each systematic uncertainty changes them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.experiment.nuisances import Nuisance

#: A bin's counts are taken as at least this share of their largest value under any variation.
#: Otherwise a bin that is empty at θ = 0 could never fill.
_LEAST_SHARE = 1e-6
#: A variation is extrapolated, with the slope of its last step, out to this θ.
_LAST_LINEAR_THETA = 6
#: A size with a larger relative error is linear in θ, since 1 − error would be near or below zero.
LARGEST_EXPONENTIAL_ERROR = 0.5
#: Above θ = 1 the exponential outgrows the line by about this much, times (θ − 1)². That bend is
#: kept, and fades out by the second error, so that a slightly larger error is never a tighter one.
_BEND = 0.25
_LEAST_STRAIGHT_ERROR = 0.8


def size_function(error: float) -> Callable[[Values, FloatArray], tuple[FloatArray, FloatArray]]:
    """The factor on a size that has this relative error and its derivative, as f(error, θ).

    It is 1 − error at θ = −1 and 1 + error at θ = +1, by HistFactory's exponential interpolation.
    A free size is 1 + θ.
    """
    return _linear_factor if error > LARGEST_EXPONENTIAL_ERROR else _exponential_factor


def _linear_factor(error: Values, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    slope = np.where(error < np.inf, error, 1.0)
    bend = np.interp(error, [LARGEST_EXPONENTIAL_ERROR, _LEAST_STRAIGHT_ERROR], [_BEND, 0])
    beyond = np.maximum(theta - 1, 0)
    return np.maximum(1 + slope * theta + bend * beyond**2, 0), slope + 2 * bend * beyond


def _exponential_factor(error: Values, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
    odd = np.arctanh(error)
    even = np.log1p(-(error**2)) / 2
    # |θ|, smoothed inside |θ| < 1.
    inner = theta.clip(-1, 1)
    square = inner * inner
    smooth_abs = square * (15 - 10 * square + 3 * square * square) / 8 + np.abs(theta - inner)
    smooth_sign = inner * (15 - 20 * square + 9 * square * square) / 4
    factor = np.exp(odd * theta + even * smooth_abs)
    return factor, factor * (odd + even * smooth_sign)


@dataclass(frozen=True)
class Variation:
    """A source's counts at rising values of one θ, which include −1, 0 and +1.

    Between them the logarithm of each bin's counts is a cubic, and beyond them it is linear up to
    6σ. With three values this is HistFactory's exponential interpolation (CERN-OPEN-2012-016), but
    for the degree of the polynomial.
    """

    thetas: FloatArray
    #: Values of θ × bins.
    counts: FloatArray

    @property
    def shift(self) -> FloatArray:
        """The change in each bin for one standard deviation, to first order."""
        down, up = self.counts[np.abs(self.thetas) == 1]
        return (up - down) / 2

    @cached_property
    def floored(self) -> FloatArray:
        """The counts, raised where they are next to zero."""
        return np.maximum(self.counts, _LEAST_SHARE * self.counts.max(axis=0))

    def spline_table(self) -> FloatArray:
        """For each bin, the logarithm at each θ and then its slope at the inner ones."""
        logs = np.log(np.maximum(self.floored, np.finfo(float).tiny))
        logs -= logs[self.thetas == 0]
        chords = np.diff(logs, axis=0) / np.diff(self.thetas)[:, None]
        # A slope of up to three times the smaller chord keeps the cubic from overshooting.
        steepest = 3 * np.minimum(np.abs(chords[1:]), np.abs(chords[:-1]))
        inner = np.clip((chords[1:] + chords[:-1]) / 2, -steepest, steepest)
        return np.column_stack([*logs, *inner])


@cache
def _spline_weights(thetas: tuple[float, ...]) -> PPoly:
    """As functions of θ, the weights of a variation's table in its cubic and in two derivatives.

    The cubic is linear in the table, so the same weights serve every bin of every source.
    """
    logs, inner = np.split(np.eye(2 * len(thetas) - 2), [len(thetas)])
    chords = np.diff(logs, axis=0) / np.diff(thetas)[:, None]
    below, above = (_continuation(thetas[end], logs[end], chords[end]) for end in (0, -1))
    tabulated = zip(thetas, logs, [chords[0], *inner, chords[-1]], strict=True)
    spline = CubicHermiteSpline(*zip(*below[::-1], *tabulated, *above, strict=True))
    # The axes are powers of θ, pieces, derivatives, and entries of the table.
    coefficients = np.zeros((4, len(spline.x) - 1, 3, logs.shape[1]))
    for order in range(3):
        coefficients[order:, :, order] = spline.derivative(order).c
    return PPoly(coefficients, spline.x)


def _continuation(theta: float, log: FloatArray, slope: FloatArray) -> list[tuple[Any, Any, Any]]:
    """Knots beyond the end of a table, as θ, logarithm and slope: a line that then levels off.

    Without that end, a fit of a hopeless signal could run to where the tails of a spectrum explode.
    """
    side = np.sign(theta)
    at_last = log + slope * (side * _LAST_LINEAR_THETA - theta)
    level = at_last + side * slope / 2
    knots = [(0, at_last, slope), (1, level, 0 * slope), (2, level, 0 * slope)]
    return [(side * (_LAST_LINEAR_THETA + beyond), *rest) for beyond, *rest in knots]


@dataclass(frozen=True)
class Template:
    """The expected counts of one source in the bins of one detector."""

    name: str
    counts: FloatArray
    #: The relative error that each uncertainty puts on its size. Infinity leaves the size free.
    size_errors: dict[Nuisance, float] = field(default_factory=dict)
    #: The uncertainties that change its shape. All are given at the same values of θ.
    variations: dict[Nuisance, Variation] = field(default_factory=dict)

    @property
    def shifts(self) -> dict[Nuisance, FloatArray]:
        """The change in each bin for one standard deviation. A free size counts as a 100% error."""
        of_size = {k: (e if e < np.inf else 1) * self.counts for k, e in self.size_errors.items()}
        return of_size | {nuisance: v.shift for nuisance, v in self.variations.items()}

    @cached_property
    def nominal(self) -> FloatArray:
        """The counts that the variations multiply: raised where only a variation fills a bin."""
        floors = [v.floored[v.thetas == 0][0] for v in self.variations.values()]
        return np.max([self.counts, *floors], axis=0)

    @cached_property
    def _splines(self) -> tuple[PPoly, FloatArray]:
        """The weights that the variations share, and their tables."""
        (thetas,) = {tuple(v.thetas) for v in self.variations.values()}
        tables = np.array([v.spline_table() for v in self.variations.values()])
        return _spline_weights(thetas), tables

    def log_factors(self, thetas: FloatArray, bins: IntArray | None = None) -> FloatArray:
        """Each variation's ln(counts at θ / counts at 0), and its first two derivatives.

        `thetas` is experiments × variations, and the result is 3 × experiments × variations × bins.
        If `bins` is given, each experiment has its own row of bins.
        """
        weights_at, tables = self._splines
        weights = weights_at(thetas.T)  # Variations × experiments × 3 × entries of the table.
        if bins is None:
            return (weights.transpose(2, 0, 1, 3) @ tables.mT).swapaxes(1, 2)
        return (weights @ tables.take(bins, axis=1).mT).transpose(2, 1, 0, 3)

    @property
    def fewest_events(self) -> float:
        """The fewest events that a shift of 1σ in any one variation leaves."""
        shifted = [v.counts[np.abs(v.thetas) == 1] for v in self.variations.values()]
        return float(np.vstack([self.counts, *shifted]).sum(axis=1).min())

    @property
    def floor_events(self) -> float:
        """The events that the floor under the variations gives, where there would be none."""
        return sum(_LEAST_SHARE * v.counts.max(axis=0).sum() for v in self.variations.values())

    @property
    def is_well_known(self) -> bool:
        """Whether its size is known to within half, so that it cannot be absent."""
        return max(self.size_errors.values(), default=0) <= LARGEST_EXPONENTIAL_ERROR

    @property
    def is_free(self) -> bool:
        """Whether nothing constrains its size."""
        return np.inf in self.size_errors.values()

    def mapped(self, function: Callable[[FloatArray], FloatArray]) -> "Template":
        """The template after a linear function of the bins, such as sums of some of them."""
        variations = {k: replace(v, counts=function(v.counts)) for k, v in self.variations.items()}
        return replace(self, counts=function(self.counts), variations=variations)

    def plus(self, other: "Template") -> "Template":
        """The sum of two sources on which the same uncertainties act."""
        variations = {
            nuisance: replace(own, counts=own.counts + other.variations[nuisance].counts)
            for nuisance, own in self.variations.items()
        }
        return replace(self, counts=self.counts + other.counts, variations=variations)


def side_by_side(templates: list[Template]) -> Template:
    """Sources on which the same uncertainties act, as one whose bins are all of theirs."""
    first = templates[0]
    variations = {
        nuisance: replace(own, counts=np.hstack([t.variations[nuisance].counts for t in templates]))
        for nuisance, own in first.variations.items()
    }
    return replace(first, counts=np.hstack([t.counts for t in templates]), variations=variations)
