"""Cutting lines of text into cells."""

import csv
import re
from collections import Counter
from itertools import pairwise

from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.cells import is_number
from dmlib.formats.table import SAMPLE_ROWS

_DECIMAL_COMMA = re.compile(r"[+\-−]?[0-9]+(?:,[0-9]+)?(?:[eEdD][+-]?[0-9]+)?")
#: The spaces that join a unit to its name, as in "E (keV)" and "E / keV".
_BEFORE_A_UNIT = re.compile(r"(?<!\s)\s++(?=[(\[/])|(?<=/)\s+")
_IN_BRACKETS = re.compile(r"\([^()]*+\)|\[[^\[\]]*+\]")


def split_line(separator: str, line: str) -> list[str]:
    """The cells of a line. The separator is " " for any white space, and "" for a single cell."""
    if not separator:
        return [line.strip().strip('"').strip()]
    if '"' in line:
        line = line.strip().replace("\t", " ") if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif separator == " ":
        return line.split()
    elif separator == "\t" and "\t" not in line and all(map(is_number, line.split())):
        return line.split()  # A row that was typed in later.
    else:
        cells = line.split(separator)
    cells = list(map(str.strip, cells))
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def split_header(separator: str, line: str, width: int) -> list[str]:
    """Cut a header into `width` names, which may hold spaces. With 0, into any number."""
    if separator != " " and width:
        return split_line(separator, line)
    line = line.strip()
    whole_brackets = _IN_BRACKETS.sub(lambda found: found[0].replace(" ", "\0"), line)
    joined = split_line(" ", _BEFORE_A_UNIT.sub("\0", whole_brackets))
    ways = [
        [line],
        re.split(r"\s{2,}|\t", line),
        [cell.replace("\0", " ") for cell in joined],
        re.split(r"(?<=[)\]])\s+(?![(\[].*[)\]]\s)", line),
    ]
    return next((names for names in ways if len(names) == width), ways[0 if width else 2])


def find_separator(lines: list[str], numbers: list[int], source: str, decimal: str | None) -> str:
    """The separator that most rows of data use. `numbers` are the lines' places in the file."""
    data = _rows_of_data(lines)
    if not data:
        return ""

    def is_common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data.values()) >= len(data)

    if is_common(r",\t|\t,(?!\d+\b(?!\.))") and not is_common(r"[^,\s] *\t(?!,)"):
        return ","
    for separator in ";\t|":
        if is_common(re.escape(separator)):
            return separator
    spaced = " " if is_common(r"[ \t]") else ""
    if decimal == "," or not any("," in line for line in data.values()):
        return spaced

    # What is left is to tell commas between cells from decimal commas.
    header = _line_above_data(lines, min(data))
    commas = Counter(line.rstrip(",").count(",") for line in data.values()).most_common(1)[0][0]
    if commas and header.count(",") == commas:
        return ","
    decimals = [line for line in data.values() if all(map(_DECIMAL_COMMA.fullmatch, line.split()))]
    if decimal == "." or 2 * len(decimals) < len(data):
        return "," if is_common(",") else spaced
    if not (spaced or header) and all("," in line for line in data.values()):
        _doubt_whole_numbers(decimals, f"{source}, line {numbers[min(data)]}")
    return spaced


def _rows_of_data(lines: list[str]) -> dict[int, str]:
    """Those of the last lines that hold numbers, by their places, with quoted cells blanked."""
    last = range(len(lines))[-SAMPLE_ROWS:]
    with_numbers = [i for i in last if any(map(is_number, re.split(r'[\s;,|"]+', lines[i])))]
    without_words = [i for i in with_numbers if not re.search(r"[^\W\deEdD]", lines[i])]
    return {i: re.sub(r'"[^"]*"', "0", lines[i]).strip() for i in without_words or with_numbers}


def _line_above_data(lines: list[str], known_row: int) -> str:
    """The line that may be a header, without the commas in its quotes and brackets."""
    starts = (re.split(r"[\s,]", line.strip(), maxsplit=1)[0] for line in lines[:known_row])
    first = next((i for i, start in enumerate(starts) if is_number(start)), known_row)
    return re.sub(r'"[^"]*"|\([^()]*+\)', "x", lines[first - 1]).strip(" ,") if first else ""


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
