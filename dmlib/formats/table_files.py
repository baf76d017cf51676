"""The one reader behind event lists, efficiencies, backgrounds and halos."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dmlib.errors import DmlibError, InputError
from dmlib.formats.raw_files import check_bytes, check_rows, one_of, read_bytes
from dmlib.formats.table import DataTable
from dmlib.formats.text_files import decode, parse_text
from dmlib.formats.value_units import warn_of_unused
from dmlib.formats.workbooks import read_workbook
from dmlib.formats.yaml_files import hepdata_table


def read_table(path: str | Path, sheet: str | None = None, decimal: str | None = None) -> DataTable:
    """Open text, HEPData's YAML, .xlsx, .npy or ROOT, by content. `sheet` may be a ROOT tree."""
    table = _open(Path(path), sheet, decimal)
    warn_of_unused(table)
    return table


def _open(path: Path, sheet: str | None, decimal: str | None) -> DataTable:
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
        if re.search(r"(?m)^(in)?dependent_variables:", text):
            return hepdata_table(text, path.name)
        return parse_text(text, path.name, decimal)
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
        names, columns = [""], [array.ravel()]
    elif array.ndim == 2 and array.shape[1] <= 1000:
        names, columns = [""] * array.shape[1], list(array.T)
    else:
        raise InputError(
            f"{path.name} has shape {array.shape}; expected a list, or one row for each entry."
        )
    check_rows(path.name, len(columns[0]))
    return DataTable(path.name, names, columns, range(1, len(columns[0]) + 1), line_word="row")


class _Branch:
    """A ROOT branch that is read only when it is asked for."""

    def __init__(self, path: Path, tree: str, name: str) -> None:
        self._address = path, tree, name

    def __getitem__(self, rows: slice) -> Any:
        import uproot

        path, tree, name = self._address
        span = {"entry_start": rows.start, "entry_stop": rows.stop}
        with uproot.open(path) as file:
            try:
                values = np.asarray(file[tree][name].array(**span, library="np"))
            except Exception:  # A class, a ragged list or damage: not a column of numbers.
                return np.empty(1, dtype=object)
        return values if values.ndim == 1 else np.empty(1, dtype=object)


def _root_tree(path: Path, tree: str | None) -> DataTable:
    try:
        import uproot
    except ImportError:
        raise InputError(f"{path.name} is a ROOT file. To read it: pip install uproot") from None
    with uproot.open(path) as file:
        trees = file.keys(cycle=False, filter_classname=["TTree", "TNtuple*", "*RNTuple"])
        name = one_of(path.name, "tree", tree, trees)
        n_rows, names = file[name].num_entries, file[name].keys()
        # A ragged branch comes with another that holds its lengths, which is no column of data.
        counters = [getattr(file[name][branch], "count_branch", None) for branch in names]
        names = [n for n in names if n not in {c.name for c in counters if c is not None}]
    check_rows(path.name, n_rows)
    columns = [_Branch(path, name, branch) for branch in names]
    return DataTable(path.name, names, columns, range(n_rows), line_word="entry")
