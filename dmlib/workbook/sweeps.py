"""One notebook at every point of a grid of parameters, with its figures' tables gathered."""

import itertools
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmlib.errors import DataWarning, DmlibError, InputError, warn
from dmlib.text import plural, shortened_list
from dmlib.workbook.kernel_reads import fingerprint
from dmlib.workbook.notebooks import bundled, find_notebooks, share_out
from dmlib.workbook.runner import Job, kernel_count
from dmlib.workbook.sweep_points import edited_files, folder_name, is_current, label, run_points
from dmlib.workbook.sweep_tables import gathered, store_tables

#: At ten seconds and a few megabytes for each point, a larger grid is probably a mistake.
MOST_POINTS = 1000
#: The warning of a point that has failed begins with this.
FAILED_POINT = "The point "


def sweep(
    notebook: str,
    grid: Mapping[str, Any],
    parameters: Mapping[str, Any] | None = None,
    *,
    out: str | Path = "results",
    progress: bool = True,
    force: bool = False,
    n_jobs: int | None = None,
) -> dict[str, pd.DataFrame]:
    """Run a notebook at every combination of some parameters, and gather its figures' numbers.

    A point that an earlier sweep left in `out` is reused if the notebook, its parameters, and every
    module and file that it read are unchanged. A point that fails gives a warning, and the others
    are kept. Inside `joblib.parallel_config(backend="dask")`, the points run on Dask.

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
    force : bool
        Whether to run every point again. Use it after a change that dmlib cannot see: in an
        environment variable, in whether a file exists, or in a file that only another process or a
        C library (such as HDF5) reads, unless a parameter or a cell quotes that file's path.
    n_jobs : int, optional
        How many points run at once, or −1 for every core. The default is one to a core, up to four.

    Returns
    -------
    dict of DataFrame
        The numbers of each figure, by its name. The swept parameters are the first columns. One is
        called `swept_NAME` if the figure has other numbers under its name. A figure whose name
        changes from point to point, as "fig3_sigma_50gev" does, is also there whole: "fig3_sigma".
    """
    kernel_count(n_jobs)
    (path,) = find_notebooks([str(notebook)])
    fixed = _plain(dict(parameters or {}))
    points = _points(grid, fixed)
    share_out([path], fixed | points[0])
    jobs = [Job.of(path, fixed | point) for point in points]
    folder = Path(out, "sweep")
    places = [folder / "points" / folder_name(*pair) for pair in zip(points, jobs, strict=True)]
    places[0].parent.mkdir(parents=True, exist_ok=True)

    fingerprint_once = cache(fingerprint)
    to_run = {
        place: job
        for place, job in zip(places, jobs, strict=True)
        if force or not is_current(place, job, fingerprint_once)
    }
    source = path if not path.is_relative_to(bundled("notebooks")) else f"dmlib's {path.name}"
    n_reused = len(points) - len(to_run)
    print(f"Sweeping {source}: {n_reused} of {plural(len(points), 'point')} reused.")
    failures = run_points(to_run, n_jobs, progress) if to_run else {}

    done = {}
    for place, point in zip(places, points, strict=True):
        if place in failures:
            warn(f"{FAILED_POINT}{label(point)} failed: {failures[place]}")
        else:
            done[place] = point
    tables = gathered(done)
    store_tables(tables, folder, path.stem, {"grid": _plain(grid), "parameters": fixed})
    if not done:
        raise DmlibError(f"Every point failed. The first: {failures[places[0]]}")
    if edited := edited_files(done):
        warn(
            f"{shortened_list(edited)} changed during the sweep, so its points may have read "
            "different versions. Run it again."
        )
    if not tables:
        warn(
            f"The sweep gathered nothing, since {path.name} saved no table. Give its parameters "
            "cell `figure_dir = None`, and call display.show_table(table, name, figure_dir) or "
            "display.show_figure(figure, name, numbers, figure_dir).",
            DataWarning,
        )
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
