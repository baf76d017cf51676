"""Coverage of the conditional method's 90% set in random set-ups.

    python benchmarks/random_sweep.py benchmarks/measurements/random_sweep.csv

The set-ups span 0.2 GeV to 3 TeV, isotopes and compounds, thresholds from 10 eV, 5 to 5,000 events,
resolutions and backgrounds. Where a set covers less than 87%, the experiments are also analysed one
by one, to count those that give a warning.
"""

import argparse

import numpy as np
import pandas as pd
from cases import Case, root_resolution
from joblib import Parallel, delayed

import dmlib
from dmlib.errors import collecting_warnings

LIGHT_TARGETS = ["He4", "LiF", "C3F8", "F19", "Ne", "Al2O3", "Si28", "Si", "Ar40", "CS2"]
HEAVY_TARGETS = ["Ge76", "Ge", "GaAs", "NaI", "CsI", "CF3I", "Xe132", "Xe", "CaWO4"]
HALOS = ["standard", "paper", "dark_disk", "stream"]
MASS_RANGE_GEV = (0.05, 10_000)
POOR_COVERAGE = 0.87
#: The experiments that are analysed one by one.
N_SINGLE = 50


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_case(seed):
    """A set-up in which both detectors see the WIMP."""
    rng = np.random.default_rng(seed)
    halo = str(rng.choice(HALOS))
    while True:
        mass = log_uniform(rng, 0.2, 3000)
        names = [str(rng.choice(LIGHT_TARGETS)), str(rng.choice(HEAVY_TARGETS))]
        ends = [dmlib.kinematic_maximum_kev(name, mass, halo) for name in names]
        if min(ends) > 0.025:
            break
    targets = []
    for name, end in zip(names, ends, strict=True):
        threshold = max(log_uniform(rng, 0.003, 0.4) * min(end, 50), 0.01)
        cutoff = min(max(log_uniform(rng, 0.5, 30) * end, 5 * threshold), rng.uniform(80, 200))
        # The resolution at threshold is up to a quarter of the threshold.
        smearing = rng.choice([0, 1]) * rng.uniform(0.05, 0.25) * threshold**0.5
        settings = {"resolution_kev": root_resolution(smearing) if smearing else 0}
        targets.append((name, threshold, cutoff, settings | {"form_factor": "helm"}))
    events = log_uniform(rng, 5, 5000)
    signal = tuple(round(np.clip(events * log_uniform(rng, 0.5, 2), 5, 5000)) for _ in names)
    background = rng.choice([0, 1]) * round(events * log_uniform(rng, 0.05, 2), 1)
    falling = rng.choice([0, 1]) * max(target[1] for target in targets) * log_uniform(rng, 2, 20)
    return Case(
        f"set-up {seed}",
        tuple(targets),
        round(mass, 2),
        signal,
        halo,
        background,
        falling or None,
        mass_range_gev=MASS_RANGE_GEV,
    )


def warns(datasets):
    """Whether the analysis of one experiment warns that its set may under-cover, or gives none."""
    messages = []
    try:
        with collecting_warnings(messages):
            dmlib.estimate_mass(datasets, "conditional", cl=0.9, mass_range_gev=MASS_RANGE_GEV)
    except dmlib.NotEstimableError:
        return True
    return any("under-cover" in message for message in messages)


def row(seed, n):
    case = random_case(seed)
    batches = case.batches(n, seed)
    found = dmlib.estimate_mass(batches, "conditional", cl=0.9, mass_range_gev=MASS_RANGE_GEV)
    # An experiment with no set at all is refused with an error, and so quotes nothing wrong.
    is_answered = ~np.isnan(found.value) | found.empty
    coverage = found.covers(case.mass_gev)[is_answered].mean() if is_answered.any() else np.nan
    warned = np.nan
    if coverage < POOR_COVERAGE:
        warned = np.mean([warns([batch[i] for batch in batches]) for i in range(N_SINGLE)])
    return case.labels() | {
        "background_each": case.background_events,
        "answered": is_answered.mean(),
        "coverage_90": coverage,
        "informative_labels": np.median(found.informative_labels),
        "warned": warned,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--setups", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--experiments", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.setups)
    table = pd.DataFrame(Parallel(args.jobs)(delayed(row)(s, args.experiments) for s in seeds))
    table.to_csv(args.out, index=False, float_format="%.4g")
    print(table[table.coverage_90 < POOR_COVERAGE].to_string(index=False))


if __name__ == "__main__":
    main()
