from pathlib import Path

import nbformat
import numpy as np
import pytest

import dmlib
from dmlib.errors import collecting_warnings

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
HALO = dmlib.ShiftedMaxwellian()
SIGMA = 1e-44
AWKWARD_NAME = "$x_1$ <b>=1+1"
#: For a test that feeds dmlib random or damaged input.
MAY_WARN_OF_ANYTHING = pytest.mark.filterwarnings("ignore::dmlib.DmlibWarning")


def may_warn(*phrases):
    """Lets a test give the warnings that contain these phrases. Any other fails it."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(phrases)}):dmlib.DmlibWarning")


def close(expected, rel=1e-6):
    """pytest.approx without its absolute tolerance, under which any two cross sections agree."""
    return pytest.approx(expected, rel=rel, abs=0, nan_ok=True)


def batches(mass=50, n_events=50, n=5000, targets=("Si28", "Ge76"), halo=HALO, seed=1, **detector):
    wimp = mass if isinstance(mass, dmlib.Wimp) else dmlib.Wimp(mass, SIGMA)
    detectors = [dmlib.Detector(target, **detector) for target in targets]
    return [dmlib.simulate(d, wimp, halo, n, seed, n_events=n_events) for d in detectors]


def exact(target, wimp, halo=HALO, **detector):
    return dmlib.exact_dataset(dmlib.Detector(target, **detector), wimp, halo, n_events=1e4)


def scatter(values):
    return np.ptp(np.nanpercentile(values, [15.865, 84.135])) / 2


def analysis_text(events='"ge.csv"', top="", **settings):
    keys = {"target": '"Ge76"', "exposure_kg_day": 12220, "q_min_kev": 2, "q_max_kev": 100}
    lines = [f"{key} = {value}" for key, value in (keys | settings | {"events": events}).items()]
    return "\n".join(
        [*(["format = 1", top] if top is not None else []), "[[experiment]]", *lines, ""]
    )


def write_notebook(path, *sources):
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    cells[0].metadata.tags = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def counting(batches, wimp):
    """A user's own estimator: σ from the number of events in the last detector, for Shan's halo."""
    per_cm2 = dmlib.expected_events(batches[-1].detector, wimp, HALO) / wimp.sigma_si_cm2
    sigma, error = batches[-1].total(1) / per_cm2, np.sqrt(batches[-1].total(1)) / per_cm2
    return dmlib.Estimate(sigma, sigma - error, sigma + error, "sigma_cm2")


def said_by(call, *args, **kwargs):
    """The warnings of a call."""
    with collecting_warnings(messages := []):
        call(*args, **kwargs)
    return messages
