"""False discoveries and false exclusions, where each stated background is itself a measurement.

    python benchmarks/false_rates.py [EXPERIMENTS_PER_SET_UP]

Each experiment draws its stated background around the true one, and is analysed on its own.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from cases import SIGMA
from joblib import Parallel, delayed

import dmlib

EXPOSURE, LOW, HIGH = 1e4, 2, 50
#: True background events, the error of their measurement, the bins, and the mass that is tested.
#: With no mass, the p-value is the global one.
SET_UPS = [
    (300, 100, 1, 20),
    (100, 100, 1, 20),
    (100, 200, 3, 20),
    (30, 15, 1, 20),
    (10, 10, 3, 10),
    (3, 3, 3, 50),
    (1000, 100, 8, 100),
    (20, 4, 8, 8),
    (50, 50, 8, 300),
    (30, 30, 3, None),
]
#: A measurement that comes out below this share of its error is stated as that.
LEAST_STATED = 0.01
CHUNK = 100


def germanium(background_events, **settings):
    flat = dmlib.FlatBackground(background_events / EXPOSURE / (HIGH - LOW))
    return dmlib.Detector("Ge", EXPOSURE, LOW, HIGH, background=flat, **settings)


def p_values(true, error, n_bins, mass_gev, seed, n):
    rng = np.random.default_rng(seed)
    edges = np.linspace(LOW, HIGH, n_bins + 1)
    found = []
    for _ in range(n):
        stated = max(rng.normal(true, error), LEAST_STATED * error)
        with warnings.catch_warnings(action="ignore", category=dmlib.DmlibWarning):
            detector = germanium(stated, background_error=error / stated)
            data = dmlib.Dataset.from_counts(detector, rng.poisson(true / n_bins, n_bins), edges)
            found.append(dmlib.discovery_p_value(data, "standard", mass_gev, progress=False))
    return np.array(found)


def limits_hold(n_detectors, n, signal_events=10):
    """How often the limit that `analyze` would quote lies above the true cross section."""
    per_cm2 = dmlib.expected_events(germanium(1), dmlib.Wimp(50, SIGMA), "standard") / SIGMA
    sigma = signal_events / per_cm2

    def runs(detector):
        wimp = dmlib.Wimp(50, sigma)
        return [dmlib.simulate(detector, wimp, "standard", n, seed) for seed in range(n_detectors)]

    # Yellin's limits are at their tightest with no background.
    level = 0.9 ** (1 / n_detectors)
    clean = runs(germanium(1).replace(background=None))
    yellin = np.min([dmlib.sigma_upper_limit(data, 50, "standard", level) for data in clean], 0)
    combined = dmlib.sigma_upper_limit(
        runs(germanium(20, background_error=0.3, exposure_error=0.1)),
        50,
        "standard",
        method="likelihood",
        progress=False,
    )
    return n_detectors, np.mean(yellin >= sigma), np.mean(combined >= sigma)


def main(n=2000):
    chunks = [(*each, (i, k), CHUNK) for i, each in enumerate(SET_UPS) for k in range(n // CHUNK)]
    found = np.reshape(
        Parallel(-1)(delayed(p_values)(*each) for each in chunks), (len(SET_UPS), -1)
    )
    table = pd.DataFrame(SET_UPS, columns=["background", "error", "bins", "mass_gev"])
    print(table.assign(below_5=np.mean(found < 0.05, 1), at_3_sigma=np.mean(found < 0.00135, 1)))
    print(f"Of {found.size:,}: {np.mean(found < 0.05):.2%} and {np.mean(found < 0.00135):.3%}")
    held = Parallel(-1)(delayed(limits_hold)(count, n) for count in (1, 2, 5, 10))
    print(pd.DataFrame(held, columns=["experiments", "Yellin", "likelihood"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
