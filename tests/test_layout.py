"""Each part imports only from those above it, and no modules import each other in a circle."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from helpers import ROOT

PARTS = [
    "version",
    "on_demand",
    "errors",
    "arrays",
    "text",
    "progress",
    "files",
    "quantities",
    "physics",
    "experiment",
    "estimators",
    "studies",
    "formats",
    "analysis",
    "display",
    "workbook",
    "cli",
    "__init__",
    "__main__",
]
METHODS = {"paper", "halo_free", "likelihood", "yellin"}


def imports(package):
    """For each module, those of the package that it imports: anywhere, even for types alone."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                for alias in node.names:
                    base = getattr(node, "module", alias.name)
                    options = (f"{base}.{alias.name}", base, f"{base}.__init__")
                    graph[module].update([name for name in options if name in paths][:1])
    return graph


def test_imports_run_one_way():
    for module, imported in imports(ROOT / "dmlib").items():
        place = module.split(".")
        for other in (name.split(".") for name in imported):
            assert PARTS.index(other[1]) <= PARTS.index(place[1]), f"{module} imports {other}"
            if METHODS & {*place[:3]}:
                assert METHODS & {*other[:3]} <= {*place}, f"{module} uses another method, {other}"


def test_no_circle_of_imports():
    graph = imports(ROOT / "dmlib")
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_a_circle_inside_a_part_would_be_found(tmp_path):
    part = tmp_path / "dmlib" / "analysis"
    part.mkdir(parents=True)
    (part / "run.py").write_text("from dmlib.analysis.text import summary")
    (part / "text.py").write_text("if TYPE_CHECKING:\n    from dmlib.analysis import run")
    with pytest.raises(CycleError):
        TopologicalSorter(imports(tmp_path / "dmlib")).prepare()
