"""Feed damaged and stretched files to every reader. Only an InputError may come back, and soon.

    python benchmarks/fuzz_readers.py [N_FILES] [SEED]

It runs under 3 GB of address space, and stops at a traceback or at an input that takes 10 s.
"""

import random
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import dmlib

SAMPLES = Path(__file__).parent.parent / "tests" / "data" / "faulty_files"
READERS = [
    dmlib.read_energies,
    dmlib.read_efficiency,
    dmlib.read_background,
    dmlib.read_resolution,
    dmlib.read_limit,
    dmlib.read_halo,
]
PIECES = [
    *'019.,;-eE#"()[]/%=:{}|x^$µ²− \t\n',
    *["\n\n", "&a", "*a", "#: ", "1.", "1,", "-1", "1e999", "nan"],
    *["keV", "eV", "MeV", "rate", "kg", "per "],
]


def damaged(rng, text, longest):
    for _ in range(rng.randint(0, 4)):
        start = rng.randint(0, len(text))
        piece = "".join(rng.choices(PIECES, k=rng.randint(0, 3)))
        repeats = rng.choice([1, 1, 1, 1, 2, 30, longest])
        text = text[:start] + piece * repeats + text[start + rng.choice([0, 0, 1, 5, 30]) :]
    return text


def fuzz(folder, seed, n_files, longest=30_000):
    """For each attempt: "read" or "refused", the seconds that it took, and the file."""
    rng = random.Random(seed)
    samples = sorted(path for path in SAMPLES.glob("*.*") if path.suffix not in (".xlsx", ".root"))
    for _ in range(n_files):
        sample = rng.choice(samples)
        path = Path(folder, "fuzz" + sample.suffix)
        path.write_text(text := damaged(rng, sample.read_text(), longest), encoding="utf-8")
        for reader in [dmlib.read_analysis] if sample.suffix == ".toml" else READERS:
            start, outcome = time.perf_counter(), "read"
            try:
                reader(path)
            except dmlib.InputError as error:
                assert len(str(error)) < 5000, text[:300]
                outcome = "refused"
            yield outcome, time.perf_counter() - start, text


def main(n_files=5000, seed=1):
    resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    warnings.simplefilter("ignore", dmlib.DmlibWarning)
    outcomes, slowest = Counter(), (0, "")
    with tempfile.TemporaryDirectory() as folder:
        signal.alarm(10)
        for outcome, seconds, text in fuzz(folder, seed, n_files):
            signal.alarm(10)
            outcomes[outcome] += 1
            slowest = max(slowest, (seconds, text))
    signal.alarm(0)
    print(f"{dict(outcomes)}. Slowest: {slowest[0]:.2f} s, for {len(slowest[1]):,} characters.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
