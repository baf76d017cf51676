"""A user's table, whatever file it came from: its header, its columns, and choosing among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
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

SAMPLE_ROWS = 200
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 5_000_000, 5_000, 60_000_000
_FORMULAS = "formulas with no stored value. Open the workbook in a spreadsheet program, and save it"


@dataclass
class DataTable:
    """Columns of text or of numbers. `notes` are the titles and comments above the header."""

    source: str
    names: list[str]
    columns: Sequence[Any]
    lines: Sequence[int]
    notes: list[str] = field(default_factory=list)
    line_word: str = "line"
    decimal: str | None = None
    #: Comments beside or below the numbers, with their lines.
    footnotes: list[tuple[int, str]] = field(default_factory=list)
    #: Whether its energies are expected in keVee.
    electron_equivalent: bool = False

    def where(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def label(self, j: int) -> str:
        return f'"{shortened(self.names[j])}"' if self.names[j] else str(j + 1)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [j for j, column in enumerate(self.columns) if holds_numbers(column[-SAMPLE_ROWS:])]

    def find(self, column: str | int) -> int:
        if isinstance(column, str):
            for same in (str.strip, lambda name: name.strip().lower(), bare_name):
                # A name given with a unit must not match a column in another unit.
                wanted = column.strip().lower() if same is bare_name else same(column)
                found = [j for j, name in enumerate(self.names) if name and same(name) == wanted]
                if len(found) > 1:
                    raise InputError(
                        f'{self.source}: {len(found)} columns are called "{column}". Give a number.'
                    )
                if found:
                    return found[0]
            if not any(self.names):
                raise InputError(f"{self.source} has no header, so choose the column by number.")
            raise InputError(
                f"{self.source}: {unknown('column', column, filter(None, self.names))}"
            )
        if not isinstance(column, Integral) or not 1 <= column <= len(self.columns):
            raise InputError(f"{self.source} has columns 1 to {len(self.columns)}, not {column!r}.")
        return int(column) - 1

    def choose(
        self,
        column: Column,
        what: str,
        named: Callable[[str], bool],
        among: Sequence[int],
        key: str,
    ) -> int:
        """The column asked for, or else the only one that can hold `what`."""
        if column is not None:
            return self.find(column)
        by_name = [j for j, name in enumerate(self.names) if named(name)]
        candidates = by_name or among
        if len(candidates) > 1 and not by_name:
            candidates = [j for j in candidates if not self.counts_rows(j)]
        if len(candidates) == 1:
            return candidates[0]
        for j in candidates:
            if isinstance(cells := self.columns[j], list) and any(map(is_bare_formula, cells)):
                raise InputError(f"{self.source}: column {self.label(j)} has {_FORMULAS}.")
        options = " or ".join(self.label(j) for j in (candidates or range(len(self.columns)))[:8])
        raise InputError(
            f"{self.where(0)}: cannot tell which column holds the {what}: {options}. "
            f"Give {key}, as a name or a number counted from 1."
        )

    def counts_rows(self, j: int) -> bool:
        cells = [str(cell).removesuffix(".0") for cell in self.columns[j][:SAMPLE_ROWS]]
        return len(cells) > 2 and any(
            cells == [str(i + s) for i in range(len(cells))] for s in (0, 1)
        )

    def numbers(self, j: int, what: str, thousands_plausible: bool = False) -> FloatArray:
        """Every row of a column as a finite number, or an error that names the row."""
        cells = self.columns[j][:]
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
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            if is_bare_formula(cells[row]):
                raise InputError(f"{self.where(row)}: column {self.label(j)} has {_FORMULAS}.")
            cell = str(cells[row])
            problem = f'"{cell[:60]}" is not {what}' if cell else "the cell is empty"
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
        if (
            thousands_plausible
            and mark == "."
            and (grouped := only_groups_of_three(cells)) is not None
        ) and any(
            "," in cell and is_number(cell)
            for other in self.columns
            for cell in other[:SAMPLE_ROWS]
        ):
            row = grouped  # Other columns have decimal commas, so this point is in doubt.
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
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind in "fiu"
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0
