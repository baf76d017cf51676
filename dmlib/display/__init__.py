"""Figures and tables for the notebooks. The explorer is in `dmlib.display.explorer`."""

from dmlib.display.claims import Claims
from dmlib.display.figures import new_figure, plain_warnings, show_figure, write_csv
from dmlib.display.plots import (
    draw_band,
    draw_crosses,
    draw_halo,
    draw_region,
    draw_spectrum,
    draw_study,
    draw_test_curve,
    mark_truth,
    style_of,
)
from dmlib.display.tables import study_table
from dmlib.display.view import draw_view

__all__ = [
    "Claims",
    "draw_band",
    "draw_crosses",
    "draw_halo",
    "draw_region",
    "draw_spectrum",
    "draw_study",
    "draw_test_curve",
    "draw_view",
    "mark_truth",
    "new_figure",
    "plain_warnings",
    "show_figure",
    "study_table",
    "style_of",
    "write_csv",
]
