"""Tables."""

from dmlib.text import Table

__all__ = ["Table"]
