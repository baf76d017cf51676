"""Make the table behind the optimum interval method, by simulation. It takes a few minutes.

    python benchmarks/yellin_table.py

Each trial is one Poisson process of unit rate, cut off at every mean in turn, so that the table is
smooth in the mean.
"""

import numpy as np

from dmlib.estimators.yellin.intervals import CHANCES, MOST_EVENTS, TABLE_FILE, least_chance

MEANS = np.append(np.geomspace(1, 16, 140, endpoint=False), np.geomspace(16, 2500, 60))
LEVELS = np.round(np.arange(0.66, 0.9951, 0.0025), 4)


def simulate_intervals(rng, n_trials, means):
    """x_n, as means × trials × n."""
    gaps = rng.exponential(size=(n_trials, int(means[-1] + 8 * means[-1] ** 0.5 + 10)))
    times = np.pad(np.cumsum(gaps, axis=1), ((0, 0), (1, 0)))
    counts = np.array([np.searchsorted(row, means) - 1 for row in times])
    found = np.ones((len(MOST_EVENTS), *counts.shape), np.float32)
    for x, n in zip(found, MOST_EVENTS[counts.max() > MOST_EVENTS], strict=False):
        # An interval ends at an event, or at the end of the range.
        inner = np.maximum.accumulate(times[:, n + 1 :] - times[:, : -n - 1], axis=1)
        inner = np.take_along_axis(inner, np.maximum(counts - n - 1, 0), axis=1)
        last = means - np.take_along_axis(times, np.maximum(counts - n, 0), axis=1)
        x[...] = np.where(counts > n, np.maximum(inner, last) / means, 1)
    return found.T


def make_table(means, n_trials, seed=1):
    rng = np.random.default_rng(seed)
    trials = np.hstack([simulate_intervals(rng, 500, means) for _ in range(n_trials // 500)])
    quantiles, critical = [], []
    for mean, x in zip(means, trials, strict=True):
        quantiles.append(np.quantile(x, 1 - CHANCES, axis=0).T.astype(np.float16))
        table = np.broadcast_to(quantiles[-1].astype(np.float32), (*x.shape, len(CHANCES)))
        critical.append(np.quantile(least_chance(x, np.array([mean]), table), 1 - LEVELS))
    return {
        "means": means,
        "levels": LEVELS,
        "quantiles": np.array(quantiles),
        "critical": np.float32(critical),
    }


if __name__ == "__main__":
    np.savez_compressed(TABLE_FILE, **make_table(MEANS, 50_000))
