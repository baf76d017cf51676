"""The figures of an analysis of measured events. Each comes with its numbers."""

import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dmlib.analysis.findings import Findings
from dmlib.analysis.wording import is_null, scattering
from dmlib.display.figures import new_figure, new_panels, plain_text, show_figure
from dmlib.display.limit_plots import draw_limit
from dmlib.display.plots import (
    draw_band,
    draw_contours,
    draw_halo,
    draw_region,
    draw_spectrum,
    draw_test_curve,
)
from dmlib.display.result_frames import limits_frame
from dmlib.display.style import MASS_LABEL, sigma_label, style_of
from dmlib.errors import InputError, unknown
from dmlib.physics.halos import describe_halo
from dmlib.text import plural

Drawn = tuple[Figure, pd.DataFrame]
_MOST_PANELS = 24  # The first so many experiments are drawn.


def _add_note(figure: Figure, analysis: Findings) -> None:
    """The analysis file's note travels with a figure that is copied out of the report."""
    if analysis.inputs.note:
        figure.suptitle(
            plain_text(textwrap.fill(analysis.inputs.note, 95, max_lines=3)), fontsize=9
        )


def spectra_figure(analysis: Findings) -> Drawn:
    inputs, n = analysis.inputs, min(len(analysis.experiments), _MOST_PANELS)
    figure, _ = new_panels(n)
    label = "conventional fit" if analysis.fit else "closest WIMP model (rejected)"
    numbers = [
        draw_spectrum(
            ax,
            data,
            analysis.closest_wimp,
            inputs.halo,
            model_label=label,
            rho_gev_cm3=inputs.rho_gev_cm3,
        )
        for ax, data in zip(figure.axes, inputs.datasets, strict=False)
    ]
    for ax, data in zip(figure.axes, inputs.datasets, strict=False):
        ax.set_title(plain_text(f"{data.detector.name}: {plural(data.n_events, 'event')}"))
    _add_note(figure, analysis)
    return figure, pd.concat(numbers)


def plane_figure(analysis: Findings) -> Drawn | None:
    """Everything that the analysis puts on the mass and cross-section plane, if anything."""
    figure, ax = new_figure(
        size=(7.5, 5.4),
        xscale="log",
        yscale="log",
        xlabel=MASS_LABEL,
        ylabel=sigma_label(analysis.interaction.quantity),
    )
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
    ax.set_title(_experiments(analysis), fontsize=10)
    _add_note(figure, analysis)
    return figure, pd.concat(focus + bands)


def label_test_figure(analysis: Findings) -> Drawn | None:
    if analysis.mass is None:
        return None
    figure, ax = new_figure(title=_experiments(analysis))
    return figure, draw_test_curve(ax, analysis.mass)


def halo_figure(analysis: Findings) -> Drawn | None:
    if analysis.halo_shape is None or analysis.mass is None:
        return None
    figure, ax = new_figure(title=_experiments(analysis))
    return figure, draw_halo(ax, analysis.halo_shape, list(analysis.mass.datasets[:8]))


def _experiments(analysis: Findings) -> str:
    names = [f"{d.detector.name} ({plural(d.n_events, 'event')})" for d in analysis.inputs.datasets]
    return plain_text(textwrap.shorten(" + ".join(names), 80))


def limits_figure(analysis: Findings) -> Drawn:
    """Each experiment's upper limit, with any published limit that the analysis file names."""
    inputs, results = analysis.inputs, analysis.experiments[:_MOST_PANELS]
    quantities = {result.limit_interaction.quantity for result in results}
    label = sigma_label(*quantities) if len(quantities) == 1 else r"$\sigma^{\rm SD}$ (cm$^2$)"
    figure, ax = new_figure(
        size=(7.5, 5.4), xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=label
    )
    targets = [result.data.detector.target for result in results]
    is_distinct = len({style_of(target)["color"] for target in targets}) == len(targets)
    numbers = [limits_frame(analysis).assign(curve="dmlib")]
    for i, result in enumerate(results):
        name, series = plain_text(result.data.detector.name), targets[i] if is_distinct else i
        on = f", on {result.limit_interaction.nucleon}" * (len(quantities) > 1)
        label = f"{name}, {plural(result.data.n_events, 'event')}{on}"
        draw_limit(ax, analysis.limit_masses_gev, result.upper_limit_cm2, label, series)
        if published := inputs.published_limits.get(i):
            points = {"mass_gev": published.mass_gev, "upper": published.sigma_cm2}
            ax.plot(
                *points.values(),
                "o",
                color="black",
                markersize=4,
                fillstyle="none",
                label=f"{name}, published",
            )
            numbers.append(
                pd.DataFrame(points).assign(experiment=result.data.detector.name, curve="published")
            )
    lowest = min(result.upper_limit_cm2.min() for result in results)
    ax.set_ylim(
        *((lowest / 3, min(ax.get_ylim()[1], lowest * 1e9)) if lowest < np.inf else (1e-46, 1e-36))
    )
    kind = f", for {scattering(results[0].limit_interaction)}" * (len(quantities) == 1)
    halo = textwrap.shorten(describe_halo(inputs.halo), 95)
    ax.set_title(f"90% upper limits{kind},\nunder {halo}", fontsize=9)
    _add_note(figure, analysis)
    return figure, pd.concat(numbers)


def main_figure(analysis: Findings) -> Drawn:
    """The figure that goes with the analysis's statement."""
    return FIGURES[main_figure_name(analysis)](analysis) or limits_figure(analysis)


def main_figure_name(analysis: Findings) -> str:
    if is_null(analysis):
        return "limits"
    return (
        "plane" if analysis.regions or analysis.fit else "mass_test" if analysis.mass else "limits"
    )


#: Every figure of an analysis. Each may be None, if the events do not give it.
FIGURES: dict[str, Callable[[Findings], Drawn | None]] = {
    "spectra": spectra_figure,
    "limits": limits_figure,
    "plane": plane_figure,
    "mass_test": label_test_figure,
    "halo": halo_figure,
}


def show_analysis_figure(
    analysis: Findings, name: str, folder: str | Path | None = None, otherwise: str = ""
) -> None:
    """Show one of "spectra", "limits", "plane", "mass_test" and "halo"; or "main", for the result.

    The main figure is one of the others, which is then not shown again under its own name.
    """
    if name not in (*FIGURES, "main"):
        raise InputError(unknown("figure", name, (*FIGURES, "main")))
    main = main_figure_name(analysis)
    if name == main:
        print("This is the first figure, above.")
    elif drawn := FIGURES[name := main if name == "main" else name](analysis):
        show_figure(drawn[0], f"your_data_{name}", drawn[1], folder)
    else:
        print(otherwise)
