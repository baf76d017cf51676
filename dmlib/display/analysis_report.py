"""The figures of an analysis of measured events. Each comes with its numbers."""

import textwrap
from collections.abc import Callable
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dmlib.analysis.findings import Findings
from dmlib.analysis.wording import is_null, scattering
from dmlib.display.bands import draw_band
from dmlib.display.conditional_method import draw_test_curve
from dmlib.display.figure_tools import new_figure, new_panels, new_plane, plain_text, show_figure
from dmlib.display.fits import counts_frame, draw_contours, fit_figure
from dmlib.display.halos import draw_halo
from dmlib.display.limits import draw_expected_limit, draw_limit
from dmlib.display.regions import draw_region
from dmlib.display.result_tables import limits_frame
from dmlib.display.spectra import draw_spectrum
from dmlib.display.style import small_font, style_of
from dmlib.errors import InputError, unknown
from dmlib.physics.halos import describe_halo
from dmlib.text import plural

Drawn = tuple[Figure, pd.DataFrame]
#: Only the first so many experiments are drawn, and fewer as bars beneath the halo.
_MOST_PANELS = 24
_MOST_BARS = 8
_PLANE_INCHES = (7.5, 5.4)
#: Our limits are shown up to this multiple of the lowest. Published ones are shown whole.
_LIMIT_RANGE = 1e9
_PUBLISHED_MARKERS = "os^Dv<>p"


def _add_note(figure: Figure, analysis: Findings) -> None:
    """The analysis file's note travels with a figure that is copied out of the report."""
    if analysis.inputs.note:
        figure.suptitle(
            plain_text(textwrap.fill(analysis.inputs.note, 95, max_lines=3)), fontsize=small_font()
        )


def spectra_figure(analysis: Findings) -> Drawn:
    """Each experiment's events in an `analysis`, beside its background and the closest WIMP."""
    inputs = analysis.inputs
    figure, axes = new_panels(min(len(inputs.datasets), _MOST_PANELS))
    label = "conventional fit" if analysis.fit else "closest WIMP model (rejected)"
    model = (analysis.closest_wimp, inputs.halo)
    numbers = []
    for ax, data in zip(axes, inputs.datasets, strict=False):
        numbers.append(
            draw_spectrum(ax, data, *model, model_label=label, rho_gev_cm3=inputs.rho_gev_cm3)
        )
        ax.set_title(plain_text(f"{data.detector.name}: {plural(data.n_events, 'event')}"))
    _add_note(figure, analysis)
    return figure, pd.concat(numbers)


def pulls_figure(analysis: Findings) -> Drawn | None:
    """The fitted spectra and the pulls, if the `analysis` has a fit with any uncertainty."""
    if analysis.best_fit is None or not analysis.best_fit.pulls:
        return None
    pulls = pd.concat(pull.to_frame() for pull in analysis.best_fit.pulls.values())
    return fit_figure(analysis.best_fit), pd.concat([counts_frame(analysis.best_fit), pulls])


def plane_figure(analysis: Findings) -> Drawn | None:
    """Everything that an `analysis` puts on the plane of mass and cross section, if anything."""
    figure, ax = new_plane(analysis.interaction.quantity, _PLANE_INCHES)
    shades = zip(analysis.regions, (0.3, 0.12), strict=False)
    focus = [draw_region(ax, region, alpha) for region, alpha in shades if not region.empty]
    if analysis.fit is not None:
        focus += draw_contours(ax, analysis.fit)
    bands = []
    for result in analysis.experiments[:_MOST_PANELS]:
        if result.band is not None and not analysis.beyond_tolerance:
            detector = result.data.detector
            label = f"{plain_text(detector.name)}, paper's band"
            band = draw_band(ax, analysis.masses_gev, result.band, label, detector.target)
            bands.append(band.assign(curve=f"{detector.name}, paper's band"))
    if not focus + bands:
        return None
    if focus:
        masses = pd.concat(focus)["mass_gev"]
        low, high = analysis.inputs.mass_range_gev
        ax.set_xlim(max(low, masses.min() / 1.5), min(high, masses.max() * 1.5))
        seen = pd.concat(focus + bands)
        seen = seen[seen.mass_gev.between(*ax.get_xlim())]
        sigmas = seen[["value", "lower", "upper"]].where(lambda x: (x > 0) & (x < np.inf)).stack()
        if sigmas.notna().any():
            ax.set_ylim(max(sigmas.min(), sigmas.median() / 100) / 1.5, sigmas.max() * 1.5)
    notes = [textwrap.fill(region.note, 90) for region in analysis.regions[:1] if region.note]
    ax.set_title("\n".join([_experiments(analysis), *notes]), fontsize="medium")
    _add_note(figure, analysis)
    return figure, pd.concat(focus + bands)


def label_test_figure(analysis: Findings) -> Drawn | None:
    """The conditional test at each trial mass, if the `analysis` has a mass."""
    if analysis.mass is None:
        return None
    figure, ax = new_figure(title=_experiments(analysis))
    return figure, draw_test_curve(ax, analysis.mass_90 or analysis.mass)


