"""Parameter sweeps, and the record of a run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import nbformat
import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD_NAME, ROOT, close, write_notebook

import dmlib
from dmlib.workbook import sweep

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


#: Its numbers come from a module, from three files, and from the names in a folder.
READER = """
import glob, os, h5py, model
named = open(os.path.expanduser(halo["file"])).read()
by_c = h5py.File("data.h5")["k"][()]
row = [model.K, named, open("own" + ".txt").read(), by_c, len(glob.glob("runs/*"))]
open("scratch.txt", "w").write(str(os.getpid()))
os.makedirs(figure_dir)
open(figure_dir + "/f.csv", "w").write("x\\n" + "".join(map(str, row)))
"""


@pytest.mark.slow
def test_a_point_is_reused_only_if_nothing_that_it_read_has_changed(tmp_path, monkeypatch, capsys):
    import h5py

    def write_h5(value):
        with h5py.File("data.h5", "w") as file:
            file["k"] = value

    def swept(**options):
        x = sweep("n", {"halo": [{"file": "~/eta.csv"}]}, progress=False, **options)["f"].x.item()
        return x, "1 of 1 point reused" in capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    write_notebook("n.ipynb", "halo = None\nfigure_dir = None", READER)
    texts = {"model.py": "K = {}", "home/eta.csv": "{}", "own.txt": "{}", "runs/{}": ""}
    for folder in ("home", "runs"):
        Path(folder).mkdir()
    for name, text in texts.items():
        Path(name.format(1)).write_text(text.format(1))
    write_h5(1)
    assert swept() == (11111, False)
    Path("unread.txt").touch()
    Path("own.txt").touch()
    assert swept() == (11111, True)

    for (name, text), expected in zip(texts.items(), [21111, 22111, 22211, 22212], strict=True):
        Path(name.format(2)).write_text(text.format(2))
        assert swept() == (expected, False)
    write_h5(2)
    assert swept() == (22222, False)
    next(tmp_path.glob("results/sweep/points/*/figures/f.csv")).unlink()
    assert [swept(), swept(), swept(force=True)] == [(22222, False), (22222, True), (22222, False)]


#: It follows a link, makes a default file and a folder and reads both, and uses a scratch file.
INDIRECT = """
import glob, os, pathlib, tempfile
if not os.path.exists("de" + "fault"):
    open("de" + "fault", "w").write("1")
os.makedirs("extra", exist_ok=True)
with tempfile.NamedTemporaryFile() as scratch:
    open(scratch.name).read()
row = [pathlib.Path("li" + "nk").resolve().read_text(), open("de" + "fault").read()]
os.makedirs(figure_dir)
open(figure_dir + "/f.csv", "w").write("x\\n" + "".join(row) + str(len(glob.glob("extra/*"))))
if a == 2:
    open("v" + "2", "w").write("3")
