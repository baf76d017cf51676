"""Bands, regions and contours against the WIMP's mass. Each returns the numbers that it draws."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from dmlib.arrays import FloatArray, Values
from dmlib.display.style import MASS_LABEL, style_of
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.sigma_bounds import Region
from dmlib.estimators.likelihood.mass_fit import ConventionalFit
from dmlib.estimators.result import Estimate
from dmlib.physics.targets import TargetLike

#: The colour of the conventional fit, which no target has.
_FIT_COLOUR = "#7B3294"
#: A region's shade runs from this share of its largest σ up to this multiple of it.
_REGION_FLOOR = 1e-9
_REGION_CEILING = 1e6
#: At an open end, it runs on by this factor in mass, which is off any axes.
_OPEN_END = 1e6
#: An infinite −2 ln L is drawn as this, which is outside every contour.
_LARGEST_RISE = 100


def mark_truth(ax: Axes, x: Values, y: Values, label: str = "true value") -> None:
    """Put a star at (`x`, `y`) on `ax`, with this `label` in the legend."""
    ax.plot(x, y, "*", color="black", markerfacecolor="none", markersize=12, label=label, zorder=9)


def shade_between(
    ax: Axes, x: Values, value: Values, lower: Values, upper: Values, color: str
) -> None:
    """An interval as a band. On a logarithmic axis, a bound near or below zero is held back."""
    if ax.get_yscale() == "log":
        lower = np.maximum(lower, value / 10)
    # Opaque, and each beneath the last, so that overlapping colours do not mix to grey.
    tint = 0.86 + 0.14 * np.array(to_rgb(color))
    depth = 0.4 - 0.01 * len(ax.collections)
    ax.fill_between(x, lower, upper, color=tuple(tint), linewidth=0, zorder=depth)
    ax.fill_between(x, lower, upper, facecolor="none", edgecolor=(color, 0.7), linewidth=0.6)
    ax.fill_between(
        [],
        [],
        facecolor=("0.3", 0.1),
        edgecolor="0.4",
        linewidth=0.5,
        label="1σ band, in its line's colour",
    )


def draw_band(
    ax: Axes,
    x: FloatArray,
    estimate: Estimate,
    label: str,
    series: int | TargetLike,
    unit: float = 1.0,
    shade: bool = True,
) -> pd.DataFrame:
    """Draw an estimate against the assumed mass, as a line with its interval shaded.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    x : ndarray
        The masses in GeV.
    estimate : Estimate
        A value and an interval at each mass.
    label : str
        The line's name in the legend.
    series : int or target
        What sets the colour and the dashes, as in `style_of`.
    unit : float
        The values are divided by this.
    shade : bool
        Whether to shade the interval.
    """
    style = style_of(series)
    value, lower, upper = (y / unit for y in (estimate.value, estimate.lower, estimate.upper))
    ax.plot(x, value, label=label, **style)
    if shade:
        shade_between(ax, x, value, lower, upper, style["color"])
    return pd.DataFrame(
        {"curve": label, "mass_gev": x, "value": value, "lower": lower, "upper": upper}
    )


def draw_region(ax: Axes, region: Region, alpha: float = 0.3) -> pd.DataFrame:
    """Shade a halo-independent `region` on `ax`, with the opacity `alpha`.

    Only its true edges get a line. Where it is open, the shade runs off the axes.
    """
    label = f"halo-independent {region.cl:.0%} region"
    label += " (few slow WIMPs)" if region.note else " (open above)"
    masses = region.mass_gev
    largest = np.fmax.reduce(region.sigma_cm2)
    top = _REGION_CEILING * largest
    lower = np.maximum(region.sigma_lower_cm2, _REGION_FLOOR * largest)
    upper = np.minimum(region.sigma_upper_cm2, top)
    for run in np.ma.clump_unmasked(np.ma.masked_invalid(lower)):
        is_open = (
            region.open_lower and run.start == 0,
            region.open_upper and run.stop == len(masses),
        )
        left, right = np.where(is_open, _OPEN_END, 1)
        x = np.concatenate([[masses[run][0] / left], masses[run], [masses[run][-1] * right]])
        below, above = (np.column_stack([x, np.pad(y[run], 1, "edge")]) for y in (lower, upper))
        corners = np.vstack([below, above[::-1]])
        # As plain artists, their far corners do not stretch the axes.
        ax.add_artist(Polygon(corners, facecolor=("black", alpha), linewidth=0, zorder=0.8))
        ax.add_artist(
            Line2D(*np.vstack([corners, corners[0]]).T, color="0.2", linewidth=0.6, zorder=0.9)
        )
    seen = np.isfinite(lower) & (region.sigma_cm2 > 0)
    sigma = region.sigma_cm2[seen]
    highest = np.where(upper[seen] < top, np.minimum(upper[seen], 5 * sigma), 1.5 * sigma)
    for shown in (np.maximum(lower[seen], sigma / 5), highest):
        ax.update_datalim(np.column_stack([masses[seen], shown]))
    ax.fill_between([], [], facecolor=("black", alpha), edgecolor="0.2", linewidth=0.6, label=label)
    edges = {"lower": region.sigma_lower_cm2, "upper": region.sigma_upper_cm2}
    return pd.DataFrame({"curve": label, "mass_gev": masses, "value": region.sigma_cm2, **edges})


def draw_contours(
    ax: Axes, fit: ConventionalFit, name: str = "conventional fit"
) -> list[pd.DataFrame]:
    """Draw the best point of a `fit` on `ax`, and its 68% and 90% contours, under this `name`."""
    surface = fit.surface()
    rise = np.minimum(surface.rise.T, _LARGEST_RISE)
    numbers = []
    for cl, dashes in ((0.683, "solid"), (0.9, "dashed")):
        label = f"{name}, {cl:.0%} region"
        grid = (surface.mass_gev, surface.sigma_cm2)
        contour = ax.contour(
            *grid, rise, [surface.level(cl)], colors=_FIT_COLOUR, linestyles=dashes
        )
        ax.plot([], [], color=_FIT_COLOUR, linestyle=dashes, label=label)
        masses, sigmas = np.vstack([np.empty((0, 2)), *contour.allsegs[0]]).T
        points = pd.DataFrame({"curve": label, "mass_gev": masses, "value": sigmas})
        numbers.append(points.assign(lower=np.nan, upper=np.nan))
    best = (fit.mass.value, fit.sigma_cm2.value)
    ax.plot(*best, "+", color=_FIT_COLOUR, markersize=10, label=f"{name}, best point")
    return [table for table in numbers if len(table)]


def draw_ratio_region(
    ax: Axes, region: RatioRegion, mass_gev: FloatArray, ratios: FloatArray, alpha: float = 0.3
) -> pd.DataFrame:
    """Shade a `region` on `ax` with the opacity `alpha`, on a grid of `mass_gev` and `ratios`."""
    q = region.statistic(mass_gev, ratios)
    label = f"halo-independent {region.cl:.0%} region"
    ax.contourf(mass_gev, ratios, q.T, [-1, region.level], colors=[("black", alpha)])
    ax.fill_between([], [], facecolor=("black", alpha), label=label)
    ax.set(xscale="log", xlabel=MASS_LABEL, ylabel=region.ratio_name)
    ax.set_yscale("log" if region.is_mixed else "linear")
    # Each row is one stretch of ratios that lies inside, at one mass.
    rows, columns = np.nonzero(np.diff(q <= region.level, axis=1, prepend=False, append=False))
    ends = {"ratio_from": ratios[columns[::2]], "ratio_to": ratios[columns[1::2] - 1]}
    return pd.DataFrame({"curve": label, "mass_gev": mass_gev[rows[::2]], **ends})
