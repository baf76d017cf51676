"""Running notebooks with papermill."""

import json
import logging
import os
import re
import socket
import tempfile
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
import papermill
from joblib import cpu_count
from nbclient.exceptions import DeadKernelError
from papermill.translators import PythonTranslator
from tqdm import tqdm

from dmlib.errors import DmlibError, whole_number
from dmlib.files import staged
from dmlib.version import __version__
from dmlib.workbook.kernel_reads import OWN, fingerprint, logged_name
from dmlib.workbook.kernels import kill, manager_class
from dmlib.workbook.notebooks import (
    code_of,
    find_notebooks,
    parameter_defaults,
    read_notebook,
    share_out,
)

_WIDGET = "application/vnd.jupyter.widget-view+json"
#: By default notebooks run one to a core, but no more than this at once, which bounds the memory.
_MOST_KERNELS = 4
#: A kernel can lose the race for a port, or time out on a busy machine. It gets this many tries.
_MOST_TRIES = 3


def kernel_count(n_jobs: int | None) -> int:
    """How many notebooks run at once. As in joblib, −1 asks for every core."""
    if n_jobs is None:
        return min(cpu_count(), _MOST_KERNELS)
    return cpu_count() if n_jobs == -1 else whole_number("The number of jobs", n_jobs)


def this_place() -> tuple[str, str]:
    """The machine and the folder in which a relative path is read."""
    return socket.gethostname(), os.getcwd()


@dataclass(frozen=True)
class Job:
    """One run of a notebook. It holds no `Path`, so that any other machine can do it."""

    name: str
    folder: str
    notebook: Any
    parameters: dict[str, Any]
    defaults: dict[str, Any]

    @classmethod
    def of(cls, path: Path, parameters: dict[str, Any]) -> "Job":
        """The run of a notebook's file, with parameters that it declares."""
        folder = Path(logged_name(str(path.parent), os.getcwd())).as_posix()
        return cls(path.stem, folder, read_notebook(path), parameters, parameter_defaults(path))

    def record(self) -> str:
        """What it takes to repeat the run, as JSON: every parameter, and the versions here."""
        every = self.defaults | self.parameters
        every.pop("figure_dir", None)
        versions = {"dmlib": __version__, "numpy": np.__version__}
        record = {"notebook": f"{self.name}.ipynb", "parameters": every, "versions": versions}
        return json.dumps(record, indent=1, default=repr)


@dataclass(frozen=True)
class Outcome:
    """What a run of a notebook leaves."""

    #: Each file, by its place in the output.
    files: dict[str, bytes]
    #: The fingerprint of each file that it read, if those were logged.
    reads: dict[str, str] | None
    place: tuple[str, str]


class Runner:
    """Runs notebooks, each from its own thread, and can stop them all."""

    def __init__(self, on_cell: Callable[[], Any] | None = None, token: str = "") -> None:
        self._on_cell = on_cell
        self._token = token or uuid.uuid4().hex
        self._stopped = threading.Event()
        self._kernels: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets one runner of its own, so that a later `stop` finds its kernels."""
        return _runner_for, (self._token,)

    def run(self, job: Job, *, log_reads: bool = False) -> Outcome:
        """Run a notebook. If its kernel does not start, or times out, it begins again."""
        for _ in range(_MOST_TRIES):
            with tempfile.TemporaryDirectory(prefix="dmlib-") as scratch:
                out = Path(scratch, "out")
                log = Path(scratch, "reads")
                out.mkdir()
                try:
                    notebook = self._execute(job, out / "figures", log if log_reads else None)
                except (RuntimeError, TimeoutError) as error:
                    cause = error
                    continue
                paths = [path for path in out.rglob("*") if path.is_file()]
                files = {path.relative_to(out).as_posix(): path.read_bytes() for path in paths}
                files[f"executed/{job.name}.ipynb"] = f"{nbformat.writes(notebook)}\n".encode()
                files[f"figures/{job.name}.json"] = f"{job.record()}\n".encode()
                return Outcome(files, _reads(job, log) if log.exists() else None, this_place())
        raise DmlibError(f"{job.name}: its kernel failed {_MOST_TRIES} times. {cause}")

    def _check_stop(self) -> None:
        if self._stopped.is_set():
            raise DmlibError("Stopped.")

    def _execute(self, job: Job, figure_dir: Path, log: Path | None) -> Any:
        def cell_done(**_: Any) -> None:
            self._check_stop()
            if self._on_cell:
                self._on_cell()

        self._check_stop()
        own = {"figure_dir": str(figure_dir)} if "figure_dir" in job.defaults else {}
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
                kernel_manager_class=manager_class(job.folder, log, self._kernels),
                on_cell_executed=cell_done,
            )
        except papermill.PapermillExecutionError as error:
            cause = f"{error.ename}: {error.evalue}"
            if error.ename == "FileNotFoundError":
                cause += f". A relative path starts in {os.getcwd()}, where the run began."
            raise DmlibError(f"{job.name}, cell {error.exec_count}: {cause}") from None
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
            kill(kernel)


@cache
def _runner_for(token: str) -> Runner:
    return Runner(token=token)


def _reads(job: Job, log: Path) -> dict[str, str]:
    """What a kernel has logged, and the files that its notebook names, which C may have read."""
    logged = dict(map(json.loads, log.read_text().splitlines()))
    text = "\n".join([repr(job.parameters), *code_of(job.notebook)])
    for name in map(os.path.expanduser, re.findall(r"""(?<=["'])[^"'\n]+(?=["'])""", text)):
        if os.path.isfile(name):
            logged.setdefault(logged_name(name, os.getcwd()), fingerprint(name))
    # What it has made itself is an input if it has read that, and has left it for the next run.
    return {
        name: found
        for name, found in logged.items()
        if not found.startswith(OWN) or (found != OWN and os.path.exists(name))
    }


def _tidied(notebook: Any, parameters: dict[str, Any]) -> Any:
    """Drop timings, progress bars, the scratch folder's path, and widgets."""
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
            is_bar = output.get("name") == "stderr" and output.text.startswith("\r")
            if is_bar or output.get("data") == {}:
                cell.outputs.remove(output)
    notebook.metadata.pop("widgets", None)
    notebook.metadata.papermill = {"parameters": parameters}
    return notebook


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    """Put the files of a run into a folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def reproduce(
    names: Sequence[str], parameters: Mapping[str, Any], out: Path, n_jobs: int | None = None
) -> list[Path]:
    """Write `out`/executed and `out`/figures, once every notebook has succeeded."""
    n_kernels = kernel_count(n_jobs)
    notebooks = find_notebooks(names)
    jobs = [Job.of(*pair) for pair in share_out(notebooks, parameters).items()]
    # Those with the most code take longest, so they start first.
    jobs.sort(key=lambda job: -sum(map(len, code_of(job.notebook))))
    n_cells = sum(1 + len(code_of(job.notebook)) for job in jobs)
    with (
        staged(out) as scratch,
        tqdm(total=n_cells, desc="Notebooks", unit="cell", mininterval=0.5) as bar,
        ThreadPoolExecutor(n_kernels) as pool,
    ):
        runner = Runner(bar.update)
        try:
            for done in as_completed([pool.submit(runner.run, job) for job in jobs]):
                write_files(done.result().files, scratch)
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            runner.stop()
            raise
    return notebooks
