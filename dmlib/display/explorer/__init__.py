"""The widgets of notebook 08."""

from dmlib.display.explorer.app import Explorer

__all__ = ["Explorer"]
