"""Tables from .xlsx files."""

import math
import re
import zipfile
from pathlib import Path
from typing import Any

from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.cells import Stored, is_number
from dmlib.formats.layout import from_rows
from dmlib.formats.raw_files import MAX_FILE_BYTES, check_bytes, one_of
from dmlib.formats.table import MAX_COLUMNS, DataTable
from dmlib.text import plural

_MAX_SPARSE_CELLS = 300_000  # in rows that are wider than a table may be


def read_workbook(path: Path, sheet: str | None) -> DataTable:
    import openpyxl

    check_bytes(path.name, path.stat().st_size)
    with zipfile.ZipFile(path) as archive, path.open("rb") as values, path.open("rb") as formulas:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        check_bytes(f"{path.name}, unpacked,", unpacked, 5 * MAX_FILE_BYTES)
        book = openpyxl.load_workbook(values, read_only=True, data_only=True)
        written = openpyxl.load_workbook(formulas, read_only=True)
        wanted = [p for p in book.worksheets if p.title.lower() == str(sheet).lower()]
        sheets = {p.title: _rows(p, written[p.title], path.name) for p in wanted or book.worksheets}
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
    return from_rows(source, list(rows.values()), list(rows), comments, line_word="row")


def _rows(page: Any, written: Any, source: str) -> dict[int, list[str]]:
    """The rows that hold anything, by their numbers."""
    for each in (page, written):
        each.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    rows, sparse_cells = {}, 0
    for number, (row, as_written) in enumerate(zip(page.rows, written.values, strict=True), 1):
        sparse_cells += len(row) * (len(row) > MAX_COLUMNS)
        if sparse_cells > _MAX_SPARSE_CELLS:
            raise InputError(
                f"{source}, row {number} reaches column {len(row):,}; the limit is {MAX_COLUMNS:,}."
            )
        cells = [_text(cell, formula) for cell, formula in zip(row, as_written, strict=True)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
    return rows


def _text(cell: Any, as_written: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated has no value, and must not pass for a blank.
        return "" if as_written is None else Stored(math.nan)
    if type(cell.value) in (int, float):
        return Stored(cell.value, "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""))
    return str(cell.value).strip()
