"""Efficiencies, backgrounds, resolutions, published limits and halos from users' files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, first_true
from dmlib.errors import DataWarning, InputError, shortened, unknown, warn
from dmlib.formats.column_quantities import (
    CROSS_SECTION,
    INVERSE_SPEED,
    MASS,
    RESOLUTION,
    SPEED,
    YIELD,
)
from dmlib.formats.column_units import record
from dmlib.formats.curve_tables import CurveTable
from dmlib.formats.headers import names_energy
from dmlib.formats.table import Column, DataTable
from dmlib.formats.table_files import read_table
from dmlib.physics.halos import TabulatedHalo
from dmlib.quantities.curves import Curve
from dmlib.quantities.unit_names import COUNT_WORDS, ENERGY, FRACTION, RATE, Quantity, Unit, words

#: How the name of a column of values may begin.
_STEMS = {
    FRACTION.name: ("eff", "accept"),
    YIELD.name: ("yield", "quench", "qf"),
    RATE.name: ("rate", "background", "bkg", "dru", "count", "event", "kg", "ton"),
    RESOLUTION.name: ("res", "sigma", "σ", "width", "fwhm", "hwhm"),
}
#: A Gaussian's full and half widths at half maximum, in standard deviations.
_WIDTHS = {"fwhm": np.sqrt(8 * np.log(2)), "hwhm": np.sqrt(2 * np.log(2))}
#: A WIMP that scattered more strongly than this would not pass through the atmosphere.
_LARGEST_LIMIT_CM2 = 1e-20
#: Words that say that a halo's speeds are not those at the Earth.
_GALACTIC_FRAME = re.compile(
    r"(?i)(?<!from the )(?:galactocentric|galactic(?! (?:halo|escape|cent|dark))"
    r"|(?:galaxy|halo|milky way|galactic cent)\S*[ _-](?:rest.)?frame)"
    r"|(?:frame(?: of the|\W)|relative to the) *(?:galaxy|galactic|halo|milky way)"
    r"|(?:not |un)boosted|(?<![a-z])(?:gsr|grf|gal|[vf]_?(?:gc|gal\w*)|v_?halo)(?![a-z])"
)
#: A column of limits is that of the masses again if they agree to this share, as when rounded.
_SAME_AS_MASSES = 0.05
#: A first column below 1 is an efficiency if it both rises and falls by this share of its range.
_TO_AND_FRO = 0.05
#: The name of an edge of an expected band, such as "m1sigma".
_BAND = re.compile(r"(?i)\d ?_?(?:sig|σ)")
#: A halo's table must end between these speeds in km/s, or else its unit is wrong.
_LAST_SPEEDS_KM_S = (10, 30_000)
#: A table starts at zero speed if its first speed is below this share of its last.
_NEAR_ZERO_SPEED = 0.02


def _against_energy(
    table: DataTable, value: Quantity, column: Column, energy_column: Column, is_kevee: bool
) -> CurveTable:
    def is_value(name: str) -> bool:
        found = words(name)
        is_named = any(word.startswith(_STEMS[value.name]) for word in found)
        return is_named and not found & {"err", "error"}

    def is_energy(name: str) -> bool:
        return names_energy(name) and not is_value(name)

    return CurveTable(
        table,
        ENERGY,
        is_energy,
        energy_column,
        "energy_column",
        value,
        is_value,
        column,
        electron_equivalent=is_kevee,
    )


def _shown_as_per_cent(curve: CurveTable) -> list[bool]:
    """For each value, whether it is a spreadsheet's cell that holds 0.5 and shows 50%."""
    return [getattr(cell, "is_per_cent", False) for cell in curve.table.columns[curve.y].load()]


def read_efficiency(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    electron_equivalent: bool = False,
    value_unit: str | None = None,
) -> Curve:
    """Read an efficiency against energy.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    column : str or int, optional
        The column of the efficiencies: its name, a HEPData qualifier's value, or its number from 1.
    unit : str, optional
        The unit of the energies. With no unit anywhere, it is keV.
    energy_column : str or int, optional
        The column of the energies.
    sheet : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    electron_equivalent : bool
        Whether the energies are in keVee, for a detector that states its quenching.
    value_unit : {"fraction", "%"}, optional
        The unit of the efficiencies. With no unit anywhere, they are fractions.

    Returns
    -------
    Curve
        The fraction against the energy in keV.
    """
    table = read_table(path, sheet, decimal)
    return _fractions(table, FRACTION, column, unit, energy_column, electron_equivalent, value_unit)


