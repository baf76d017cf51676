"""The likelihood against its plain twin, on random set-ups.

python benchmarks/likelihood_twin.py [FIRST_SEED] [N_SET_UPS]
"""

import sys
import warnings
from pathlib import Path

from joblib import Parallel, delayed

TESTS = str(Path(__file__).parent.parent / "tests")


def compared(seed):
    sys.path.append(TESTS)
    import plain_likelihood

    with warnings.catch_warnings(action="ignore"):
        return plain_likelihood.compare(seed)


def main(first=100, n=200):
    seeds = range(first, first + n)
    results = Parallel(-1)(map(delayed(compared), seeds))
    for seed, result in zip(seeds, results, strict=True):
        if result["gap"] > 0.02 or result["wrong"]:
            print(f"Set-up {seed}: {result}")
    print(f"Largest difference in the least −2 ln L: {max(r['gap'] for r in results):.4f}")
    n_wrong = sum(len(result["wrong"]) for result in results)
    print(f"Ends off by more than 3%: {n_wrong} of {sum(r['ends'] for r in results)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
