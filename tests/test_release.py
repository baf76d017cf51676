"""The two promises: programs and files made with release 0.1.0 keep working."""

import hashlib
import json
import shutil
import subprocess

import interface
import pytest
from helpers import DATA, ROOT, close

import dmlib

COMMIT = "2f6b15b"
PINNED = json.loads((DATA / "releases" / "0.1.0.json").read_text())
FORMAT_1_SHA256 = {
    "analysis.toml": "a4c0194db21451c02b1a7f267caf34faf847f473b8ef325e2556e6912ec571b3",
    "results.json": "a8c4fc76c9158f4df4383758d880cd655930bd9c2c1a5a358621aabf1136ee8c",
    "tables.csv": "c2f99512348bf6ee543808c3e750311ec24386a9f4d0f331436a300d6c1a1cbe",
}


def keeps_working(old, new):
    """Whether every call that fits the old arguments fits the new ones, and means the same."""
    added = [argument for argument in new if argument not in old]
    if any(default is None and not kind.startswith("VAR") for _, kind, default in added):
        return False
    by_place = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
    return new[: len(by_place)] == by_place and all(argument in new for argument in old)


@pytest.mark.parametrize(
    "changed, verdict",
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, True),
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


def test_names_arguments_flags_and_notebook_parameters():
    now = interface.describe()
    broken = [
        name
        for name, old in PINNED["calls"].items()
        if name not in now["calls"] or not keeps_working(old, now["calls"][name])
    ]
    for part in ("flags", "parameters"):
        broken += [name for name, old in PINNED[part].items() if now[part].get(name, ...) != old]
    assert broken == []


def test_the_format_1_files_are_as_released():
    for name, digest in FORMAT_1_SHA256.items():
        assert hashlib.sha256((DATA / "format_1" / name).read_bytes()).hexdigest() == digest


def test_format_1_still_opens_and_its_results_keep_their_keys():
    analysis = dmlib.analyze(DATA / "format_1" / "analysis.toml")
    si, ge, nai = (data.detector for data in analysis.inputs.datasets)
    assert (si.efficiency_at(51), si.background_events, ge.resolution_kev) == close(
        (0.95, 0.1, 0.2)
    )
    assert nai.background(50) == close(1e-6)

    def keys(value, path=""):
        if isinstance(value, list):
            return set().union(*(keys(entry, path) for entry in value))
        if not isinstance(value, dict):
            return {path}
        return set().union({path}, *(keys(entry, f"{path}/{key}") for key, entry in value.items()))

    stored = json.loads((DATA / "format_1" / "results.json").read_text())
    assert keys(stored) - keys(json.loads(analysis.to_json())) == set()


@pytest.mark.slow
@pytest.mark.parametrize("stem", sorted({name.split()[0] for name in PINNED["parameters"]}))
def test_the_released_notebooks_run(cli, tmp_path, stem):
    command = ["git", "-C", ROOT, "show", f"{COMMIT}:notebooks/{stem}.ipynb"]
    shown = shutil.which("git") and subprocess.run(command, capture_output=True)
    if not shown or shown.returncode:
        pytest.skip(f"commit {COMMIT} is not in this copy of the project")
    (tmp_path / "released.ipynb").write_bytes(shown.stdout)
    few = ["-p", "n_experiments", 60] if f"{stem} n_experiments" in PINNED["parameters"] else []
    result = cli("reproduce", "released.ipynb", *few)
    assert result.exit_code == 0, result.output
    assert "image/png" in (tmp_path / "results" / "executed" / "released.ipynb").read_text()
