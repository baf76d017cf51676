"""Notebook parameters, however they arrive."""

from typing import Any

import numpy as np

from dmlib.errors import InputError, shortened
from dmlib.formats.yaml_files import load_yaml


def as_list(value: Any) -> list[Any]:
    """A list, from a list, a single value, or text such as "[25, 100]" from papermill."""
    if isinstance(value, str) and ("," in value or value.startswith("[")):
        value = load_yaml(value if value.startswith("[") else f"[{value}]", f'"{shortened(value)}"')
    found = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not found:
        raise InputError("A list parameter needs at least one value.")
    return found
