"""The two promises: programs and files made with any release keep working."""

import hashlib
import json
import shutil
import subprocess

import interface
import pytest
from helpers import DATA, ROOT, close

import dmlib

COMMITS = {"0.1.0": "2f6b15b", "0.2.0": "e689ca8", "0.3.0": "655310e", "0.4.0": "ddcc079"}
PINNED = {name: json.loads((DATA / "releases" / f"{name}.json").read_text()) for name in COMMITS}
#: How the SHA-256 of each stored file begins.
STORED_FILES = {
    "format_1/analysis.toml": "a4c0194db21451c0",
    "format_1/results.json": "a8c4fc76c9158f4d",
    "format_1/tables.csv": "c2f99512348bf6ee",
    "format_1_in_0.2.0/analysis.toml": "e1cc04b335956056",
    "format_1_in_0.2.0/limit.csv": "7eafc9028c7d8652",
    "format_1_in_0.2.0/results.json": "068cc52b2cdb25ab",
    "format_1_in_0.2.0/tables.csv": "772261a04d6e8ef5",
    "format_1_in_0.3.0/analysis.toml": "419a7a45e8afcf20",
    "format_1_in_0.3.0/results.json": "188a17a46dee65cf",
    "format_1_in_0.4.0/analysis.toml": "6a84f94e409e553a",
    "format_1_in_0.4.0/counts.csv": "e9033c3252e4d7a4",
    "format_1_in_0.4.0/results.json": "3be88a2a2a97978a",
}


def keeps_working(old, new):
    """Whether every call that fits the old arguments fits the new ones, and means the same."""
    # An argument that was required may have gained a default.
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    added = [argument for argument in new if argument not in old]
    if any(default is None and not kind.startswith("VAR") for _, kind, default in added):
        return False
    by_place = [argument for argument in old if "POSITIONAL" in argument[1]]
    return new[: len(by_place)] == by_place and all(argument in new for argument in old)


@pytest.mark.parametrize(
    "changed, verdict",
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, True),
        (lambda a=0, b=1, *, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, e: 0, False),
    ],
)
def test_the_comparison_sees_each_kind_of_break(changed, verdict):
    old = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert keeps_working(old, interface.arguments(changed)) == verdict


@pytest.mark.parametrize("release", COMMITS)
def test_names_arguments_flags_and_notebook_parameters(release):
    now, pinned = interface.describe(), PINNED[release]
    broken = [
        name
        for name, old in pinned["calls"].items()
        if name not in now["calls"] or not keeps_working(old, now["calls"][name])
    ]
    for part in ("flags", "parameters"):
        broken += [name for name, old in pinned[part].items() if now[part].get(name, ...) != old]
    assert broken == []


def test_the_stored_files_are_as_released():
    for name, digest in STORED_FILES.items():
        assert hashlib.sha256((DATA / name).read_bytes()).hexdigest().startswith(digest)


def keys(value, path=""):
    if isinstance(value, list):
        return set().union(*(keys(entry, path) for entry in value))
    if not isinstance(value, dict):
        return {path}
    return set().union({path}, *(keys(entry, f"{path}/{key}") for key, entry in value.items()))


def reopened(folder):
    """The detectors of a stored analysis, whose new results must have every key of the old."""
    analysis = dmlib.analyze(DATA / folder / "analysis.toml")
    stored = json.loads((DATA / folder / "results.json").read_text())
    assert keys(stored) - keys(json.loads(analysis.to_json())) == set()
    return [data.detector for data in analysis.inputs.datasets]


def test_an_analysis_of_release_0_1_still_opens():
    si, ge, nai = reopened("format_1")
    assert (si.efficiency_at(51), si.background_events, ge.resolution_kev) == close(
        (0.95, 0.1, 0.2)
    )
    assert nai.background(50) == close(1e-6)


def test_an_analysis_of_release_0_2_still_opens():
    si, ge = reopened("format_1_in_0.2.0")
    assert si.errors == {"exposure_error": 0.05, "background_error": float("inf")}
    assert si.resolution_at(0) == close(0.2 / 2.35482)
    assert (ge.background(50), ge.efficiency_at(51, "Ge")) == close((1.5e-6, 0.95))


def test_an_analysis_of_release_0_3_still_opens():
    si, ge = reopened("format_1_in_0.3.0")
    assert si.background_errors == {"neutrons": 0.3}
    assert si.background["boron"].errors == {"8B": 0.03}
    assert (ge.quenching, ge.background_events) == ("lindhard", close(1))


def test_an_analysis_of_release_0_4_still_opens():
    reopened("format_1_in_0.4.0")
    inputs = dmlib.read_analysis(DATA / "format_1_in_0.4.0" / "analysis.toml")
    assert (inputs.slow_km_s, inputs.slow_fraction, inputs.max_speed_km_s) == (150, 0.25, 780)
    assert inputs.datasets[1].bin_counts.tolist() == [21, 14, 13, 8]


def released_notebooks():
    """Each distinct notebook of the releases, under the first release that has its code."""
    found = {}
    for release, pinned in PINNED.items():
        for stem in sorted({name.split()[0] for name in pinned["parameters"]}):
            command = ["git", "-C", ROOT, "show", f"{COMMITS[release]}:notebooks/{stem}.ipynb"]
            shown = shutil.which("git") and subprocess.run(command, capture_output=True).stdout
            cells = json.loads(shown)["cells"] if shown else []
            code = str([cell["source"] for cell in cells if cell["cell_type"] == "code"])
            found.setdefault(code, pytest.param(release, stem, shown, id=f"{release}-{stem}"))
    return list(found.values())


#: The smallest sizes at which the notebooks still do all that they can.
SMALLEST = {
    "n_experiments": 40,
    "masses_gev": "[25, 100]",
    "thresholds_kev": "[0, 5]",
    "cutoffs_kev": "[50, 100]",
    "shared_thresholds_kev": "[2.5]",
    "ratios": "[-1, 1]",
    "halos": "[stream]",
    "event_counts": "[20]",
    "natural_pairs": "[[Si, Ge]]",
    "background_counts": "[20]",
    "resolutions_kev": "[3]",
    "exposure_errors": "[0.1]",
    "background_errors": "[0.2]",
    "energy_scale_errors": "[0.05]",
    "limit_masses_gev": "[4, 8]",
    "splittings_kev": "[0, 6]",
}


@pytest.mark.slow
@pytest.mark.parametrize("release, stem, content", released_notebooks())
def test_the_released_notebooks_run(cli, tmp_path, release, stem, content):
    if not content:
        pytest.skip("the released commits are not in this copy of the project")
    (tmp_path / "released.ipynb").write_bytes(content)
    declared = [name for name in SMALLEST if f"{stem} {name}" in PINNED[release]["parameters"]]
    few = [word for name in declared for word in ("-p", name, SMALLEST[name])]
    result = cli("reproduce", "released.ipynb", *few)
    assert result.exit_code == 0, result.output
    assert "image/png" in (tmp_path / "results" / "executed" / "released.ipynb").read_text()
