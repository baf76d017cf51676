"""Coverage of the profile-likelihood limit, and the false rate of the global p-value.

    python benchmarks/likelihood_coverage.py benchmarks/measurements/coverage_likelihood.csv

A row with no signal gives the share of experiments with a global p-value below 0.05. The others
give the share whose 90% limit, with no power constraint, lies above the true cross section.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from cases import SIGMA, xenon_with_background
from joblib import Parallel, delayed

import dmlib

WIMP = dmlib.Wimp(30, SIGMA)


def row(signal_events, background_events, has_errors, seed, n):
    detector = xenon_with_background(WIMP, signal_events or 1, background_events, has_errors)
    batch = dmlib.simulate(detector, WIMP if signal_events else dmlib.Wimp(30), "standard", n, seed)
    found = {"signal": signal_events, "background": background_events, "errors": has_errors}
    if not signal_events:
        p_values = dmlib.discovery_p_value(batch, "standard", progress=False)
        return found | {"global_p_below_0.05": np.mean(p_values < 0.05)}
    limits = dmlib.sigma_upper_limit(
        batch, WIMP.mass_gev, "standard", method="likelihood", power_constraint=0, progress=False
    )
    return found | {"limit_above_truth": np.mean(limits >= SIGMA)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--experiments", type=int, default=3000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    grid = itertools.product([1, 3, 10, 100, 0], [0, 3, 30, 1000], [False, True])
    cases = [case for case in grid if case[0] or case[1]]
    rows = Parallel(args.jobs)(
        delayed(row)(*case, seed, args.experiments) for seed, case in enumerate(cases)
    )
    pd.DataFrame(rows).to_csv(args.out, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
