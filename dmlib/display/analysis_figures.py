"""The figures of an analysis of measured events. Each comes with its numbers."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.analysis.run import Analysis
from dmlib.display.figures import new_figure, plain_text
from dmlib.display.plots import (
    MASS_LABEL,
    SIGMA_LABEL,
    draw_band,
    draw_halo,
    draw_region,
    draw_spectrum,
    draw_test_curve,
)
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit

Drawn = tuple[Figure, pd.DataFrame]


def _add_note(figure: Figure, analysis: Analysis) -> None:
    """The analysis file's note travels with a figure that is copied out of the report."""
    if analysis.inputs.note:
        figure.suptitle(
            plain_text(textwrap.fill(analysis.inputs.note, 95, max_lines=3)), fontsize=9
        )


def spectra_figure(analysis: Analysis) -> Drawn:
    inputs, n = analysis.inputs, len(analysis.experiments)
    figure, _ = new_figure(-(-n // 2), min(n, 2))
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
        ax.set_title(plain_text(data.detector.name))
    for ax in figure.axes[n:]:
        ax.remove()
    _add_note(figure, analysis)
    return figure, pd.concat(numbers)


def plane_figure(analysis: Analysis) -> Drawn | None:
    """Everything that the analysis puts on the mass and cross-section plane, if anything."""
    figure, ax = new_figure(
        size=(7.5, 5.4), xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=SIGMA_LABEL
    )
    shades = zip(analysis.regions, (0.3, 0.12), strict=False)
    focus = [draw_region(ax, region, alpha) for region, alpha in shades if not region.empty]
    if analysis.fit is not None:
        focus += _draw_contours(ax, analysis.fit)
    bands = []
    for result in analysis.experiments:
        if result.band is not None:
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
        sigmas = seen[["value", "lower", "upper"]].where(lambda x: x > 0).stack()
        ax.set_ylim(sigmas.min() / 1.5, sigmas.max() * 1.5)
    _add_note(figure, analysis)
    return figure, pd.concat(focus + bands)


def _draw_contours(ax: Axes, fit: ConventionalFit) -> list[pd.DataFrame]:
    surface, numbers = fit.surface(), []
    for cl, dashes in ((0.683, "solid"), (0.9, "dashed")):
        label = f"conventional fit, {100 * cl:.0f}% region"
        rise = np.minimum(surface.rise.T, 100)
        contour = ax.contour(
            surface.mass_gev,
            surface.sigma_cm2,
            rise,
            [surface.level(cl)],
            colors="#7B3294",
            linestyles=dashes,
        )
        ax.plot([], [], color="#7B3294", linestyle=dashes, label=label)
        points = np.vstack([np.empty((0, 2)), *contour.allsegs[0]])
        numbers.append(
            pd.DataFrame(
                {
                    "curve": label,
                    "mass_gev": points[:, 0],
                    "value": points[:, 1],
                    "lower": np.nan,
                    "upper": np.nan,
                }
            )
        )
    ax.plot(
        fit.mass.value,
        fit.sigma_cm2.value,
        "+",
        color="#7B3294",
        markersize=10,
        label="conventional best fit",
    )
    return [table for table in numbers if len(table)]


def label_test_figure(analysis: Analysis) -> Drawn | None:
    if analysis.mass is None:
        return None
    figure, ax = new_figure()
    return figure, draw_test_curve(ax, analysis.mass)


def halo_figure(analysis: Analysis) -> Drawn | None:
    if analysis.halo_shape is None or analysis.mass is None:
        return None
    figure, ax = new_figure()
    return figure, draw_halo(ax, analysis.halo_shape, list(analysis.mass.datasets))