"""


@pytest.mark.slow
def test_links_and_files_that_a_notebook_has_made_are_inputs_too(tmp_path, monkeypatch, capsys):
    def swept(a=1):
        return sweep("n", {"a": [a]})[
            "f"
        ].x.item(), "1 of 1 point reused" in capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    write_notebook("n.ipynb", "a = 1\nfigure_dir = None", INDIRECT)
    for version in "12":
        Path(f"v{version}").write_text(version)
    Path("link").symlink_to("v1")
    assert [swept(), swept()] == [(110, False), (110, True)]
    Path("default").write_text("2")
    assert swept() == (120, False)
    Path("link").unlink()
    Path("link").symlink_to("v2")
    assert swept() == (220, False)
    with pytest.warns(dmlib.DmlibWarning, match="v2 changed during the sweep"):
        swept(a=2)


@pytest.mark.slow
def test_an_edit_of_dmlib_itself_is_seen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "dmlib", "dmlib", ignore=shutil.ignore_patterns("__pycache__"))
    save = "import dmlib, os; os.makedirs(figure_dir); print('x', dmlib.CM2_PER_PB, sep='\\n', "
    write_notebook(
        "n.ipynb", "a = 1\nfigure_dir = None", save + "file=open(figure_dir + '/f.csv', 'w'))"
    )
    assert sweep("n", {"a": [1]})["f"].x.item() == close(1e-36)
    with open("dmlib/physics/units.py", "a") as source:
        source.write("CM2_PER_PB = 2")
    assert sweep("n", {"a": [1]})["f"].x.item() == 2


@pytest.mark.slow
def test_a_kernel_that_dies_as_it_starts_is_started_again(notebook, tmp_path, monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import os\nif not os.path.exists('died'):\n    os.mkdir('died')\n    os._exit(1)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    assert list(sweep(notebook, {"a": [2]})["table"].ratio) == [6] and Path("died").exists()


@pytest.mark.slow
def test_one_job_runs_one_point_at_a_time(cli):
    alone = "import os, time; os.mkdir('busy'); time.sleep(1); os.rmdir('busy')"
    write_notebook("n.ipynb", "a = 1", alone)
    result = cli("reproduce", "n", "--sweep", "a", "1,2", "--jobs", 1)
    assert result.exit_code == 0 and "gathered nothing" in result.output


@pytest.fixture
def dask(tmp_path):
    """A local cluster, whose worker has a folder of its own."""
    from distributed import Client

    (tmp_path / "worker").mkdir()
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(**local, n_workers=1, threads_per_worker=2) as client:
        client.run(os.chdir, str(tmp_path / "worker"))
        with joblib.parallel_config(backend="dask"):
            yield client


@pytest.mark.slow
def test_dask_records_the_workers_versions_and_refuses_another_file(notebook, dask):
    def pretend_to_be_older():
        from dmlib.workbook import runner

        runner.__version__ = "0.0.1"

    dask.run(pretend_to_be_older)
    assert list(sweep(notebook, {"a": [2, 3]})["table"].ratio) == [6, 4]
    record = json.loads(next(Path().glob("results/sweep/points/*/figures/n.json")).read_text())
    assert record["versions"]["dmlib"] == "0.0.1"

    copy = "import os, shutil; os.makedirs(figure_dir); shutil.copy(file, figure_dir + '/f.csv')"
    write_notebook("copy.ipynb", "file = ''\nfigure_dir = None", copy)
    files = {"same": "x\n1", "worker/same": "x\n1", "other": "x\n2", "worker/other": "x\n3"}
    for name, text in files.items():
        Path(name).write_text(text)
    with pytest.warns(dmlib.DmlibWarning, match='has another "other"'):
        assert list(sweep("copy", {"file": ["same", "other"]})["f"].x) == [1]


@pytest.mark.slow
def test_ctrl_c_ends_the_kernels_on_dask(notebook, dask, tmp_path):
    import psutil

    def interrupt_once_started():
        while not (tmp_path / "ran").exists():
            time.sleep(0.1)
        kernels.extend(psutil.Process(worker).children())
        os.kill(os.getpid(), signal.SIGUSR1)

    (tmp_path / "hold 3").touch()
    (worker,) = dask.run(os.getpid).values()
    kernels = []
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=interrupt_once_started, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        sweep(notebook, {"a": [3]})
    signal.signal(signal.SIGUSR1, previous)
    assert kernels and not psutil.wait_procs(kernels, timeout=60)[1]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["03", "--sweep", "n_event", "1,2"], 'Did you mean "n_events"'),
        (["03", "--sweep", "seed", ",".join(map(str, range(1001)))], "up to 1,000 points"),
        (["03", "--sweep", "seed", "1,1"], "same value twice"),
        (["03", "--sweep", "seed", "1,2", "-p", "seed", "3"], "both swept and fixed"),
        (["03", "--sweep", "seed", "1", "--sweep", "seed", "2"], "given twice"),
        (["03", "--sweep", "seed", "1,2", "--jobs", "0"], "number of jobs"),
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
