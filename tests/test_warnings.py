"""A warning names the user's own line, so that Python does not hide it from the next call."""

import subprocess
import sys
import warnings

import pytest

import dmlib

LAST_BIN_EMPTY = dmlib.TabulatedDetector(
    "Xe", 1000, [0, 5, 30], [[0, 0], [0.8, 0.2], [0.2, 0.8]], background=[3.0, 0.0]
)


def bare_event():
    return dmlib.Dataset.from_counts(LAST_BIN_EMPTY, [3, 1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: dmlib.NeutrinoBackground("8B", {"8B": 4}),
        lambda: LAST_BIN_EMPTY.replace(q_kev=[2, 5, 30], response=[[0.5, 0.5]] * 3),
        lambda: dmlib.discovery_p_value(bare_event(), "standard", 30),
        lambda: dmlib.background_p_value(bare_event()),
    ],
)
def test_a_warning_from_any_depth_is_blamed_on_the_users_line(call):
    with pytest.warns(dmlib.DmlibWarning) as said:
        call()
    places = {(warning.filename, warning.lineno) for warning in said}
    assert places == {(__file__, call.__code__.co_firstlineno)}


def test_a_second_doubtful_result_is_warned_of_like_the_first():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        dmlib.discovery_p_value(bare_event(), "standard", 30)
        dmlib.discovery_p_value(bare_event(), "standard", 50)
    assert sum("no stated background" in str(warning.message) for warning in said) == 2


def test_each_cell_of_a_notebook_shows_the_warnings_that_it_earns():
    earn = "dmlib.estimate_coupling(dmlib.Dataset(dmlib.Detector('Ge', 1), [3, 5, 7]), 50);"
    code = (
        "from IPython import InteractiveShell\n"
        "shell = InteractiveShell.instance()\n"
        f"for cell in ['import dmlib; dmlib.display.plain_warnings()', {earn * 2!r}, {earn!r}]:\n"
        "    shell.run_cell(cell)\n"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.count("Warning: Ge has only 3 events") == 2
