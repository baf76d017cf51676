"""Figures and tables for the notebooks. The explorer is in `dmlib.display.explorer`."""

from dmlib.display.analysis_report import (
    halo_figure,
    label_test_figure,
    limits_figure,
    plane_figure,
    show_analysis_figure,
    spectra_figure,
)
from dmlib.display.claims import Claims
from dmlib.display.conditional_method import draw_label_shares, draw_test_curve, draw_weights
from dmlib.display.explorer_view import draw_view
from dmlib.display.figure_tools import (
    new_figure,
    new_panels,
    plain_warnings,
    show_figure,
    write_csv,
)
from dmlib.display.halos import draw_halo, draw_halo_band
from dmlib.display.limits import draw_expected_limit, draw_limit
from dmlib.display.notebook_parameters import as_halo, as_list, visible_masses
from dmlib.display.regions import (
    draw_band,
    draw_contours,
    draw_ratio_region,
    draw_region,
    mark_truth,
)
from dmlib.display.report_page import write_report
from dmlib.display.spectra import draw_spectrum
from dmlib.display.studies import (
    draw_coupling_against_mass,
    draw_coupling_plane,
    draw_study,
    study_table,
    tick_at,
)
from dmlib.display.style import style_of
from dmlib.text import Table

__all__ = [
    "Claims",
    "Table",
    "as_halo",
    "as_list",
    "draw_band",
    "draw_contours",
    "draw_coupling_against_mass",
    "draw_coupling_plane",
    "draw_expected_limit",
    "draw_halo",
    "draw_halo_band",
    "draw_label_shares",
    "draw_limit",
    "draw_ratio_region",
    "draw_region",
    "draw_spectrum",
    "draw_study",
    "draw_test_curve",
    "draw_view",
    "draw_weights",
    "halo_figure",
    "label_test_figure",
    "limits_figure",
    "mark_truth",
    "new_figure",
    "new_panels",
    "plain_warnings",
    "plane_figure",
    "show_analysis_figure",
    "show_figure",
    "spectra_figure",
    "study_table",
    "style_of",
    "tick_at",
    "visible_masses",
    "write_csv",
    "write_report",
]
