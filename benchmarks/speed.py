"""Speed as ratios within one run, with peak memory.

    python benchmarks/speed.py [--make] [--cresst FOLDER]

The unit is the floor: NumPy's time for 500,000 square roots, sines, cosines and exponentials.
`--make` also runs every notebook, and then those of release 0.4.0, which it takes from git.
FOLDER holds the files that examples/cresst/README.md lists.
"""

import compileall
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

from timing import floor, floors_row, peak_mb, ratio, seconds

# isort: split
import likelihood_speed
import numpy as np
import plain_loop
from cases import RATIO_CASES, Case

import dmlib
from dmlib.experiment import response
from dmlib.text import Table
from dmlib.workbook import bundled

ROOT = Path(__file__).resolve().parent.parent
RELEASE_0_4_0 = "ddcc079"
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
    for name, work in [
        ("Matched χ² and coupling", paper),
        ("Conditional, ideal", conditional),
        ("Conditional, real detectors", real),
    ]:
        yield floors_row(name, work, 8)
        for label, size in [
            ("experiments", {"n_experiments": 50_000}),
            ("events", {"n_events": 500}),
        ]:
            larger = partial(work, **size)
            times = ratio(larger, work, 5)
            yield [f"{name}, 10 × the {label}", f"{times:.1f} × the time", peak_mb(larger)]


def matched_thresholds_row():
    detectors = [dmlib.Detector(target, q_min_kev=5) for target in ("Si28", "Ge76")]
    batches = [dmlib.simulate(d, WIMP, HALO, 5000, 1, n_events=50) for d in detectors]
    work = partial(dmlib.estimate_mass, batches, match_thresholds=True)
    return floors_row("The χ² mass with matched thresholds, 5,000 pairs", work, 5)


def loop_row(n=200):
    batches = pairs()
    detectors = [batch.detector for batch in batches]
    events = [[batch[i].energies_kev for batch in batches] for i in range(n)]
    loop = seconds(lambda: [plain_loop.matched_mass(detectors, pair) for pair in events], 1)
    times = loop * 5000 / n / seconds(lambda: dmlib.estimate_mass(batches))
    return [f"Plain SciPy loop (timed on {n} pairs)", f"{times:.0f} × dmlib's time", ""]


def rate_row():
    try:
        with warnings.catch_warnings(action="ignore"):
            import wimprates
    except ImportError:
        return ["wimprates", "not installed", ""]
    q, halo = np.linspace(1, 100, 1000), dmlib.TruncatedMaxwellian()
    theirs = seconds(lambda: wimprates.rate_wimp_std(q, mw=100, sigma_nucleon=1e-44), 1)
    ours = seconds(lambda: dmlib.recoil_rate(q, "Xe131", WIMP, halo, "helm"), 20)
    return ["wimprates, a spectrum of 1,000 points", f"{theirs / ours:.0f} × dmlib's time", ""]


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
                peak_mb(work),
            ]


def region_rows():
    for case in (RATIO_CASES[2], RATIO_CASES[0]):
        work = partial(dmlib.coupling_ratio_region, case.batches(None, 1), case.interaction)
        yield floors_row(f"Joint region, {' + '.join(case.targets)}", work, 4)


def cross_section_rows():
    def work(n_experiments):
        case = replace(REAL, targets=(("Si28", 3, 100), ("Ge76", 3, 100)), mass_gev=50, events=500)
        batches = case.batches(n_experiments, 1)
        return partial(
            dmlib.estimate_cross_section, batches, 0.9, slow_km_s=150, slow_fraction=0.25
        )

    one, many = work(None), work(2000)
    yield floors_row("σ from both sides, real detectors", one, 4)
    yield floors_row("The same, a batch of 2,000", many)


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
    yield floors_row("Lise's limit at 50 masses", work, 8)
    yield [
        "The same, 10 × the events",
        f"{ratio(larger, work, 3):.1f} × the time",
        peak_mb(larger),
    ]


def experiments_row():
    few, many = ([batch[i] for batch in pairs(n // 2) for i in range(n // 2)] for n in (10, 50))
    times = ratio(*(partial(dmlib.analyze, data, progress=False) for data in (many, few)), 3)
    return ["analyze, 50 experiments", f"{times:.1f} × the time of 10", ""]


def seconds_to_reproduce(checkout):
    """The time of `make` after its installation, with the package and notebooks of a checkout."""
    compileall.compile_dir(checkout / "dmlib", quiet=1)
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "dmlib", "reproduce", "--out", out]
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        start = time.perf_counter()
        subprocess.run(command, cwd=checkout, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def make_row(unit):
    ours = seconds_to_reproduce(ROOT)
    units_per_mb = 1e6 if sys.platform == "darwin" else 1e3
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / units_per_mb
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE_0_4_0], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        theirs = seconds_to_reproduce(Path(folder))
    measured = f"{ours / unit:.0f} floors; {ours / theirs:.2f} × the time of 0.4.0"
    return ["make (memory: its largest process)", measured, f"{largest:.0f}"]


def main():
    warnings.simplefilter("ignore", dmlib.DmlibWarning)
    unit = seconds(floor, 30)
    print(
        f"Floor: {1e3 * unit:.1f} ms. {os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, NumPy {np.__version__}."
    )
    rows = [make_row(unit)] if "--make" in sys.argv else []
    rows += [*engine_rows(), matched_thresholds_row(), *region_rows(), *cross_section_rows()]
    rows += likelihood_speed.rows()
    if "--cresst" in sys.argv:
        rows += limit_rows(sys.argv[sys.argv.index("--cresst") + 1])
    rows += [experiments_row(), loop_row(), rate_row(), *file_rows()]
    print(Table(["Work", "Measured", "Peak MB"], rows))


if __name__ == "__main__":
    main()
