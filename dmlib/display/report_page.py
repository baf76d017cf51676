"""A report to send to a colleague: one HTML page, with its figures and the results as JSON."""

import base64
import html
from pathlib import Path

from dmlib.analysis.run import Analysis
from dmlib.analysis.wording import is_null
from dmlib.display.analysis_report import FIGURES, main_figure_name
from dmlib.display.figure_tools import save_figure, to_png
from dmlib.display.tables import write_csv
from dmlib.errors import collecting_warnings
from dmlib.files import staged
from dmlib.text import shortened_list
from dmlib.version import __version__

#: The heading and the caption of each figure.
_CAPTIONS = {
    "spectra": (
        "The spectra",
        "The observed events are drawn as a histogram or, if they are few, as marks on the axis.",
    ),
    "fit": (
        "The fitted spectra and the pulls",
        "The lines are the sources after the fit of every stated uncertainty. With no significant "
        "signal, that is the fit of the background alone. A pull is the fitted shift of one "
        "uncertainty; one far outside the grey strip is a sign that it was stated wrongly.",
    ),
    "plane": (
        "Mass and cross section",
        "σ is the cross section on one nucleon. Contours hold for the assumed halo. Grey regions "
        "are halo-independent. WIMPs could be too slow to be seen, so those regions are open above "
        "unless their share is bounded, and the true σ can lie above a band from the method of "
        "Shan (2011).",
    ),
    "limits": (
        "Upper limits",
        "Cross sections above a line are excluded at 90% confidence, under the assumed halo.",
    ),
    "mass_test": (
        "The test of the mass",
        "z measures the disagreement between the experiments at each trial mass, in standard "
        "deviations. The confidence interval is every mass at which z lies in the grey strip.",
    ),
    "halo": (
        "The halo",
        "ρση is the local density, times σ, times the mean inverse speed of the WIMPs that are "
        "faster than v. Its band includes the uncertainty of the mass, unless that was given "
        "without one.",
    ),
}
#: The other figures measure a signal, so they mean nothing without one.
_FIGURES_OF_A_NULL_RESULT = ("spectra", "fit", "limits")
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dmlib report: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse }} img {{ max-width: 100% }}
td, th {{ border-bottom: 1px solid #ddd; padding: 0.2em 1.2em 0.2em 0; vertical-align: top }}
</style></head><body>
<h1>Analysis of {title}</h1>
{body}
<hr><p>Made by dmlib {version}. The paper's method is that of C.-L. Shan, arXiv:1103.0481.</p>
</body></html>
"""


def write_report(analysis: Analysis, folder: str | Path) -> Path:
    """Write an analysis as a page that can be sent as it is.

    Parameters
    ----------
    analysis : Analysis
        What `analyze` returns.
    folder : str or Path
        Where to write report.html, results.json and figures/. An earlier report is replaced.

    Returns
    -------
    Path
        That of the page.
    """
    folder = Path(folder)
    inputs = analysis.inputs
    title = shortened_list([data.detector.name for data in inputs.datasets])
    # Drawing gives the warnings that the analysis has already gathered.
    with staged(folder) as scratch, collecting_warnings([]):
        (scratch / "figures").mkdir()
        figures = {name: _figure_html(analysis, name, scratch / "figures") for name in _CAPTIONS}
        main = main_figure_name(analysis)
        parts = [
            analysis.sections.only("Result", "Note")._repr_html_(),
            figures[main],
            analysis.sections.without("Result", "Note")._repr_html_(),
            *(text for name, text in figures.items() if name != main),
        ]
        page = _PAGE.format(title=html.escape(title), body="\n".join(parts), version=__version__)
        (scratch / "report.html").write_text(page, encoding="utf-8")
        (scratch / "results.json").write_text(analysis.to_json() + "\n", encoding="utf-8")
    # A figure from an earlier report, of other events, must not pass for one of this report.
    for name in (name for name, text in figures.items() if not text):
        for suffix in ("png", "pdf", "csv"):
            (folder / "figures" / f"your_data_{name}.{suffix}").unlink(missing_ok=True)
    return folder / "report.html"


def _figure_html(analysis: Analysis, name: str, folder: Path) -> str:
    """Save one figure, and give its section of the page. That is empty if there is no figure."""
    if is_null(analysis) and name not in _FIGURES_OF_A_NULL_RESULT:
        return ""
    drawn = FIGURES[name](analysis)
    if drawn is None:
        return ""
    figure, numbers = drawn
    png = to_png(figure)
    save_figure(figure, png, folder / f"your_data_{name}")
    write_csv(numbers, folder / f"your_data_{name}.csv")
    heading, caption = _CAPTIONS[name]
    caption += _remark(analysis, name)
    image = f'<img alt="{heading}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<h3>{heading}</h3>\n<p>{image}</p>\n<p>{caption}</p>"


def _remark(analysis: Analysis, name: str) -> str:
    """The part of a figure's caption that only some analyses need."""
    limit = analysis.leading_limit
    if name == "spectra" and analysis.closest_wimp:
        return " A line is the stated background plus the WIMP that fits best in the assumed halo."
    if name == "limits" and limit and limit.is_power_constrained.any():
        return " Where the power constraint sets a limit, a downward fluctuation gave a lower one."
    if name == "plane" and analysis.regions:
        return (
            " A region holds the mass and σ together, so it spans more masses than the interval "
            "for the mass alone at the same confidence level."
        )
    return ""
