"""Coverage of the conditional method, over every case in cases.py.

    python benchmarks/coverage_grid.py OUT.csv [--halo-table FILE]
    python benchmarks/coverage_grid.py OUT.csv --ratio --experiments 3000

FILE is a table of η(v), such as Via Lactea II; every column after the first is averaged.
"""

import argparse

import numpy as np
import pandas as pd
from cases import HEAVY_CASES, LIGHT_CASES, MODEL_CASES, RATIO_CASES, REAL_CASES, SIGMA, ideal_cases
from joblib import Parallel, delayed

import dmlib

LEVELS = {"68": 0.6827, "90": 0.9, "99.7": 0.9973}


def mass_row(case, seed, n):
    # A miss at 99.7% is rare, so the cases that strain it get more experiments.
    n *= 8 if case.name == "unequal" else 1
    batches = case.batches(n, seed)
    row = case.labels()
    told = {"mediator_mass_mev": case.mediator_mass_mev, "mass_range_gev": case.mass_range_gev}
    sets = {
        name: dmlib.estimate_mass(batches, "conditional", cl=cl, **told)
        for name, cl in LEVELS.items()
    }
    row |= {f"coverage_{name}": found.covers(case.mass_gev).mean() for name, found in sets.items()}
    found, at_68 = sets["68"], dmlib.summarise(sets["68"], case.mass_gev)
    start, end = np.swapaxes(found.pieces, 0, 1)
    own = np.where((start <= found.value) & (found.value <= end), np.log(end / start) / 2, 0)
    limit = dmlib.sigma_lower_limit(batches, 0.9, **told) / SIGMA
    return row | {
        "bias": at_68["bias"],
        "half_width": at_68["width"],
        "half_width_of_best_piece": np.median(own.sum(axis=0)),
        "information_limit": dmlib.information_limit(case.detectors(), case.wimp, case.halo),
        **{f"{flag}_68": at_68[f"n_{flag}"] / n for flag in ("open", "in_pieces", "empty")},
        "informative_labels": np.median(found.informative_labels),
        "limit_below_truth": np.mean(limit < 1),
        "limit_over_truth": np.nanmedian(limit),
        "region_90": dmlib.confidence_region(batches, 0.9, **told)
        .contains(case.mass_gev, SIGMA)
        .mean(),
    }


def ratio_row(case, seed, n):
    batches, kind = case.batches(n, seed), case.interaction
    row = case.labels() | {"interaction": kind, "ratio": case.ratio}
    statistic = dmlib.coupling_ratio_region(batches, kind).statistic(case.mass_gev, case.ratio)
    for name in ("68", "90"):
        cl = LEVELS[name]
        mass = dmlib.estimate_mass(batches, "conditional", cl=cl, interaction=kind, ratio="free")
        row[f"joint_{name}"] = np.mean(statistic <= -2 * np.log(1 - cl))
        row[f"ratio_{name}"] = (
            dmlib.estimate_coupling_ratio(batches, kind, cl).covers(case.ratio).mean()
        )
        row[f"mass_{name}"] = mass.covers(case.mass_gev).mean()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--ratio", action="store_true")
    parser.add_argument("--halo-table")
    parser.add_argument("--experiments", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    table = args.halo_table and dmlib.read_halo(args.halo_table, average=True)
    row, cases = (
        (ratio_row, RATIO_CASES)
        if args.ratio
        else (mass_row, ideal_cases(table) + REAL_CASES + MODEL_CASES + LIGHT_CASES + HEAVY_CASES)
    )
    rows = Parallel(args.jobs, verbose=5)(
        delayed(row)(case, seed, args.experiments) for seed, case in enumerate(cases)
    )
    pd.DataFrame(rows).to_csv(args.out, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
