"""`.plot()`: the one figure that best shows each kind of result."""

import textwrap
from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.analysis.findings import Findings
from dmlib.display.analysis_report import main_figure
from dmlib.display.bands import draw_band
from dmlib.display.conditional_method import draw_test_curve
from dmlib.display.figure_tools import finish, new_figure, new_plane, plain_text
from dmlib.display.fits import draw_contours, fit_figure
from dmlib.display.halos import draw_halo
from dmlib.display.limits import draw_expected_limit
from dmlib.display.regions import draw_ratio_region, draw_region
from dmlib.display.result_tables import named_estimates, shown_ratios
from dmlib.display.style import small_font, style_of
from dmlib.errors import InputError
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.sigma_bounds import Region
from dmlib.estimators.likelihood.fit import LikelihoodFit
from dmlib.estimators.likelihood.limits import UpperLimit
from dmlib.estimators.likelihood.mass_fit import ConventionalFit
from dmlib.estimators.paper.conventional_curve import Overlap
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.estimators.result_text import SYMBOLS
from dmlib.studies.expected_limit import ExpectedLimit
from dmlib.studies.forecast import Plan
from dmlib.text import percent, rounded


def figure_of(result: Any) -> Figure:
    """The finished figure of any result."""
    figure = _figure(result)
    finish(figure)
    return figure


def _refuse_batch(is_batch: object) -> None:
    if is_batch:
        raise InputError("A figure of this is for one experiment. Analyse one, as in batch[0].")


@singledispatch
def _figure(result: Any) -> Figure:
    """A panel for each of a result's estimates. A kind that has more to show registers below."""
    named = named_estimates(result)
    if not named:
        raise InputError("This table has nothing to draw.")
    figure, _ = new_figure(1, len(named))
    for ax, (name, estimate) in zip(figure.axes, named.items(), strict=True):
        _draw_estimate(ax, estimate)
        title = name if name in ("plus", "minus", "chosen") else estimate.note
        ax.set_title(
            textwrap.fill(plain_text(title), 70), fontsize=small_font() if estimate.note else None
        )
    return figure


@_figure.register
def _analysis(analysis: Findings) -> Figure:
    return main_figure(analysis)[0]


@_figure.register
def _region(region: Region) -> Figure:
    _refuse_batch(region.mass_gev.ndim > 1)
    figure, ax = new_plane(region.quantity)
    draw_region(ax, region)
    ax.set_title(textwrap.fill(region.note, 70), fontsize=small_font())
    return figure


@_figure.register
def _halo(shape: HaloShape) -> Figure:
    figure, ax = new_figure()
    draw_halo(ax, shape, [])
    return figure


@_figure.register
def _expected_limit(expected: ExpectedLimit) -> Figure:
    figure, ax = new_plane(expected.quantity)
    draw_expected_limit(ax, expected)
    return figure


@_figure.register
def _ratio_region(region: RatioRegion) -> Figure:
    _refuse_batch(np.ndim(region.statistic(1, 1)))
    figure, ax = new_figure()
    masses = np.geomspace(*MASS_RANGE_GEV, 200)
    draw_ratio_region(ax, region, masses, shown_ratios(region, 1201))
    return figure


@_figure.register
def _fit(fit: ConventionalFit) -> Figure:
    figure, ax = new_plane(fit.sigma_cm2.quantity)
    draw_contours(ax, fit)
    return figure


_figure.register(LikelihoodFit, fit_figure)


@_figure.register
def _upper_limit(limit: UpperLimit) -> Figure:
    _refuse_batch(np.ndim(limit.observed))
    figure, ax = new_figure(
        size=(7, 2.4), xlabel=f"{percent(limit.cl)} limit on the signal's factor", yticks=[]
    )
    ax.axvspan(*limit.expected[[0, 4]], color="0.9", label="expected, 2σ band")
    ax.axvspan(*limit.expected[[1, 3]], color="0.76", label="expected, 1σ band")
    ax.axvline(limit.expected[2], color="black", linestyle=":", label="expected, median")
    ax.axvline(limit.observed, color="black", linewidth=2.2, label="observed")
    return figure


@_figure.register
def _plan(plan: Plan) -> Figure:
    figure, ax = new_figure(ylabel="Exposure (kg day)")
    for detector, n_events in zip(plan.detectors, plan.n_events, strict=True):
        name = f"{plain_text(detector.name)}\n{rounded(n_events)} events"
        ax.bar(name, detector.require_exposure(), color=style_of(detector.target)["color"])
    return figure


@_figure.register
def _overlap(overlap: Overlap) -> Figure:
    _refuse_batch(np.ndim(overlap.mass_lower_gev))
    figure, ax = new_plane("")
    masses = [overlap.mass_lower_gev, overlap.mass_upper_gev]
    sigmas = (overlap.sigma_lower_cm2, overlap.sigma_upper_cm2)
    ax.fill_between(masses, *sigmas, color="0.8", label="where the analyses meet")
    return figure


def _draw_estimate(ax: Axes, estimate: Estimate) -> None:
    name = SYMBOLS.get(estimate.quantity, estimate.quantity or "value")
    label = plain_text(f"{name} ({estimate.unit})" if estimate.unit else name)
    if estimate.at_mass_gev is not None:
        ax.set(xscale="log", yscale="log", xlabel="Assumed mass (GeV)", ylabel=label)
        shown = estimate.median() if np.ndim(estimate.value) > 1 else estimate
        draw_band(ax, estimate.at_mass_gev, shown, "estimate" if shown is estimate else "median", 0)
    elif np.ndim(estimate.value):
        values = np.extract(np.isfinite(estimate.value), estimate.value)
        ax.hist(
            values,
            40,
            range=tuple(np.quantile(values, [0.02, 0.98])) if len(values) else None,
            color="0.6",
        )
        ax.set(xlabel=f"{label}, middle 96%", ylabel="Experiments")
    elif isinstance(estimate, MassEstimate) and estimate.method == "conditional":
        draw_test_curve(ax, estimate)
    else:
        pieces = estimate.piece_list() or [estimate]
        known = [
            float(x) for p in pieces for x in (p.lower, p.upper, estimate.value) if np.isfinite(x)
        ] or [0.0]
        margin = 0.2 * (np.ptp(known) or abs(known[0]) or 1)
        for piece in pieces:
            ends = np.clip([piece.lower, piece.upper], min(known) - margin, max(known) + margin)
            ax.plot(ends, [0, 0], color="0.5", linewidth=4, label=f"{percent(estimate.cl)} set")
            for end, is_open, arrow in zip(
                ends, (piece.open_lower, piece.open_upper), "<>", strict=True
            ):
                if is_open:
                    ax.plot(end, 0, arrow, color="0.5", markersize=12)
        ax.plot(estimate.value, 0, "o", color="black", label="estimate")
        ax.set(xlabel=label, yticks=[], title=estimate.interval_text())
