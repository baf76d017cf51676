"""Cutting lines of text into cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.cells import is_number
from dmlib.formats.table import SAMPLE_ROWS

_DECIMAL_COMMA = re.compile(r"[+\-−]?[0-9]+(?:,[0-9]+)?(?:[eEdD][+-]?[0-9]+)?")


_BRACKETED_UNIT = re.compile(r"(?<!\s)\s++(?=[(\[/])|(?<=/)\s+")


def splitter(separator: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if not separator:
            return [line.strip().strip('"').strip()]
        if '"' in line:
            line = line.strip().replace("\t", " ") if separator == " " else line
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        elif separator == " ":
            return line.split()
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
        return cells

    return split


def header_names(
    line: str, width: int, separator: str, split: Callable[[str], list[str]]
) -> list[str]:
    """Cut a header into names, which may hold spaces themselves."""
    if separator != " ":
        return split(line)
    if width == 1:
        return [line.strip()]
    joined = [cell.replace("\0", " ") for cell in split(_BRACKETED_UNIT.sub("\0", line.strip()))]
    for names in (re.split(r"\s{2,}|\t", line.strip()), joined):
        if len(names) == width:
            return names
    return [line.strip()]


def find_separator(lines: list[str], numbers: list[int], source: str, decimal: str | None) -> str:
    """The separator that most rows use: " " for any white space, "" for one cell a line."""
    rows = range(max(len(lines) - SAMPLE_ROWS, 0), len(lines))
    bare = {i: re.sub(r'"[^"]*"', "0", lines[i]).strip() for i in rows}
    data = [i for i in rows if any(map(is_number, re.split(r'[\s;,|"]+', lines[i])))]
    data = [i for i in data if not re.search(r"[^\W\deEdD]", lines[i])] or data
    if not data:
        return ""
    for separator in ";\t|":
        if 2 * sum(separator in bare[i] for i in data) >= len(data):
            return separator
    with_comma = [i for i in data if "," in bare[i]]
    spaced = " " if 2 * sum(bool(re.search("[ \t]", bare[i])) for i in data) >= len(data) else ""
    if decimal == "," or not with_comma:
        return spaced

    first = next(
        i
        for i, line in enumerate(lines)
        if i == data[0] or is_number(re.split(r"[\s,]", line.strip())[0])
    )
    header = re.sub(r'"[^"]*"|\([^()]*+\)', "x", lines[first - 1]).strip(" ,") if first else ""
    commas = Counter(bare[i].rstrip(",").count(",") for i in data).most_common(1)[0][0]
    if commas and header.count(",") == commas:
        return ","
    as_decimals = [i for i in data if all(map(_DECIMAL_COMMA.fullmatch, bare[i].split()))]
    if decimal == "." or 2 * len(as_decimals) < len(data):
        return "," if 2 * len(with_comma) >= len(data) else spaced
    if not (spaced or header) and len(with_comma) == len(data):
        _doubt_whole_numbers([bare[i] for i in as_decimals], f"{source}, line {numbers[data[0]]}")
    return spaced


def _doubt_whole_numbers(lines: list[str], where: str) -> None:
    """`8,2` on every line, with no header, could also be two columns of whole numbers."""
    left, right = zip(*(line.split(",") for line in lines), strict=True)
    if any(not part.isdigit() or (len(part) > 1 and part[0] == "0") for part in right):
        return
    doubt = f'{where}: "{lines[0]}" could be one number with a decimal comma, or two columns'
    steps = {int(b) - int(a) for a, b in pairwise(left) if (a + b).isdigit()}
    if len(lines) > 2 and len(steps) == 1 and steps != {0}:
        raise InputError(f'{doubt}. Give decimal="," or decimal=".".')
    warn(f'{doubt}. It was read as one number; decimal="," confirms that.', DataWarning)
