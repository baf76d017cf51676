"""The one reader behind event lists, efficiencies, backgrounds and halos."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dmlib.errors import DmlibError, InputError, unknown
from dmlib.formats.cells import is_number
from dmlib.formats.table import DataTable, from_rows
from dmlib.formats.text_files import MAX_ROWS, decode, parse_text

MAX_FILE_BYTES = 100_000_000


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """A file's contents, or its first `limit` bytes. A large file is refused unread."""
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}.{_similar_file(path)}")
        if limit < 0:
            _check_size(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _similar_file(path: Path) -> str:
    neighbours = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    same = [p.name for p in neighbours if p.stem.lower() == path.stem.lower() and p != path]
    return f' Did you mean "{same[0]}"?' if same else ""


def _check_size(source: str, n_bytes: int, limit: int = MAX_FILE_BYTES) -> None:
    if n_bytes > limit:
        raise InputError(
            f"{source} holds {n_bytes / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB. "
            "Save the energy column alone, for example as .npy."
        )


def _check_rows(source: str, n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(f"{source} has {n_rows:,} rows; the limit is {MAX_ROWS:,}.")


def read_table(path: str | Path, sheet: str | None = None, decimal: str | None = None) -> DataTable:
    """Open text, .xlsx, .npy or ROOT, told apart by content. `sheet` also names a ROOT tree."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    head = read_bytes(path, 8)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    readers = {b"PK\x03\x04": _workbook, b"\x93NUMPY": _npy, b"root\x00": _root_tree}
    reader = next((reader for magic, reader in readers.items() if head.startswith(magic)), None)
    if sheet is not None and reader in (None, _npy):
        raise InputError(f'{path.name} has no sheets or trees, but "{sheet}" was asked for.')
    if reader is None:
        return parse_text(decode(read_bytes(path), path.name), path.name, decimal)
    try:
        table = reader(path, sheet)
    except DmlibError:
        raise
    except Exception as error:  # Each library has its own classes for a damaged file.
        cause = str(error).strip().split("\n")[0]
        raise InputError(f"{path.name} is damaged, or not .xlsx, .npy or ROOT: {cause}") from None
    table.decimal = decimal
    return table


def _one_of(source: str, kind: str, wanted: str | None, names: list[str]) -> str:
    if wanted is None and len(names) != 1:
        raise InputError(
            f"{source} has {len(names)} {kind}s with data ({', '.join(names)}). "
            f"Name one with {kind}=."
        )
    found = [name for name in names if wanted is None or name.lower() == wanted.lower()]
    if not found:
        raise InputError(f"{source}: {unknown(kind, wanted, names)}")
    return wanted if wanted in found else found[0]


def _workbook(path: Path, sheet: str | None) -> DataTable:
    import openpyxl

    _check_size(path.name, path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    _check_size(f"{path.name}, unpacked,", unpacked, 5 * MAX_FILE_BYTES)
    with path.open("rb") as values, path.open("rb") as formulas:
        book = openpyxl.load_workbook(values, read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        filled = [
            p.title for p in book.worksheets if any(v is not None for r in p.values for v in r)
        ]
        numeric = [
            name
            for name in filled
            if any(is_number(_cell_text(v)) for r in book[name].values for v in r)
        ]
        name = _one_of(path.name, "sheet", sheet, numeric if numeric and sheet is None else filled)
        written = openpyxl.load_workbook(formulas, read_only=True)[name]
        written.reset_dimensions()
        rows, lines = [], []
        for number, (row, as_written) in enumerate(
            zip(book[name].values, written.values, strict=True), 1
        ):
            # A formula that was never calculated has no value, and must not pass for a blank.
            cells = [
                _cell_text(w if v is None else v) for v, w in zip(row, as_written, strict=True)
            ]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(cells)
                lines.append(number)
    margin = min(next(j for j, cell in enumerate(row) if cell) for row in rows)
    comments = [
        (n, " ".join(r).lstrip("# "))
        for n, r in zip(lines, rows, strict=True)
        if r[margin].startswith("# ")
    ]
    kept = [i for i, row in enumerate(rows) if not row[margin].startswith("# ")]
    return from_rows(
        path.name, [rows[i] for i in kept], [lines[i] for i in kept], comments, line_word="row"
    )


def _cell_text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _npy(path: Path, _: str | None) -> DataTable:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    _check_size(path.name, array.nbytes)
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
    _check_rows(path.name, len(columns[0]))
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
        name = _one_of(path.name, "tree", tree, trees)
        n_rows, names = file[name].num_entries, file[name].keys()
    _check_rows(path.name, n_rows)
    columns = [_Branch(path, name, branch) for branch in names]
    return DataTable(path.name, names, columns, range(n_rows), line_word="entry")
