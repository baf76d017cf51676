"""Upper limits on a mean count, with a background that is unknown: S. Yellin, physics/0203002.

Each event is given as the share of the expected signal below it, so the signal is uniform on
0 to 1. A mean is excluded if it would seldom leave an interval as empty as one that was seen.
`shares` has one sorted row for each experiment, filled out with ones.
"""

from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from dmlib.arrays import LOOSE_ROUNDING, ROUNDING, BoolArray, Counts, FloatArray, Values, bracket

#: An interval may hold at most so many events. Any fixed choice covers; more would add little.
MOST_EVENTS = np.unique(np.append(np.arange(16), np.rint(np.geomspace(16, 2400, 40)))).astype(int)
#: The chances at which the table gives the largest interval.
CHANCES = np.geomspace(0.6, 1e-4, 40)
TABLE_FILE = Path(__file__).with_name("table.npz")
#: Where more such gaps than this are expected, the terms of the maximum gap's sum cancel, and the
#: chance of no such gap is near zero.
_MOST_EXPECTED_GAPS = 4
#: Yellin's published thresholds are for this level. A chance within this share of the critical
#: one is a tie.
_PUBLISHED_LEVEL = 0.9
_TIE = 1e-3
#: Terms of that sum. Each is at most 4ᵏ / k!, so the later ones are far below rounding error.
_N_TERMS = 40
#: The maximum gap's limit is looked for between these means.
_GAP_MEANS = (0.1, 1e12)
#: Steps of bisection. The optimum interval needs fewer, since its table is only so precise.
_GAP_STEPS = 40
_OPTIMUM_STEPS = 14
#: A share of the signal above this is all of it.
WHOLE_SIGNAL = 1 - LOOSE_ROUNDING


def poisson_limit(n_events: Counts, cl: float) -> FloatArray:
    """The mean that gives more events than this with probability `cl`."""
    return special.gammaincinv(np.add(n_events, 1), cl)


def largest_intervals(shares: FloatArray, most_events: Iterable[int]) -> FloatArray:
    """x_n: the largest share of the signal that holds at most n events. Experiments × n."""
    ends = np.pad(shares, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    last = ends.shape[1] - 1
    steps = [min(n + 1, last) for n in most_events]
    return np.transpose([(ends[:, step:] - ends[:, :-step]).max(axis=1) for step in steps])


def gap_probability(x: FloatArray, mean: FloatArray) -> FloatArray:
    """C_0: the chance that the largest gap expects fewer than x events (Yellin's Eq. 2)."""
    k = np.arange(1, _N_TERMS + 1)[:, None]
    rest = np.maximum(mean - k * x, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.exp(special.xlogy(k - 1, rest) - k * x - special.gammaln(k + 1)) * (rest + k)
    total = 1 + np.where(k * x <= mean * (1 + ROUNDING), (-1.0) ** k * size, 0).sum(axis=0)
    expected_gaps = (mean - x + 1) * np.exp(-x)
    return np.where(expected_gaps > _MOST_EXPECTED_GAPS, 0, total)


def maximum_gap_limit(shares: FloatArray, cl: float) -> FloatArray:
    """The mean at which the largest gap would be smaller than this one with probability `cl`."""
    gap = largest_intervals(shares, [0])[:, 0]

    def excluded(mean: FloatArray) -> BoolArray:
        return gap_probability(gap * mean, mean) >= cl

    return _bisect(excluded, len(gap), *_GAP_MEANS, _GAP_STEPS)


def least_chance(x: FloatArray, mean: FloatArray, quantiles: FloatArray) -> FloatArray:
    """ln(1 − C_max): of the chances that each x_n is as large as it is, the least.

    `quantiles` holds the x_n that are exceeded with CHANCES, for each experiment's mean.
    """
    above = np.clip((quantiles < x[..., None]).sum(axis=-1, keepdims=True), 1, len(CHANCES) - 1)
    low, high = (np.take_along_axis(quantiles, above - i, -1)[..., 0] for i in (1, 0))
    place = above[..., 0] - 1 + (x - low) / np.maximum(high - low, LOOSE_ROUNDING)
    between = np.log(CHANCES[0]) + np.maximum(place, 0) * np.log(CHANCES[1] / CHANCES[0])
    # The whole range holds at most n events with Poisson's chance, and no interval is rarer.
    whole = np.log(special.pdtr(MOST_EVENTS, mean[:, None]) + np.finfo(float).tiny)
    return np.where(x > WHOLE_SIGNAL, whole, np.maximum(between, whole)).min(axis=1)


@cache
def _table() -> dict[str, FloatArray]:
    with np.load(TABLE_FILE) as file:
        return {name: file[name].astype(np.float32) for name in file.files}


def optimum_interval_limit(shares: FloatArray, cl: float) -> FloatArray:
    """Infinite where no mean in the table is excluded."""
    table = _table()
    x = largest_intervals(shares, MOST_EVENTS)
    means = table["means"].astype(float)
    critical = np.array([np.interp(cl, table["levels"], row) for row in table["critical"]])
    # With few events, the least chance can equal the critical one exactly. At 90% Yellin's own
    # thresholds take that as excluded (3.890 for one event), and published limits follow him. It
    # costs up to 3 points of coverage just above a threshold, so at other levels we do not.
    tie = _TIE if np.isclose(cl, _PUBLISHED_LEVEL, rtol=LOOSE_ROUNDING, atol=0) else -_TIE

    def excluded(mean: FloatArray) -> BoolArray:
        row, share = bracket(means, mean)
        share = share.astype(np.float32)[:, None, None]
        quantiles = (1 - share) * table["quantiles"][row] + share * table["quantiles"][row + 1]
        return least_chance(x, mean, quantiles) <= np.interp(mean, means, critical) + tie

    limit = _bisect(excluded, len(x), means[0], means[-1], _OPTIMUM_STEPS)
    limit = np.where(x[:, 0] > WHOLE_SIGNAL, poisson_limit(0, cl), limit)
    return np.where(excluded(np.full(len(x), means[-1])), limit, np.inf)


def largest_tabulated_mean() -> float:
    """The number of events at which the optimum interval's table ends."""
    return float(_table()["means"][-1])


def _bisect(
    excluded: Callable[[FloatArray], BoolArray], n: int, low: Values, high: Values, steps: int
) -> FloatArray:
    low = np.full(n, low)
    high = np.full(n, high)
    for _ in range(steps):
        middle = np.sqrt(low * high)
        is_excluded = excluded(middle)
        low = np.where(is_excluded, low, middle)
        high = np.where(is_excluded, middle, high)
    return high