def read_yield(path: Path, sheet: str | None, decimal: str | None, **options: Any) -> Curve:
    """Read an ionisation or light yield against the recoil energy, with an efficiency's options."""
    return _fractions(read_table(path, sheet, decimal), YIELD, is_kevee=False, **options)


def _fractions(
    table: DataTable,
    quantity: Quantity,
    column: Column,
    unit: str | None,
    energy_column: Column,
    is_kevee: bool,
    value_unit: str | None,
) -> Curve:
    curve = _against_energy(table, quantity, column, energy_column, is_kevee)
    name = table.names[curve.y]
    if words(name) & {"inefficiency", "rejection", "rejected", "loss", "lost"}:
        raise InputError(
            f'{table.source}: "{shortened(name)}" names what is lost. Give what is kept.'
        )
    q_kev, _ = curve.read_axis(unit, "unit", "energies")
    plural = "efficiencies" if quantity is FRACTION else "yields"
    values, taken = curve.reader.read(curve.y, quantity, value_unit, "value_unit", plural)
    values = np.where(_shown_as_per_cent(curve), values / taken.size, values)

    steps = np.diff(q_kev)
    goes_to_and_fro = min(steps.max(), -steps.min()) > _TO_AND_FRO * np.ptp(q_kev)
    is_fraction = np.array_equal(q_kev, values) or (q_kev.max() <= 1 and goes_to_and_fro)
    if is_fraction and not table.names[curve.x]:
        raise InputError(
            f"{table.source} has no energy column: column {table.label(curve.x)} looks like "
            f"{plural} too. Add the energies as a column of their own."
        )
    values = curve.within(values, 1, f"{plural} lie between 0 and 1")
    return Curve(*curve.over_all_bins(q_kev, values))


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
    """Read a background rate against energy.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    column : str or int, optional
        The column of the rates: its name, a HEPData qualifier's value, or its number from 1.
    unit : str, optional
        The unit of the energies. With no unit anywhere, it is keV.
    energy_column : str or int, optional
        The column of the energies.
    sheet : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    rate_unit : str, optional
        Such as "mdru" or "events/tonne/year/keV". With no unit anywhere, it is per kg day keV.
    electron_equivalent : bool
        Whether the energies are in keVee, for a detector that states its quenching.

    Returns
    -------
    Curve
        Events per kg, day and keV, against the energy in keV.
    """
    table = read_table(path, sheet, decimal)
    curve = _against_energy(table, RATE, column, energy_column, electron_equivalent)
    values, taken = curve.reader.read(curve.y, RATE, rate_unit, "rate_unit", "background rates")
    name = table.names[curve.y]
    names_counts = name in ("N", "n") or (words(name) & COUNT_WORDS and "rate" not in words(name))
    if names_counts and taken is RATE.default:
        raise InputError(
            f'{table.source}: "{shortened(name)}" names counts, but a background is a rate. If it '
            'is one, give rate_unit, as in "events/kg/day/keV".'
        )
    may_be_binned = len(table.columns) > 2 or "bin" in words(table.names[curve.x])
    if may_be_binned and taken is RATE.default and "rate" not in words(name):
        warn(
            f"{table.source}: column {table.label(curve.y)} has no unit, and is read as events per "
            "kg, day and keV. If it holds the events in each bin, divide them by the exposure and "
            'the bin\'s width. rate_unit="events/kg/day/keV" confirms the unit.',
            DataWarning,
        )
    q_kev, of_energies = curve.read_axis(unit, "unit", "energies")
    if of_energies is ENERGY.default and re.search(r"(?<![kK])eV", taken.name):
        raise InputError(
            f"{table.source}: the rate is not per keV, and the energies have no unit. Give unit."
        )
    values = curve.within(values, np.inf, "a rate is zero or positive")
    return Curve(*curve.over_all_bins(q_kev, values))


