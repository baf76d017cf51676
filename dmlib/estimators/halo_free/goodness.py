"""Whether one WIMP describes all the experiments, under any halo."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from dmlib.estimators.halo_free.mass_interval import label_tests
from dmlib.experiment.dataset import Dataset


def label_p_value(datasets: Sequence[Dataset], mass_gev: float) -> float:
    """Whether the experiments share their events as one WIMP of this mass requires, for any halo.

    Each experiment's count in each quarter of the pooled speeds is set against its expectation.
    The result is twice the smaller of that test's p-value and the p-value of z.
    """
    (test,) = label_tests(datasets)
    speeds = [a * root for a, root in zip(test.alphas(mass_gev), test.roots, strict=True)]
    edges = np.quantile(np.concatenate(speeds), [0.25, 0.5, 0.75])
    seen, expected = np.zeros((2, len(datasets), 4))
    for x, v in enumerate(speeds):
        quarter, odds = np.searchsorted(edges, v), test.odds(x, mass_gev) | {x: np.ones(len(v))}
        norm = sum(odds.values())
        seen[x] = np.bincount(quarter, minlength=4)
        for y, weight in odds.items():
            expected[y] += np.bincount(quarter, weight / norm, 4)
    deviance = 2 * special.kl_div(seen, expected).sum()
    of_counts = special.chdtrc(4 * (len(datasets) - 1) - 1, deviance)
    of_z = 2 * special.ndtr(-abs(test.significance(mass_gev, z_max=np.inf)[0]))
    return float(min(1, 2 * of_counts, 2 * of_z))
