"""One rule for the unit of every column, in every format.

A unit is applied when it stands in a place meant for one. The column's own statements come first:
its name, a row or a column of units, and the format of its cells. Then comes the reader's option,
and then a comment or a qualifier that does nothing but state units. A unit in prose is never
applied, but gets a warning if it may describe the column and differs from the unit taken.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, shortened, warn
from dmlib.formats.cells import Stored
from dmlib.formats.column_quantities import RESOLUTION
from dmlib.formats.comments import clauses, column_number, is_about, is_statement
from dmlib.formats.headers import is_energy_unit
from dmlib.formats.table import DataTable
from dmlib.quantities.stated_units import check_scale, has_other_scale, option_unit, stated_unit
from dmlib.quantities.unit_names import ENERGY, RATE, Quantity, Unit, has_factor, plain

#: Of a file's comments, so many at each end are looked at.
_MOST_COMMENTS = 100
#: What leads from the name of a quantity to its unit.
_CONNECTOR = re.compile(r"(?i)\b(?:in|are|is|as|to|per|units?)\b|[(\[/:=]|^\W*\S+\W*$")
_SCALED = re.compile(r"(?i)\b(?:(?:multiplied|divided|scaled) by|units of) (?:a factor|\d)")

_readings: ContextVar[list[str] | None] = ContextVar("readings", default=None)


@contextmanager
def recording(readings: list[str]) -> Iterator[None]:
    """Add the column and the unit that each reader takes to `readings`."""
    token = _readings.set(readings)
    try:
        yield
    finally:
        _readings.reset(token)


def record(table: DataTable, what: str, j: int, unit: str) -> None:
    """Note that `what` was read from column j, for the analysis to show among its inputs."""
    text = f"{table.source}: {what} from column {table.label(j)}, in {unit}."
    if (readings := _readings.get()) is not None and text not in readings:
        readings.append(text)


class ColumnReader:
    """Reads the columns of a table in dmlib's units.

    `values` is the column of the values, whose qualifiers count as comments on the whole table.
    """

    def __init__(self, table: DataTable, values: int, electron_equivalent: bool = False) -> None:
        self.table = table
        self.electron_equivalent = electron_equivalent
        qualifiers = [f"{key}: {value}" for key, value in table.columns[values].qualifiers.items()]
        above = [(0, text) for text in _ends([*table.notes, *qualifiers])]
        #: Each comment, with its line if it stands below the header.
        self.statements: list[tuple[int, str]] = []
        self.prose: list[tuple[int, str]] = []
        for line, text in above + _ends(table.footnotes):
            # A comment among the rows may speak of some of them only. And beside a header, a line
            # such as "mass_ev,limit_cm2" is the header of an earlier version of the table.
            is_among_rows = 0 < line <= table.lines[-1]
            is_old_header = any(table.names) and "_" in text and " " not in text.replace(", ", ",")
            if is_statement(text, table.names[:_MOST_COMMENTS]) and not (
                is_among_rows or is_old_header
            ):
                self.statements.append((line, text))
            else:
                self.prose.append((line, text))
                if _SCALED.search(text):
                    self._warn(line, f'the factor in "{shortened(text)}" is not applied.')

    def read(
        self,
        j: int,
        quantity: Quantity,
        option: str | None,
        key: str,
        what: str,
        default: Unit | None = None,
    ) -> tuple[FloatArray, Unit]:
        """The numbers in column j, converted, and their unit. `option` is the argument `key`."""
        stated = self.unit(j, quantity, option, key)
        unit = stated or default or quantity.default
        if unit is None:
            raise InputError(
                f"{self.table.source}: the {quantity.name} has no unit in its column's name. Give "
                f"{key}, which is {quantity.expected}."
            )
        self._warn_of_unused(j, quantity, unit, key)
        record(self.table, what, j, unit.name + ("" if stated else " (no unit is stated)"))
        is_energy = quantity is ENERGY
        numbers = self.table.numbers(
            j, "an energy" if is_energy else "a number", is_energy and unit.size < 1
        )
        return unit.convert(numbers), unit

    def unit(self, j: int, quantity: Quantity, option: str | None, key: str) -> Unit | None:
        """The unit of column j, or None if nothing states one."""
        where = self.table.source
        own = self._own_statements(j, quantity)
        in_comments = list(self._clauses_on(j, quantity, self.statements))
        if quantity in (ENERGY, RESOLUTION):
            marked = [*own, str(option or ""), *(clause for _, clause in in_comments)]
            check_scale(where, marked, self.electron_equivalent)
        given = option_unit(where, quantity, option, key)
        stated = stated_unit(where, quantity, own, given, key)
        if stated and any(map(quantity.units_in, own)):
            return stated
        # An option overrules a comment's unit, but cannot undo its factor.
        in_comments = [
            (line, text)
            for line, text in in_comments
            if has_factor(text) or (not given and quantity.units_in(text))
        ]
        for line, text in in_comments:
            if line:
                self._warn(line, f'the unit in "{shortened(text)}" is applied to every row.')
        return stated_unit(where, quantity, [text for _, text in in_comments], given, key)

    def _own_statements(self, j: int, quantity: Quantity) -> list[str]:
        """The column's name, the unit in its cells' format, and a unit beside each number."""
        table = self.table
        statements = [table.columns[j].name]
        if any(isinstance(cell, Stored) for cell in table.columns[j].first):
            shown = [getattr(cell, "unit", "") for cell in table.columns[j].load()]
            statements.append(self._same_in_every_row(shown))
        if quantity is ENERGY:
            for column in table.columns:
                if isinstance(column.first[0], str) and is_energy_unit(column.first[0]):
                    statements.append(self._same_in_every_row(column.load()))
        return statements

    def _same_in_every_row(self, units: list[str]) -> str:
        first = next(filter(None, units), "")
        for row, unit in enumerate(units):
            if unit and unit != first:
                raise InputError(
                    f'{self.table.where(row)}: the unit changes from "{shortened(first)}" to '
                    f'"{shortened(unit)}".'
                )
        if first and "" in units:
            warn(
                f'{self.table.where(units.index(""))} shows no unit, and is read in "'
                f'{shortened(first)}" like the other rows.',
                DataWarning,
            )
        return first

    def _clauses_on(
        self, j: int, quantity: Quantity, comments: list[tuple[int, str]]
    ) -> Iterator[tuple[int, str]]:
        """The parts of some comments that may give the unit of column j."""
        n_columns = len(self.table.columns)
        for line, text in comments:
            parts = clauses(text)
            for place, clause in enumerate(parts):
                about = is_about(clause, quantity)
                if number := column_number(clause):
                    about = number == j + 1
                elif about is None and len(parts) == n_columns:
                    about = place == j
                elif about is None:
                    # The unit of something else, such as "PE", counts only where nothing else is.
                    units = quantity.units_in(clause)
                    is_ratio = quantity is RATE and re.search(r"/|\bper\b", clause)
                    is_alone = n_columns == 1 or is_ratio or not units
                    about = bool(is_alone) or units[0].is_known
                if about:
                    yield line, clause

    def _warn_of_unused(self, j: int, quantity: Quantity, taken: Unit, key: str) -> None:
        """Warn of a unit in a comment that may describe the column, and is not the one taken."""
        for line, text in self.statements + self.prose:
            # "A sub-GeV WIMP" and "the keV scale" name no unit of a column.
            bare = re.sub(r"(?i)\bsub-\w+|\w+[ -](?:scale|range)\b", " ", plain(text))
            may_be_header = "_" in bare or len(bare.split()) <= 2 * len(self.table.columns)
            if not (may_be_header or _CONNECTOR.search(bare)):
                continue
            for _, clause in self._clauses_on(j, quantity, [(line, bare)]):
                units = replace(quantity, foreign="$^").units_in(clause)
                differs = any(unit.is_known and not unit.agrees_with(taken) for unit in units)
                if quantity is ENERGY and has_other_scale(clause, self.electron_equivalent):
                    differs = True
                if differs:
                    self._warn(
                        line,
                        f'the unit in "{shortened(text)}" is not used, and the {quantity.name} is '
                        f"read in {taken.name}. If that is wrong, put the unit in the column's "
                        f"name, or give {key}.",
                    )
                    return

    def _warn(self, line: int, message: str) -> None:
        place = f", line {line}" if line else ""
        warn(f"{self.table.source}{place}: {message}", DataWarning)


def _ends(comments: list) -> list:
    """The first and the last comments of a long list."""
    return comments[:_MOST_COMMENTS] + comments[_MOST_COMMENTS:][-_MOST_COMMENTS:]
