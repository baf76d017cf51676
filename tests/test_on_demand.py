"""Names and modules load when they are first used, and can be found before that."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

import dmlib


def in_a_new_python(code):
    command = [sys.executable, "-c", f"import dmlib, sys\n{code}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize("package", [dmlib, dmlib.display], ids=lambda package: package.__name__)
def test_type_checkers_and_python_see_the_same_names(package):
    stub = ROOT.joinpath(*package.__name__.split("."), "__init__.pyi").read_text()
    declared = ast.literal_eval(ast.parse(stub).body[-1].value)
    assert sorted(declared) == sorted(package.__all__)
    assert set(declared) <= set(dir(package))
    exec(f"from {package.__name__} import *", names := {})
    assert set(declared) <= set(names)


def test_a_bare_import_loads_no_method():
    loaded = in_a_new_python("print(*(name for name in sys.modules if name.startswith('dmlib')))")
    assert sorted(loaded) == ["dmlib", "dmlib.on_demand"]


def test_deep_paths_resolve_after_a_bare_import():
    paths = [
        "physics.nuclei.vmin_km_s",
        "estimators.halo_free.region.confidence_region",
        "experiment.tabulated_detector.TabulatedDetector",
        "formats.event_lists.read_energies",
        "workbook.sweep",
    ]
    names = in_a_new_python("\n".join(f"print(dmlib.{path}.__name__)" for path in paths))
    assert names == [path.rpartition(".")[2] for path in paths]


def test_a_wrong_name_is_an_attribute_error():
    assert not hasattr(dmlib, "estimate_mas") and not hasattr(dmlib.physics, "nucleii")
