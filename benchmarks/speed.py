"""Speed as ratios within one run, with peak memory.

    python benchmarks/speed.py [--make] [--cresst FOLDER]

The unit is the floor: NumPy's time for 500,000 square roots, sines, cosines and exponentials.
`--make` also times `make`, which must have been run once to install. FOLDER holds the files
that examples/cresst/README.md lists.
"""

import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from timing import floor, peak_mb, ratio, seconds

# isort: split
import likelihood_speed
import numpy as np
import plain_loop
from cases import RATIO_CASES, Case

import dmlib
from dmlib.experiment import response
from dmlib.text import Table
from dmlib.workbook import bundled

WIMP, HALO = dmlib.Wimp(100, 1e-44), dmlib.ShiftedMaxwellian()


def pairs(n_experiments=5000, n_events=50):
    detectors = dmlib.Detector("Si28"), dmlib.Detector("Ge76")
    return [dmlib.simulate(d, WIMP, HALO, n_experiments, 1, n_events=n_events) for d in detectors]


def paper(**size):
    batches = pairs(**size)
    dmlib.estimate_coupling(batches[1], dmlib.estimate_mass(batches, "chi2", match_cutoffs=True))


def conditional(**size):
    dmlib.estimate_mass(pairs(**size), "conditional")


REAL = Case(
    "", mass_gev=100, background_events=10, settings={"resolution_kev": 1, "exposure_error": 0.05}
)


def real(n_experiments=5000, n_events=50):
    case = replace(REAL, events=n_events, background_events=n_events / 5)
    dmlib.estimate_mass(case.batches(n_experiments, 1), "conditional")


def engine_rows():
    for name, work, target in [
        ("Matched χ² and coupling", paper, 8),
        ("Conditional, ideal", conditional, 15),
        ("Conditional, real detectors", real, 100),
    ]:
        yield [name, f"{ratio(work, floor, 8):.1f} floors", f"{target} floors", peak_mb(work)]
        for label, size in [
            ("experiments", {"n_experiments": 50_000}),
            ("events", {"n_events": 500}),
        ]:
            larger = partial(work, **size)
            times = ratio(larger, work, 5)
            yield [f"{name}, 10 × the {label}", f"{times:.1f} × the time", "12 ×", peak_mb(larger)]


def loop_row(n=200):
    batches = pairs()
    detectors = [batch.detector for batch in batches]
    events = [[batch[i].energies_kev for batch in batches] for i in range(n)]
    loop = seconds(lambda: [plain_loop.matched_mass(detectors, pair) for pair in events], 1)
    times = loop * 5000 / n / seconds(lambda: dmlib.estimate_mass(batches))
    return [f"Plain SciPy loop (timed on {n} pairs)", f"{times:.0f} × dmlib's time", "", ""]


def rate_row():
    try:
        with warnings.catch_warnings(action="ignore"):
            import wimprates
    except ImportError:
        return ["wimprates", "not installed", "", ""]
    q, halo = np.linspace(1, 100, 1000), dmlib.TruncatedMaxwellian()
    theirs = seconds(lambda: wimprates.rate_wimp_std(q, mw=100, sigma_nucleon=1e-44), 1)
    ours = seconds(lambda: dmlib.recoil_rate(q, "Xe131", WIMP, halo, "helm"), 20)
    return ["wimprates, a spectrum of 1,000 points", f"{theirs / ours:.0f} × dmlib's time", "", ""]


def file_rows():
    """Load and analyse two CSV files, with this many events between them."""
    found = {}
    for n in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "dmlib", "simulate", folder, "--n-events", str(n / 2)]
            subprocess.run(command, check=True, capture_output=True)
            work = partial(dmlib.analyze, Path(folder, "analysis.toml"), progress=False)
            found[n] = seconds(work, 1)
            yield [
                f"Read and analyse {n:,} events",
                f"{found[n] / found[100_000]:.1f} × the first",
                "linear",
                peak_mb(work),
            ]


def region_rows():
    for case in (RATIO_CASES[2], RATIO_CASES[0]):
        work = partial(dmlib.coupling_ratio_region, case.batches(None, 1), case.interaction)
        yield [
            f"Joint region, {' + '.join(case.targets)}",
            f"{ratio(work, floor, 4):.0f} floors",
            "100 floors",
            peak_mb(work),
        ]


def cross_section_rows():
    def work(n_experiments):
        case = replace(REAL, targets=(("Si28", 3, 100), ("Ge76", 3, 100)), mass_gev=50, events=500)
        batches = case.batches(n_experiments, 1)
        return partial(
            dmlib.estimate_cross_section, batches, 0.9, slow_km_s=150, slow_fraction=0.25
        )

    one, many = work(None), work(2000)
    yield likelihood_speed.floors_row("σ from both sides, real detectors", one, 150, 4)
    yield likelihood_speed.floors_row("The same, a batch of 2,000", many, 750)


def limit_rows(cresst):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(cresst, Path(folder, "cresst"))
        inputs = dmlib.read_analysis(
            shutil.copy(bundled("examples") / "cresst_ii_lise.toml", folder)
        )
    (lise,) = inputs.datasets

    def work(data=lise):
        response._smearing.cache_clear()  # So that every run makes its spectra from nothing.
        dmlib.sigma_upper_limit(data, np.geomspace(0.5, 30, 50), inputs.halo)

    larger = partial(work, dmlib.Dataset(lise.detector, np.tile(lise.energies_kev, 10)))
    yield [
        "Lise's limit at 50 masses",
        f"{ratio(work, floor, 8):.0f} floors",
        "30 floors",
        peak_mb(work),
    ]
    yield [
        "The same, 10 × the events",
        f"{ratio(larger, work, 3):.1f} × the time",
        "12 ×",
        peak_mb(larger),
    ]


def experiments_row():
    few, many = ([batch[i] for batch in pairs(n // 2) for i in range(n // 2)] for n in (10, 50))
    times = ratio(*(partial(dmlib.analyze, data, progress=False) for data in (many, few)), 3)
    return ["analyze, 50 experiments", f"{times:.1f} × the time of 10", "5 ×", ""]


def make_row(unit):
    start = time.perf_counter()
    subprocess.run(["make"], cwd=Path(__file__).parent.parent, check=True, capture_output=True)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    floors = (time.perf_counter() - start) / unit
    return [
        "make (memory: its largest process)",
        f"{floors:.0f} floors",
        "5000 floors",
        f"{largest:.0f}",
    ]


def main():
    warnings.simplefilter("ignore", dmlib.DmlibWarning)
    unit = seconds(floor, 30)
    print(
        f"Floor: {1e3 * unit:.1f} ms. {os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, NumPy {np.__version__}."
    )
    rows = [make_row(unit)] if "--make" in sys.argv else []
    rows += [*engine_rows(), *region_rows(), *cross_section_rows(), *likelihood_speed.rows()]
    if "--cresst" in sys.argv:
        rows += limit_rows(sys.argv[sys.argv.index("--cresst") + 1])
    rows += [experiments_row(), loop_row(), rate_row(), *file_rows()]
    print(Table(["Work", "Measured", "Target", "Peak MB"], rows))


if __name__ == "__main__":
    main()
