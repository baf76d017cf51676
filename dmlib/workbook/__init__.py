"""Finding the notebooks, and running them with papermill: once, or over a grid of parameters."""

from dmlib.workbook.notebooks import bundled, copy_workbook, find_notebooks, parameter_names
from dmlib.workbook.runner import reproduce
from dmlib.workbook.sweeps import sweep

__all__ = ["bundled", "copy_workbook", "find_notebooks", "parameter_names", "reproduce", "sweep"]
