"""In Jupyter, `help()` is the manual."""

import ast
import inspect
import re

import pytest
from helpers import ROOT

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


def undocumented(node):
    """The functions, classes and methods under a node that have no underscore and no docstring."""
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef) and not child.name.startswith("_"):
            if not ast.get_docstring(child):
                yield child.name
            if isinstance(child, ast.ClassDef):
                yield from undocumented(child)


def test_every_function_method_and_property_has_a_docstring():
    assert list(undocumented(ast.parse("class A:\n 'Text.'\n def f(self): pass"))) == ["f"]
    for path in (ROOT / "dmlib").rglob("*.py"):
        assert list(undocumented(ast.parse(path.read_text(encoding="utf-8")))) == [], path
