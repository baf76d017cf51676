"""Finding the workbook's notebooks, and those of a user."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from helpers import write_notebook

import dmlib
from dmlib.workbook import bundled, find_notebooks


@pytest.fixture
def own(tmp_path, monkeypatch):
    """Makes notebooks of these names in ./notebooks."""
    monkeypatch.chdir(tmp_path)
    Path("notebooks").mkdir()
    return lambda *names: [write_notebook(f"notebooks/{name}.ipynb", "x = 1") for name in names]


def test_each_figure_of_the_paper_leads_to_its_notebook():
    found = [find_notebooks([f"fig{number}"])[0].stem[:2] for number in range(1, 10)]
    assert found == ["01", "01", "01", "01", "02", "03", "03", "04", "03"]


@pytest.mark.parametrize("name", ["21", "mine", "21_mine", "21_mine.ipynb"])
def test_a_notebook_of_ones_own_is_found_but_not_run_by_default(own, name):
    own("21_mine")
    assert find_notebooks([name]) == [Path("notebooks/21_mine.ipynb")]
    assert find_notebooks([]) == sorted(bundled("notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("name", ["03", "3", "fig6"])
def test_an_edited_copy_comes_first_from_inside_its_folder_too(own, monkeypatch, name):
    own("03_coupling_reconstruction")
    assert find_notebooks([name]) == [Path("notebooks/03_coupling_reconstruction.ipynb")]
    monkeypatch.chdir("notebooks")
    assert find_notebooks([name]) == [Path("03_coupling_reconstruction.ipynb")]


def test_a_number_that_two_notebooks_share(own):
    own("03_mine", "21_a", "21_b")
    with pytest.warns(dmlib.DataWarning, match="03_mine"):
        assert find_notebooks(["03"])[0].stem == "03_coupling_reconstruction"
    with pytest.raises(dmlib.InputError, match="21_a or 21_b"):
        find_notebooks(["21"])


@pytest.mark.parametrize("option", [["-p", "x", "2"], ["--sweep", "x", "2,3"]])
def test_an_untagged_cell_gets_the_way_to_tag_it(cli, option):
    cells = [nbformat.v4.new_code_cell("x = 1")]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), "mine.ipynb")
    result = cli("reproduce", "mine", *option)
    assert result.exit_code == 1 and "Property Inspector" in result.output


@pytest.mark.slow
def test_nbval_ignores_a_progress_bar_in_the_copied_workbook(cli, tmp_path):
    assert cli("init", ".").exit_code == 0
    bar = nbformat.v4.new_code_cell("import sys; print('42%', file=sys.stderr)", execution_count=1)
    nbformat.write(nbformat.v4.new_notebook(cells=[bar]), "notebooks/slow.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-k", "slow"]
    assert "1 passed" in subprocess.run(command, capture_output=True, text=True).stdout
