"""Finding the notebooks, and the parameters that they declare."""

import ast
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat
from papermill.translators import PythonTranslator

from dmlib.errors import DataWarning, InputError, unknown, warn
from dmlib.files import staged

_HOW_TO_TAG = (
    'has no cell with the tag "parameters". In JupyterLab, select the cell that sets them, open '
    "the Property Inspector (the gears at the right edge), and add that tag under Common Tools."
)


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
                ignore=shutil.ignore_patterns(".*", "__pycache__"),
                copy_function=shutil.copyfile,
            )


def find_notebooks(names: Sequence[str]) -> list[Path]:
    """Notebooks by number, name, path or figure. The default is all those of the workbook.

    The user's own, in ./notebooks or else in this folder, come before the installed ones.
    """
    workbook = {path.stem: path for path in sorted(bundled("notebooks").glob("*.ipynb"))}
    own = [*sorted(Path().glob("*.ipynb")), *sorted(Path("notebooks").glob("*.ipynb"))]
    known = workbook | {path.stem: path for path in own}

    def find(name: str) -> Path:
        if name.endswith(".ipynb") and Path(name).is_file():
            return Path(name)
        wanted = name.removesuffix(".ipynb")
        if wanted in known:
            return known[wanted]
        # A notebook is called by the number or by the words, on either side of its first "_".
        stems = [stem for stem in known if {wanted, wanted.zfill(2)} & set(stem.split("_", 1))]
        if len(stems) > 1:
            choice = f'"{name}" may be {" or ".join(stems)}.'
            if stems[0] not in workbook:
                raise InputError(f"{choice} Give the whole name.")
            warn(f"{choice} The first is taken. For another, give its whole name.", DataWarning)
        if stems:
            return known[stems[0]]
        # A stored picture carries its name, which for those of the paper begins as in "fig6".
        figure = re.sub(r"^fig(ure)?[. ]*", "fig", name.lower()).replace("_", " ")
        for stem, path in workbook.items():
            if re.search(f'"alt": "{re.escape(figure)}[ "]', path.read_text(encoding="utf-8")):
                return known[stem]
        raise InputError(unknown("notebook", name, known))

    return list(dict.fromkeys(map(find, names))) or [known[stem] for stem in workbook]


def read_notebook(path: Path) -> Any:
    """A notebook, or an error that names its file."""
    try:
        return nbformat.read(path, as_version=4)
    except Exception as error:  # Bad JSON, bad encoding and a bad notebook all differ in class.
        raise InputError(f"{path} is not a readable notebook: {error}") from None


def code_of(notebook: Any) -> list[str]:
    """The source of each code cell."""
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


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


def share_out(
    notebooks: Sequence[Path], parameters: Mapping[str, Any]
) -> dict[Path, dict[str, Any]]:
    """Give each notebook the parameters that it declares, and refuse one that none declares."""
    declared = {path: parameter_names(path) for path in notebooks}
    valid = sorted({name for names in declared.values() for name in names} - {"figure_dir"})
    untagged = [path for path, names in declared.items() if not names]
    for name in parameters:
        if name not in valid:
            if untagged:
                raise InputError(f"{name} cannot be set, since {untagged[0].name} {_HOW_TO_TAG}")
            hint = " The figures go under --out." if name == "figure_dir" else ""
            raise InputError(unknown("parameter", name, valid) + hint)
    for path in untagged:
        if any("figure_dir" in source for source in code_of(read_notebook(path))):
            warn(f"Its figures are not saved, since {path.name} {_HOW_TO_TAG}", DataWarning)
    return {
        path: {k: v for k, v in parameters.items() if k in names}
        for path, names in declared.items()
    }
