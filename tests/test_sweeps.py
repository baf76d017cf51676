"""Parameter sweeps, and the record of a run."""

import json
import signal
import subprocess
import sys
import time

import joblib
import nbformat
import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD_NAME, close

import dmlib
from dmlib.workbook import find_notebooks, sweep

SOURCE = """
import json, os, time
open(f"{log}/ran", "a").write(f"{a} {b}\\n")
while os.path.exists(f"{log}/hold {a}"):
    time.sleep(0.05)
os.makedirs(figure_dir)
open(f"{figure_dir}/table.csv", "w").write(f"a,b,ratio\\n{a},7,{c / a}\\n")
"""


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """It logs each run, waits while it is held, and fails at a = 0."""
    monkeypatch.chdir(tmp_path)
    sources = ["a = 1\nb = 'x'\nc: int = 12\nfigure_dir = None", f"log = {str(tmp_path)!r}{SOURCE}"]
    cells = list(map(nbformat.v4.new_code_cell, sources))
    cells[0].metadata.tags = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), "n.ipynb")
    return "n.ipynb"


def runs(tmp_path):
    return sorted((tmp_path / "ran").read_text().splitlines())


@pytest.mark.slow
def test_a_failed_point_is_named_and_only_what_is_missing_runs_again(cli, notebook, tmp_path):
    result = cli("reproduce", notebook, "--sweep", "a", "0,2", "-p", "c", 6)
    assert (
        result.exit_code == 1 and "a=0 failed" in result.output and "ZeroDivision" in result.output
    )
    assert pd.read_csv("results/sweep/table.csv").values.tolist() == [[2, 7, 3]]

    table = sweep(notebook, {"a": np.array([2, 3])}, {"c": 6})["table"]
    assert list(table.ratio) == [3, 2] and runs(tmp_path) == ["0 x", "2 x", "3 x"]
    assert list(sweep(notebook, {"a": [2]})["table"].ratio) == [6]
    assert len(runs(tmp_path)) == 4


@pytest.mark.slow
def test_text_stays_text_and_a_figure_keeps_its_own_column(notebook, tmp_path):
    table = sweep(notebook, {"b": ["=1+1", f"../{AWKWARD_NAME}"]})["table"]
    assert list(table.b) == [7, 7] and table.swept_b[0] == "=1+1"
    assert "'=1+1" in (tmp_path / "results/sweep/table.csv").read_text()
    assert len(list(tmp_path.glob("results/sweep/points/*/executed/n.ipynb"))) == 2


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_where_it_stopped(notebook, tmp_path):
    (hold := tmp_path / "hold 3").touch()
    command = [sys.executable, "-m", "dmlib", "reproduce", notebook, "--sweep", "a", "2,3"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not list(tmp_path.glob("results/sweep/points/a=2*")):
            time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate(timeout=120)[1]
    hold.unlink()
    assert list(sweep(notebook, {"a": [2, 3]})["table"].ratio) == [6, 4]
    assert runs(tmp_path).count("2 x") == 1


@pytest.mark.slow
def test_a_sweep_on_a_local_dask_cluster(notebook):
    from distributed import Client

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with Client(**local) as client, joblib.parallel_config(backend="dask"):
        table = sweep(notebook, {"a": [2, 3]})["table"]
        n_done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert list(table.ratio) == [6, 4] and sum(n_done.values()) >= 2


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["03", "--sweep", "n_event", "1,2"], 'Did you mean "n_events"'),
        (["03", "--sweep", "seed", ",".join(map(str, range(1001)))], "up to 1,000 points"),
        (["03", "--sweep", "seed", "1,1"], "same value twice"),
        (["03", "--sweep", "seed", "1,2", "-p", "seed", "3"], "both swept and fixed"),
        (["03", "--sweep", "seed", "1", "--sweep", "seed", "2"], "given twice"),
        (["--sweep", "seed", "1,2"], "takes one notebook"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(cli, tmp_path, arguments, cause):
    result = cli("reproduce", *arguments)
    assert result.exit_code == 1 and cause in result.output and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_run_records_its_parameters_and_warns_of_a_repeated_one(cli, notebook, tmp_path):
    result = cli("reproduce", notebook, "-p", "a", 2, "-p", "a", 3)
    assert result.exit_code == 0 and "--sweep a" in result.output
    record = json.loads((tmp_path / "results/figures/n.json").read_text())
    assert record["parameters"] == {"a": 3, "b": "x", "c": 12}
    assert record["versions"] == {"dmlib": dmlib.__version__, "numpy": np.__version__}
    assert nbformat.read("results/executed/n.ipynb", 4).metadata.papermill.parameters == {"a": 3}


@pytest.mark.slow
def test_the_halo_and_the_density_of_a_notebook_can_be_swept(tmp_path):
    halos = [{"model": "paper", "v0_km_s": v0} for v0 in (200, 240)]
    grid = {"halo": halos, "rho_gev_cm3": [0.3, 0.6]}
    table = sweep("fig1", grid, {"n_experiments": 50}, out=tmp_path)["fig1_coupling_50kev"]
    medians = table.groupby(["halo.v0_km_s", "rho_gev_cm3"]).value.median()
    assert medians[200, 0.3] == close(2 * medians[200, 0.6], 1e-4)
    assert medians[200, 0.3] != close(medians[240, 0.3], 1e-3)


@pytest.mark.parametrize(
    "text", ["{model: standard, v0_km_s: 220}", '{ model = "standard", v0_km_s = 220 }']
)
def test_a_halo_as_text(text):
    assert dmlib.display.as_halo(text) == dmlib.TruncatedMaxwellian(v0_km_s=220)
    with pytest.raises(dmlib.InputError, match="v0_km_s"):
        dmlib.display.as_halo(text.replace("v0_km_s", "v0_kms"))


def test_each_figure_of_the_paper_leads_to_its_notebook():
    found = [find_notebooks([f"fig{number}"])[0].stem[:2] for number in range(1, 10)]
    assert found == ["01", "01", "01", "01", "02", "03", "03", "04", "03"]
