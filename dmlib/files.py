"""Writing outputs so that a failed run leaves the earlier ones whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dmlib.errors import InputError

#: The name of a scratch folder begins with this.
_SCRATCH = ".dmlib-"


@contextmanager
def staged(folder: str | Path, *, overwrite: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if the block ends without error."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the output needs a folder.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=folder) as name:
            scratch = Path(name).resolve()
            yield scratch
            _move_all(scratch, folder, overwrite)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def file_stem(name: object) -> str:
    """The name of a figure or a table, or an error if it would lead out of its folder."""
    if not isinstance(name, str) or not name.strip(".") or {"/", "\\"} & set(name):
        raise InputError(f"{name!r} cannot name a file. Give a plain name, and the folder apart.")
    return name


def _move_all(scratch: Path, folder: Path, overwrite: bool) -> None:
    names = sorted(path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file())
    taken = [str(folder / name) for name in names if os.path.lexists(folder / name)]
    if taken and not overwrite:
        more = f" and {len(taken) - 1} more" if len(taken) > 1 else ""
        raise InputError(
            f"Would overwrite {taken[0]}{more}. Nothing was written. "
            "Choose another folder, or pass --force."
        )
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder, where a file must go.")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    # A folder inside may be a link to another file system, which a rename cannot cross. So each
    # file first goes beside its place, and only when all have arrived does any take its place.
    with ExitStack() as stack:
        parents = {(folder / name).parent for name in names}
        waiting = {
            parent: Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=parent))
            )
            for parent in parents
        }
        moves = []
        for i, name in enumerate(names):
            target = folder / name
            if os.path.lexists(target):
                moves.append((target, waiting[target.parent] / f"old {i}"))
            new = waiting[target.parent] / f"new {i}"
            shutil.move(scratch / name, new)
            moves.append((new, target))
        _rename_all_or_none(moves)


def _rename_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    with ExitStack() as undo:
        for source, target in moves:
            try:
                os.replace(source, target)
            except OSError as error:
                held = target if source.parent.name.startswith(_SCRATCH) else source
                raise InputError(
                    f"{held} cannot be replaced ({error.strerror}), so nothing was changed. If "
                    "another program has it open, close it there."
                ) from None
            undo.callback(os.replace, target, source)
        undo.pop_all()
