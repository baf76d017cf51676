"""Numbers as people and programs write them."""

import re
from collections.abc import Sequence

import numpy as np

from dmlib.arrays import FloatArray

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_GROUP = "[ '\u2019\u00a0\u202f]"
#: Thousands may be grouped where the decimal mark, or the kind of separator, leaves no doubt.
_FORMS = {
    mark: re.compile(
        rf"[+\-−]?(?:(?:[0-9]++{dot}?[0-9]*+|{dot}[0-9]++){_EXPONENT}"
        rf"|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+(?:{dot}[0-9]*)?"
        rf"|[1-9][0-9]{{0,2}}(?:{_GROUP}[0-9]{{3}})+(?:{dot}[0-9]*)?)"
    )
    for mark, dot, group in ((".", r"\.", ","), (",", ",", r"\."))
}
_THOUSANDS_OR_DECIMAL = re.compile(r"[+\-−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_BEGINS_AS_NUMBER = re.compile(
    r"[<>~≈=]?\s*[+\-−]?[.,]?\d|(?:\S+\s+)?\S?\d+[.,]\d+\S?$"
    r"|[+-]?(nan|inf|infinity|n/?a|null|none|-+|\?)$|#\w+[/!?]",
    re.I,
)
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")


class Stored(str):
    """A spreadsheet's cell that holds a number, which is never parsed again, or a bare formula."""

    __slots__ = ("is_per_cent", "unit", "value")
    value: float
    #: Whether the cell is formatted as a percentage, so that it shows 0.5 as 50%.
    is_per_cent: bool
    #: The text that its format shows beside the number.
    unit: str

    def __new__(cls, value: float, is_per_cent: bool = False, unit: str = "") -> "Stored":
        # A formula with no stored value is NaN. It stands in the layout as the number it should be.
        cell = super().__new__(cls, "0" if value != value else str(value))
        cell.value = value
        cell.is_per_cent = is_per_cent
        cell.unit = unit
        return cell


def is_bare_formula(cell: object) -> bool:
    """Whether a cell is a formula that has never been calculated."""
    return isinstance(cell, Stored) and np.isnan(cell.value)


def is_number(cell: str) -> bool:
    """Whether a text is a number, with either decimal mark."""
    return any(form.fullmatch(cell) for form in _FORMS.values())


def resembles_number(cell: str) -> bool:
    """True also for a damaged or missing value, which must not pass for a column's name."""
    return bool(_BEGINS_AS_NUMBER.match(cell[:100]))


def decimal_mark(cells: Sequence[str]) -> tuple[str, int | None]:
    """The column's decimal mark; and, if `1,234` could be read either way, a row that shows it."""
    doubtful = None
    for row, cell in enumerate(cells):
        if _THOUSANDS_OR_DECIMAL.fullmatch(cell):
            if "." in cell and doubtful is None:
                return ".", None
            doubtful = row if doubtful is None else doubtful
        elif "," in cell or "." in cell:
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if marks:
                return marks[0], None
    return ("." if doubtful is None else ","), doubtful


def only_groups_of_three(cells: Sequence[str]) -> int | None:
    """The first row with a point, if every point in the column is like that of `1.234`."""
    dotted = (row for row, cell in enumerate(cells) if "." in cell)
    doubtful = all(_THOUSANDS_OR_DECIMAL.fullmatch(cell) for cell in cells if "." in cell)
    return next(dotted, None) if doubtful else None


def to_numbers(cells: Sequence[str], mark: str, grouped: bool) -> FloatArray:
    """NaN for each cell that is not a number with this decimal mark.

    Unless `grouped`, a cell like `1,234` among decimal points is no number: it may be a slip.
    """
    joined = "\n".join(cells)
    other = "," if mark == "." else "."
    if other not in joined and _PLAIN.fullmatch(joined := joined.replace(",", ".")):
        try:
            if len(plain := joined.split("\n")) == len(cells):
                return np.array(plain, dtype=float)
        except ValueError:
            pass  # Found, with its row, below.
    table = str.maketrans(
        {mark: ".", "−": "-", "d": "e", "D": "e"} | dict.fromkeys(other + _GROUP[1:-1])
    )

    def number(cell: str) -> float:
        doubtful = not grouped and other in cell and _THOUSANDS_OR_DECIMAL.fullmatch(cell)
        return (
            np.nan if doubtful or not _FORMS[mark].fullmatch(cell) else float(cell.translate(table))
        )

    return np.array([number(cell) for cell in cells])
