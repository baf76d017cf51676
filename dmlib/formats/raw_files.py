"""Opening a user's file, within the limits of size."""

from pathlib import Path

from dmlib.errors import InputError, unknown
from dmlib.formats.table import MAX_ROWS

MAX_FILE_BYTES = 100_000_000


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """A file's contents, or its first `limit` bytes. A large file is refused unread."""
    if "\0" in str(path):
        raise InputError("A file's name cannot hold a null character.")
    try:
        # From Python 3.14, is_file() hides why a name cannot be looked up.
        status = path.stat()
        if not path.is_file():
            raise InputError(f"{path} is not a file.")
        if limit < 0:
            check_bytes(path.name, status.st_size)
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.{_similar_file(path)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _similar_file(path: Path) -> str:
    neighbours = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    same = [p.name for p in neighbours if p.stem.lower() == path.stem.lower() and p != path]
    return f' Did you mean "{same[0]}"?' if same else ""


def check_bytes(source: str, n_bytes: int, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse a file that is larger than the limit."""
    if n_bytes > limit:
        raise InputError(
            f"{source} holds {n_bytes / 1e6:,.0f} MB; the limit is {limit / 1e6:,.0f} MB. "
            "Save the energy column alone, for example as .npy."
        )


def check_rows(source: str, n_rows: int) -> None:
    """Refuse a table that has more rows than the limit."""
    if n_rows > MAX_ROWS:
        raise InputError(f"{source} has {n_rows:,} rows; the limit is {MAX_ROWS:,}.")


def one_of(source: str, kind: str, wanted: str | None, names: list[str]) -> str:
    """The sheet or the tree that is `wanted`, in any letter case; or else the only one."""
    if wanted is None and len(names) != 1:
        raise InputError(
            f"{source} has {len(names)} {kind}s with data ({', '.join(names)}). "
            f"Name one with {kind}=."
        )
    found = [name for name in names if wanted is None or name.lower() == wanted.lower()]
    if not found:
        raise InputError(f"{source}: {unknown(kind, wanted, names)}")
    return wanted if wanted in found else found[0]
