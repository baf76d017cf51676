"""The kernels in which notebooks run."""

import sys
from pathlib import Path
from typing import Any

from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from dmlib.workbook import kernel_reads


def manager_class(
    notebook_folder: str, log: Path | None, started: list[AsyncKernelManager]
) -> type[AsyncKernelManager]:
    """What papermill needs to start this Python as a kernel. Each manager is added to `started`.

    The kernel can import from `notebook_folder`, and writes what it reads to `log`.
    """
    arguments = (notebook_folder, log and str(log))
    first_line = f"__import__('runpy').run_path({kernel_reads.__file__!r})['prepare']{arguments!r}"
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    argv += ["--log-level=ERROR", f"--IPKernelApp.code_to_run={first_line}"]

    class ThisInterpreter(KernelSpecManager):
        def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
            """The same, whatever kernel a notebook names, and whatever the user has registered."""
            # Notebooks run one to a core, so more threads in each would only contend.
            env = {"OPENBLAS_NUM_THREADS": "1"}
            return KernelSpec(argv=argv, env=env, language="python", display_name="Python 3")

    class Manager(AsyncKernelManager):
        def __init__(self, **settings: Any) -> None:
            super().__init__(**settings, kernel_spec_manager=ThisInterpreter())
            started.append(self)

        async def _async_interrupt_kernel(self) -> None:
            """jupyter_client interrupts a kernel before shutting it down, which it reports."""

        interrupt_kernel = _async_interrupt_kernel

    return Manager


def kill(manager: AsyncKernelManager) -> None:
    """End a kernel's process, if it has one."""
    if process := getattr(manager.provisioner, "process", None):
        process.kill()
