"""Text as it is really saved: encodings, comments, quotes and blocks."""

import codecs
import csv
import re
from itertools import pairwise

import numpy as np

from dmlib.errors import InputError
from dmlib.formats.cells import is_number
from dmlib.formats.layout import from_rows
from dmlib.formats.separators import find_separator, header_names, splitter
from dmlib.formats.table import MAX_COLUMNS, MAX_ROWS, DataTable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error value, such as #N/A, is a damaged row and not a comment.
_COMMENT = re.compile(r'"?(?:#(?!N/A|[A-Z/0]+[!?])|//|%|!)')


def decode(raw: bytes, source: str) -> str:
    """UTF-8, UTF-16 or a Windows code page. Digits and units are the same in every code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    head = raw[:2000]
    if encoding == "utf-8-sig" and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{source} is not valid {encoding} text. Is it cut short?") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. dmlib reads text, .xlsx, .npy and .root.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def parse_text(text: str, source: str, decimal: str | None) -> DataTable:
    if text.count("\n") > MAX_ROWS + 1000:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} lines.")
    every = text.split("\n")
    _check_long_lines(every, source)
    if '"' in text:
        _join_quoted(every)
    content: list[str] = []
    numbers, comments, remarks, declared = [], [], [], None
    for number, line in enumerate(every, 1):
        bare = line.strip()
        if not bare[:1].isdigit():
            if not bare.strip(',;|" \t-=') and bare not in (
                "-",
                '""',
            ):  # Those mark a missing value.
                continue
            if _COMMENT.match(bare) and not (
                not content and re.match(r"#\s*[,;\t]\s*\w", bare[:100])
            ):
                every[number - 1] = bare.strip('"').lstrip("#/%! ")
                comments.append((number, every[number - 1]))
                continue
            if not content and re.fullmatch(r"(?i)sep=.", line):
                declared = line[-1]
                continue
        if "#" in line and (remark := re.search(r"\s#([\sa-z].*|$)", line)):
            line = line[: remark.start()].rstrip()
            remarks.append((number, remark[1].strip()))
        content.append(line)
        numbers.append(number)

    def table_in(rows: slice, notes: list[tuple[int, str]]) -> DataTable:
        separator = declared or find_separator(content[rows], numbers[rows], source, decimal)
        split = splitter(separator)

        def split_header(line: int, width: int) -> list[str] | None:
            if not line:
                return [] if separator == " " else None
            return header_names(every[line - 1], width, separator, split)

        try:
            table = from_rows(
                source, list(map(split, content[rows])), numbers[rows], notes, split_header
            )
        except csv.Error as error:
            raise InputError(f"{source}: a line has broken quotes ({error}).") from None
        # A semicolon separates cells because the comma is taken.
        commas = separator == ";" and "." not in text and "," in text
        table.decimal = decimal or ("," if commas else None)
        return table

    starts = _later_tables(content, numbers, every)[:100]
    table = table_in(slice(starts[0] if starts else None), comments)
    table.footnotes = remarks + [c for c in comments if table.lines and c[0] > table.lines[0]]
    for start, stop in pairwise([*starts, len(content)]):
        # HEPData writes each curve of one table as a block, under the same first column.
        block = table_in(slice(start, stop), [])
        if len(block.names) < 2 or (block.names[0], block.columns[0]) != (
            table.names[0],
            table.columns[0],
        ):
            above = [n for n in numbers[start:stop] if block.lines and n < block.lines[0]]
            header = max(above, default=numbers[start])
            raise InputError(
                f"{source}: a second table begins at line {header}. Keep one table in a file."
            )
        own = [
            j
            for j in range(len(block.names))
            if (block.names[j], block.columns[j])
            not in zip(table.names, table.columns, strict=True)
        ]
        table.names += [block.names[j] for j in own]
        table.columns = [*table.columns, *(block.columns[j] for j in own)]
    return table


def _check_long_lines(lines: list[str], source: str) -> None:
    """A very long line can only be a comment, or the one row of a list."""
    long = [(i, line) for i, line in enumerate(lines, 1) if len(line) > 4 * MAX_COLUMNS]
    cells = [
        (i, max(line.strip().count(mark) for mark in ",;\t|") or len(line.split()))
        for i, line in long
        if not _COMMENT.match(line)
    ]
    wide = [(i, n) for i, n in cells if n > MAX_COLUMNS]
    for number, count in wide:
        if len(wide) > 1 or len(lines) > 200 or count >= MAX_ROWS:
            raise InputError(
                f"{source}, line {number} has some {count:,} values. The limit is {MAX_COLUMNS:,} "
                f"columns, or {MAX_ROWS:,} values in a single row."
            )


def _join_quoted(lines: list[str]) -> None:
    """Bring a quoted cell that runs over several lines into its first, and leave the rest blank."""
    for i, line in enumerate(lines):
        if (
            line.count('"') % 2
            and not _COMMENT.match(line)
            and line[: line.rfind('"')][-1:] in ",;\t"
        ):
            ends = [j for j in range(i + 1, min(i + 50, len(lines))) if lines[j].count('"') % 2]
            if ends and re.match(r'(?:[^"]|"")*+"(?:[,;\t]|$)', lines[ends[0]]):
                lines[i : ends[0] + 1] = [" ".join(lines[i : ends[0] + 1])] + [""] * (ends[0] - i)


def _later_tables(content: list[str], numbers: list[int], every: list[str]) -> list[int]:
    """Where, after rows of numbers and a blank line, words begin that have more numbers below."""

    def is_row(i: int) -> bool:
        cells = [cell for cell in re.split(r"[\s,;|]+", content[i][:500].strip()) if cell]
        return bool(cells) and is_number(cells[0]) and 2 * sum(map(is_number, cells)) > len(cells)

    gaps = np.flatnonzero(np.diff(numbers[1:]) > 1) + 2
    return [
        i
        for i in gaps.tolist()
        if not content[i].lstrip()[:1].isdigit()
        and not is_row(i)
        and is_row(i - 1)
        and is_row(i - 2)
        and not all(line.strip() for line in every[numbers[i - 1] : numbers[i] - 1])
        and any(map(is_row, range(i + 1, min(i + 5, len(content)))))
    ]
