"""Opening a table in any format: the one reader behind event lists, curves and halos."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dmlib.errors import DmlibError, InputError
from dmlib.formats import hepdata
from dmlib.formats.raw_files import check_bytes, check_rows, one_of, read_bytes
from dmlib.formats.table import MAX_COLUMNS, SAMPLE_ROWS, DataTable, TableColumn, holds_numbers
from dmlib.formats.text_files import decode, parse_text
from dmlib.formats.workbooks import read_workbook

#: An array with more columns than this is more likely to have been saved the other way round.
_MOST_ARRAY_COLUMNS = 1000


def read_table(path: str | Path, sheet: str | None = None, decimal: str | None = None) -> DataTable:
    """Open text, HEPData's YAML or JSON, .xlsx, .npy or ROOT, by content.

    `sheet` may be a ROOT tree.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    head = read_bytes(path, 8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    readers = {b"PK\x03\x04": read_workbook, b"\x93NUMPY": _npy, b"root\x00": _root_tree}
    reader = next((reader for magic, reader in readers.items() if head.startswith(magic)), None)
    if sheet is not None and reader in (None, _npy):
        raise InputError(f'{path.name} has no sheets or trees, but "{sheet}" was asked for.')
    if reader is None:
        text = decode(read_bytes(path), path.name)
        if "\ndata_values" in text:
            raise InputError(
                f"{path.name} is in DMTools' format, which dmlib does not read. Copy its "
                "data_values into two columns, and multiply those by its data_values_rescale."
            )
        return hepdata.from_text(text, path.name) or parse_text(text, path.name, decimal)
    try:
        table = reader(path, sheet)
    except DmlibError:
        raise
    except Exception as error:  # Each library has its own classes for a damaged file.
        cause = str(error).strip().split("\n")[0]
        raise InputError(f"{path.name} is damaged, or not .xlsx, .npy or ROOT: {cause}") from None
    table.decimal = decimal
    return table


def _npy(path: Path, _: str | None) -> DataTable:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    check_bytes(path.name, array.nbytes)
    if array.dtype.names and array.ndim == 1:
        names = [name for name in array.dtype.names if array[name].ndim == 1]
        columns = [array[name] for name in names]
    elif array.ndim == 1 or (array.ndim == 2 and 1 in array.shape):
        names = [""]
        columns = [array.ravel()]
    elif array.ndim == 2 and array.shape[1] <= _MOST_ARRAY_COLUMNS:
        names = [""] * array.shape[1]
        columns = list(array.T)
    else:
        raise InputError(
            f"{path.name} has shape {array.shape}; expected a list, or one row for each entry."
        )
    check_rows(path.name, len(columns[0]))
    found = [TableColumn.of(name, cells) for name, cells in zip(names, columns, strict=True)]
    return DataTable(path.name, found, range(1, len(columns[0]) + 1), line_word="row")


def _flat_values(branch: Any, n_rows: int | None = None) -> Any:
    """A branch's first rows, or all. One that is not a column of numbers gives one object."""
    try:
        values = np.asarray(branch.array(entry_stop=n_rows, library="np"))
    except Exception:  # A class, a ragged list or damage.
        return np.empty(1, dtype=object)
    return values if values.ndim == 1 else np.empty(1, dtype=object)


def _load_branch(path: Path, tree: str, name: str, n_rows: int | None) -> Any:
    import uproot

    with uproot.open(path) as file:
        return _flat_values(file[tree][name], n_rows)


def _root_tree(path: Path, tree: str | None) -> DataTable:
    try:
        import uproot
    except ImportError:
        raise InputError(f"{path.name} is a ROOT file. To read it: pip install uproot") from None
    with uproot.open(path) as file:
        trees = file.keys(cycle=False, filter_classname=["TTree", "TNtuple*", "*RNTuple"])
        name = one_of(path.name, "tree", tree, trees)
        entries = file[name]
        check_rows(path.name, entries.num_entries)
        branches = {key: entries[key] for key in entries.keys()}  # noqa: SIM118 (not a dict)
        if len(branches) > MAX_COLUMNS:
            raise InputError(
                f"{path.name} has {len(branches):,} branches; the limit is {MAX_COLUMNS:,}."
            )
        # A ragged branch comes with another that holds its lengths, which is no column of data.
        counters = [getattr(branch, "count_branch", None) for branch in branches.values()]
        lengths = {counter.name for counter in counters if counter is not None}
        columns = []
        for key, branch in branches.items():
            if key not in lengths:
                first = _flat_values(branch, SAMPLE_ROWS).copy()
                is_flat = holds_numbers(first)
                load = partial(_load_branch, path, name, key, None if is_flat else 1)
                columns.append(TableColumn(key, first, is_flat, load))
        return DataTable(path.name, columns, range(entries.num_entries), line_word="entry")