def read_resolution(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    energy_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    electron_equivalent: bool = False,
    value_unit: str | None = None,
) -> Curve:
    """Read an energy resolution against energy.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    column : str or int, optional
        The column of the widths: its name, a HEPData qualifier's value, or its number from 1.
    unit : str, optional
        The unit of the energies. With no unit anywhere, it is keV.
    energy_column : str or int, optional
        The column of the energies.
    sheet : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    electron_equivalent : bool
        Whether the energies are in keVee, for a detector that states its quenching.
    value_unit : str, optional
        The unit of the widths: one of energy, "%" or "fraction"; with "FWHM" after it if they are
        full widths. With no unit anywhere, they are standard deviations in the energies' unit.

    Returns
    -------
    Curve
        A Gaussian's standard deviation in keV, against the energy in keV.
    """
    table = read_table(path, sheet, decimal)
    curve = _against_energy(table, RESOLUTION, column, energy_column, electron_equivalent)
    q_kev, of_energies = curve.read_axis(unit, "unit", "energies")
    is_shown = any(_shown_as_per_cent(curve))
    default = Unit("fractions of the energy", 1.0, is_relative=True) if is_shown else of_energies
    values, taken = curve.reader.read(
        curve.y, RESOLUTION, value_unit, "value_unit", "resolutions", default
    )
    if is_shown:
        values = q_kev * values / taken.size
    elif taken.is_relative:
        values = q_kev * values
    values = values / _width_in_sigmas(curve, value_unit)
    values = curve.within(values, np.inf, "a resolution is zero or positive")
    return Curve(*curve.over_all_bins(q_kev, values))


def _width_in_sigmas(curve: CurveTable, value_unit: str | None) -> float:
    """Whether the widths are at half maximum is stated in the same places as their unit."""
    table = curve.table
    statements = [text for _, text in curve.reader.statements]
    for text in [table.names[curve.y], value_unit or "", *statements]:
        if width := re.search("[fh]whm", text.lower()):
            record(table, "resolutions", curve.y, width[0].upper())
            return float(_WIDTHS[width[0]])
        if re.search("(?i)sigma|σ", text):
            return 1.0
    for _, text in curve.reader.prose:
        if re.search("[fh]whm", text.lower()):
            warn(
                f'{table.source}: the widths are read as standard deviations, despite "'
                f'{shortened(text)}". If that is wrong, give value_unit, as in "keV FWHM".',
                DataWarning,
            )
    return 1.0


@dataclass(frozen=True)
class LimitCurve:
    """A published upper limit, to draw beside ours."""

    name: str
    mass_gev: FloatArray
    sigma_cm2: FloatArray


def _names_mass(name: str) -> bool:
    return bool(words(name) & {"mass", "m", "gev"}) and not _BAND.search(name)


def _names_observed_limit(name: str) -> bool:
    found = words(name)
    is_other = found & {"expected", "median", "sensitivity", "band", "lower", "err", "error"}
    return bool(found & {"limit", "observed"} and not (is_other or _BAND.search(name)))


def read_limit(
    path: str | Path,
    column: Column = None,
    unit: str | None = None,
    *,
    mass_column: Column = None,
    sheet: str | None = None,
    decimal: str | None = None,
    mass_unit: str | None = None,
) -> LimitCurve:
    """Read a published upper limit on a cross section, against mass.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    column : str or int, optional
        The column of the limits: its name, a HEPData qualifier's value, or its number from 1.
    unit : str, optional
        The unit of the cross sections, such as "cm2" or "pb". It is needed if the file states none.
    mass_column : str or int, optional
        The column of the masses.
    sheet : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    mass_unit : str, optional
        The unit of the masses. With no unit anywhere, it is GeV.

    Returns
    -------
    LimitCurve
        It has the file's `name`, `mass_gev` and `sigma_cm2`.
    """
    table = read_table(path, sheet, decimal)
    curve = CurveTable(
        table,
        MASS,
        _names_mass,
        mass_column,
        "mass_column",
        CROSS_SECTION,
        lambda name: _names_observed_limit(name) and not _names_mass(name),
        column,
    )
    masses, _ = curve.read_axis(mass_unit, "mass_unit", "masses")
    sigmas, _ = curve.reader.read(curve.y, CROSS_SECTION, unit, "unit", "cross sections")
    if (row := first_true((masses <= 0) | (sigmas <= 0))) is not None:
        raise InputError(f"{table.where(row)}: a mass and a cross section must be positive.")
    written = (table.numbers(curve.x, "a mass"), table.numbers(curve.y, "a limit"))
    if np.allclose(*written, _SAME_AS_MASSES, 0):
        raise InputError(
            f"{table.source}: column {table.label(curve.y)} repeats the masses, so it holds no "
            "limit. Give the column of the cross sections."
        )
    if sigmas.min() > _LARGEST_LIMIT_CM2:
        warn(
            f"{table.source}: every limit in column {table.label(curve.y)} is above "
            f"{_LARGEST_LIMIT_CM2:g} cm², too large for a WIMP. Check the column and its unit.",
            DataWarning,
        )
    return LimitCurve(Path(path).name, *curve.rising(masses, sigmas))


