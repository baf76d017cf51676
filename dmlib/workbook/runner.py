"""Running notebooks with papermill."""

import json
import logging
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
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

from dmlib.errors import DmlibError
from dmlib.files import staged
from dmlib.workbook.notebooks import (
    find_notebooks,
    parameter_names,
    read_notebook,
    run_record,
    share_out,
)

_WIDGET = "application/vnd.jupyter.widget-view+json"
#: Notebooks run one to a core, but no more than this at once, which bounds the memory.
MOST_KERNELS = 4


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


@dataclass(frozen=True)
class Job:
    """One run of a notebook. It holds no path, so that another machine can do it."""

    name: str
    notebook: Any
    parameters: dict[str, Any]
    saves_figures: bool
    record: dict[str, Any]

    @classmethod
    def of(cls, path: Path, parameters: dict[str, Any]) -> "Job":
        """The run of a notebook's file, with parameters that it declares."""
        saves_figures = "figure_dir" in parameter_names(path)
        record = run_record(path, parameters)
        return cls(path.stem, read_notebook(path), parameters, saves_figures, record)

    @property
    def code(self) -> list[str]:
        """The source of each code cell."""
        return [cell.source for cell in self.notebook.cells if cell.cell_type == "code"]


class Runner:
    """Runs notebooks, each from its own thread, and can stop them all."""

    def __init__(self, on_cell: Callable[[], Any] | None = None) -> None:
        self._on_cell = on_cell
        self._stopped = threading.Event()
        self._kernels: list[AsyncKernelManager] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets a runner of its own."""
        return Runner, ()

    def files_of(self, job: Job) -> dict[str, bytes]:
        """Run a notebook. The result is each file that it leaves, by its place in the output."""
        with tempfile.TemporaryDirectory(prefix="dmlib-") as name:
            notebook = self._run(job, Path(name, "figures"))
            paths = [path for path in Path(name).rglob("*") if path.is_file()]
            files = {str(path.relative_to(name)): path.read_bytes() for path in paths}
        record = json.dumps(job.record, indent=1, default=repr)
        return files | {
            f"executed/{job.name}.ipynb": f"{nbformat.writes(notebook)}\n".encode(),
            f"figures/{job.name}.json": f"{record}\n".encode(),
        }

    def _run(self, job: Job, figure_dir: Path) -> Any:
        def cell_done(**_: Any) -> None:
            if self._stopped.is_set():
                raise DmlibError("Stopped.")
            if self._on_cell:
                self._on_cell()

        kernels = self._kernels

        class Manager(AsyncKernelManager):
            def __init__(self, **settings: Any) -> None:
                super().__init__(**settings, kernel_spec_manager=_ThisInterpreter())
                kernels.append(self)

            async def _async_interrupt_kernel(self) -> None:
                """jupyter_client interrupts a kernel before shutting it down, which it reports."""

            interrupt_kernel = _async_interrupt_kernel

        own = {"figure_dir": str(figure_dir)} if job.saves_figures else {}
        # Every failure is raised. papermill's log would add "Kernel died" for those that we stop.
        logging.getLogger("papermill").setLevel(logging.CRITICAL)
        try:
            notebook = papermill.execute_notebook(
                nbformat.from_dict(job.notebook),
                None,
                job.parameters | own,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                kernel_manager_class=Manager,
                on_cell_executed=cell_done,
            )
        except papermill.PapermillExecutionError as error:
            raise DmlibError(
                f"{job.name}, cell {error.exec_count}: {error.ename}: {error.evalue}"
            ) from None
        except DeadKernelError:
            raise DmlibError(f"{job.name}: the kernel died. Did it run out of memory?") from None
        # papermill takes sys.exit(0) for success, and leaves the later cells unrun.
        for cell in notebook.cells:
            if any(output.output_type == "error" for output in cell.get("outputs", [])):
                raise DmlibError(
                    f"{job.name}, cell {cell.execution_count}: it exits before the end."
                )
        return _tidied(notebook, job.parameters)

    def stop(self) -> None:
        """End every notebook that is running."""
        self._stopped.set()
        for kernel in self._kernels:
            if process := getattr(kernel.provisioner, "process", None):
                process.kill()


def _tidied(notebook: Any, parameters: dict[str, Any]) -> Any:
    """Drop timings, progress bars, the scratch folder's path, and widgets but for their picture."""
    for cell in list(notebook.cells):
        tags = cell.metadata.get("tags", [])
        kept = {key: cell.metadata[key] for key in ("tags", "jupyter") if cell.metadata.get(key)}
        cell.metadata = nbformat.from_dict(kept)
        if "injected-parameters" in tags:
            cell.source = PythonTranslator.codify(parameters)
            if not parameters:
                notebook.cells.remove(cell)
        for output in list(cell.get("outputs", [])):
            output.get("data", {}).pop(_WIDGET, None)
            if output.get("name") == "stderr" and output.text.startswith("\r"):
                cell.outputs.remove(output)
    notebook.metadata.pop("widgets", None)
    notebook.metadata.papermill = {"parameters": parameters}
    return notebook


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    """Put the files of a run into a folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def reproduce(names: Sequence[str], parameters: Mapping[str, Any], out: Path) -> list[Path]:
    """Write `out`/executed and `out`/figures, once every notebook has succeeded."""
    notebooks = find_notebooks(names)
    jobs = [Job.of(*pair) for pair in share_out(notebooks, parameters).items()]
    # Those with the most code take longest, so they start first.
    jobs.sort(key=lambda job: -sum(map(len, job.code)))
    n_cells = sum(1 + len(job.code) for job in jobs)
    with (
        staged(out) as scratch,
        tqdm(total=n_cells, desc="Notebooks", unit="cell", mininterval=0.5) as bar,
        ThreadPoolExecutor(min(cpu_count(), MOST_KERNELS)) as pool,
    ):
        runner = Runner(bar.update)
        try:
            for done in as_completed([pool.submit(runner.files_of, job) for job in jobs]):
                write_files(done.result(), scratch)
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            runner.stop()
            raise
    return notebooks
