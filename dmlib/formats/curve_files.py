"""Efficiencies, backgrounds, resolutions, published limits and halos from users' files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import DataWarning, InputError, unknown, warn
from dmlib.experiment.curves import Curve
from dmlib.formats.headers import names_bin_edge, names_energy, names_something_else
from dmlib.formats.readings import energies_in, record
from dmlib.formats.table import Column, DataTable
from dmlib.formats.table_files import read_table
from dmlib.formats.value_units import (
    check_halo_units,
    cross_section_unit,
    find_rate_unit,
    fraction_unit,
    mass_unit,
    rate_statements,
)
from dmlib.physics.halos import TabulatedHalo
from dmlib.physics.unit_names import energy_unit, units_in, words
from dmlib.text import plural


def _axis(
    table: DataTable, column: Column, what: str, named: Callable[[str], bool], key: str, y: Column
) -> int:
    """The first column of numbers, unless the header says otherwise or it only numbers the rows."""
    numeric = table.numeric
    if len(table.lines) < 2 or len(numeric) < 2:
        raise InputError(
            f"{table.source}: expected at least two rows, with two columns of numbers."
        )
    centres = [name for name in table.names if named(name) and not names_bin_edge(name)]
    is_axis = centres.__contains__ if centres else named
    name = table.names[numeric[0]]
    if column is None and not any(map(is_axis, table.names)):
        if names_something_else(name) and name.lower() != "x":
            raise InputError(
                f"{table.source} has no {what} column: {table.label(numeric[0])} is something "
                f"else. If another column holds the {what}, give {key}."
            )
        if y is not None and table.counts_rows(numeric[0]) and table.find(y) > numeric[1]:
            second = table.numbers(numeric[1], "a number")
            if np.all(np.diff(second) > 0):
                raise InputError(
                    f"{table.source}: column {table.label(numeric[0])} may only number the rows, "
                    f"and column {table.label(numeric[1])} hold the {what}. Give {key}."
                )
    return table.choose(column, what, is_axis, numeric[:1], key)


def _rising(table: DataTable, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Both columns in the order of rising x. A table may run downward, but not back and forth."""
    direction = -1 if x[0] > x[-1] else 1
    back = np.maximum.accumulate(direction * x) - direction * x
    # A curve traced from a figure steps back a little where it is steep.
    for row in np.flatnonzero(back > np.maximum(0.02 * np.abs(x), 0.001 * np.ptp(x)))[:1]:
        raise InputError(f"{table.where(row)}: this row is out of order. Sort the table.")
    if back.any():
        warn(
            f"{table.where(int(np.flatnonzero(back)[0]))}: the table steps slightly back, in "
            f"{plural(int(np.count_nonzero(back)), 'row')}. It has been sorted.",
            DataWarning,
        )
    order = np.argsort(x[::direction], kind="stable")
    return x[::direction][order], y[::direction][order]


def _within(table: DataTable, values: FloatArray, top: float, what: str) -> FloatArray:
    """Values from 0 to `top`. Tracing or rounding can put a few just outside."""
    excess = np.abs(values - (clipped := np.clip(values, 0, top)))
    for row in np.flatnonzero(excess > 0.01 * clipped.max())[:1]:
        raise InputError(
            f"{table.where(row)}: {what}, not {values[row]:g}."
            + " For per cent, put % in the column's name." * bool(values[row] > 0)
        )
    for row in np.flatnonzero(excess)[:1]:
        warn(
            f"{table.where(row)}: {values[row]:g} is read as {clipped[row]:g}, and so is any other "
            "value that is as slightly out of range.",
            DataWarning,
        )
    return clipped


def _columns(
    table: DataTable, what: str, stems: tuple[str, ...], column: Column, energy_column: Column
) -> tuple[int, int]:
    def is_value(name: str) -> bool:
        found = words(name)
        return any(word.startswith(stems) for word in found) and not found & {"err", "error"}

    def is_energy(name: str) -> bool:
        return names_energy(name) and not is_value(name)

    x = _axis(table, energy_column, "energy", is_energy, "energy_column", column)
    others = [
        j
        for j in table.numeric
        if j != x and not (is_energy(table.names[j]) and names_bin_edge(table.names[j]))
    ]
    y = table.choose(column, what, is_value, others, "column")
    if x == y:
        raise InputError(
            f"{table.source}: column {table.label(x)} cannot be both the energy and the {what}."
        )
    return x, y


def read_efficiency(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    electron_equivalent: bool = False,
) -> Curve:
    """An efficiency against energy: a fraction, or per cent if the file says so."""
    table = read_table(path, sheet, decimal)
    table.electron_equivalent = electron_equivalent
    x, y = _columns(table, "efficiency", ("eff", "accept"), column, energy_column)
    q_kev, values = energies_in(table, x, unit), table.numbers(y, "a number")
    steps = np.diff(q_kev)
    is_fraction = q_kev.max() <= 1 and min(steps.max(), -steps.min()) > 0.05 * np.ptp(q_kev)
    if not table.names[x] and (is_fraction or np.array_equal(q_kev, values)):
        raise InputError(
            f"{table.source} has no energy column: column {table.label(x)} looks like an "
            "efficiency too. Add the energies as a column of their own."
        )
    factor, taken = fraction_unit(table.source, table.names[y], table.notes)
    # A cell that a spreadsheet shows as 50% holds 0.5.
    shown = np.array([getattr(cell, "is_per_cent", False) for cell in table.columns[y][:]])
    record(table, "efficiencies", y, "cells shown as per cent" if shown.all() else taken)
    values = values / np.where(shown, 1, round(1 / factor))
    return Curve(
        *_rising(table, q_kev, _within(table, values, 1, "an efficiency lies between 0 and 1"))
    )


