"""An estimate and its interval against the WIMP's mass, and the true value beside them."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from dmlib.arrays import FloatArray, Numbers
from dmlib.display.style import style_of
from dmlib.estimators.result import Estimate
from dmlib.physics.targets import TargetLike


def mark_truth(ax: Axes, x: Numbers, y: Numbers, label: str = "true value") -> None:
    """Put a star at (`x`, `y`) on `ax`, with this `label` in the legend."""
    ax.plot(x, y, "*", color="black", markerfacecolor="none", markersize=12, label=label, zorder=9)


def shade_between(
    ax: Axes, x: FloatArray, value: FloatArray, lower: FloatArray, upper: FloatArray, color: str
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
    value, lower, upper = np.array([estimate.value, estimate.lower, estimate.upper]) / unit
    ax.plot(x, value, label=label, **style)
    if shade:
        shade_between(ax, x, value, lower, upper, style["color"])
    return pd.DataFrame(
        {"curve": label, "mass_gev": x, "value": value, "lower": lower, "upper": upper}
    )
