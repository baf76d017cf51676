"""Event lists, efficiencies, backgrounds and halos from users' files."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, unknown, warn
from dmlib.experiment.curves import Curve
from dmlib.formats.headers import names_energy, names_something_else
from dmlib.formats.table import Column, DataTable
from dmlib.formats.table_files import read_table
from dmlib.physics.halos import TabulatedHalo
from dmlib.physics.unit_names import energy_unit, is_energy_unit, to_kev, words

_COUNT_WORDS = {"count", "counts", "weight", "weights", "entries", "nevents", "rate", "efficiency"}
_OTHER_RATE_UNITS = {"ev", "mev", "t", "ton", "tonne", "y", "yr", "year", "s", "g"}


def read_energies(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    sheet: str | None = None,
    tree: str | None = None,
    decimal: str | None = None,
) -> FloatArray:
    """Nuclear recoil energies in keV, one for each event, from text, .xlsx, .npy or ROOT.

    Give `column` (a name, or a number from 1), `unit`, `sheet`, `tree` or `decimal` only where
    the file leaves them in doubt; the error then says which. With no unit anywhere, it is keV.
    """
    table = read_table(path, sheet or tree, decimal)
    if not len(table.lines):
        warn(f"{table.source} holds no events: no row has a number.", DataWarning)
        return np.empty(0)
    if (
        column is None
        and (counted := [n for n in table.names if words(n) & _COUNT_WORDS])
        and len(table.names) > 1
    ):
        raise InputError(
            f'{table.source} has a column "{counted[0]}", like a histogram or a weighted list. '
            "dmlib needs one row for each event. If that is what this is, give column."
        )
    plausible = [j for j in table.numeric if not names_something_else(table.names[j])]
    only = [0] if len(table.columns) == 1 and not names_something_else(table.names[0]) else []
    return _energies(
        table, table.choose(column, "energy", names_energy, plausible or only, "column"), unit
    )


def _energies(table: DataTable, j: int, unit: str | None) -> FloatArray:
    name = table.names[j]
    for cells in table.columns:
        # The unit may be written beside each number.
        if isinstance(cells, list) and is_energy_unit(cells[0]):
            for row in (row for row, cell in enumerate(cells) if cell != cells[0]):
                raise InputError(
                    f'{table.where(row)}: the unit changes from "{cells[0]}" to "{cells[row]}".'
                )
            name += f" ({cells[0]})"
    found = energy_unit(table.source, name, table.notes, unit)
    return to_kev(
        table.numbers(j, "an energy", thousands_plausible=found.endswith("meV") or found == "eV"),
        found,
    )


def _axis(
    table: DataTable, column: Column, what: str, named: Callable[[str], bool], key: str
) -> int:
    """The first column of numbers, unless the header says otherwise."""
    if len(table.lines) < 2 or len(table.numeric) < 2:
        raise InputError(
            f"{table.source}: expected at least two rows, with two columns of numbers."
        )
    return table.choose(column, what, named, table.numeric[:1], key)


def _rising(table: DataTable, x: FloatArray, *others: FloatArray) -> list[FloatArray]:
    """Columns in the order of rising x. A table may run downward, but not back and forth."""
    direction = -1 if x[0] > x[-1] else 1
    for row in np.flatnonzero(direction * np.diff(x) < 0)[:1]:
        raise InputError(f"{table.where(row + 1)}: this row is out of order. Sort the table.")
    return [values[::direction] for values in (x, *others)]


def _curve(
    table: DataTable,
    what: str,
    stems: tuple[str, ...],
    column: Column,
    energy_column: Column,
    unit: str | None,
) -> tuple[int, FloatArray, FloatArray]:
    def is_value(name: str) -> bool:
        return any(word.startswith(stems) for word in words(name)) and not words(name) & {
            "err",
            "error",
        }

    x = _axis(
        table,
        energy_column,
        "energy",
        lambda n: names_energy(n) and not is_value(n),
        "energy_column",
    )
    y = table.choose(column, what, is_value, [j for j in table.numeric if j != x], "column")
    return y, _energies(table, x, unit), table.numbers(y, "a number")


def read_efficiency(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """An efficiency against energy: a fraction, or per cent if its header has a % sign."""
    table = read_table(path, sheet, decimal)
    y, q_kev, values = _curve(table, "efficiency", ("eff", "accept"), column, energy_column, unit)
    if "%" in table.names[y] or "percent" in table.names[y].lower():
        values = values / 100
    for row in np.flatnonzero((values < 0) | (values > 1))[:1]:
        raise InputError(
            f"{table.where(row)}: an efficiency lies between 0 and 1, not {values[row]:g}. "
            "For per cent, put % in the column's name."
        )
    return Curve(*_rising(table, q_kev, values))


def read_background(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Curve:
    """A recorded background rate, per kg day keV, against energy."""
    table = read_table(path, sheet, decimal)
    stems = ("rate", "background", "bkg", "dru", "count", "kg")
    y, q_kev, values = _curve(table, "rate", stems, column, energy_column, unit)
    if other := words(table.names[y]) & _OTHER_RATE_UNITS:
        raise InputError(
            f'{table.source}: the rate must be per kg day keV, but its header has "{min(other)}".'
        )
    return Curve(*_rising(table, q_kev, values))


def read_halo(
    path: str | Path,
    kind: str | None = None,
    column: Column = None,
    *,
    average: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
) -> TabulatedHalo:
    """A halo from speeds in km/s and, in s/km, `kind` "eta" or "f1".

    The kind is found from the header or the shape. `average` takes the mean of all the value
    columns, such as times of year.
    """
    if kind not in (None, "eta", "f1"):
        raise InputError(unknown("kind of halo table", kind, ("eta", "f1")))
    table = read_table(path, sheet, decimal)
    x = _axis(
        table,
        None,
        "speed",
        lambda name: bool(re.match(r"(?i)v(_?min)?\b|v_km|speed|veloc", name)),
        "a header",
    )
    if re.search(r"(?<![a-z])c?m\s*/\s*s", table.names[x]):
        raise InputError(f'{table.source}: speeds must be in km/s, not as in "{table.names[x]}".')
    others = [j for j in range(len(table.columns)) if j != x]
    if not average or column is not None:
        numeric = [j for j in others if j in table.numeric]
        others = [table.choose(column, "halo", lambda _: False, numeric, "average=True or column")]
    mean = np.mean([table.numbers(j, "a number") for j in others], axis=0)
    v, values = _rising(table, table.numbers(x, "a speed"), mean)
    kind = kind or _kind_of_halo(table.source, table.names[others[0]], v, values)
    try:
        return TabulatedHalo(v, **{kind: values})
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _kind_of_halo(source: str, name: str, v_km_s: FloatArray, values: FloatArray) -> str:
    if words(name) & {"eta", "η", "g"}:
        return "eta"
    if "f" in words(name) or values[0] < 0.5 * values.max():
        return "f1"
    # Only η starts at its peak at zero speed. Further up, both fall.
    if v_km_s[0] < 0.02 * v_km_s[-1]:
        return "eta"
    raise InputError(f'{source} could hold η(v) or f1(v). Give kind="eta" or kind="f1".')
