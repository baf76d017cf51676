"""A user's table, whatever file it came from: its header, its columns, and choosing among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, first_true
from dmlib.errors import DataWarning, InputError, shortened, unknown, warn
from dmlib.formats.cells import (
    Stored,
    decimal_mark,
    is_bare_formula,
    is_number,
    only_groups_of_three,
    to_numbers,
)
from dmlib.formats.headers import bare_name

#: A column's name, or its number counted from 1.
Column = str | int | None

#: A table's layout, and the kind of each column, are judged from this many rows.
SAMPLE_ROWS = 200
#: Within these limits, any table is read in under 3 GB.
MAX_ROWS = 5_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 60_000_000
_FORMULAS = "formulas with no stored value. Open the workbook in a spreadsheet program, and save it"


@dataclass
class TableColumn:
    """A column, of which only the first rows are at hand until it is loaded."""

    name: str
    first: Any
    holds_numbers: bool
    #: Gives every cell, as a list of texts or as an array.
    load: Callable[[], Any]
    #: For a curve from HEPData: what tells it from the others, and its columns of errors.
    qualifiers: dict[str, str] = field(default_factory=dict)
    n_errors: int = 0

    @classmethod
    def of(cls, name: str, cells: Any) -> "TableColumn":
        """A column whose cells are all at hand."""
        return cls(name, cells[:SAMPLE_ROWS], holds_numbers(cells[-SAMPLE_ROWS:]), lambda: cells)


@dataclass
class DataTable:
    """Columns of text or of numbers. `notes` are the titles and comments above the header."""

    source: str
    columns: list[TableColumn]
    #: The number in the file of each row, and what a row is called there.
    lines: Sequence[int]
    notes: list[str] = field(default_factory=list)
    line_word: str = "line"
    decimal: str | None = None
    #: Comments beside or below the numbers, with their lines.
    footnotes: list[tuple[int, str]] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The name of each column, which is empty if there is no header."""
        return [column.name for column in self.columns]

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [j for j, column in enumerate(self.columns) if column.holds_numbers]

    def where(self, row: int) -> str:
        """A row's place in the file, for a message."""
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def label(self, j: int) -> str:
        """A column's name or number, for a message. Curves of one name are told by a qualifier."""
        column = self.columns[j]
        namesakes = [other for other in self.columns if other.name == column.name]
        for key, value in column.qualifiers.items():
            if any(other.qualifiers.get(key) != value for other in namesakes):
                return f'"{shortened(value)}"'
        return f'"{shortened(column.name)}"' if column.name else str(j + 1)

    def find(self, column: str | int) -> int:
        """The index of the column with this name, qualifier or number."""
        if not isinstance(column, str):
            return self._find_number(column)
        wanted = column.strip()
        # A name given with a unit must not match a column in another unit.
        tests: list[Callable[[TableColumn], bool]] = [
            lambda each: each.name.strip() == wanted,
            lambda each: each.name.strip().lower() == wanted.lower(),
            lambda each: bare_name(each.name) == wanted.lower(),
            lambda each: wanted.lower() in map(str.lower, each.qualifiers.values()),
        ]
        for matches in tests:
            found = [j for j, each in enumerate(self.columns) if each.name and matches(each)]
            if len(found) > 1:
                raise InputError(
                    f'{self.source}: {len(found)} columns are called "{column}". Give a number, '
                    "or the value of a qualifier."
                )
            if found:
                return found[0]
        if not any(self.names):
            raise InputError(f"{self.source} has no header, so choose the column by number.")
        qualifiers = [value for each in self.columns for value in each.qualifiers.values()]
        valid = dict.fromkeys(filter(None, self.names + qualifiers))
        raise InputError(f"{self.source}: {unknown('column', column, valid)}")

    def _find_number(self, number: int) -> int:
        """HEPData's CSV has columns of errors, and its YAML has none. Either count is accepted."""
        found: set[int] = set()
        if isinstance(number, Integral):
            place_with_errors = 1
            for j, column in enumerate(self.columns):
                if number in (j + 1, place_with_errors):
                    found.add(j)
                place_with_errors += 1 + column.n_errors
        if not found:
            raise InputError(f"{self.source} has columns 1 to {len(self.columns)}, not {number!r}.")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: column {number} is {' or '.join(map(self.label, sorted(found)))}, "
                "as the errors are counted or not. Give its name, or the value of a qualifier."
            )
        return found.pop()

    def choose(
        self,
        column: Column,
        what: str,
        named: Callable[[str], bool],
        among: Sequence[int],
        key: str,
    ) -> int:
        """The column asked for; else the only one that is `named` so; else the only one `among`.

        The error says `what` the column should hold, and that the argument `key` settles it.
        """
        if column is not None:
            return self.find(column)
        by_name = [j for j, name in enumerate(self.names) if named(name)]
        candidates = by_name or among
        if len(candidates) > 1 and not by_name:
            candidates = [j for j in candidates if not self.counts_rows(j)]
        if len(candidates) == 1:
            return candidates[0]
        for j in candidates:
            if any(map(is_bare_formula, self.columns[j].first)):
                raise InputError(f"{self.source}: column {self.label(j)} has {_FORMULAS}.")
        options = " or ".join(self.label(j) for j in (candidates or range(len(self.columns)))[:8])
        raise InputError(
            f"{self.where(0)}: cannot tell which column holds the {what}: {options}. "
            f"Give {key}, as a name or a number counted from 1."
        )

    def counts_rows(self, j: int) -> bool:
        """Whether a column only numbers the rows, from 0 or from 1."""
        cells = [str(cell).removesuffix(".0") for cell in self.columns[j].first]
        return len(cells) > 2 and any(
            cells == [str(i + s) for i in range(len(cells))] for s in (0, 1)
        )

    def numbers(self, j: int, what: str, thousands_plausible: bool = False) -> FloatArray:
        """Every row of a column as a finite number, or an error that names the row."""
        cells = self.columns[j].load()
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind not in "fiu":
                raise InputError(
                    f"{self.source}: column {self.label(j)} is not numbers, one to a row. "
                    "dmlib needs a flat column or branch."
                )
            values = np.array(cells, dtype=float)
        else:
            typed = ["0" if type(cell) is Stored else cell for cell in cells]
            mark = self.decimal or self._decimal_mark(typed, thousands_plausible)
            values = to_numbers(typed, mark, grouped=self.decimal is not None)
            if self.line_word == "row":
                values = np.array(
                    [getattr(c, "value", x) for c, x in zip(cells, values, strict=True)]
                )
        if (row := first_true(~np.isfinite(values))) is not None:
            if is_bare_formula(cells[row]):
                raise InputError(f"{self.where(row)}: column {self.label(j)} has {_FORMULAS}.")
            cell = str(cells[row])
            problem = f'"{shortened(cell)}" is not {what}' if cell else "the cell is empty"
            marks = (
                " It differs from the rest in its decimal mark, or is too large."
                if is_number(cell)
                else ""
            )
            raise InputError(
                f"{self.where(row)}: {problem}.{marks} "
                f"Expected one number in column {self.label(j)}."
            )
        return values

    def _decimal_mark(self, cells: Sequence[str], thousands_plausible: bool) -> str:
        mark, row = decimal_mark(cells)
        if thousands_plausible and mark == ".":
            # Beside columns with decimal commas, a point before three digits is in doubt.
            others = (str(cell) for column in self.columns for cell in column.first)
            if any("," in cell and is_number(cell) for cell in others):
                row = only_groups_of_three(cells)
        if row is not None:
            doubt = (
                f'{self.where(row)}: the mark in "{cells[row]}" could be for decimals or thousands'
            )
            if thousands_plausible:
                raise InputError(f'{doubt}. Give decimal="," or decimal=".".')
            warn(
                f'{doubt}. It was read as a decimal comma; decimal="," confirms that.', DataWarning
            )
        return mark


def holds_numbers(cells: Any) -> bool:
    """Whether at least half of the cells that are not empty are numbers."""
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind in "fiu"
    filled = [cell for cell in cells if cell not in ("", "-")]
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0
