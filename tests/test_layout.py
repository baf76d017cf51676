"""Each part imports only from those above it, and the core imports no extension."""

import ast
import json
import subprocess
import sys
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
#: The method, the model in bins on which it rests, and the drawing of its regions.
CONDITIONAL_METHOD = (
    "dmlib.estimators.halo_free",
    "dmlib.experiment.binned",
    "dmlib.display.regions",
)
EXTENSIONS = (
    *CONDITIONAL_METHOD,
    *(f"dmlib.{name}" for name in ["formats", "analysis", "cli", "__main__"]),
    *(f"dmlib.estimators.{name}" for name in ["likelihood", "yellin", "scan", "upper_limits"]),
    *(f"dmlib.estimators.{name}" for name in ["background_shape", "background_test"]),
    *(f"dmlib.studies.{name}" for name in ["forecast", "expected_limit", "discovery_reach"]),
    *(f"dmlib.display.{name}" for name in ["explorer", "analysis_report", "report_page"]),
    *(f"dmlib.display.{name}" for name in ["result_figures", "result_tables", "spectra", "fits"]),
    *(f"dmlib.display.{name}" for name in ["conditional_method", "halos", "limits"]),
)


def imports(package, nodes_of=ast.walk):
    """For each module, those of the package that it imports: by default anywhere in its file."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in nodes_of(ast.parse(path.read_text())):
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


def test_the_core_imports_no_extension_at_the_top_of_a_file():
    graph = imports(ROOT / "dmlib", nodes_of=lambda module: module.body)
    ties = [
        (module, other)
        for module, imported in graph.items()
        for other in imported
        if other.startswith(EXTENSIONS) and not module.startswith(EXTENSIONS)
    ]
    assert ties == []


#: Runs a notebook's cells at a small size, and prints the lines of each module that they load.
LOADED_BY_NOTEBOOK = """
import json, sys
variables = {}
for cell in json.load(open(sys.argv[1], encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), variables)
        variables.update(n_experiments=20, figure_dir="figures")
ours = {name: m for name, m in sys.modules.items() if name.partition(".")[0] == "dmlib"}
print(json.dumps({name: len(open(m.__file__, "rb").readlines()) for name, m in ours.items()}))
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", ["01", "02", "03", "04", "05"])
def test_what_the_papers_notebooks_load(tmp_path, number):
    (path,) = (ROOT / "notebooks").glob(f"{number}_*.ipynb")
    command = [sys.executable, "-c", LOADED_BY_NOTEBOOK, path]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    lines = json.loads(printed.splitlines()[-1])
    extensions = [name for name in lines if name.startswith(EXTENSIONS)]
    if number <= "03":
        assert extensions == [] and sum(lines.values()) <= 9000
    else:
        assert [name for name in extensions if not name.startswith(CONDITIONAL_METHOD)] == []
