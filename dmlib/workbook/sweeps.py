"""One notebook at every point of a grid of parameters, with its figures' tables gathered."""

import hashlib
import itertools
import json
import math
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed
from tqdm import tqdm

from dmlib.display.tables import write_csv
from dmlib.errors import DmlibError, InputError, warn
from dmlib.files import staged
from dmlib.workbook.notebooks import find_notebooks, share_out
from dmlib.workbook.runner import MOST_KERNELS, Job, Runner, write_files

#: At ten seconds and a few megabytes for each point, a larger grid is probably a mistake.
MOST_POINTS = 1000
#: A point's folder is named by this many letters of its parameters, and this many of their hash.
_LABEL_LENGTH = 80
_HASH_LENGTH = 10


def sweep(
    notebook: str,
    grid: Mapping[str, Any],
    parameters: Mapping[str, Any] | None = None,
    *,
    out: str | Path = "results",
    progress: bool = True,
) -> dict[str, pd.DataFrame]:
    """Run a notebook at every combination of some parameters, and gather its figures' numbers.

    A point that an earlier sweep left in `out` is not run again, unless the notebook, a parameter
    or a version has changed, or a parameter names a file. A point that fails gives a warning, and
    the others are kept. Inside `joblib.parallel_config(backend="dask")`, the points run on Dask.

    Parameters
    ----------
    notebook : str
        Its number, its name, its path, or one of its figures, such as "fig6".
    grid : dict
        For each parameter that is swept, the list of its values.
    parameters : dict, optional
        The values of other parameters, which are the same at every point.
    out : str or Path
        Its folder `sweep/` gets a CSV file for each figure. Each point keeps its executed notebook
        and its figures under `sweep/points/`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    dict of DataFrame
        The numbers of each figure, by its name. The swept parameters are the first columns. One is
        called `swept_NAME` if the figure has other numbers under its name.
    """
    (path,) = find_notebooks([str(notebook)])
    fixed = _plain(dict(parameters or {}))
    points = _points(grid, fixed)
    share_out([path], fixed | points[0])
    jobs = [Job.of(path, fixed | point) for point in points]
    folder = Path(out, "sweep")
    places = [folder / "points" / _folder_name(*pair) for pair in zip(points, jobs, strict=True)]
    places[0].parent.mkdir(parents=True, exist_ok=True)

    missing = {
        place: job
        for place, job in zip(places, jobs, strict=True)
        if not place.is_dir() or _names_a_file(job.record["parameters"])
    }
    failures = _run(missing, progress)
    done = {}
    for place, point in zip(places, points, strict=True):
        if place in failures:
            warn(f"The point {_label(point)} failed: {failures[place]}")
        else:
            done[place] = point
    if not done:
        raise DmlibError(f"Every point failed. The first: {failures[places[0]]}")
    tables = _gathered(done)
    with staged(folder) as scratch:
        for name, table in tables.items():
            write_csv(table, scratch / f"{name}.csv")
    return tables


def _plain(value: Any) -> Any:
    """Lists, tables and Python's own numbers. papermill would pass anything else as text."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if not isinstance(value, str | int | float | Path | None):
        raise InputError(f"A notebook's parameter is a number, a text, a list or a dict: {value!r}")
    return str(value) if isinstance(value, Path) else value


def _points(grid: Mapping[str, Any], fixed: dict[str, Any]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('A sweep needs a grid, such as {"n_events": [50, 500]}.')
    lists = _plain(grid)
    for name, values in lists.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"The sweep of {name} needs a list of values, not {values!r}.")
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"The sweep of {name} has the same value twice.")
        if name in fixed:
            raise InputError(f"{name} is both swept and fixed. Choose one.")
    if (n_points := math.prod(map(len, lists.values()))) > MOST_POINTS:
        raise InputError(f"A sweep takes up to {MOST_POINTS:,} points, not {n_points:,}.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _label(point: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


def _folder_name(point: dict[str, Any], job: Job) -> str:
    """A name that changes with anything on which the results depend."""
    cells = [cell.source for cell in job.notebook.cells]
    content = json.dumps([job.record, cells], sort_keys=True, default=repr)
    label = re.sub(r"[^A-Za-z0-9.=-]+", "_", _label(dict(sorted(point.items()))))
    return f"{label[:_LABEL_LENGTH]}_{hashlib.sha256(content.encode()).hexdigest()[:_HASH_LENGTH]}"


def _names_a_file(value: Any) -> bool:
    """Whether a parameter leads to data, which may have changed since the last run."""
    if isinstance(value, dict | list):
        return any(map(_names_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and (os.path.exists(value) or bool(re.search(r"\bfile\b", value)))


def _attempt(runner: Runner, place: Path, job: Job) -> tuple[Path, dict[str, bytes] | str]:
    """The files of one point, or the cause of its failure."""
    try:
        return place, runner.files_of(job)
    except DmlibError as error:
        return place, str(error)


def _run(jobs: dict[Path, Job], progress: bool) -> dict[Path, str]:
    """Run some points, and store each as soon as it is done. Returns the failures' causes."""
    # With one job, joblib would stay in this thread, where papermill takes Ctrl-C for a failure.
    settings = {"n_jobs": int(np.clip(cpu_count(), 2, MOST_KERNELS)), "prefer": "threads"}
    try:
        parallel = Parallel(**settings, batch_size=1, return_as="generator_unordered")
    except ValueError:  # The multiprocessing backend gives its results only at the end.
        parallel = Parallel(**settings)
    runner = Runner()
    failures = {}
    try:
        results = parallel(delayed(_attempt)(runner, *pair) for pair in jobs.items())
        for place, files in tqdm(results, "Sweep", len(jobs), unit="point", disable=not progress):
            if isinstance(files, str):
                failures[place] = files
                continue
            # A folder takes its name only when it is whole.
            with tempfile.TemporaryDirectory(prefix=".dmlib-", dir=place.parent) as scratch:
                write_files(files, Path(scratch, "new"))
                if place.exists():
                    place.rename(Path(scratch, "old"))
                Path(scratch, "new").rename(place)
    finally:
        runner.stop()
    return failures


def _gathered(points: dict[Path, dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """Each figure's tables, one below the other. A table of parameters gives a column per key."""
    swept = pd.json_normalize(list(points.values()))
    swept = swept.map(lambda value: json.dumps(value) if isinstance(value, list) else value)
    parts: dict[str, list[pd.DataFrame]] = {}
    for i, place in enumerate(points):
        for path in sorted(place.glob("figures/*.csv")):
            table = pd.read_csv(path, keep_default_na=False, na_values=[""])
            parts.setdefault(path.stem, []).append(table.set_axis([i] * len(table)))
    tables = {}
    for name, own in parts.items():
        table = pd.concat(own)
        labels = swept.loc[table.index].reset_index(drop=True)
        table = table.reset_index(drop=True)
        shared = labels.columns.intersection(table.columns)
        same = [column for column in shared if (labels[column] == table[column]).all()]
        labels = labels.rename(columns={k: f"swept_{k}" for k in shared.difference(same)})
        tables[name] = labels.join(table.drop(columns=same))
    return tables
