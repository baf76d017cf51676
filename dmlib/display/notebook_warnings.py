"""dmlib's warnings as plain sentences, for a notebook."""

import sys
import warnings
from typing import Any

from dmlib.errors import DmlibWarning


def plain_warnings() -> None:
    """Print dmlib's warnings as sentences, without a file name and a line of code.

    Each is printed once in every cell that earns it. In a script, it is once for every line.
    """
    from IPython import get_ipython

    shell = get_ipython()
    show = warnings.showwarning
    seen = set()

    def plain(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if not issubclass(category, DmlibWarning):
            show(message, category, file, line, *rest)
            return
        key = str(message) if shell else (str(message), file, line)
        if key not in seen:
            seen.add(key)
            sys.stdout.write(f"Warning: {message}\n")

    if shell:
        shell.events.register("pre_run_cell", lambda *_: seen.clear())
    # Python's own memory of a warning would outlast the cell. A filter of the user's comes first.
    warnings.filterwarnings("always", category=DmlibWarning, append=True)
    warnings.showwarning = plain  # type: ignore[assignment]