def read_halo(
    path: str | Path,
    kind: str | None = None,
    column: Column = None,
    *,
    average: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    speed_unit: str | None = None,
    value_unit: str | None = None,
) -> TabulatedHalo:
    """Read a halo, from a table against speed.

    The speeds must be those in the Earth's frame. A table in the Galaxy's frame has to be boosted
    first: taken as it is, it gives far too few events from a light WIMP.

    Parameters
    ----------
    path : str or Path
        A text file, a HEPData table, an .xlsx workbook, a .npy array or a ROOT file.
    kind : {"eta", "f1"}, optional
        Whether the values are the mean inverse speed η, or the speed distribution. By default the
        header or the shape decides.
    column : str or int, optional
        The column of the values: its name, a HEPData qualifier's value, or its number from 1.
    average : bool
        Whether to take the mean of all the columns of values, such as times of year.
    sheet : str, optional
        The sheet of a workbook, or the tree of a ROOT file.
    decimal : {".", ","}, optional
        The decimal mark.
    speed_unit, value_unit : str, optional
        The units of the speeds and of the values. With none anywhere, they are km/s and s/km.

    Returns
    -------
    TabulatedHalo
    """
    if kind not in (None, "eta", "f1"):
        raise InputError(unknown("kind of halo table", kind, ("eta", "f1")))
    table = read_table(path, sheet, decimal)
    if average and column is not None:
        warn(f"{table.source}: one column is named, so there is nothing to average.", DataWarning)
    is_mean = average and column is None
    speeds = [j for j, name in enumerate(table.names) if _names_speed(name)] or table.numeric[:1]
    to_average = [j for j in range(len(table.columns)) if j not in speeds[:1]]
    curve = CurveTable(
        table,
        SPEED,
        _names_speed,
        None,
        "a header",
        INVERSE_SPEED,
        lambda _: False,
        to_average[0] + 1 if is_mean and to_average else column,
        "average=True or column",
    )
    v_km_s, _ = curve.read_axis(speed_unit, "speed_unit", "speeds")
    what = "the halo (the mean of all columns)" if is_mean else "the halo"
    values, taken = curve.reader.read(curve.y, INVERSE_SPEED, value_unit, "value_unit", what)
    if is_mean:
        total = sum(taken.convert(table.numbers(j, "a number")) for j in to_average)
        values = np.asarray(total) / len(to_average)
    values = curve.within(values, np.inf, "a halo's values are zero or positive")
    v_km_s, values = curve.rising(v_km_s, values)
    if not _LAST_SPEEDS_KM_S[0] < v_km_s[-1] < _LAST_SPEEDS_KM_S[1]:
        raise InputError(
            f"{table.source}: the speeds end at {v_km_s[-1]:g} km/s. If that is not their unit, "
            "give speed_unit."
        )
    said = [table.names[curve.x], table.names[curve.y], *table.notes]
    if frame := _GALACTIC_FRAME.search("\n".join(said)):
        warn(
            f'{table.source} says "{frame[0]}", but its speeds are taken as those at the Earth. If '
            "they are in the Galaxy's frame, boost the distribution first.",
            DataWarning,
        )
    kind = kind or _kind_of_halo(table.source, table.names[curve.y], v_km_s, values)
    record(table, kind, curve.y, taken.name)
    try:
        return TabulatedHalo(v_km_s, **{kind: values})
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _names_speed(name: str) -> bool:
    return bool(re.match(r"(?i)v(_?min)?\b|v_km|speed|veloc", name))


def _kind_of_halo(source: str, name: str, v_km_s: FloatArray, values: FloatArray) -> str:
    if words(name) & {"eta", "η", "g"}:
        return "eta"
    if "f" in words(name) or values[0] < values.max() / 2:
        return "f1"
    # Only η starts at its peak at zero speed. Further up, both fall.
    if v_km_s[0] < _NEAR_ZERO_SPEED * v_km_s[-1]:
        return "eta"
    raise InputError(f'{source} could hold η(v) or f1(v). Give kind="eta" or kind="f1".')
