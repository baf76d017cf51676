"""The notebooks of the workbook."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import papermill
import pytest
import xenonnt_s2_only
from helpers import ROOT, close

import dmlib
from dmlib.workbook import parameter_names

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
def test_nbval_fails_when_an_estimator_changes(tmp_path):
    """The prefactor of Eq. 17, made 2% wrong. `make test` shows that the unchanged code passes."""
    shutil.copytree(ROOT / "dmlib", tmp_path / "dmlib")
    shutil.copy(NOTEBOOKS[1], tmp_path)
    source = tmp_path / "dmlib" / "estimators" / "paper" / "coupling.py"
    text = source.read_text()
    assert text.count("fp2 = prefactor /") == 1
    source.write_text(text.replace("fp2 = prefactor /", "fp2 = 1.02 * prefactor /"))
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", NOTEBOOKS[1].name]
    run = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (
        run.returncode == 1
        and "Cell outputs differ" in run.stdout
        and "Cell execution caused" not in run.stdout
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_notebooks_have_parameters_and_pictures(path):
    cells = nbformat.read(path, 4).cells
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1
    shown = {
        kind
        for cell in cells
        for output in cell.get("outputs", [])
        for kind in output.get("data", {})
    }
    assert "image/png" in shown and not any("widget" in kind for kind in shown)


OTHER_PARAMETERS = {
    "n_experiments": 40,
    "n_events": 80,
    "halo": "standard",
    "form_factor": "helm",
    "threshold_kev": 15,
    "q_max_kev": 70,
    "mass_gev": 80,
    "masses_gev": 60,
    "targets": "[Ar, Ge76]",
    "target": "Xe132",
    "seed": 2,
    "analysis_file": str(ROOT / "examples" / "supercdms.toml"),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_every_notebook_runs_with_other_parameters(tmp_path, path):
    """Through plain papermill, which passes a list as text."""
    declared = papermill.inspect_notebook(path)
    assert list(declared) == parameter_names(path)
    assert all(p["help"] and p["inferred_type_name"] != "None" for p in declared.values())
    given = [x for k, v in OTHER_PARAMETERS.items() if k in declared for x in ("-p", k, str(v))]
    done = subprocess.run(
        [sys.executable, "-m", "papermill", path, "out.ipynb", *given],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert given and done.returncode == 0, done.stderr[-2000:]
    ran = nbformat.read(tmp_path / "out.ipynb", 4)
    assert "RuntimeWarning" not in json.dumps([cell.get("outputs") for cell in ran.cells])
    # A claim is judged at the paper's settings alone.
    stored, rerun = claims(nbformat.read(path, 4)), claims(ran)
    assert set(rerun.values()) <= {"not comparable"}
    assert not [claim for claim in rerun if "100 GeV" in claim and "Kinematic" not in claim]
    assert set(stored.values()) <= {"agrees", "DIFFERS"}
    assert bool(rerun) == (path.stem[:2] in ("01", "02", "03", "04", "05"))


def test_the_readme_counts_the_claims_that_agree():
    verdicts = [v for path in NOTEBOOKS for v in claims(nbformat.read(path, 4)).values()]
    sentence = (
        f"test {len(verdicts)} of the paper's claims, and **{verdicts.count('agrees')} agree**"
    )
    assert sentence in (ROOT / "README.md").read_text().replace("\n", " ")


def claims(notebook):
    """The verdict on each claim in a notebook's comparison with the paper."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    tables = [output.get("data", {}).get("text/html", "") for output in outputs]
    rows = re.findall("<tr>(.*?)</tr>", "".join(text for text in tables if "Verdict" in text))
    return {
        cells[0]: cells[3]
        for row in rows
        if "<td" in row and (cells := re.findall("<span.*?>(.*?)</span>", row))
    }


@pytest.mark.parametrize(
    "computed, n_events, verdict",
    [(10.5, 50, "agrees"), (12, 50, "DIFFERS"), (12, 80, "not comparable")],
)
def test_a_claim_is_judged_at_its_own_settings(computed, n_events, verdict):
    table = dmlib.display.Claims(n_events=(n_events, 50))
    table.number("The mass", 10, computed, 0.1)
    assert table.table().rows[0][3] == verdict


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_code_cells_are_short_and_comparisons_are_folded(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    comparisons = [cell for cell in cells if "claims." in cell.source]
    assert len(comparisons) <= 1
    assert all(cell.metadata.jupyter.source_hidden for cell in comparisons)
    assert all(len(cell.source.splitlines()) <= 35 for cell in cells if cell not in comparisons)


def test_the_template_is_short_and_uses_only_public_names():
    cells = nbformat.read(NOTEBOOKS[15], 4).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert len(code.splitlines()) <= 130
    assert set(re.findall(r"\bdmlib\.(\w+)", code)) <= set(dmlib.__all__)
    assert set(re.findall(r"\bdisplay\.(\w+)", code)) <= set(dmlib.display.__all__)
    assert "._" not in code


@pytest.mark.slow
def test_notebook_12_on_the_real_release(cli, tmp_path, public_data):
    few = ["-p", "limit_masses_gev", "[4, 6]", "-p", "splittings_kev", 3, "-p", "n_experiments", 50]
    result = cli("reproduce", "12", "-p", "release_dir", public_data / "xenonnt_s2only", *few)
    assert result.exit_code == 0, result.output
    ours = pd.read_csv(tmp_path / "results/figures/release_limit.csv").set_index("mass_gev")
    published = xenonnt_s2_only.read_published(public_data / "xenonnt_s2only").set_index("mass_gev")
    assert list(ours.limit_cm2) == close(list(published.limit_cm2[[4, 6]]), 0.3)
