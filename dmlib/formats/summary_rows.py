"""The totals and means that a spreadsheet has among its rows, and that are no events."""

import re
from collections import Counter

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, shortened, warn
from dmlib.formats.cells import resembles_number
from dmlib.formats.table import DataTable

_TOTAL = r"(?:grand |sub-? ?)?totale?s?|gesamt"
_ONLY_TOTAL = re.compile(rf"(?i)(?:{_TOTAL})\W*")
#: Words for a summary. Those of the second kind may also name a trigger, a cut or a person.
_SURE_WORD = re.compile(rf"(?i)\b(?:{_TOTAL}|mean|average|avg|mittelwert|moyenne|median)\b")
_LIKELY_WORD = re.compile(
    r"(?i)\b(?:sum(?:me|a)?|somme|Σ|media|count|entries|number of|min(?:imum)?|max(?:imum)?|rms"
    r"|sd|std\w*|standard (?:dev|err)\w*)\b(?![ -]bias)"  # "min bias" is a kind of trigger.
)
_TEXT = re.compile(r"(?m)^[^\W\d].*")
#: A larger table was written by a program. Only the columns that could label a row are read.
_MOST_SPREADSHEET_CELLS = 1_000_000
#: Without a label, a summary is looked for in the first row, and in this many last ones.
_MOST_SUMMARY_ROWS = 3
#: It must agree to these shares. A sum stands far above the events, so it may have been rounded.
_PRECISION = {"sum": 5e-3, "mean": 1e-4}


def check_for_summary_rows(table: DataTable, j: int, energies: FloatArray) -> None:
    """Refuse a row that is surely a summary of column j, and warn of one that may be."""
    columns = set(range(len(table.columns)))
    if len(columns) * len(energies) > _MOST_SPREADSHEET_CELLS:
        columns &= {0, j - 1, j + 1}
    for other in sorted(columns - {j}):
        if not isinstance(table.columns[other].first, np.ndarray):
            _check_labels(table, other, labels_rows=other in (0, j - 1))
    _check_values(table, energies)


def _check_labels(table: DataTable, j: int, labels_rows: bool) -> None:
    cells = [str(cell).replace("\n", " ") for cell in table.columns[j].load()]
    texts = Counter(_TEXT.findall("\n".join(cells)))
    # Among numbers or blanks, any text is out of place.
    is_stray = labels_rows and 2 * texts.total() <= len(cells)
    doubtful = []
    for text, n in texts.items():
        if resembles_number(text) or 2 * n > len(cells):
            continue
        is_named = _SURE_WORD.search(text) or (_LIKELY_WORD.search(text) and (n == 1 or is_stray))
        # Among other measurements, "max" may stand for a value that is out of range.
        is_sure = is_named and table.columns[j].holds_numbers and not re.search("(?i)min|max", text)
        if is_sure or _ONLY_TOTAL.fullmatch(text):
            raise InputError(
                f'{table.where(cells.index(text))}: "{shortened(text)}" looks like a summary of '
                "other rows, and not an event. Delete that row."
            )
        if is_named or is_stray:
            doubtful.append(text)
    if doubtful:
        warn(
            f'{table.where(cells.index(doubtful[0]))} is read as an event, despite its label "'
            f'{shortened(doubtful[0])}". Delete any row that is no event.',
            DataWarning,
        )


def _check_values(table: DataTable, energies: FloatArray) -> None:
    last_rows = range(max(len(energies) - _MOST_SUMMARY_ROWS, 2), len(energies))
    for row in [0, *last_rows] if last_rows else []:
        others = energies[:row] if row else energies[1:]
        for name, summary in {"sum": others.sum(), "mean": others.mean()}.items():
            if np.ptp(others) and np.isclose(energies[row], summary, _PRECISION[name], 0):
                warn(
                    f"{table.where(row)} is read as an event, but its energy is the {name} of "
                    f"those {'above' if row else 'below'} it. If it is no event, delete it.",
                    DataWarning,
                )
