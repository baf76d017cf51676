"""Telling a table's titles, its header and its data apart."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

from dmlib.errors import InputError, shortened
from dmlib.formats.cells import is_number, resembles_number
from dmlib.formats.comments import is_statement, names_a_quantity
from dmlib.formats.headers import is_commented_header, is_name, is_unit, names_energy
from dmlib.formats.table import (
    MAX_CELLS,
    MAX_COLUMNS,
    SAMPLE_ROWS,
    DataTable,
    TableColumn,
    holds_numbers,
)
from dmlib.quantities.unit_names import LONGEST_TEXT

#: The data must begin within this many rows of the top.
_MOST_TITLE_ROWS = 10_000
#: A header is looked for among this many of the comments above the data.
_MOST_HEADER_COMMENTS = 200
#: Text is cut into about this many cells at a time. A cell takes 20 times its size in memory.
_CELLS_AT_A_TIME = 500_000
#: A remark such as "[both in cm^2]" is a note on the table, and no part of the last name.
_FOR_SEVERAL_COLUMNS = re.compile(r"(?i) ?[(\[]((?:both|all|each) [^()\[\]]*)[)\]]$")


@dataclass
class Rows:
    """The rows of a file or a sheet, before anything is known of their layout."""

    source: str
    #: Lines of text, or lists of cells; and the number of each in the file.
    content: list[Any]
    lines: Sequence[int]
    comments: Sequence[tuple[int, str]] = field(default_factory=list)
    #: Cuts an entry of `content` into cells, with no empty ones at the end.
    split: Callable[[Any], list[str]] = list
    #: Cuts a line or a comment into a given number of names, if it can.
    split_header: Callable[[str, int], list[str]] | None = None
    #: Whether white space separates the cells, so that an empty one cannot be seen.
    is_spaced: bool = False

    @property
    def line_word(self) -> str:
        """What a row is called in a message."""
        return "line" if self.split_header else "row"

    def cells(self, i: int) -> list[str]:
        """The cells of row i."""
        cells = self.split(self.content[i])
        if i == 0 and len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:
            return ["index", *(f"column{j}" for j in cells[1:])]  # pandas' default header
        return cells

    def where(self, i: int) -> str:
        """The place of row i, for a message."""
        return f"{self.source}, {self.line_word} {self.lines[i]}"


def table_of(rows: Rows) -> DataTable:
    """The table in some rows, with its header and the notes above it."""
    start, width = _find_data(rows)
    if start == len(rows.content):
        _check_header_alone(rows)
        return DataTable(rows.source, [], [])
    titles = [rows.cells(i) for i in range(start)]
    for i, cells in enumerate(titles):
        if any(cells) and all(map(is_number, filter(None, cells))):
            raise InputError(
                f"{rows.where(i)}: numbers stand above the table, which starts at "
                f"{rows.line_word} {rows.lines[start]}. If they are not data, start the line "
                "with #."
            )
    notes = {line: text for line, text in rows.comments if line < rows.lines[start]}
    names, header_lines = _header(rows, start, width) if start else _commented_header(rows, width)
    notes |= {rows.lines[i]: " ".join(filter(None, cells)) for i, cells in enumerate(titles)}
    texts = [text for line, text in sorted(notes.items()) if line not in header_lines]

    if names and (remark := _FOR_SEVERAL_COLUMNS.search(names[-1][-LONGEST_TEXT:])):
        names[-1] = names[-1].removesuffix(remark[0])
        texts.append(remark[1])

    first = rows.cells(start)
    is_one_row = start == len(rows.content) - 1
    if is_one_row and len(names) < 2 and width > 1 and all(map(is_number, first)):
        column = TableColumn.of(names[0] if names else "", first)
        return DataTable(rows.source, [column], [rows.lines[start]] * width, texts, rows.line_word)
    if len(names) == 1 < width:
        texts.append(names.pop())
    columns = _columns(rows, start, max(width, len(names)), names)
    return DataTable(rows.source, columns, rows.lines[start:], texts, rows.line_word)


def _check_header_alone(rows: Rows) -> None:
    """Refuse rows with no number, unless they are a header, with its title or its units."""
    last = [
        [
            name.strip('" ')
            for cell in rows.cells(i)
            for name in re.split("[,;\t|]", cell[:LONGEST_TEXT])
        ]
        for i in range(len(rows.content))[-2:]
    ]
    if len(last) == 2 and all(is_unit(cell) or not cell for cell in last[-1]):
        last.pop()
    if not last:
        return
    names = last[-1]
    if rows.split_header and len(names) == 1 and not is_name(names[0]):
        names = rows.split_header(names[0], 0)
    is_list = len(rows.content) == 1 and (len(last[-1]) > 1 or is_statement(names[0]))
    if not (all(map(is_name, names)) and (is_list or any(map(names_energy, names)))):
        raise InputError(
            f'{rows.source} has content, such as "{shortened(" ".join(names))}", but no numbers '
            "that dmlib can read. Only an empty file, or a header alone, means no events."
        )


def _find_data(rows: Rows) -> tuple[int, int]:
    """The first row of data, and the usual number of cells, judged from the last rows."""
    indices = range(len(rows.content))
    top = indices[:_MOST_TITLE_ROWS]
    sample = [
        cells for cells in map(rows.cells, indices[-SAMPLE_ROWS:]) if any(map(is_number, cells))
    ]
    if not sample:
        start = next((i for i in top if resembles_number(rows.cells(i)[0])), len(indices))
        return start, len(rows.cells(indices[-1])) if indices else 1
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    sample = [cells for cells in sample if len(cells) == width]
    numeric = [
        j for j in range(min(width, MAX_COLUMNS)) if holds_numbers([row[j] for row in sample])
    ]
    shape = _Shape(width, numeric or range(width))
    fitting = (i for i in top if shape.is_data(rows.cells(i)))
    first = next(chain(fitting, (i for i in top if rows.cells(i) == sample[0])), None)
    if first is None:
        raise InputError(f"{rows.source} has no table in its first {_MOST_TITLE_ROWS:,} rows.")
    while first and shape.is_damaged_data(
        rows.cells(first - 1), rows.cells(first - 2) if first > 1 else []
    ):
        first -= 1
    return first, width


@dataclass(frozen=True)
class _Shape:
    """How many cells a row of data has, and which of them hold numbers."""

    width: int
    numeric: Sequence[int]

    def _numeric_cells(self, row: list[str]) -> list[str]:
        return [row[j] for j in self.numeric if j < len(row)]

    def is_data(self, row: list[str]) -> bool:
        """Whether a row has this shape."""
        cells = self._numeric_cells(row)
        fits = len(row) == self.width or all(map(is_number, row))
        return fits and 2 * sum(map(is_number, cells)) > len(cells)

    def is_damaged_data(self, row: list[str], above: list[str]) -> bool:
        """Whether a row just above the data is a bad one of theirs, and not their header."""
        cells = self._numeric_cells(row)
        words = " ".join(row).split()
        # Beside a plain name, another may begin with a digit or a sign, as "-1 sigma" does.
        begins_with_name = len(cells) > 1 and cells[0] and not resembles_number(cells[0])
        if begins_with_name and not any(map(is_number, cells)):
            return False
        is_under_header = any(map(names_energy, self._numeric_cells(above)))
        if is_under_header and any(map(is_number, words)) and not any(map(names_energy, row)):
            return True
        is_prose = sum(map(str.isalpha, words)) > self.width + (self.width > 1)
        is_in_line = len(row) == self.width or resembles_number(row[0])
        is_blank = self.width == 1 and cells == [""]
        return is_in_line and not is_prose and (is_blank or any(map(resembles_number, cells)))


def _header(rows: Rows, start: int, width: int) -> tuple[list[str], list[int]]:
    """The names in the rows just above the data, and the lines that gave them."""

    def names_in(i: int) -> list[str]:
        if rows.is_spaced and rows.split_header:
            return rows.split_header(rows.content[i], width)
        return rows.cells(i)

    names = names_in(start - 1)
    lines = [rows.lines[start - 1]]
    if (
        start > 1
        and _are_units(names)
        and len(above := names_in(start - 2)) >= max(width, len(names))
    ):
        return _with_units(above, names), [*lines, rows.lines[start - 2]]
    if len(names) >= width or (start > 1 and _are_units(names)):
        return names, lines
    return [" ".join(filter(None, rows.cells(start - 1)))], lines


def _commented_header(rows: Rows, width: int) -> tuple[list[str], list[int]]:
    """The names in a comment above the data, and the lines that gave them.

    Prose can have as many words as the table has columns, so each must look like a name.
    """
    if width == 1 or not rows.split_header:
        return [], []
    above = [note for note in rows.comments if note[0] < rows.lines[0]][-_MOST_HEADER_COMMENTS:]
    headers: list[tuple[list[str], list[int]]] = []
    for line, text in above:
        names = rows.split_header(text, width)
        if len(names) != width and text.endswith((")", "]")):
            names = [name.strip() for name in re.split("[,;\t|]", text)]
        if len(names) != width:
            continue
        if _are_units(names) and headers and headers[-1][1] == [line - 1]:
            headers[-1] = _with_units(headers[-1][0], names), [line - 1, line]
        elif is_commented_header(text, names):
            headers.append((names, [line]))
    telling = [header for header in headers if any(map(names_a_quantity, header[0]))]
    return (telling or headers or [([], [])])[-1]


def _are_units(cells: list[str]) -> bool:
    return all(is_unit(cell) or not cell for cell in cells)


def _with_units(names: list[str], units: list[str]) -> list[str]:
    units = units + [""] * (len(names) - len(units))
    return [
        f"{name} ({unit.strip('[]') if unit[0] == '[' else unit.strip('()')})" if unit else name
        for name, unit in zip(names, units, strict=True)
    ]


def _columns(rows: Rows, start: int, width: int, names: list[str]) -> list[TableColumn]:
    """The columns of the data. Those of a text file are kept as text until they are needed."""
    n_rows = len(rows.content) - start
    if width > MAX_COLUMNS or width * n_rows > MAX_CELLS:
        raise InputError(
            f"{rows.source} has {n_rows:,} rows of {width:,} cells. The limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )
    # Cells may be missing at the end of a row only if a header says what they are.
    may_be_short = bool(names) and not rows.is_spaced
    names = names + [""] * (width - len(names))
    blocks = _blocks(rows, start, width, may_be_short)
    if not rows.split_header:
        every = zip(*(row for block in blocks for row in block), strict=True)
        return [TableColumn.of(n, list(cells)) for n, cells in zip(names, every, strict=True)]
    first: list[list[str]] = []
    last: list[list[str]] = []
    packed = []
    for block in blocks:
        first += block[: SAMPLE_ROWS - len(first)]
        last = (last + block)[-SAMPLE_ROWS:]
        packed.append(["\n".join(cells) for cells in zip(*block, strict=True)])
    return [
        TableColumn(
            name,
            [row[j] for row in first],
            holds_numbers([row[j] for row in last]),
            partial(_unpacked, [texts[j] for texts in packed]),
        )
        for j, name in enumerate(names)
    ]


def _unpacked(texts: list[str]) -> list[str]:
    return "\n".join(texts).split("\n")


def _blocks(rows: Rows, start: int, width: int, may_be_short: bool) -> Iterator[list[list[str]]]:
    """The rows of data, a block at a time, each with `width` cells."""
    n_rows = len(rows.content)
    step = _CELLS_AT_A_TIME // width
    for first in range(start, n_rows, step):
        block = []
        for i, row in enumerate(map(rows.split, rows.content[first : first + step]), first):
            if len(row) != width:
                if i == start and len(row) < width and row[0] == str(n_rows - start - 1):
                    raise InputError(f"{rows.where(i)} counts the rows below it. Start it with #.")
                if len(row) > width or not may_be_short:
                    raise InputError(
                        f'{rows.where(i)}: "{shortened(" ".join(row))}" has {len(row)} values, '
                        f"where the table has {width} a {rows.line_word}."
                    )
                row += [""] * (width - len(row))
            block.append(row)
        yield block
