"""Running notebooks: `dmlib reproduce`, the report, and nbval."""

import csv
import errno
import html
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pandas as pd
import papermill
import pytest
import xenonnt_s2_only
from helpers import AWKWARD_NAME, ROOT, analysis_text, close

import dmlib
from dmlib.files import staged
from dmlib.workbook import parameter_names

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def write_notebook(path, *sources):
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    cells[0].metadata.tags = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_reproduce_with_parameters(cli, tmp_path):
    (tmp_path / "p.yaml").write_text("n_experiments: 40\nsigma_si_cm2: 2e-44\nn_events: 10\n")
    result = cli(
        "reproduce", "03", "-f", "p.yaml", "-p", "n_events", 200, "-p", "masses_gev", "[30, 100]"
    )
    assert result.exit_code == 0, result.output
    figures = tmp_path / "results" / "figures"
    assert {p.suffix for p in figures.glob("fig6*")} == {".png", ".pdf", ".csv"}
    numbers = pd.read_csv(figures / "fig6_coupling_against_mass.csv")
    assert set(numbers.mass_gev) == {30, 100} and set(numbers.n_experiments) == {40}
    # About 1/√200, where 10 events would give 0.3.
    assert numbers.query("estimator == 'Ge76, outside'").width.between(0.06, 0.12).all()
    assert (tmp_path / "results" / "executed" / "03_coupling_reconstruction.ipynb").is_file()


def test_misspelt_names_are_refused_with_the_valid_ones(cli, tmp_path):
    result = cli("reproduce", "03", "-p", "n_event", 200)
    assert (
        result.exit_code == 1
        and 'Did you mean "n_events"' in result.output
        and "n_experiments" in result.output
    )
    assert "01_single_experiment" in cli("reproduce", "99").output
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_text_stays_text_and_the_kernel_is_this_python(cli, tmp_path, monkeypatch):
    kernel = tmp_path / "jupyter" / "kernels" / "python3"
    kernel.mkdir(parents=True)
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": ["false"], "language": "python", "display_name": "x"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    text = AWKWARD_NAME + '"; raise SystemExit # {x}: \\n é'
    write_notebook(
        tmp_path / "n.ipynb",
        "name = ''",
        "import json, sys; json.dump([name, sys.executable], open('seen', 'w'))",
    )
    assert cli("reproduce", "n.ipynb", "-p", "name", text, "--out", "o{ut}").exit_code == 0
    assert json.loads((tmp_path / "seen").read_text()) == [text, sys.executable]


