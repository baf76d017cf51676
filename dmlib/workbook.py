"""Finding the notebooks, and running them with papermill."""

import ast
import logging
import shutil
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import nbformat
import papermill
from joblib import cpu_count
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from papermill.translators import PythonTranslator
from tqdm import tqdm

from dmlib.errors import DmlibError, InputError, unknown
from dmlib.files import staged

_WIDGET = "application/vnd.jupyter.widget-view+json"


def bundled(name: str) -> Path:
    """The "notebooks" or "examples" that came with the package, in a wheel or in a checkout."""
    package = Path(__file__).parent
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
    """Notebooks by number, name or path; all by default. A copy in ./notebooks comes first."""
    known = {path.stem: path for path in sorted(bundled("notebooks").glob("*.ipynb"))}
    known |= {stem: own for stem in known if (own := Path("notebooks", f"{stem}.ipynb")).is_file()}

    def find(name: str) -> Path:
        if name.endswith(".ipynb") and Path(name).is_file():
            return Path(name)
        for stem, path in known.items():
            if name.removesuffix(".ipynb").zfill(2) in (stem, stem[:2], stem[3:]):
                return path
        raise InputError(unknown("notebook", name, known))

    return list(dict.fromkeys(map(find, names))) or list(known.values())


def _read(path: Path) -> Any:
    try:
        return nbformat.read(path, as_version=4)
    except Exception as error:  # Bad JSON, bad encoding and a bad notebook all differ in class.
        raise InputError(f"{path} is not a readable notebook: {error}") from None


def _code_length(path: Path) -> int:
    return sum(len(cell.source) for cell in _read(path).cells if cell.cell_type == "code")


def parameter_names(path: Path) -> list[str]:
    """The names that a notebook assigns in its parameters cell."""
    cells = [cell for cell in _read(path).cells if "parameters" in cell.metadata.get("tags", [])]
    try:
        body = ast.parse(cells[0].source if cells else "").body
    except SyntaxError:  # IPython's own syntax. papermill's inspector skips lines with two "=".
        return [parameter.name for parameter in PythonTranslator.inspect(cells[0])]
    nodes = (node for statement in body for node in ast.walk(statement))
    return [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]


def _share_out(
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


class _ThisInterpreter(KernelSpecManager):
    """Whatever kernel a notebook names, and whatever the user has registered, start this Python."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        argv = [
            sys.executable,
            "-m",
            "ipykernel_launcher",
            "--log-level=ERROR",
            "-f",
            "{connection_file}",
        ]
        # Notebooks run one to a core, so more threads in each would only contend.
        env = {"OPENBLAS_NUM_THREADS": "1"}
        return KernelSpec(argv=argv, env=env, language="python", display_name="Python 3")


class _Runner:
    """Runs notebooks, each from its own thread, and can stop them all."""

    def __init__(self, on_cell: Callable[[], Any]) -> None:
        self._on_cell = on_cell
        self._stopped = threading.Event()
        self._kernels: list[AsyncKernelManager] = []

    def run(self, path: Path, parameters: dict[str, Any], figure_dir: Path) -> Any:
        def cell_done(**_: Any) -> None:
            if self._stopped.is_set():
                raise DmlibError("Stopped.")
            self._on_cell()

        kernels = self._kernels

        class Manager(AsyncKernelManager):
            def __init__(self, **settings: Any) -> None:
                super().__init__(**settings, kernel_spec_manager=_ThisInterpreter())
                kernels.append(self)

            async def _async_interrupt_kernel(self) -> None:
                """jupyter_client interrupts a kernel before shutting it down, which it reports."""

            interrupt_kernel = _async_interrupt_kernel

        own = {"figure_dir": str(figure_dir)} if "figure_dir" in parameter_names(path) else {}
        try:
            notebook = papermill.execute_notebook(
                _read(path),
                None,
                parameters | own,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                kernel_manager_class=Manager,
                on_cell_executed=cell_done,
            )
        except papermill.PapermillExecutionError as error:
            raise DmlibError(
                f"{path.stem}, cell {error.exec_count}: {error.ename}: {error.evalue}"
            ) from None
        except DeadKernelError:
            raise DmlibError(f"{path.stem}: the kernel died. Did it run out of memory?") from None
        # papermill takes sys.exit(0) for success, and leaves the later cells unrun.
        for cell in notebook.cells:
            if any(output.output_type == "error" for output in cell.get("outputs", [])):
                raise DmlibError(
                    f"{path.stem}, cell {cell.execution_count}: it exits before the end."
                )
        return _tidied(notebook, parameters)

    def stop(self) -> None:
        self._stopped.set()
        for kernel in self._kernels:
            if process := getattr(kernel.provisioner, "process", None):
                process.kill()


def _tidied(notebook: Any, parameters: dict[str, Any]) -> Any:
    """Drop timings, progress bars, the scratch folder's path, and widgets but for their picture."""
    for cell in list(notebook.cells):
        tags = cell.metadata.get("tags", [])
        cell.metadata = nbformat.from_dict({"tags": tags} if tags else {})
        if "injected-parameters" in tags:
            cell.source = PythonTranslator.codify(parameters)
            if not parameters:
                notebook.cells.remove(cell)
        for output in list(cell.get("outputs", [])):
            output.get("data", {}).pop(_WIDGET, None)
            if output.get("name") == "stderr" and output.text.startswith("\r"):
                cell.outputs.remove(output)
    for key in ("papermill", "widgets"):
        notebook.metadata.pop(key, None)
    return notebook


def execute(
    notebooks: Sequence[Path], parameters: Mapping[str, Any], figure_dir: Path
) -> list[Any]:
    """Run notebooks side by side, one to a core, and return them executed."""
    shares = _share_out(notebooks, parameters)
    # Every failure is raised. papermill's log would add "Kernel died" for those that we stop.
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    cells = sum(
        1 + sum(cell.cell_type == "code" for cell in _read(path).cells) for path in notebooks
    )
    with (
        tqdm(total=cells, desc="Notebooks", unit="cell", mininterval=0.5) as bar,
        ThreadPoolExecutor(min(cpu_count(), 4)) as pool,
    ):
        runner = _Runner(bar.update)
        # Those with the most code take longest, so they start first.
        jobs = {
            path: pool.submit(runner.run, path, shares[path], figure_dir)
            for path in sorted(notebooks, key=_code_length, reverse=True)
        }
        try:
            for job in as_completed(jobs.values()):
                job.result()
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            runner.stop()
            raise
    return [jobs[path].result() for path in notebooks]


def reproduce(names: Sequence[str], parameters: Mapping[str, Any], out: Path) -> list[Path]:
    """Write `out`/executed and `out`/figures, once every notebook has succeeded."""
    notebooks = find_notebooks(names)
    with staged(out) as scratch:
        (scratch / "executed").mkdir()
        for path, notebook in zip(
            notebooks, execute(notebooks, parameters, scratch / "figures"), strict=True
        ):
            nbformat.write(notebook, scratch / "executed" / path.name)
    return notebooks
