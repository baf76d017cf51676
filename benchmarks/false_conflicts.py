"""How often the warning that no halo fits is given for experiments that are consistent.

    python benchmarks/false_conflicts.py

Each of the random set-ups of `random_sweep.py` gives one pair of experiments. The check is made at
the true mass, as by `sigma_lower_limit(mass_gev=...)`, and at any mass, as by `estimate_mass`.
"""

import sys
from contextlib import suppress

from random_sweep import MASS_RANGE_GEV, random_case

import dmlib
from dmlib.errors import collecting_warnings


def warns(call, *args, **kwargs):
    with collecting_warnings(messages := []), suppress(dmlib.NotEstimableError):
        call(*args, **kwargs)
    return any("No halo fits" in message for message in messages)


def main(n_setups=200):
    n_at_true_mass = n_at_any_mass = 0
    for seed in range(int(n_setups)):
        case = random_case(seed)
        with collecting_warnings([]):
            pair = [batch[0] for batch in case.batches(1, seed)]
        n_at_true_mass += warns(dmlib.sigma_lower_limit, pair, mass_gev=case.mass_gev)
        n_at_any_mass += warns(
            dmlib.estimate_mass, pair, "conditional", mass_range_gev=MASS_RANGE_GEV
        )
    print(f"Of {n_setups} set-ups, {n_at_true_mass} warn at the true mass, {n_at_any_mass} at any.")


if __name__ == "__main__":
    main(*sys.argv[1:])
