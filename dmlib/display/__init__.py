"""Figures and tables for the notebooks. The explorer is in `dmlib.display.explorer`."""

from dmlib.display.analysis_figures import (
    halo_figure,
    label_test_figure,
    plane_figure,
    spectra_figure,
)
from dmlib.display.claims import Claims
from dmlib.display.figures import new_figure, plain_warnings, show_figure, write_csv
from dmlib.display.plots import (
    draw_band,
    draw_halo,
    draw_label_shares,
    draw_region,
    draw_spectrum,
    draw_test_curve,
    mark_truth,
    style_of,
)
from dmlib.display.study_plots import (
    draw_coupling_against_mass,
    draw_coupling_plane,
    draw_study,
    tick_at,
)
from dmlib.display.tables import study_table
from dmlib.display.view import draw_view
from dmlib.text import Table

__all__ = [
    "Claims",
    "Table",
    "draw_band",
    "draw_coupling_against_mass",
    "draw_coupling_plane",
    "draw_halo",
    "draw_label_shares",
    "draw_region",
    "draw_spectrum",
    "draw_study",
    "draw_test_curve",
    "draw_view",
    "halo_figure",
    "label_test_figure",
    "mark_truth",
    "new_figure",
    "plain_warnings",
    "plane_figure",
    "show_figure",
    "spectra_figure",
    "study_table",
    "style_of",
    "tick_at",
    "write_csv",
]
