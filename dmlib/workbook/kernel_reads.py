"""Logging the files that a notebook's kernel reads, so that a sweep can tell when a point is stale.

A kernel runs this file by its path. It imports nothing of dmlib, since the notebook may choose
another copy. Python's audit hook sees every module, and every file that Python itself opens. It
does not see a C library or another process.
"""

import hashlib
import json
import os
import site
import sys
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

#: In the log, this stands before the fingerprint of what the notebook has made itself and then
#: read. It stands alone for what it has only written.
OWN = "own "
_MISSING = "missing"
_DEVICES = ("/dev/", "/proc/", "/sys/")
#: Installed packages, and the settings and caches that they keep in hidden folders at home.
_LIBRARIES = (
    *(os.path.join(each, "") for each in [os.path.dirname(os.__file__), *site.getsitepackages()]),
    os.path.join(os.path.expanduser("~"), "."),
)


def is_library(path: str) -> bool:
    """Whether a file belongs to an installed package, and not to the user."""
    return path.startswith(_LIBRARIES)


def fingerprint(path: str) -> str:
    """A text that changes when a file does, or when the names in a folder do."""
    try:
        if os.path.isdir(path):
            names = sorted(name for name in os.listdir(path) if not name.startswith((".", "__")))
            names += [os.readlink(path)] if os.path.islink(path) else []
            return hashlib.sha256(json.dumps(names).encode()).hexdigest()
        if not os.path.isfile(path):
            return _MISSING
        if is_library(path):  # There are thousands, and nobody edits them in place.
            return f"{os.path.getsize(path)} bytes, changed at {os.path.getmtime(path)}"
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return _MISSING


def logged_name(given: str, start: str) -> str:
    """A user's file by its path from the folder `start`, unless it was named as lying elsewhere."""
    path = os.path.abspath(given)
    is_relative = not os.path.isabs(given) or Path(path).is_relative_to(start)
    return os.path.relpath(path, start) if is_relative and not is_library(path) else path


class _Log:
    """Writes a line for each path, with its fingerprint at the time that it was first used."""

    def __init__(self, file: str) -> None:
        self._file = open(file, "w", buffering=1)  # noqa: SIM115 (open for the kernel's life)
        self._start = os.getcwd()
        self._read: set[str] = set()
        #: The files and folders that the notebook has made, each with a separator at its end.
        self._made: tuple[str, ...] = ()
        # Whatever lies in these folders is no input: the first is the run's own.
        self._ignored = (os.path.join(os.path.dirname(file), ""), *_DEVICES)

    def note(self, given: Any, is_read: bool = True) -> None:
        """Log a path that is about to be read, or written."""
        if not isinstance(given, str | bytes | os.PathLike):  # It is a file's number, or nothing.
            return
        given = os.fsdecode(given)
        if given.endswith(f".{sys.implementation.cache_tag}.pyc") and "__pycache__" in given:
            given = source_from_cache(given)
        path = os.path.join(os.path.abspath(given), "")
        if path in self._read or path.startswith(self._ignored):
            return
        found = OWN if not is_read or path.startswith(self._made) else ""
        if is_read:
            self._read.add(path)  # First, since the fingerprint opens the file too.
            found += fingerprint(os.path.abspath(given))
        elif os.path.isdir(path):  # A temporary file begins by opening its folder for writing.
            return
        elif not path.startswith(self._made):
            self._made += (path,)
        self._file.write(f"{json.dumps([logged_name(given, self._start), found])}\n")

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        """The audit hook."""
        if event == "open":
            path, _, flags = arguments
            self.note(path, is_read=not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL))
        elif event == "import":
            self.note(arguments[1])  # Only a compiled module has its file here.
        elif event == "sqlite3.connect":
            self.note(arguments[0])
        elif event == "os.mkdir" and not os.path.exists(arguments[0]):
            self.note(arguments[0], is_read=False)
        elif event in ("os.listdir", "os.scandir"):
            # An import lists every folder in which it searches, and depends on one file alone.
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if "importlib" not in caller:
                self.note(arguments[0] or ".")


def prepare(notebook_folder: str, log_file: str | None) -> None:
    """Let the kernel import from its notebook's folder, and log what it reads from now on."""
    place = sys.path.index("") if "" in sys.path else 0
    sys.path.insert(place, os.path.abspath(notebook_folder))
    if log_file:
        log = _Log(log_file)
        for module in list(sys.modules.values()):
            log.note(getattr(module, "__file__", None))
        log.note("matplotlibrc")  # matplotlib opens it only if it exists.
        sys.addaudithook(log.hear)
        readlink = os.readlink

        def logged_readlink(path: Any, **options: Any) -> Any:
            """Following a link has no audit event, and the link may later lead elsewhere."""
            target = readlink(path, **options)
            log.note(path)
            return target

        os.readlink = logged_readlink
