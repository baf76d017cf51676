# The public names. Type checkers and editors read this file, and so does `__init__.py`.

from .analysis_report import (
    halo_figure,
    label_test_figure,
    limits_figure,
    plane_figure,
    show_analysis_figure,
    spectra_figure,
)
from .bands import draw_band, mark_truth
from .claims import Claims
from .conditional_method import draw_label_shares, draw_test_curve, draw_weights
from .explorer_view import draw_view
from .figure_tools import (
    new_figure,
    new_panels,
    show_figure,
)
from .fits import draw_contours
from .halos import draw_halo, draw_halo_band
from .limits import draw_expected_limit, draw_limit
from .notebook_parameters import as_halo, as_list, visible_masses
from .notebook_warnings import plain_warnings
from .regions import draw_ratio_region, draw_region
from .report_page import write_report
from .spectra import draw_spectrum
from .studies import (
    draw_coupling_against_mass,
    draw_coupling_plane,
    draw_study,
    study_table,
    tick_at,
)
from .style import style_of
from .tables import Table, show_table, write_csv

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
    "show_table",
    "spectra_figure",
    "study_table",
    "style_of",
    "tick_at",
    "visible_masses",
    "write_csv",
    "write_report",
]
