"""Showing a table of numbers, and saving it where a sweep finds it."""

from pathlib import Path
from typing import Any

import pandas as pd

from dmlib.errors import InputError
from dmlib.files import file_stem, staged
from dmlib.text import Table as Table

#: A longer table is shown only in part. Its file has every row.
_MOST_SHOWN_ROWS = 60


def show_table(
    table: pd.DataFrame | Table, name: str = "table", folder: str | Path | None = None
) -> None:
    """Show a table in the notebook, and save it as a CSV file if a folder is given.

    Use it for a notebook's headline numbers. A sweep gathers what is saved in `figure_dir`.

    Parameters
    ----------
    table : pandas.DataFrame or Table
        Its numbers are shown to three digits, and saved to six. An index is kept as columns, unless
        it only numbers the rows.
    name : str
        The name of its file, without a suffix.
    folder : str or Path, optional
        Where to save it.
    """
    from IPython.display import display

    if isinstance(table, pd.DataFrame):
        frame = _flat(table)
        rows = frame.head(_MOST_SHOWN_ROWS).to_dict("split")["data"]
        note = f"The first {len(rows)} of {len(frame):,} rows." if len(rows) < len(frame) else ""
        table = Table(list(frame.columns), rows, note)
    elif isinstance(table, Table):
        frame = pd.DataFrame(list(table.rows), columns=list(table.header))
    else:
        raise InputError(
            f"show_table takes a pandas DataFrame or a display.Table, not a "
            f"{type(table).__name__}. A result of dmlib gives one with .to_frame()."
        )
    if folder:
        with staged(folder) as scratch:
            write_csv(frame, scratch / f"{file_stem(name)}.csv")
    display(table)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """One row of names for the columns, and the rows' labels among them."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([", ".join(map(str, names)) for names in frame.columns], axis=1)
    is_only_numbered = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if is_only_numbered or set(frame.index.names) <= set(frame.columns):
        return frame
    return frame.reset_index(allow_duplicates=True)


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    """Write a `table` to `path`, so that a spreadsheet runs none of its text as a formula."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    inert_table = table.rename(columns=inert)
    for i, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            inert_table.isetitem(i, table.iloc[:, i].map(inert))
    inert_table.to_csv(path, index=False, float_format="%.6g", lineterminator="\n")
