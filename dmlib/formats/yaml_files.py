"""YAML, for notebook parameters and for HEPData's tables."""

import itertools
import re
from typing import Any

from dmlib.errors import InputError, shortened

_NUMBER = re.compile(r"[+-]?(\d{1,300}+\.?\d*+|\.\d++)([eE][+-]?\d{1,3})?")
_MAX_DEPTH = 20
_MAX_VALUES = 500_000


def plain_value(text: str) -> Any:
    """A number or a truth value; anything else stays the text that was typed."""
    if not _NUMBER.fullmatch(text) or len(text) > 300:
        return {"true": True, "false": False}.get(text.lower(), text)
    if text.lstrip("+-").isdigit():
        return int(text)
    number = float(text)
    return (
        int(number)
        if "e" in text.lower() and number.is_integer() and 1 <= abs(number) < 1e15
        else number
    )


def load_yaml(text: str, source: str) -> Any:
    """Lists, mappings and `plain_value`s. YAML 1.1 itself would read 010 as 8, and No as False."""
    import yaml

    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    count = itertools.count()

    def build(node: Any, depth: int) -> Any:
        if depth > _MAX_DEPTH or next(count) > _MAX_VALUES:  # Aliases can repeat without end.
            raise InputError(f"{source} is too large, or is nested too deeply.")
        if isinstance(node, yaml.SequenceNode):
            return [build(entry, depth + 1) for entry in node.value]
        if isinstance(node, yaml.MappingNode):
            found = {str(build(k, depth + 1)): build(v, depth + 1) for k, v in node.value}
            if len(found) < len(node.value):
                raise InputError(
                    f"{source}, line {node.start_mark.line + 1}: a key is given twice."
                )
            return found
        if node.style:
            return node.value
        return None if node.value in ("", "~", "null") else plain_value(node.value)

    try:
        depth = 0
        for number, event in enumerate(yaml.parse(text, loader)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH or number > _MAX_VALUES:
                raise InputError(f"{source} is too large, or is nested too deeply.")
        root = yaml.compose(text, loader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {shortened(str(error), 300)}") from None
    return root and build(root, 0)
