"""The likelihood's limits and p-values against plain toys in all the bins, on random set-ups.

python benchmarks/likelihood_shortcuts.py [FIRST_SEED] [N_SET_UPS]
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dmlib

TESTS = str(Path(__file__).parent.parent / "tests")
RESULTS = ["significance", "ln limit", "ln median expected"]


def compared(seed):
    """The differences in each result, by their cause."""
    sys.path.append(TESTS)
    import plain_toys

    with warnings.catch_warnings(action="ignore", category=dmlib.DmlibWarning):
        datasets, signal = plain_toys.random_set_up(seed)
        found = plain_toys.compare(datasets, signal)
        # Where no plain toy exceeds the events, the twin gives only a bound.
        from_twin = np.where(np.isinf(found.twin), np.nan, found.ours - found.twin)
        differences = {"from the twin": from_twin, "beyond its noise": found.beyond_noise}
        if isinstance(datasets[0].detector, dmlib.TabulatedDetector):
            order = np.random.default_rng(seed).permutation(len(datasets[0].bin_counts))
            shuffled = plain_toys.reordered(datasets[0], order)
            differences["shuffled bins"] = plain_toys.results(shuffled, signal) - found.ours
            with mock.patch("dmlib.estimators.likelihood.toys.TOY_SEED", 2):
                differences["another seed"] = plain_toys.results(datasets, signal) - found.ours
    return pd.DataFrame(differences, RESULTS).T.abs()


def main(first=100, n=100):
    seeds = range(first, first + n)
    table = pd.concat(Parallel(-1)(map(delayed(compared), seeds)), keys=seeds)
    for result in RESULTS:
        print(f"\nDifferences in the {result}; the largest is in {table[result].idxmax()}")
        print(table[result].groupby(level=1).describe([0.5, 0.9]).round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
