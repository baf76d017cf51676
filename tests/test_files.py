"""Outputs are replaced all together, or not at all."""

import errno
import os
from pathlib import Path

import pytest
from helpers import contents

import dmlib
from dmlib.files import staged


def test_an_output_folder_on_another_file_system(tmp_path, monkeypatch):
    def only_within_figures(rename):
        def moved(source, target, **options):
            if ("figures" in Path(target).parts[-3:]) and "figures" not in Path(source).parts[
                -3:-2
            ]:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            rename(source, target, **options)

        return moved

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, only_within_figures(getattr(os, name)))
    with staged(tmp_path) as scratch:
        (scratch / "figures").mkdir()
        (scratch / "figures" / "a.csv").write_text("new")
    assert contents(tmp_path) == {tmp_path / "figures" / "a.csv": b"new"}


@pytest.mark.parametrize("held", ["a.csv", "b.csv", "figures/c.csv"])
def test_a_file_that_another_program_holds_leaves_every_old_one(tmp_path, monkeypatch, held):
    """Windows refuses to rename a file that Excel has open, or to replace it."""

    def write(folder, names, text):
        (folder / "figures").mkdir()
        for name in names:
            (folder / name).write_text(text)

    def as_on_windows(source, target, replace=os.replace):
        if tmp_path / held in (Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    names = ["a.csv", "b.csv", "figures/c.csv"]
    write(tmp_path, names, "old")
    before = contents(tmp_path)
    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(dmlib.InputError, match=f"{held} cannot"), staged(tmp_path) as scratch:
        write(scratch, ["added.csv", *names], "new")
    assert contents(tmp_path) == before