def halo_figure(analysis: Findings) -> Drawn | None:
    """The reconstructed halo, if the `analysis` has one."""
    if analysis.halo_shape is None or analysis.mass is None:
        return None
    figure, ax = new_figure(title=_experiments(analysis))
    return figure, draw_halo(ax, analysis.halo_shape, list(analysis.mass.datasets[:_MOST_BARS]))


def _experiments(analysis: Findings) -> str:
    names = [f"{d.detector.name} ({plural(d.n_events, 'event')})" for d in analysis.inputs.datasets]
    return plain_text(textwrap.shorten(" + ".join(names), 80))


def limits_figure(analysis: Findings) -> Drawn:
    """Every upper limit of an `analysis`, with the published limits that its inputs name."""
    inputs = analysis.inputs
    results = analysis.experiments[:_MOST_PANELS]
    combined = analysis.leading_limit
    coupling = combined.interaction if combined else results[0].limit_interaction
    is_mixed = any(result.limit_interaction != coupling for result in results)
    figure, ax = new_plane("" if is_mixed else coupling.quantity, _PLANE_INCHES)
    numbers = [limits_frame(analysis).assign(curve="dmlib")]
    if combined:
        curve = (combined.expected.mass_gev, combined.upper_limit_cm2)
        ax.plot(*curve, color="black", linewidth=2.2, label="profile likelihood", zorder=3)
        if (is_raised := combined.is_power_constrained).any():
            raised = (values[is_raised] for values in curve)
            ax.plot(*raised, "v", color="black", label="set by the power constraint", zorder=3)
        numbers.append(draw_expected_limit(ax, combined.expected).assign(curve="expected"))

    targets = [result.data.detector.target for result in results]
    is_distinct = len({style_of(target)["color"] for target in targets}) == len(targets)
    for i, result in enumerate(results):
        label = f"{plain_text(result.data.detector.name)}, {plural(result.data.n_events, 'event')}"
        if is_mixed:
            label += f", on {result.limit_interaction.nucleon or 'p'}"
        if combined:
            label += ", no background subtracted"
        series = targets[i] if is_distinct else i
        draw_limit(ax, analysis.limit_masses_gev, result.upper_limit_cm2, label, series)
    lowest = numbers[0].upper.min()
    shown = [lowest, min(ax.get_ylim()[1], lowest * _LIMIT_RANGE)] if lowest < np.inf else []

    for (key, limit), marker in zip(inputs.published_limits.items(), cycle(_PUBLISHED_MARKERS)):
        name = key if isinstance(key, str) else inputs.datasets[key].detector.name
        points = pd.DataFrame({"mass_gev": limit.mass_gev, "upper": limit.sigma_cm2})
        style: dict = {"color": "0.15", "markersize": 4, "fillstyle": "none", "zorder": 4}
        ax.plot(
            points.mass_gev, points.upper, marker, label=f"{plain_text(name)}, published", **style
        )
        numbers.append(points.assign(experiment=name, curve="published"))
        shown += [points.upper.min(), 1.5 * points.upper.max()]
    ax.set_ylim((min(shown) / 5, max(shown)) if shown else (1e-46, 1e-36))
    kind = "" if is_mixed else f", for {scattering(coupling, inputs.datasets)}"
    halo = textwrap.shorten(describe_halo(inputs.halo), 95)
    ax.set_title(
        f"{textwrap.fill(f'90% upper limits{kind},', 100)}\nunder {halo}", fontsize=small_font()
    )
    _add_note(figure, analysis)
    return figure, pd.concat(numbers)


def main_figure(analysis: Findings) -> Drawn:
    """The figure that goes with the analysis's statement."""
    return FIGURES[main_figure_name(analysis)](analysis) or limits_figure(analysis)


def main_figure_name(analysis: Findings) -> str:
    """The name in FIGURES of the figure that goes with the analysis's statement."""
    if is_null(analysis):
        return "limits"
    if analysis.regions or analysis.fit:
        return "plane"
    return "mass_test" if analysis.mass else "limits"


#: Every figure of an analysis. Each may be None, if the events do not give it.
FIGURES: dict[str, Callable[[Findings], Drawn | None]] = {
    "spectra": spectra_figure,
    "fit": pulls_figure,
    "limits": limits_figure,
    "plane": plane_figure,
    "mass_test": label_test_figure,
    "halo": halo_figure,
}


def show_analysis_figure(
    analysis: Findings, name: str, folder: str | Path | None = None, otherwise: str = ""
) -> None:
    """Show one figure of an analysis, and save it if a folder is given.

    Parameters
    ----------
    analysis : Analysis
        What `analyze` returns.
    name : {"main", "spectra", "fit", "limits", "plane", "mass_test", "halo"}
        The main figure is one of the others, which is then not shown again under its own name.
    folder : str or Path, optional
        Where to save it.
    otherwise : str
        What to print if the events do not give this figure.
    """
    if name not in (*FIGURES, "main"):
        raise InputError(unknown("figure", name, (*FIGURES, "main")))
    main = main_figure_name(analysis)
    if name == main:
        print("This figure is the main result, so it is shown with the result above.")
        return
    if name == "main":
        name = main
    if drawn := FIGURES[name](analysis):
        show_figure(drawn[0], f"your_data_{name}", drawn[1], folder)
    else:
        print(otherwise)
