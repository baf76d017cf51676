"""In Jupyter, `help()` is the manual."""

import inspect
import re

import pytest

import dmlib
from dmlib import display

PUBLIC = {
    name: call
    for module in (dmlib, display)
    for name in module.__all__
    if callable(call := getattr(module, name)) and not name.endswith(("Error", "Warning"))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    text = inspect.getdoc(PUBLIC[name])
    if hasattr(dmlib, name):
        # Each must head an entry under Parameters.
        entries = text.split("Parameters\n----------\n")[1].splitlines()
        text = " ".join(line.split(" : ")[0] for line in entries if re.match(r"\*|\w.* : ", line))
    arguments = inspect.signature(PUBLIC[name]).parameters
    assert [each for each in arguments if not re.search(rf"\b{each}\b", text)] == []