@pytest.mark.parametrize("ending", ["error", signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_failed_or_interrupted_run_leaves_earlier_outputs_whole(tmp_path, ending):
    old = tmp_path / "results" / "figures" / "a.csv"
    old.parent.mkdir(parents=True)
    old.write_text("earlier")
    write = (
        "import os, time; os.makedirs(figure_dir); open(figure_dir + '/a.csv', 'w').write('new')"
    )
    last = "1 / 0" if ending == "error" else "open('started', 'w').close(); time.sleep(600)"
    write_notebook(tmp_path / "n.ipynb", "figure_dir = None", write, last)
    with subprocess.Popen(
        [sys.executable, "-m", "dmlib", "reproduce", "n.ipynb"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while ending != "error" and process.poll() is None and not (tmp_path / "started").exists():
            time.sleep(0.1)
        if ending != "error":
            process.send_signal(ending)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert not any(text in errors for text in ("Traceback", "Kernel died", "KeyboardInterrupt"))
    assert ("ZeroDivisionError" if ending == "error" else "Aborted") in errors
    assert contents(tmp_path / "results") == {old: b"earlier"}


@pytest.mark.slow
def test_report(cli, tmp_path):
    cli("simulate", "mock")
    file = tmp_path / "mock" / "analysis.toml"
    file.write_text(file.read_text().replace('name = "Si28"', f'name = "{AWKWARD_NAME}"'))
    assert cli("analyze", file, "--report", "out").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert html.escape(AWKWARD_NAME) in page and "<b>" not in page and "<script" not in page
    assert [source[:15] for source in re.findall(r'src="([^"]*)"', page)] == ["data:image/png;"] * 5
    assert all(title in page for title in ("What to quote", "Results", "Inputs", "Assumptions"))
    assert str(tmp_path) not in page and "CDMS" not in page
    assert (
        json.loads((tmp_path / "out" / "results.json").read_text())["experiments"][0]["name"]
        == AWKWARD_NAME
    )
    with (tmp_path / "out" / "figures" / "your_data_spectra.csv").open() as numbers:
        assert next(csv.DictReader(numbers))["experiment"] == AWKWARD_NAME

    before = contents(tmp_path / "out")
    file.write_text("format = 1")
    assert cli("analyze", file, "--report", "out").exit_code == 1
    assert contents(tmp_path / "out") == before
    cli("analyze", ROOT / "examples" / "cdms_ii_si.toml", "--report", "out")
    assert not list((tmp_path / "out" / "figures").glob("*halo*"))


@pytest.mark.slow
def test_the_report_of_a_null_result_draws_no_signal(tmp_path):
    detector = dmlib.Detector("Xe", 1000, 5, 45, background=dmlib.FlatBackground(5e-4))
    analysis = dmlib.analyze(dmlib.Dataset.from_counts(detector, [7, 15], [5, 15, 45]))
    page = dmlib.display.write_report(analysis, tmp_path).read_text()
    assert analysis.fit is not None and page.count("<img") == 2
    assert "Profile-likelihood limit" in page and "Mass and cross section" not in page
    assert "notebook" not in page.lower()


@pytest.mark.slow
def test_lise_is_reported_as_background(cli, tmp_path, public_data):
    events, efficiency = (
        f"'{public_data / 'cresst' / name}'" for name in ("Lise_AR.dat", "Lise_eff_AR_O.dat")
    )
    settings = {"target": '"CaWO4"', "exposure_kg_day": 52.15, "q_min_kev": 0.307, "q_max_kev": 40}
    (tmp_path / "lise.toml").write_text(analysis_text(events, efficiency=efficiency, **settings))
    assert cli("analyze", "lise.toml", "--report", "out").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "A WIMP alone does not describe" in page and "not a detection" in page
    assert len(pd.read_csv(tmp_path / "out" / "figures" / "your_data_limits.csv")) > 50
    assert "which nucleus recoiled" in page and page.count("<img") == 2
    assert pd.read_csv(tmp_path / "out" / "figures" / "your_data_spectra.csv").events.sum() == 1949
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert results["conventional"] is None and results["conditional"]["mass_gev"] is None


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


@pytest.mark.slow
def test_parameters_arrive_as_they_were_typed(cli, tmp_path):
    source = "a = b = 0\nc = 1  # so that x = 1\nd = e = 0"
    write_notebook(
        tmp_path / "n.ipynb", source, "import json; json.dump([a, b, c, d, e], open('seen', 'w'))"
    )
    (tmp_path / "p.yaml").write_text("a: {x: [1e-44]}\nb: 2026-01-02\ne: '010'")
    result = cli("reproduce", "n.ipynb", "-f", "p.yaml", "-p", "c", "[010, No]", "-p", "d", "5e3")
    assert result.exit_code == 0, result.output
    assert (
        tmp_path / "seen"
    ).read_text() == '[{"x": [1e-44]}, "2026-01-02", [10, "No"], 5000, "010"]'


@pytest.mark.slow
def test_a_cell_that_exits_is_no_success(cli, tmp_path):
    write_notebook(tmp_path / "n.ipynb", "x = 1", "import sys; sys.exit(0)", "print(x)")
    result = cli("reproduce", "n.ipynb")
    assert result.exit_code == 1 and "exits before the end" in result.output


def test_an_output_folder_on_another_file_system(tmp_path, monkeypatch):
    def only_within_figures(rename):
        def moved(source, target, **options):
            if ("figures" in Path(target).parts[-3:]) and "figures" not in Path(source).parts[
                -3:-2
            ]:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            rename(source, target, **options)

        return moved

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, only_within_figures(getattr(os, name)))
    with staged(tmp_path) as scratch:
        (scratch / "figures").mkdir()
        (scratch / "figures" / "a.csv").write_text("new")
    assert contents(tmp_path) == {tmp_path / "figures" / "a.csv": b"new"}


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
