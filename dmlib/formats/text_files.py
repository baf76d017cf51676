"""Text as it is really saved: encodings, comments, quotes and blocks."""

import codecs
import csv
import re
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from dmlib.errors import InputError
from dmlib.formats import hepdata
from dmlib.formats.cells import is_number
from dmlib.formats.comments import is_statement
from dmlib.formats.headers import is_name
from dmlib.formats.layout import Rows, table_of
from dmlib.formats.separators import find_separator, split_header, split_line
from dmlib.formats.table import MAX_COLUMNS, MAX_ROWS, SAMPLE_ROWS, DataTable
from dmlib.quantities.unit_names import LONGEST_TEXT

#: Beside the most rows, a file may have this many lines of titles and comments.
_SPARE_LINES = 1000
#: The most curves that one file may hold in blocks.
_MOST_BLOCKS = 100
#: A quoted cell may run over this many lines.
_MOST_LINES_IN_A_CELL = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error value, such as #N/A, is a damaged row and not a comment.
_COMMENT = re.compile(r'"?(?:#(?!N/A|[A-Z/0]+[!?])|//|%|!)')
_CLOSES_A_CELL = re.compile(r'(?:[^"]|"")*+"(?:[,;\t]|$)')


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


@dataclass
class _Lines:
    """The lines of a text that hold cells, with their numbers; and its comments."""

    content: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    comments: list[tuple[int, str]] = field(default_factory=list)
    #: Comments at the ends of lines of content.
    remarks: list[tuple[int, str]] = field(default_factory=list)
    #: The separator, if the file declares one as Excel does.
    separator: str | None = None

    def add(self, number: int, line: str) -> None:
        """Sort one line into its place."""
        bare = line.strip()
        if not bare[:1].isdigit():
            # A lone dash or a pair of quotes marks a missing value. Other rules are decoration.
            if not bare.strip(',;|" \t-=') and bare not in ("-", '""'):
                return
            if _COMMENT.match(bare) and (self.content or not _names_first_column_hash(bare)):
                self.comments.append((number, bare.removeprefix('"').lstrip("#/%! ")))
                return
            if not self.content and re.fullmatch(r"(?i)sep=.", line):
                self.separator = line[-1]
                return
        if "#" in line and (remark := re.search(r"\s#([\sa-zA-Z](?!/A).*|$)", line)):
            line = line[: remark.start()].rstrip()
            self.remarks.append((number, remark[1].strip()))
        self.content.append(line)
        self.numbers.append(number)

    def table(self, start: int, stop: int, source: str, decimal: str | None) -> DataTable:
        """The table in some of the content, with the comments since the table before it."""
        content = self.content[start:stop]
        numbers = self.numbers[start:stop]
        separator = self.separator or find_separator(content, numbers, source, decimal)
        after = self.numbers[start - 1] if start else 0
        rows = Rows(
            source,
            content,
            numbers,
            [comment for comment in self.comments if comment[0] > after],
            partial(split_line, separator),
            partial(_header_names, separator),
            is_spaced=separator == " ",
        )
        try:
            table = table_of(rows)
        except csv.Error as error:
            raise InputError(f"{source}: a line has broken quotes ({error}).") from None
        table.decimal = decimal
        # A semicolon separates cells because the comma is taken.
        if not decimal and separator == ";" and table.lines:
            body = content[numbers.index(table.lines[0]) :]
            if not any("." in line for line in body) and any("," in line for line in body):
                table.decimal = ","
        return table


def _names_first_column_hash(line: str) -> bool:
    """Whether a line is a header such as "#,E (eV)", and not a comment."""
    first, *names = (cell.strip() for cell in re.split("[,;\t]", line[:LONGEST_TEXT]))
    is_joined = not line.startswith("# ") or is_statement(line[:LONGEST_TEXT])
    return first == "#" and is_joined and any(names[:1]) and all(map(is_name, names))


def _header_names(separator: str, line: str, width: int) -> list[str]:
    try:
        return split_header(separator, line, width)
    except csv.Error:  # Prose may have quotes of any kind.
        return [line]


def parse_text(text: str, source: str, decimal: str | None) -> DataTable:
    """The table in a text file."""
    if text.count("\n") > MAX_ROWS + _SPARE_LINES:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} lines.")
    every = hepdata.unwrapped(text).split("\n")
    _check_long_lines(every, source)
    if '"' in text:
        _join_quoted(every)
    lines = _Lines()
    for number, line in enumerate(every, 1):
        lines.add(number, line)

    starts = [0, *_later_tables(lines.content, lines.numbers, every)[:_MOST_BLOCKS]]
    spans = pairwise([*starts, len(lines.content)])
    blocks = [lines.table(start, stop, source, decimal) for start, stop in spans]
    for start, block in zip(starts[1:], blocks[1:], strict=True):
        if not hepdata.is_another_curve(block, blocks[0]):
            above = [n for n in lines.numbers[start:] if block.lines and n < block.lines[0]]
            header = max(above, default=lines.numbers[start])
            raise InputError(
                f"{source}: a second table begins at line {header}. Keep one table in a file."
            )
    table = hepdata.from_csv(blocks)
    if table.lines:
        below = [(n, text) for n, text in lines.comments if n > table.lines[0] and text[:1] != ":"]
        table.footnotes = lines.remarks + below
    return table


def _check_long_lines(lines: list[str], source: str) -> None:
    """A very long line can only be a comment, or the one row of a list."""
    long = [(i, line) for i, line in enumerate(lines, 1) if len(line) > 2 * MAX_COLUMNS]
    cells = [
        (i, max(line.strip().count(mark) for mark in ",;\t|") or len(line.split()))
        for i, line in long
        if not _COMMENT.match(line)
    ]
    wide = [(i, n) for i, n in cells if n > MAX_COLUMNS]
    for number, count in wide:
        if len(wide) > 1 or len(lines) > SAMPLE_ROWS or count >= MAX_ROWS:
            raise InputError(
                f"{source}, line {number} has some {count:,} values. The limit is {MAX_COLUMNS:,} "
                f"columns, or {MAX_ROWS:,} values in a single row."
            )


def _join_quoted(lines: list[str]) -> None:
    """Bring a quoted cell that runs over several lines into its first, and leave the rest blank."""
    for i, line in enumerate(lines):
        if line.count('"') % 2 == 0 or _COMMENT.match(line):
            continue
        before_quote = line[: line.rfind('"')]
        opens_a_cell = not before_quote or before_quote.endswith((",", ";", "\t"))
        following = range(i + 1, min(i + _MOST_LINES_IN_A_CELL, len(lines)))
        last = next((j for j in following if lines[j].count('"') % 2), None)
        if opens_a_cell and last and _CLOSES_A_CELL.match(lines[last]):
            lines[i] = " ".join(lines[i : last + 1])
            lines[i + 1 : last + 1] = [""] * (last - i)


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
