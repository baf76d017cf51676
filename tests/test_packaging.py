import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv

import matplotlib
import pandas as pd
import pytest
import yaml
from helpers import ROOT

import dmlib


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_environment_yml_matches_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    wanted = {
        "python" + project["requires-python"],
        *project["dependencies"],
        *project["optional-dependencies"]["test"],
    }
    assert {*conda, *pip["pip"]} - {"pip", "--editable ."} == wanted


def test_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == dmlib.__version__


def test_import_loads_no_plotting_notebook_or_table_library():
    loaded = run(sys.executable, "-c", "import sys, dmlib; print(*sys.modules)").split()
    assert not {
        "matplotlib",
        "pandas",
        "IPython",
        "ipywidgets",
        "papermill",
        "openpyxl",
        "uproot",
    } & set(loaded)


def readme_block(language, i=0, page="README.md"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[i]


def test_the_readme_examples_print_what_they_show(capsys):
    variables = {}
    for i in range(2):
        exec(readme_block("python", i), variables)
        assert capsys.readouterr().out == readme_block("text", i)


@pytest.mark.parametrize("seed", range(2, 8))
def test_the_readme_example_convinces_with_other_seeds(seed):
    exec(readme_block("python", 1).replace("seed=1", f"seed={seed}"), found := {"dmlib": dmlib})
    assert 42 < dmlib.estimate_mass(found["data"], "conditional").value < 58
    assert 5e-45 < dmlib.sigma_lower_limit(found["data"]) < 1.05e-44


def test_the_figure_for_a_journal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "figures").symlink_to(ROOT / "figures")
    with matplotlib.rc_context():
        exec(readme_block("python", 1, "docs/your-notebook.md"), {"dmlib": dmlib})
    assert b"/MediaBox [ 0 0 244.8 216 ]" in (tmp_path / "journal" / "fig6.pdf").read_bytes()


@pytest.mark.slow
def test_output_that_is_redirected_under_a_windows_code_page():
    code = "import dmlib\n" + readme_block("python", 1)
    options = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    assert "68.3% interval" in run(
        sys.executable, "-c", f"{code}print(dmlib.estimate_coupling(data[1], 50))", **options
    )
    text = run(
        sys.executable, "-m", "dmlib", "analyze", ROOT / "examples" / "cdms_ii_si.toml", **options
    )
    header, _, *rows = text.split("Results\n=======\n")[1].split("\n\n")[0].splitlines()
    assert "\\u" not in text and all(row[header.index("Unit") :] in ("GeV", "cm²") for row in rows)


def test_display_loads_when_it_is_first_used():
    assert "True" in run(
        sys.executable, "-c", "import dmlib; print(callable(dmlib.display.new_figure))"
    )


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in dmlib.__all__ if f"`{name}" not in reference] == []


def check_the_readme_sweep(python, command, options):
    """Its tables are those of separate runs, and the manual's lines plot them."""
    few = ["-p", "n_experiments", "30", "-p", "masses_gev", "[30]", "-p", "targets", "Ge76"]
    grid = ["--sweep", "n_events", "500", "--sweep", "threshold_kev", "0,5"]
    run(command, "reproduce", "03", *grid, *few, **options)
    point = ["-p", "n_events", "500", "-p", "threshold_kev", "5"]
    run(command, "reproduce", "fig6", *point, *few, **options)
    swept, alone = (
        pd.read_csv(options["cwd"] / "results" / folder / "fig6_coupling_against_mass.csv")
        for folder in ("sweep", "figures")
    )
    assert len(swept) == 2 * len(alone)
    pd.testing.assert_frame_equal(swept[alone.columns][-len(alone) :].reset_index(drop=True), alone)
    code = readme_block("python", 0, "docs/your-notebook.md")
    run(
        python,
        "-c",
        "import dmlib\n" + code.replace("]})", "]}, {'n_experiments': 30})"),
        **options,
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_installed_outside_the_checkout(tmp_path, source):
    """A new environment that borrows only the dependencies from this one."""
    if source == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")
    copy, work = tmp_path / "source", tmp_path / "work"
    shutil.copytree(
        ROOT,
        copy,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "results", "executed", "figures"),
    )
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = [
            "git",
            "-C",
            copy,
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(*git, *step)
        package = f"git+{copy.as_uri()}"
    # A copy of conda's Python would not find the shared libraries that lie beside the original.
    venv.create(tmp_path / "env", symlinks=True)
    python, command = tmp_path / "env" / "bin" / "python", tmp_path / "env" / "bin" / "dmlib"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", package)
    shutil.rmtree(copy)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    work.mkdir()
    options = {"cwd": work, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}

    assert run(python, "-c", "import dmlib; print(dmlib.__file__)", **options).startswith(
        str(packages)
    )
    run(command, "reproduce", "06", **options)
    assert (work / "results" / "figures" / "your_data_plane.pdf").is_file()
    run(command, "init", "mine", **options)
    assert len(list((work / "mine" / "notebooks").glob("*.ipynb"))) == 16
    if source == "wheel":
        check_the_readme_sweep(python, command, options)
        check_completion(python, options)
        check_the_types(python, options)
    assert "1.2e-42" in run(command, "analyze", "mine/examples/supercdms.toml", **options)
    assert "8.6 +" in run(command, "analyze", "mine/examples/cdms_ii_si.toml", **options)


def check_completion(python, options):
    """JupyterLab's Tab key asks IPython, which finds names that are not loaded yet."""
    code = (
        "from IPython.core import completer, interactiveshell\n"
        "shell = interactiveshell.InteractiveShell.instance()\n"
        "shell.run_cell('import dmlib; from dmlib import display')\n"
        "with completer.provisionalcompleter():\n"
        "    for text in ('dmlib.estimate_cr', 'display.show_t'):\n"
        "        print(*(each.text for each in shell.Completer.completions(text, len(text))))\n"
    )
    assert run(python, "-c", code, **options).split() == ["estimate_cross_section", "show_table"]


def check_the_types(python, options):
    """mypy accepts a halo's name, and rejects text for a mass, a wrong name and a wrong use."""
    (options["cwd"] / "user.py").write_text(
        "import dmlib\n"
        "data = dmlib.Dataset(dmlib.Detector('Ge', 1000), [6.1])\n"
        "dmlib.sigma_upper_limit(data, mass_gev=[5, 8.5], halo='standard')\n"
        "dmlib.sigma_upper_limit(data, mass_gev='banana', halo='standard')\n"
        "dmlib.estimate_mas([data, data])\n"
        "name: str = dmlib.estimate_mass([data, data]).value\n"
        "dmlib.display.show_table(dmlib.display.Table(['a'], [[1]]), 'name')\n"
    )
    command = [python, "-m", "mypy", "user.py"]
    report = subprocess.run(command, capture_output=True, text=True, **options).stdout
    assert re.findall(r"user.py:(\d+): error", report) == ["4", "5", "6"], report


def test_whatever_the_package_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = [*project["dependencies"], *extras["root"], *extras["dask"]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in lines}
    source = "".join(path.read_text() for path in (ROOT / "dmlib").rglob("*.py"))
    imported = set(
        re.findall(r"^ *(?:import (\w+)\S*(?: as \w+)?$|from (\w+)\S* import )", source, re.M)
    )
    names = {"".join(pair).lower().replace("yaml", "pyyaml") for pair in imported}
    assert names - declared - sys.stdlib_module_names == {"dmlib"}
    # These are run as programs, reached through joblib, or imported by notebook 13.
    assert declared - names == {"distributed", "ipykernel", "jupyterlab", "iminuit", "emcee"}