def read_background(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    rate_unit: str | None = None,
    electron_equivalent: bool = False,
) -> Curve:
    """A recorded background rate against energy, converted to events per kg day keV.

    `unit` is that of the energies. Give `rate_unit`, such as "mdru" or "events/tonne/year/keV",
    if the file states none.
    """
    table = read_table(path, sheet, decimal)
    table.electron_equivalent = electron_equivalent
    stems = ("rate", "background", "bkg", "dru", "count", "event", "kg", "ton")
    x, y = _columns(table, "rate", stems, column, energy_column)
    factor, taken = find_rate_unit(table.source, table.names[y], table.notes, rate_unit)
    for statement in rate_statements(table.notes):  # Its "per keV" is not the energies' unit.
        table.notes = [note.replace(statement, "") for note in table.notes]
    if re.search(r"(?<![kK])eV", taken) and not energy_unit(
        table.source, table.names[x], table.notes, unit, "", electron_equivalent
    ):
        raise InputError(
            f"{table.source}: the rate is not per keV, and the energies have no unit. Give unit."
        )
    q_kev, values = energies_in(table, x, unit), factor * table.numbers(y, "a number")
    record(table, "background rates", y, taken)
    return Curve(
        *_rising(table, q_kev, _within(table, values, np.inf, "a rate is zero or positive"))
    )


def read_resolution(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    electron_equivalent: bool = False,
) -> Curve:
    """A Gaussian's standard deviation against true energy. The file may give FWHM, or %."""
    table = read_table(path, sheet, decimal)
    table.electron_equivalent = electron_equivalent
    x, y = _columns(
        table, "resolution", ("res", "sigma", "σ", "width", "fwhm", "hwhm"), column, energy_column
    )
    q_kev, name = energies_in(table, x, unit), table.names[y]
    about = " ".join([name, *table.notes]).lower()
    shown = any(getattr(cell, "is_per_cent", False) for cell in table.columns[y][:])
    if shown or "%" in name or re.search(r"(?i)/ ?[eq]\b|relative", name):
        record(
            table,
            "resolutions",
            y,
            "per cent of the energy" if "%" in name else "fractions of the energy",
        )
        values: Values = (
            q_kev * table.numbers(y, "a number") / (100 if "%" in name and not shown else 1)
        )
    elif re.search(r"%|per ?cent|relative", about) and not units_in(name):
        raise InputError(
            f"{table.source}: put the resolution's unit, or %, in the name of column "
            f"{table.label(y)}."
        )
    else:
        energy_unit(
            table.source, name, electron_equivalent=electron_equivalent
        )  # Refuses a unit that is not one of energy.
        of_energies = energy_unit(
            table.source, table.names[x], table.notes, unit, "", electron_equivalent
        )
        values = energies_in(
            table, y, None if units_in(name) else of_energies or None, "resolutions"
        )
    if width := re.search("[fh]whm", name.lower() if re.search("(?i)sigma|σ", name) else about):
        is_full = width[0] == "fwhm"
        record(table, "resolutions", y, f"{'full' if is_full else 'half'} widths at half maximum")
        values = values / np.sqrt((8 if is_full else 2) * np.log(2))
    return Curve(
        *_rising(table, q_kev, _within(table, values, np.inf, "a resolution is zero or positive"))
    )


@dataclass(frozen=True)
class LimitCurve:
    """A published upper limit, to draw beside ours."""

    name: str
    mass_gev: FloatArray
    sigma_cm2: FloatArray


def read_limit(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    mass_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> LimitCurve:
    """Cross sections against mass. Give `unit` ("cm2", "pb", ...) if the file states none."""
    table = read_table(path, sheet, decimal)
    x = _axis(
        table,
        mass_column,
        "mass",
        lambda name: bool(words(name) & {"mass", "m", "gev"}),
        "mass_column",
        column,
    )
    y = table.choose(
        column, "limit", lambda _: False, [j for j in table.numeric if j != x], "column"
    )
    to_gev, mass_taken = mass_unit(table.source, table.names[x], table.notes)
    factor, taken = cross_section_unit(table.source, table.names[y], table.notes, unit)
    masses, sigmas = (
        to_gev * table.numbers(x, "a mass"),
        factor * table.numbers(y, "a cross section"),
    )
    for row in np.flatnonzero((masses <= 0) | (sigmas <= 0))[:1]:
        raise InputError(f"{table.where(row)}: a mass and a cross section must be positive.")
    record(table, "masses", x, mass_taken)
    record(table, "cross sections", y, taken)
    return LimitCurve(Path(path).name, *_rising(table, masses, sigmas))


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
        column,
    )
    others = [j for j in range(len(table.columns)) if j != x]
    if average and column is not None:
        warn(f"{table.source}: one column is named, so there is nothing to average.", DataWarning)
    if not average or column is not None:
        numeric = [j for j in table.numeric if j != x]
        others = [table.choose(column, "halo", lambda _: False, numeric, "average=True or column")]
    check_halo_units(table.source, table.names[x], table.names[others[0]])
    mean = np.mean([table.numbers(j, "a number") for j in others], axis=0)
    v, values = _rising(
        table,
        table.numbers(x, "a speed"),
        _within(table, mean, np.inf, "a halo's values are zero or positive"),
    )
    if not 10 < v[-1] < 30_000:
        raise InputError(f"{table.source}: speeds must be in km/s, but these end at {v[-1]:g}.")
    kind = kind or _kind_of_halo(table.source, table.names[others[0]], v, values)
    record(table, "speeds", x, "km/s")
    record(table, kind + " (the mean of all columns)" * (len(others) > 1), others[0], "s/km")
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
