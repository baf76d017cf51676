"""Coverage of the conditional intervals and of the lower limit on σ, over the whole grid of cases.

    python benchmarks/coverage_grid.py docs/coverage.csv [--halo-table FILE]

FILE is a table of η(v), such as Via Lactea II; every column after the first is averaged.
"""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dmlib

TARGETS = [("Si28", "Ge76"), ("Ar40", "Xe136"), ("Si28", "Ge76", "Ar40", "Xe136")]


def run_case(seed, targets, mass, halo_name, halo, threshold, n_events, n_experiments):
    wimp = dmlib.Wimp(mass, 1e-44)
    detectors = [dmlib.Detector(target, q_min_kev=threshold) for target in targets]
    batches = [
        dmlib.simulate(d, wimp, halo, n_experiments, seed, n_events=n_events) for d in detectors
    ]
    conditional = partial(dmlib.estimate_mass, batches, "conditional")
    estimate = conditional()
    at_68, at_90 = dmlib.summarise(estimate, mass), dmlib.summarise(conditional(cl=0.9), mass)
    limit = dmlib.sigma_lower_limit(batches, 0.9) / wimp.sigma_si_cm2
    return {
        "targets": " + ".join(targets),
        "halo": halo_name,
        "mass_gev": mass,
        "threshold_kev": threshold,
        "events_each": n_events,
        "coverage_68": at_68["coverage"],
        "coverage_90": at_90["coverage"],
        "bias": at_68["bias"],
        "half_width": at_68["width"],
        "information_limit": dmlib.information_limit(detectors, wimp, halo, n_events=n_events),
        "open_68": at_68["n_open"] / n_experiments,
        "in_pieces_68": at_68["n_in_pieces"] / n_experiments,
        "open_90": at_90["n_open"] / n_experiments,
        "in_pieces_90": at_90["n_in_pieces"] / n_experiments,
        "informative_labels": np.median(estimate.informative_labels),
        "limit_below_truth": np.mean(limit < 1),
        "limit_over_truth": np.nanmedian(limit),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--halo-table")
    parser.add_argument("--experiments", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    halos = {name: dmlib.named_halo(name) for name in ("paper", "dark_disk", "stream")}
    cases = list(itertools.product(TARGETS, [10, 25, 50, 100], halos, [0, 5], [50]))
    cases += itertools.product(TARGETS, [50], ["paper"], [0, 5], [10, 500])
    cases.append((TARGETS[0], 100, "paper", 0, 500))
    if args.halo_table:
        halos["table"] = dmlib.read_halo(args.halo_table, average=True)
        cases += itertools.product(TARGETS, [50], ["table"], [0, 5], [50])
    rows = Parallel(args.jobs, verbose=5)(
        delayed(run_case)(seed, targets, mass, name, halos[name], *rest, args.experiments)
        for seed, (targets, mass, name, *rest) in enumerate(cases)
    )
    pd.DataFrame(rows).to_csv(args.out, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
