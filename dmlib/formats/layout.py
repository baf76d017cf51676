"""Telling a table's titles, its header and its data apart."""

from collections import Counter
from collections.abc import Callable, Sequence

from dmlib.errors import InputError
from dmlib.formats.cells import is_number, resembles_number
from dmlib.formats.headers import is_unit, names_energy
from dmlib.formats.table import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_ROWS,
    SAMPLE_ROWS,
    DataTable,
    holds_numbers,
)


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
    widths = sorted(map(len, rows))
    if (
        sum(width > MAX_COLUMNS for width in widths) > (len(rows) < 20)
        or sum(widths[-1:]) > MAX_ROWS
    ):
        raise InputError(
            f"{source} has {widths[-1]:,} columns; the limit is {MAX_COLUMNS:,}, or {MAX_ROWS:,} "
            "in a single row."
        )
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
    if width > MAX_COLUMNS or width * len(body) > MAX_CELLS:
        raise InputError(f"{source} has too many cells: {len(body):,} rows of {width:,}.")
    if set(map(len, body)) - {width}:
        if len(body[0]) < width and body[0][0] == str(len(body) - 1):
            raise InputError(f"{table.where(0)} counts the rows below it. Start it with #.")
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
    numeric = [j for j in range(width) if holds_numbers([row[j] for row in sample])] or range(width)

    def cells(i: int) -> list[str]:
        return [rows[i][j] for j in numeric if j < len(rows[i])]

    def is_data(i: int) -> bool:
        fits = len(rows[i]) == width or all(map(is_number, rows[i]))
        return fits and 2 * sum(map(is_number, cells(i))) > len(cells(i))

    def is_damaged_data(i: int) -> bool:
        """A bad first row must give an error, and not pass for the header."""
        words = " ".join(rows[i]).split()
        # Beside a plain name, another may begin with a digit or a sign, as "-1 sigma" does.
        named = [cell for cell in cells(i)[:1] if cell and not resembles_number(cell)]
        if named and len(cells(i)) > 1 and not any(map(is_number, cells(i))):
            return False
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
