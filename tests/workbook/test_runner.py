"""Running notebooks: `dmlib reproduce`."""

import json
import pickle
import signal
import subprocess
import sys
import time

import pandas as pd
import papermill
import pytest
from helpers import AWKWARD_NAME, contents, write_notebook
from nbclient.exceptions import CellTimeoutError

from dmlib.workbook.runner import Job, Runner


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


@pytest.mark.slow
def test_a_notebook_of_ones_own_imports_the_module_beside_it(cli, tmp_path):
    (tmp_path / "notebooks").mkdir()
    (tmp_path / "notebooks" / "my_model.py").write_text("K = 7")
    save = "import my_model; open('seen', 'w').write(str(x * my_model.K))"
    write_notebook(tmp_path / "notebooks" / "21_mine.ipynb", "x = 1", save)
    assert cli("reproduce", "21", "-p", "x", 3, "--jobs", 1).exit_code == 0
    assert (tmp_path / "seen").read_text() == "21"


@pytest.mark.parametrize("error", [RuntimeError("No reply"), CellTimeoutError("Timeout in IOPub")])
@pytest.mark.parametrize("n_failures", [2, 3])
def test_a_kernel_gets_three_tries(cli, tmp_path, monkeypatch, error, n_failures):
    tries = []

    def execute(notebook, *_, **__):
        tries.append(notebook)
        if len(tries) <= n_failures:
            raise error
        return notebook

    monkeypatch.setattr(papermill, "execute_notebook", execute)
    write_notebook(tmp_path / "n.ipynb", "x = 1")
    result = cli("reproduce", "n.ipynb")
    assert len(tries) == 3 and result.exit_code == (n_failures == 3)
    assert (f"failed 3 times. {error}" in result.output) == (n_failures == 3)


def test_a_job_holds_no_path(tmp_path):
    write_notebook(tmp_path / "n.ipynb", "x = 1")
    assert b"pathlib" not in pickle.dumps((Runner(), Job.of(tmp_path / "n.ipynb", {"x": 2})))
