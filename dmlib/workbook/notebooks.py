"""Finding the notebooks, and the parameters that they declare."""

import ast
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
from papermill.translators import PythonTranslator

from dmlib.errors import InputError, unknown
from dmlib.files import staged
from dmlib.version import __version__


def bundled(name: str) -> Path:
    """The "notebooks" or "examples" that came with the package, in a wheel or in a checkout."""
    package = Path(__file__).parent.parent
    installed = package / "bundled" / name
    return installed if installed.is_dir() else package.parent / name


def copy_workbook(folder: Path, force: bool) -> None:
    """Copy the notebooks and the examples into a folder. Only `force` overwrites a file."""
    with staged(folder, overwrite=force) as scratch:
        for name in ("notebooks", "examples"):
            shutil.copytree(
                bundled(name),
                scratch / name,
                ignore=shutil.ignore_patterns(".*"),
                copy_function=shutil.copyfile,
            )


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """Notebooks by number, name, path or figure; all by default. ./notebooks comes first."""
    known = {path.stem: path for path in sorted(bundled("notebooks").glob("*.ipynb"))}
    known |= {stem: own for stem in known if (own := Path("notebooks", f"{stem}.ipynb")).is_file()}

    def find(name: str) -> Path:
        if name.endswith(".ipynb") and Path(name).is_file():
            return Path(name)
        for stem, path in known.items():
            if name.removesuffix(".ipynb").zfill(2) in (stem, stem[:2], stem[3:]):
                return path
        # A stored picture carries its name, which for those of the paper begins as in "fig6".
        figure = re.sub(r"^fig(ure)?[. ]*", "fig", name.lower()).replace("_", " ")
        for stem, path in known.items():
            stored = (bundled("notebooks") / f"{stem}.ipynb").read_text(encoding="utf-8")
            if re.search(f'"alt": "{re.escape(figure)}[ "]', stored):
                return path
        raise InputError(unknown("notebook", name, known))

    return list(dict.fromkeys(map(find, names))) or list(known.values())


def read_notebook(path: Path) -> Any:
    """A notebook, or an error that names its file."""
    try:
        return nbformat.read(path, as_version=4)
    except Exception as error:  # Bad JSON, bad encoding and a bad notebook all differ in class.
        raise InputError(f"{path} is not a readable notebook: {error}") from None


def parameter_defaults(path: Path) -> dict[str, Any]:
    """What a notebook assigns in its parameters cell. A value that is no literal is its source."""
    cells = [c for c in read_notebook(path).cells if "parameters" in c.metadata.get("tags", [])]
    try:
        nodes = list(ast.walk(ast.parse(cells[0].source if cells else "")))
    except SyntaxError:  # IPython's own syntax. papermill's inspector skips lines with two "=".
        return {each.name: each.default for each in PythonTranslator.inspect(cells[0])}
    defaults: dict[str, Any] = {}
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            try:
                value = ast.literal_eval(node.value)
            except ValueError:
                value = ast.unparse(node.value)
            names = [n for n in ast.walk(node) if isinstance(n, ast.Name)]
            defaults |= {n.id: value for n in names if isinstance(n.ctx, ast.Store)}
    return defaults


def parameter_names(path: Path) -> list[str]:
    """The names of a notebook's parameters."""
    return list(parameter_defaults(path))


def run_record(path: Path, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """What it takes to repeat a run: every parameter, and the versions."""
    every = parameter_defaults(path) | dict(parameters)
    every.pop("figure_dir", None)
    versions = {"dmlib": __version__, "numpy": np.__version__}
    return {"notebook": path.name, "parameters": every, "versions": versions}


def share_out(
    notebooks: Sequence[Path], parameters: Mapping[str, Any]
) -> dict[Path, dict[str, Any]]:
    """Give each notebook the parameters that it declares, and refuse one that none declares."""
    declared = {path: parameter_names(path) for path in notebooks}
    valid = sorted({name for names in declared.values() for name in names} - {"figure_dir"})
    for name in parameters:
        if name not in valid:
            hint = " The figures go under --out." if name == "figure_dir" else ""
            raise InputError(unknown("parameter", name, valid) + hint)
    return {
        path: {k: v for k, v in parameters.items() if k in names}
        for path, names in declared.items()
    }
