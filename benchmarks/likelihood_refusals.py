"""Whether the likelihood refuses any ordinary set-up, up to 100,000 tonne years and five signals.

python benchmarks/likelihood_refusals.py [FIRST_SEED] [N_SET_UPS]
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import dmlib

HALO = "standard"
TONNE_YEAR = 365_250
#: The range of each target's threshold, and the end of its window, in keV.
WINDOWS = {"Xe": (1, 6, 60), "Ar": (10, 30, 200), "Ge": (0.5, 5, 50), "Si": (1, 8, 80)}


def random_detector(rng, target, tonne_years):
    lowest, highest, q_max_kev = WINDOWS[target]
    q_min_kev = rng.uniform(lowest, highest)
    rate = 10 ** rng.uniform(-4, 0.5) / TONNE_YEAR
    leakage = rng.choice([dmlib.FlatBackground(rate), dmlib.ExponentialBackground(rate, q_min_kev)])
    backgrounds = {"leakage": leakage}
    if rng.random() < 0.6:
        backgrounds["neutrinos"] = dmlib.NeutrinoBackground()
    return dmlib.Detector(
        target,
        tonne_years * TONNE_YEAR,
        q_min_kev,
        q_max_kev,
        efficiency=rng.uniform(0.3, 1),
        resolution_kev=rng.choice([0, 0.2 * q_min_kev]),
        background=backgrounds,
        background_error={"leakage": rng.choice([0, 0.1, 0.3, 1, np.inf])},
        exposure_error=rng.choice([0, 0.05]),
        energy_scale_error=rng.choice([0, 0, 0, 0.03]),
        form_factor="helm",
    )


def refusal(seed):
    """What went wrong in the limit, the p-value, the fit or −2 ln L of one set-up, if anything."""
    rng = np.random.default_rng(seed)
    tonne_years = 10 ** rng.uniform(-2, 5)
    targets = rng.choice(list(WINDOWS), rng.integers(1, 3), replace=False).tolist()
    masses = 10 ** rng.uniform(1.3, 3, rng.integers(1, 6))
    masses[0] = 10 ** rng.uniform(0.7, 2)
    with warnings.catch_warnings(action="ignore", category=dmlib.DmlibWarning):
        detectors = [random_detector(rng, target, tonne_years) for target in targets]
        truth = dmlib.Wimp(masses[-1], rng.choice([0, 1e-46 / np.sqrt(tonne_years)]))
        datasets = [dmlib.simulate(detector, truth, HALO, seed=seed) for detector in detectors]
        signals = [dmlib.Signal(dmlib.Wimp(mass, 1e-46), HALO) for mass in masses]
        seen = [s for s in signals if any(dmlib.expected_events(d, s) > 0 for d in detectors)]
        likelihood = dmlib.Likelihood(datasets)
        try:
            huge = dmlib.Signal(dmlib.Wimp(masses[0], 10 ** rng.uniform(-45, -25)), HALO)
            numbers = [likelihood(huge), likelihood.upper_limit(signals[0]).observed]
            numbers += [strength.upper for strength in likelihood.fit(seen).strengths]
            numbers.append(likelihood.discovery_p_value(signals))
        except dmlib.NotEstimableError as error:
            return str(error)
    return f"Some results are NaN: {numbers}" if np.isnan(numbers).any() else None


def main(first=100, n=300):
    seeds = range(first, first + n)
    found = zip(seeds, Parallel(-1)(map(delayed(refusal), seeds)), strict=True)
    refused = [f"Set-up {seed}: {message}" for seed, message in found if message]
    print(*refused, f"Refused: {len(refused)} of {n}", sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
