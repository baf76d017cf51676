"""`.plot()`: the one figure that best shows each kind of result."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.analysis.findings import Findings
from dmlib.display.analysis_figures import main_figure
from dmlib.display.figures import finish, new_figure, plain_text
from dmlib.display.limit_plots import draw_expected_limit, draw_ratio_region
from dmlib.display.plots import draw_band, draw_contours, draw_halo, draw_region, draw_test_curve
from dmlib.display.result_frames import named_estimates
from dmlib.display.style import MASS_LABEL, sigma_label, style_of
from dmlib.errors import InputError
from dmlib.estimators.fixed_halo.counting import Overlap
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import SYMBOLS, Estimate, MassEstimate
from dmlib.studies.expected_limit import ExpectedLimit
from dmlib.studies.forecast import Plan
from dmlib.text import percent, rounded


def figure_of(result: Any) -> Figure:
    if isinstance(result, Findings):
        figure = main_figure(result)[0]
    elif isinstance(
        result, Region | HaloShape | ExpectedLimit | RatioRegion | ConventionalFit | Plan | Overlap
    ):
        figure, ax = new_figure()
        _draw(ax, result)
    elif named := named_estimates(result):
        figure, _ = new_figure(1, len(named))
        for ax, (name, estimate) in zip(figure.axes, named.items(), strict=True):
            _draw_estimate(ax, estimate)
            ax.set_title(name if name in ("plus", "minus", "chosen") else "")
    else:
        raise InputError("This table has nothing to draw.")
    finish(figure)
    return figure


def _draw(ax: Axes, result: Any) -> None:
    plane = {"xscale": "log", "yscale": "log", "xlabel": MASS_LABEL}
    one = InputError("A figure of this is for one experiment. Analyse one, as in batch[0].")
    match result:
        case Region():
            if result.mass_gev.ndim > 1:
                raise one
            ax.set(**plane, ylabel=sigma_label(result.quantity))
            draw_region(ax, result)
        case HaloShape():
            draw_halo(ax, result, [])
        case ExpectedLimit():
            ax.set(**plane, ylabel=sigma_label(result.quantity))
            draw_expected_limit(ax, result)
        case RatioRegion():
            if np.ndim(result.statistic(1, 1)):
                raise one
            draw_ratio_region(
                ax, result, np.geomspace(*MASS_RANGE_GEV, 200), np.linspace(-3, 3, 1201)
            )
        case ConventionalFit():
            ax.set(**plane, ylabel=sigma_label(result.sigma_cm2.quantity))
            draw_contours(ax, result)
        case Plan():
            names = [
                f"{plain_text(d.name)}\n{rounded(n)} events"
                for d, n in zip(result.detectors, result.n_events, strict=True)
            ]
            colours = [style_of(d.target)["color"] for d in result.detectors]
            ax.bar(
                range(len(names)),
                [d.require_exposure() for d in result.detectors],
                color=colours,
                tick_label=names,
            )
            ax.set_ylabel("Exposure (kg day)")
        case Overlap():
            if np.ndim(result.mass_lower_gev):
                raise one
            ax.set(**plane, ylabel="σ (cm²)")
            ends = [result.mass_lower_gev, result.mass_upper_gev]
            ax.fill_between(
                ends,
                result.sigma_lower_cm2,
                result.sigma_upper_cm2,
                color="0.8",
                label="where the analyses meet",
            )


def _draw_estimate(ax: Axes, estimate: Estimate) -> None:
    name = SYMBOLS.get(estimate.quantity, estimate.quantity or "value")
    label = plain_text(f"{name} ({estimate.unit})" if estimate.unit else name)
    if estimate.at_mass_gev is not None:
        ax.set(xscale="log", yscale="log", xlabel="Assumed mass (GeV)", ylabel=label)
        shown = estimate.median() if estimate.value.ndim > 1 else estimate
        draw_band(ax, estimate.at_mass_gev, shown, "estimate" if shown is estimate else "median", 0)
    elif np.ndim(estimate.value):
        values = estimate.value[np.isfinite(estimate.value)]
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
            x for p in pieces for x in (p.lower, p.upper, estimate.value) if np.isfinite(x)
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
