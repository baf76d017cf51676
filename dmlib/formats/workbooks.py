"""Tables from .xlsx files."""

import math
import re
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.cells import Stored, is_number
from dmlib.formats.layout import Rows, table_of
from dmlib.formats.raw_files import check_bytes, one_of
from dmlib.formats.table import MAX_COLUMNS, DataTable
from dmlib.text import plural

#: A cell takes up to 400 bytes of memory, so these keep a workbook under 3 GB.
_MAX_UNPACKED_BYTES = 200_000_000
_MAX_CELLS = 5_000_000
#: The cells allowed in rows that are wider than a table may be.
_MAX_SPARSE_CELLS = 300_000
#: The text that a number format shows as it is: in quotes, after a backslash, or as a currency.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]')


def read_workbook(path: Path, sheet: str | None) -> DataTable:
    """The table in the sheet that is named, or else in the only one that has numbers."""
    import openpyxl

    check_bytes(path.name, path.stat().st_size)
    with zipfile.ZipFile(path) as archive, path.open("rb") as values, path.open("rb") as formulas:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        check_bytes(f"{path.name}, unpacked,", unpacked, _MAX_UNPACKED_BYTES)
        book = openpyxl.load_workbook(values, read_only=True, data_only=True)
        written = openpyxl.load_workbook(formulas, read_only=True)
        wanted = [p for p in book.worksheets if p.title.lower() == str(sheet).lower()]
        sheets: dict[str, dict[int, list[str]]] = {}
        room = _MAX_CELLS
        for page in wanted or book.worksheets:
            sheets[page.title] = _rows(page, written[page.title], path.name, room)
            room -= sum(map(len, sheets[page.title].values()))
        filled = [name for name, rows in sheets.items() if rows]
        numeric = [n for n in filled if any(any(map(is_number, r)) for r in sheets[n].values())]
        visible = [name for name in numeric if book[name].sheet_state == "visible"]
        name = one_of(path.name, "sheet", sheet, filled if sheet else visible or numeric or filled)
        if sheet is None and book[name].sheet_state != "visible":
            warn(f'{path.name}: the numbers are from a hidden sheet, "{name}".', DataWarning)
        # In this mode openpyxl does not say which rows are hidden.
        xml = archive.read(book[name]._worksheet_path)
    if hidden := len(re.findall(rb'<(?:\w+:)?row [^<>]*?hidden="(?:1|true)"', xml)):
        warn(
            f"{path.name} has {plural(hidden, 'hidden row')}. Every row is read, whatever a filter "
            "shows. Delete those that you mean to leave out.",
            DataWarning,
        )
    margin = min(next(j for j, cell in enumerate(row) if cell) for row in sheets[name].values())
    rows = {n: row for n, row in sheets[name].items() if not row[margin].startswith("# ")}
    comments = [(n, " ".join(r).lstrip("# ")) for n, r in sheets[name].items() if n not in rows]
    source = path.name if len(book.worksheets) == 1 else f'{path.name}, sheet "{name}"'
    return table_of(Rows(source, list(rows.values()), list(rows), comments))


def _rows(page: Any, written: Any, source: str, room: int) -> dict[int, list[str]]:
    """The rows that hold anything, by their numbers. There is `room` for so many cells."""
    for each in (page, written):
        each.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows = {}
    sparse_cells = 0
    for number, (row, as_written) in enumerate(zip(page.rows, written.values, strict=True), 1):
        if len(row) > MAX_COLUMNS:
            sparse_cells += len(row)
        if sparse_cells > _MAX_SPARSE_CELLS:
            raise InputError(
                f"{source}, row {number} reaches column {len(row):,}; the limit is {MAX_COLUMNS:,}."
            )
        cells = [_text(cell, formula) for cell, formula in zip(row, as_written, strict=True)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
        room -= len(cells)
        if room < 0:
            raise InputError(f"{source} has more than {_MAX_CELLS:,} cells. Save it as CSV.")
    return rows


def _text(cell: Any, as_written: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated has no value, and must not pass for a blank.
        return "" if as_written is None else Stored(math.nan)
    if type(cell.value) in (int, float):
        return Stored(cell.value, *_shown_as(cell.number_format or ""))
    return str(cell.value).strip()


@lru_cache(maxsize=1000)
def _shown_as(number_format: str) -> tuple[bool, str]:
    """Whether a format shows a percentage, and the unit that it shows beside the number."""
    for_positive = number_format.split(";")[0]
    unit = "".join(map("".join, _LITERAL.findall(for_positive))).strip()
    codes = _LITERAL.sub("", for_positive)
    if unit and re.search(r"[0#?],+(?![0#?,])", codes):
        unit = f"10^-3 {unit}"  # A last comma shows the number divided by a thousand.
    return "%" in codes, unit
