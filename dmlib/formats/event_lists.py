"""Event lists from users' files."""

from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.headers import names_bin_edge, names_energy, names_something_else
from dmlib.formats.readings import energies_in
from dmlib.formats.table import SAMPLE_ROWS, Column, DataTable
from dmlib.formats.table_files import read_table
from dmlib.physics.unit_names import words

_COUNT_WORDS = {"count", "counts", "weight", "weights", "entries", "nevents", "rate", "efficiency"}
_LIKELY_COUNTS = {"events", "evts", "observed", "data", "frequency"}


def read_energies(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    sheet: str | None = None,
    tree: str | None = None,
    decimal: str | None = None,
    electron_equivalent: bool = False,
) -> FloatArray:
    """Nuclear recoil energies in keV, one for each event, from text, .xlsx, .npy or ROOT.

    Give `column` (a name, or a number from 1), `unit`, `sheet`, `tree` or `decimal` only where
    the file leaves them in doubt; the error then says which. With no unit anywhere, it is keV.
    """
    if sheet and tree:
        raise InputError("Give a sheet or a tree, not both.")
    table = read_table(path, sheet or tree, decimal)
    table.electron_equivalent = electron_equivalent
    if not len(table.lines):
        warn(f"{table.source} holds no events: no row has a number.", DataWarning)
        return np.empty(0)
    edges = [j for j, name in enumerate(table.names) if names_energy(name) and names_bin_edge(name)]
    counted = [j for j, name in enumerate(table.names) if words(name) & _COUNT_WORDS]
    if column is None and len(table.names) > 1 and (counted or len(edges) > 1):
        raise _histogram(table, (counted or edges)[0])
    numeric = table.numeric
    plausible = [j for j in numeric if not names_something_else(table.names[j])]
    only = [0] if len(table.columns) == 1 and not names_something_else(table.names[0]) else []
    j = table.choose(column, "energy", names_energy, plausible or only, "column")
    energies = energies_in(table, j, unit, "event energies")
    for other in (
        other for other in plausible if other != j and _is_binned(table, energies, other)
    ):
        if column is None:
            raise _histogram(table, other)
        warn(
            f"{table.source} looks like a histogram, but each row is read as one event.",
            DataWarning,
        )
        break
    else:
        _warn_of_counts(table, energies, [other for other in plausible if other != j])
    _warn_of_guesses(table, j, energies, guessed=column is None and len(numeric) > 1, unit=unit)
    return energies


def _histogram(table: DataTable, j: int) -> InputError:
    return InputError(
        f"{table.source} looks like a histogram or a weighted list: see column {table.label(j)}. "
        "dmlib needs one row for each event. If that is what this is, give column."
    )


def _warn_of_counts(table: DataTable, energies: FloatArray, others: list[int]) -> None:
    """Rising energies beside one column of whole numbers are a sorted list, or a histogram."""
    if len(others) != 1 or len(energies) < 3 or np.any(np.diff(energies) <= 0):
        return
    cells = [str(cell).removesuffix(".0") for cell in table.columns[others[0]][:SAMPLE_ROWS]]
    if all(map(str.isdigit, cells)) and not table.counts_rows(others[0]):
        warn(
            f"{table.source}: each row is read as one event, though column "
            f"{table.label(others[0])} may hold a histogram's counts.",
            DataWarning,
        )


def _is_binned(table: DataTable, energies: FloatArray, other: int) -> bool:
    """Whether the energies are a grid, with something tabulated against it in the other column."""
    steps = np.diff(energies)
    if (
        len(energies) < 2
        or not (np.all(steps > 0) or np.all(steps < 0))
        or table.counts_rows(other)
    ):
        return False
    if words(table.names[other]) & _LIKELY_COUNTS:
        return True
    spacings = [steps, np.diff(np.log(np.maximum(energies, 1e-300)))]
    return len(energies) > 3 and any(np.ptp(s) < 0.02 * abs(s[0]) for s in spacings)


def _warn_of_guesses(
    table: DataTable, j: int, energies: FloatArray, guessed: bool, unit: str | None
) -> None:
    name, is_whole, doubt = table.names[j], energies == np.rint(energies), ""
    if guessed and not names_energy(name) and is_whole.all():
        doubt = (
            f"column {table.label(j)} is taken as the energies, but its whole numbers may be counts"
        )
    elif names_something_else(name) and unit is None:
        doubt = f"column {table.label(j)} is taken as energies in keV, as asked, despite its name"
    elif len(energies) > 2 and energies[0] == len(energies) - 1 and not is_whole[1:].any():
        doubt = f"the first value, {energies[0]:g}, is taken as an event, but may count the rows"
    if doubt:
        warn(f"{table.source}: {doubt}.", DataWarning)
