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
    table: pd.DataFrame | Table, name: str | None = None, folder: str | Path | None = None
) -> None:
    """Show a table in the notebook, and save it as a CSV file if a folder is given.

    Use it for a notebook's headline numbers. A sweep gathers what is saved in `figure_dir`.

    Parameters
    ----------
    table : pandas.DataFrame or Table
        Its numbers are shown to three digits, and saved to six. An index is kept as columns, unless
        it only numbers the rows from zero.
    name : str, optional
        The name of its file, without a suffix. A table that is saved needs one.
    folder : str or Path, optional
        Where to save it.
    """
    from IPython.display import display

    if isinstance(table, pd.DataFrame):
        frame = _flat(table)
        rows = frame.head(_MOST_SHOWN_ROWS).astype(object).to_numpy().tolist()
        note = f"The first {len(rows)} of {len(frame):,} rows." if len(rows) < len(frame) else ""
        table = Table(list(frame.columns) or ["empty"], rows, note)
    elif isinstance(table, Table):
        frame = pd.DataFrame(list(table.rows), columns=list(table.header))
    else:
        raise InputError(
            f"show_table takes a pandas DataFrame or a display.Table, not a "
            f"{type(table).__name__}. A result of dmlib gives one with .to_frame()."
        )
    if folder:
        stem = file_stem(name)
        with staged(folder) as scratch:
            write_csv(frame, scratch / f"{stem}.csv")
    display(table)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """One row of names for the columns, and the rows' labels among them."""
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([", ".join(map(str, names)) for names in frame.columns], axis=1)
    name = frame.index.name
    repeated = frame[name] if name in list(frame.columns) else range(len(frame))
    if list(frame.index) == list(repeated) and (name is None or name in frame):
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
