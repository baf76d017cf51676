"""Running the points of a sweep, storing each, and telling whether a stored one still holds."""

import hashlib
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm import tqdm

from dmlib.errors import DmlibError
from dmlib.progress import bar_file
from dmlib.workbook.kernel_reads import OWN, fingerprint, is_library
from dmlib.workbook.runner import Job, Outcome, Runner, kernel_count, this_place, write_files

#: A point's folder is named by this many letters of its parameters, and this many of their hash.
_LABEL_LENGTH = 80
_HASH_LENGTH = 10
#: In that folder, this file has the fingerprints of what the point read, and of its own tables.
_FINGERPRINTS = "fingerprints.json"


def label(point: dict[str, Any]) -> str:
    """A point's swept values in words."""
    return ", ".join(f"{name}={value}" for name, value in point.items())


def folder_name(point: dict[str, Any], job: Job) -> str:
    """A name that changes with the notebook, its parameters, and where it looks for files."""
    cells = [cell.source for cell in job.notebook.cells]
    places = [job.folder, os.getcwd(), sys.prefix, os.environ.get("PYTHONPATH")]
    digest = hashlib.sha256(json.dumps([job.record(), cells, places]).encode()).hexdigest()
    words = re.sub(r"[^A-Za-z0-9.=-]+", "_", label(dict(sorted(point.items()))))
    return f"{words[:_LABEL_LENGTH]}_{digest[:_HASH_LENGTH]}"


def _changed(place: Path, fingerprint_of: Callable[[str], str]) -> dict[str, str] | None:
    """A point's tables and reads that differ now, with their old fingerprints. None if unknown."""
    try:
        stored = json.loads((place / _FINGERPRINTS).read_text())
    except (OSError, ValueError):
        return None
    then = stored["reads"] | {str(place / name): old for name, old in stored["tables"].items()}
    return {
        name: old for name, old in then.items() if fingerprint_of(name) != old.removeprefix(OWN)
    }


def is_current(place: Path, job: Job, fingerprint_of: Callable[[str], str]) -> bool:
    """Whether a point is stored whole, and nothing that it read has changed since."""
    return _changed(place, fingerprint_of) == {} and not _names_a_folder(job.parameters)


def edited_files(places: Iterable[Path]) -> list[str]:
    """The user's files that have changed since these points read them."""
    fingerprint_once = cache(fingerprint)
    changed = (_changed(place, fingerprint_once) or {} for place in places)
    return sorted({name for own in changed for name, old in own.items() if _is_ours(name, old)})


def _is_ours(name: str, logged: str) -> bool:
    """Whether a file is an input of the user's. Any other full path may be a cluster's own."""
    is_at_home = Path(name).is_relative_to(Path.home()) and os.path.exists(name)
    is_input = not os.path.isabs(name) or (is_at_home and not is_library(name))
    return is_input and not logged.startswith(OWN)


def _names_a_folder(value: Any) -> bool:
    """Whether a parameter is a folder, in which a C library could have read any file unseen."""
    if isinstance(value, dict | list):
        return any(map(_names_a_folder, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and os.path.isdir(os.path.expanduser(value))


def run_points(jobs: dict[Path, Job], n_jobs: int | None, progress: bool) -> dict[Path, str]:
    """Run some points, and store each as soon as it is done. Returns the failures' causes."""
    n_kernels = kernel_count(n_jobs)
    cluster = getattr(get_active_backend()[0], "client", None)
    # With one worker, joblib would stay in this thread, where papermill takes Ctrl-C for a failure.
    settings = {"n_jobs": max(n_kernels, 2), "prefer": "threads", "batch_size": 1}
    if n_jobs or not cluster:
        settings["pre_dispatch"] = n_kernels
    try:
        parallel = Parallel(**settings, return_as="generator_unordered")
    except ValueError:  # The multiprocessing backend gives its results only at the end.
        parallel = Parallel(**settings)

    runner = Runner()
    places = list(jobs)
    failures = {}
    try:
        results = parallel(delayed(_attempt)(runner, *pair) for pair in enumerate(jobs.values()))
        bar = {"leave": False, "file": bar_file(), "unit": "point", "disable": not progress}
        for i, outcome in tqdm(results, "Sweep", len(jobs), **bar):
            if cause := outcome if isinstance(outcome, str) else _foreign_file(outcome):
                failures[places[i]] = cause
            else:
                _store(outcome, places[i])
    except BaseException:
        runner.stop()
        if cluster:
            cluster.run(Runner.stop, runner, on_error="ignore")
        raise
    return failures


def _attempt(runner: Runner, i: int, job: Job) -> tuple[int, Outcome | str]:
    """The outcome of point i, or the cause of its failure."""
    try:
        return i, runner.run(job, log_reads=True)
    except DmlibError as error:
        return i, str(error)


def _foreign_file(outcome: Outcome) -> str:
    """Why a worker's outcome is not to be trusted, if one of its files differs from ours."""
    if outcome.place == this_place():
        return ""
    for name, theirs in (outcome.reads or {}).items():
        if _is_ours(name, theirs) and fingerprint(name) != theirs:
            host, folder = outcome.place
            return (
                f'The worker on {host}, in {folder}, has another "{name}" than the one here. Copy '
                "it there, or give its full path on a disk that both can read."
            )
    return ""


def _store(outcome: Outcome, place: Path) -> None:
    """Write a point's folder, which takes its name only when it is whole."""
    with tempfile.TemporaryDirectory(prefix=".dmlib-", dir=place.parent) as scratch:
        new = Path(scratch, "new")
        write_files(outcome.files, new)
        if outcome.reads is not None:
            names = [name for name in outcome.files if name.endswith(".csv")]
            tables = {name: fingerprint(str(new / name)) for name in names}
            stored = {"tables": tables, "reads": outcome.reads}
            (new / _FINGERPRINTS).write_text(json.dumps(stored, indent=0))
        if place.exists():
            place.rename(Path(scratch, "old"))
        new.rename(place)
