"""Event lists and counts from users' files."""

from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.column_units import ColumnReader, record
from dmlib.formats.headers import bare_name, names_bin_edge, names_energy, names_something_else
from dmlib.formats.summary_rows import check_for_summary_rows
from dmlib.formats.table import Column, DataTable
from dmlib.formats.table_files import read_table
from dmlib.quantities.unit_names import COUNT_WORDS, ENERGY, words

_COUNT_WORDS = {"count", "counts", "weight", "weights", "entries", "nevents", "rate", "efficiency"}
_LIKELY_COUNTS = {"events", "evts", "observed", "data", "frequency"}
#: Energies are taken for a grid if their steps are equal to within this share.
_EVEN_STEPS = 0.02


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
    """Read an event list, with one energy for each event.

    Give an option only where the file leaves it in doubt; the error then says which.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    column : str or int, optional
        The column of the energies: its name, or its number counted from 1.
    unit : str, optional
        The unit of the energies, from "µeV" to "TeV". With no unit anywhere, it is keV.
    sheet, tree : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    electron_equivalent : bool
        Whether the energies are in keVee, for a detector that states its quenching.

    Returns
    -------
    ndarray
        The energies in keV. It is empty if the file is empty, or holds a header alone.
    """
    if sheet and tree:
        raise InputError("Give a sheet or a tree, not both.")
    table = read_table(path, sheet or tree, decimal)
    if not len(table.lines):
        warn(f"{table.source} holds no events.", DataWarning)
        return np.empty(0)
    names = table.names
    edges = [j for j, name in enumerate(names) if names_energy(name) and names_bin_edge(name)]
    counted = [j for j, name in enumerate(names) if _names_counts(name, names)]
    if column is None and len(table.names) > 1 and (counted or len(edges) > 1):
        raise _histogram(table, (counted or edges)[0])
    numeric = table.numeric
    plausible = [j for j in numeric if not names_something_else(table.names[j])]
    only = [0] if len(table.columns) == 1 and not names_something_else(table.names[0]) else []
    j = table.choose(column, "energy", names_energy, plausible or only, "column")
    reader = ColumnReader(table, j, electron_equivalent)
    energies, _ = reader.read(j, ENERGY, unit, "unit", "event energies")

    check_for_summary_rows(table, j, energies)

    others = [other for other in plausible if other != j]
    binned = next((other for other in others if _is_binned(table, energies, other)), None)
    if binned is None:
        _warn_of_counts(table, energies, others)
    elif column is None:
        raise _histogram(table, binned)
    else:
        warn(
            f"{table.source} looks like a histogram, but each row is read as one event.",
            DataWarning,
        )
    _warn_of_guesses(table, j, energies, guessed=column is None and len(numeric) > 1, unit=unit)
    return energies


def _names_counts(name: str, names: list[str]) -> bool:
    found = words(name)
    if found & _COUNT_WORDS:
        return True
    if "bin" in found and not any(map(names_energy, names)):
        return True
    return bool(found & {"n", "num"} and found & _LIKELY_COUNTS)


def _histogram(table: DataTable, j: int) -> InputError:
    return InputError(
        f"{table.source} looks like a histogram or a weighted list: see column {table.label(j)}. "
        "An event list has one row for each event; if that is what this is, give column. For "
        "counts in bins, use counts and edges_kev in the analysis file, or Dataset.from_counts."
    )


def _warn_of_counts(table: DataTable, energies: FloatArray, others: list[int]) -> None:
    """Rising energies beside one column of whole numbers are a sorted list, or a histogram."""
    if len(others) != 1 or len(energies) < 3 or np.any(np.diff(energies) <= 0):
        return
    cells = [str(cell).removesuffix(".0") for cell in table.columns[others[0]].first]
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
    return len(energies) > 3 and any(np.ptp(s) < _EVEN_STEPS * abs(s[0]) for s in spacings)


def _warn_of_guesses(
    table: DataTable, j: int, energies: FloatArray, guessed: bool, unit: str | None
) -> None:
    name = table.names[j]
    is_whole = energies == np.rint(energies)
    doubt = ""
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


def read_counts(path: Path, column: Column, sheet: str | None, decimal: str | None) -> FloatArray:
    """Read the counts in bins, from the lowest bin to the highest. Energies may stand first."""
    table = read_table(path, sheet, decimal)
    if not table.numeric:
        raise InputError(f"{table.source} holds no counts.")
    first, *others = table.numeric
    j = table.choose(
        column, "counts", lambda name: bare_name(name) in COUNT_WORDS, others or [first], "column"
    )
    if j != first and np.any(np.diff(table.numbers(first, "a number")) <= 0):
        raise InputError(f"{table.source}: column {table.label(first)} must rise from bin to bin.")
    record(table, "counts", j, "events")
    return table.numbers(j, "a count", thousands_plausible=True)
