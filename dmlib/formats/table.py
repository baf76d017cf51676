"""A user's table, whatever file it came from: its header, its columns, and choosing among them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, unknown, warn
from dmlib.formats.cells import (
    decimal_mark,
    is_number,
    only_groups_of_three,
    resembles_number,
    to_numbers,
)
from dmlib.formats.headers import bare_name, is_unit, names_energy

#: A column's name, or its number counted from 1.
Column = str | int | None

SAMPLE_ROWS = 200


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

    def where(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def label(self, j: int) -> str:
        return f'"{self.names[j]}"' if self.names[j] else str(j + 1)

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return [j for j, column in enumerate(self.columns) if _holds_numbers(column[-SAMPLE_ROWS:])]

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
            candidates = [j for j in candidates if not self._counts_rows(j)]
        if len(candidates) == 1:
            return candidates[0]
        options = " or ".join(self.label(j) for j in candidates or range(len(self.columns)))
        raise InputError(
            f"{self.where(0)}: cannot tell which column holds the {what}: {options}. "
            f"Give {key}, as a name or a number counted from 1."
        )

    def _counts_rows(self, j: int) -> bool:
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
                    f"{self.source}: column {self.label(j)} is not numbers, one to a row."
                )
            values = np.array(cells, dtype=float)
        else:
            mark = self.decimal or self._decimal_mark(cells, thousands_plausible)
            values = to_numbers(cells, mark, grouped=self.decimal is not None)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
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


def _holds_numbers(cells: Any) -> bool:
    if isinstance(cells, np.ndarray):
        return cells.dtype.kind in "fiu"
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0


def from_rows(
    source: str,
    rows: list[list[str]],
    lines: Sequence[int],
    comments: Sequence[tuple[int, str]] = (),
    split_header: Callable[[int, int], list[str] | None] = lambda line, width: None,
    line_word: str = "line",
) -> DataTable:
    """Tell titles, header and data apart. Rows have no empty cells at their ends.

    `split_header(line, width)` may cut a line's text into that many names.
    """
    if rows and len(rows[0]) > 1 and rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
        rows[0] = ["index", *(f"column {j}" for j in rows[0][1:])]  # pandas' default header
    start, width = _find_data(rows)
    for row, line in zip(rows[:start], lines, strict=False):
        if any(row) and all(is_number(cell) for cell in row if cell) and start < len(rows):
            raise InputError(
                f"{source}, {line_word} {line}: numbers stand above the table, which starts at "
                f"{line_word} {lines[start]}. If they are not data, start the line with #."
            )
    above = [
        (line, " ".join(filter(None, row))) for row, line in zip(rows[:start], lines, strict=False)
    ]
    notes = sorted(above + [c for c in comments if start == len(rows) or c[0] < lines[start]])
    cells_of = dict(zip(lines[:start], rows[:start], strict=True))
    names, used = _header(notes, cells_of, width, split_header)
    body, lines = rows[start:], lines[start:]
    table = DataTable(source, names, [], lines, [t for n, t in notes if n not in used], line_word)

    if len(body) == 1 and len(names) < 2 and width > 1 and all(map(is_number, body[0])):
        table.names, table.columns, table.lines = names or [""], [body[0]], [lines[0]] * width
        return table
    if len(names) == 1 < width:
        table.notes, names = table.notes + names, []
    width = max(width, len(names))
    if set(map(len, body)) - {width}:
        for i, row in enumerate(body):
            # Cells may be missing at the end of a row only if a header says what they are.
            if len(row) > width or (
                len(row) < width and not (names and split_header(0, 0) is None)
            ):
                raise InputError(
                    f'{table.where(i)}: "{" ".join(row)[:60]}" has {len(row)} values, where the '
                    f"table has {width} a {line_word}."
                )
            row += [""] * (width - len(row))
    table.names = names + [""] * (width - len(names))
    table.columns = [[row[j] for row in body] for j in range(width)]
    return table


def _find_data(rows: list[list[str]]) -> tuple[int, int]:
    """The first row of data, and the usual number of cells, judged from the last rows."""
    sample = [row for row in rows[-SAMPLE_ROWS:] if any(map(is_number, row))]
    if not sample:
        start = next((i for i, row in enumerate(rows) if resembles_number(row[0])), len(rows))
        return start, len(rows[-1]) if rows else 1
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    numeric = [j for j in range(width) if _holds_numbers([row[j] for row in sample])] or range(
        width
    )

    def cells(i: int) -> list[str]:
        return [rows[i][j] for j in numeric if j < len(rows[i])]

    def is_data(i: int) -> bool:
        fits = len(rows[i]) == width or all(map(is_number, rows[i]))
        return fits and 2 * sum(map(is_number, cells(i))) > len(cells(i))

    def is_damaged_data(i: int) -> bool:
        """A bad first row must give an error, and not pass for the header."""
        words = " ".join(rows[i]).split()
        under_header = i > 0 and any(map(names_energy, cells(i - 1)))
        if under_header and any(map(is_number, words)) and not any(map(names_energy, rows[i])):
            return True
        is_prose = sum(word.isalpha() for word in words) > width + (width > 1)
        in_line = len(rows[i]) == width or resembles_number(rows[i][0])
        return (
            in_line
            and not is_prose
            and any((cell == "" and width == 1) or resembles_number(cell) for cell in cells(i))
        )

    start = next((i for i in range(len(rows)) if is_data(i)), rows.index(sample[0]))
    while start and is_damaged_data(start - 1):
        start -= 1
    return start, width


def _header(
    notes: list[tuple[int, str]],
    cells_of: dict[int, list[str]],
    width: int,
    split_header: Callable[[int, int], list[str] | None],
) -> tuple[list[str], list[int]]:
    """The columns' names, and the lines that gave them. A row of units joins the row above."""
    plain = [note for note in notes if note[0] in cells_of]
    names: list[str] = []
    used: list[int] = []
    for line, text in reversed(plain[-2:] + [note for note in notes if not plain][-3:]):
        cells = split_header(line, width) or cells_of.get(line, [])
        is_units = bool(cells) and all(is_unit(cell) or not cell for cell in cells)
        if not used and is_units and len(plain) > 1:
            names, used = cells, [line]
        elif used and width <= len(cells) >= len(names):
            units = names + [""] * (len(cells) - len(names))
            return [
                f"{c} ({u.strip('()[]')})" if u else c for c, u in zip(cells, units, strict=True)
            ], [line, *used]
        elif not used and (len(cells) >= width if plain else len(cells) == width > 1):
            return cells, [line]
        elif plain:
            return (names, used) if used else ([text], [line])
    return names, used
