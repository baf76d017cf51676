"""Coverage of the two-sided interval on σ, and of the sets for σSD/σSI.

python benchmarks/cross_section_coverage.py benchmarks/measurements/coverage_cross_section.csv
python benchmarks/cross_section_coverage.py benchmarks/measurements/coverage_mixed.csv --mixed
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from cases import SIGMA, Case, root_resolution
from joblib import Parallel, delayed
from random_sweep import log_uniform

import dmlib

LIGHT_TARGETS = ["C3F8", "F19", "Ne", "Al2O3", "Si28", "Si", "Ar40", "CS2"]
HEAVY_TARGETS = ["Ge76", "Ge", "GaAs", "NaI", "CsI", "Xe132", "Xe", "CaWO4"]
HALOS = ["standard", "stream", "dark_disk", "edge", "edge", "fast edge"]
#: The speeds of the halos at the edge of the assumption have this spread, in km/s.
COLD = 1.0
MIXED_TARGETS = {
    "n": [("Ge73", "Ge76", "Si28"), ("Xe", "Ar", "Ge"), ("Xe", "Ar")],
    "p": [("C3F8", "Ar", "Xe"), ("NaI", "Ge76", "Si28")],
}


def halo_within(name, slow_km_s, rng):
    """A halo, and its fraction below that speed. The assumption is given no room to spare."""
    if "edge" in name:
        fraction = rng.uniform(0.02, 0.4)
        speed = 800 - 4 * COLD if name == "fast edge" else slow_km_s + 4 * COLD
        parts = [(fraction, dmlib.Stream(5, COLD)), (1 - fraction, dmlib.Stream(speed, COLD))]
        return dmlib.HaloMixture(parts), fraction
    halo = dmlib.named_halo(name)
    speeds = np.linspace(0, slow_km_s, 2001)
    # The share of speeds below v is ∫η dv − v η(v).
    eta = halo.eta(speeds)
    return halo, float(np.trapezoid(eta, speeds) - slow_km_s * eta[-1])


def random_case(seed):
    """Two real detectors whose thresholds lie below the slow speed, and the assumption."""
    rng = np.random.default_rng(seed)
    mass = round(log_uniform(rng, 8, 150), 1)
    slow_km_s = rng.uniform(120, 300)
    name = HALOS[seed % len(HALOS)]
    halo, fraction = halo_within(name, slow_km_s, rng)
    targets = []
    for target in (str(rng.choice(LIGHT_TARGETS)), str(rng.choice(HEAVY_TARGETS))):
        end = dmlib.kinematic_maximum_kev(target, mass, dmlib.Stream(slow_km_s, COLD))
        threshold = log_uniform(rng, 0.02, 0.4) * end
        settings = {
            "form_factor": "helm",
            "resolution_kev": root_resolution(rng.uniform(0.05, 0.25) * threshold**0.5),
            "efficiency": ([0, 2 * threshold, 300], [0.2, 0.8, 0.8]),
            "exposure_error": rng.choice([0, rng.uniform(0.02, 0.15)]),
            "energy_scale_error": rng.choice([0, rng.uniform(0.01, 0.08)]),
            "background_error": rng.choice([0, rng.uniform(0.05, 0.5), 1.0]),
        }
        targets.append((target, threshold, rng.uniform(60, 150), settings))
    events = log_uniform(rng, 30, 3000)
    signal = tuple(round(events * log_uniform(rng, 0.5, 2)) for _ in targets)
    background = round(events * log_uniform(rng, 0.02, 1), 1)
    falling = rng.choice([0, 1]) * rng.uniform(5, 30)
    case = Case(name, tuple(targets), mass, signal, halo, background, falling or None)
    return case, {"slow_km_s": slow_km_s, "slow_fraction": fraction}


def row(seed, n):
    case, assumption = random_case(seed)
    sigma = dmlib.estimate_cross_section(case.batches(n, seed), 0.9, **assumption)
    median = sigma.median()
    return (
        case.labels()
        | assumption
        | {
            "case": f"set-up {seed}",
            "halo": case.name,
            "coverage_90": sigma.covers(SIGMA).mean(),
            "too_high": np.mean(sigma.lower > SIGMA),
            "too_low": np.mean(sigma.upper < SIGMA),
            "open": sigma.open_upper.mean(),
            "median_lower": median.lower / SIGMA,
            "median_upper": median.upper / SIGMA,
        }
    )


def mixed_row(nucleon, targets, sd_share, events, seed, n, mass_gev=50):
    """SD scattering gives `sd_share` of the first target's events, in a halo with a stream."""
    detectors = [dmlib.Detector(target, 1, 3, 100) for target in targets]
    si, sd = (
        dmlib.expected_events(detectors[0], kind.wimp(mass_gev, SIGMA), "stream")
        for kind in (dmlib.Interaction(), dmlib.Interaction(nucleon=nucleon))
    )
    ratio = sd_share / (1 - sd_share) * si / sd
    wimp = dmlib.Interaction("mixed", ratio=ratio, nucleon=nucleon).wimp(mass_gev, SIGMA)
    # The exposures do not depend on the ratio, but for a common factor. So where SD scattering
    # dominates, a spinless target has next to no events.
    plain = dmlib.Interaction().wimp(mass_gev, SIGMA / (1 - sd_share))
    detectors = [dmlib.with_expected_events(d, plain, "stream", events) for d in detectors]
    batches = [dmlib.simulate(detector, wimp, "stream", n, seed) for detector in detectors]
    free = dmlib.Interaction("mixed", nucleon=nucleon)
    found = dmlib.estimate_coupling_ratio(batches, free, 0.9)
    mass = dmlib.estimate_mass(batches, "conditional", cl=0.9, interaction=free)
    return {
        "targets": " + ".join(targets),
        "nucleon": nucleon,
        "events_in_first": events,
        "sd_share": sd_share,
        "ratio": ratio,
        "ratio_coverage_90": found.covers(ratio).mean(),
        "excludes_si": 1 - found.covers(0).mean(),
        "mass_coverage_90": mass.covers(mass_gev).mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--mixed", action="store_true")
    parser.add_argument("--setups", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--experiments", type=int, default=1000)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.setups)
    work = [delayed(row)(seed, args.experiments) for seed in seeds]
    if args.mixed:
        pairs = [(nucleon, each) for nucleon, lists in MIXED_TARGETS.items() for each in lists]
        grid = itertools.product(pairs, [0, 0.1, 0.5, 0.9, 0.999], [100, 1000])
        work = [
            delayed(mixed_row)(*pair, share, events, seed, args.experiments)
            for seed, (pair, share, events) in enumerate(grid)
        ]
    table = pd.DataFrame(Parallel(-1)(work))
    table.to_csv(args.out, index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="%.3g".__mod__))


if __name__ == "__main__":
    main()
