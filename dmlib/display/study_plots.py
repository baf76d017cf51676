"""The tables of `run_study`, drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.plots import shade_between
from dmlib.display.style import marker_of, style_of
from dmlib.physics.targets import TargetLike

_COUPLING_LABEL = "$|f_p|^2$ (GeV$^{-4}$)"


def draw_study(
    ax: Axes,
    rows: pd.DataFrame,
    label: str,
    series: int | TargetLike,
    *,
    x: str = "mass_gev",
    y: str = "median",
    unit: float = 1.0,
    band: bool = True,
) -> None:
    """A column of a study. The median gets the median bounds; others their Monte Carlo errors."""
    style: dict[str, Any] = style_of(series) | {
        "marker": marker_of(series),
        "markersize": 4,
        "label": label,
    }
    if not pd.api.types.is_numeric_dtype(rows[x]):
        style |= {"linestyle": "none", "markersize": 7}  # Categories have no order to join.
    if series != 0:
        style["markerfacecolor"] = "none"
    if (is_open := np.isinf(rows[y])).any():
        # An open interval has no width. It is marked at the top edge, not dropped.
        place: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "linestyle": "none",
            "marker": "^",
        }
        height = np.full(is_open.sum(), 0.97 - 0.04 * (series if isinstance(series, int) else 0))
        ax.plot(rows[x][is_open], height, color=style["color"], markersize=8, **place)
        ax.plot([], [], "^", color="0.4", markersize=8, label="most intervals are open")
    rows = rows.replace(np.inf, np.nan)
    if f"{y}_error" in rows:
        ax.errorbar(rows[x], rows[y] / unit, rows[f"{y}_error"] / unit, **style)
        return
    ax.plot(rows[x], rows[y] / unit, **style)
    if band and y == "median":
        value, lower, upper = (rows[name] / unit for name in ("median", "lower", "upper"))
        shade_between(ax, rows[x], value, lower, upper, style["color"])


def tick_at(axes: Sequence[Axes], values: Sequence[Any], log: bool = False) -> None:
    """Put the x ticks at the values of a scan."""
    for ax in axes:
        if log:
            ax.set_xscale("log")
            ax.minorticks_off()
        ax.set_xticks(values, [str(value).replace("_", " ") for value in values])
        ax.margins(x=0.08)


def _coupling_rows(study: pd.DataFrame, target: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return study[study.estimator == f"{target}, outside"], study[
        study.estimator == f"{target}, reconstructed"
    ]


def draw_coupling_against_mass(ax: Axes, study: pd.DataFrame, target: str) -> None:
    """A panel of Fig. 6, from rows named "TARGET, outside" and "TARGET, reconstructed"."""
    outside, reconstructed = _coupling_rows(study, target)
    ax.set(
        xscale="log", yscale="log", xlabel="True mass (GeV)", ylabel=_COUPLING_LABEL, title=target
    )
    ax.plot(outside.mass_gev, outside.truth, color="black", linewidth=0.8, label="true coupling")
    draw_study(ax, outside, "with the true mass", 0)
    draw_study(ax, reconstructed, "with the reconstructed mass", 1)


def draw_coupling_plane(ax: Axes, study: pd.DataFrame, target: str) -> None:
    """A panel of the paper's Fig. 7. The study also has rows named "mass"."""

    def bars(rows: pd.DataFrame) -> FloatArray:
        return np.abs(rows[["lower", "upper"]].to_numpy().T - rows["median"].to_numpy())

    (outside, reconstructed), mass = _coupling_rows(study, target), study[study.estimator == "mass"]
    ax.set(
        xscale="log", yscale="log", xlabel="WIMP mass (GeV)", ylabel=_COUPLING_LABEL, title=target
    )
    for series, label, rows, x, x_bars in (
        (0, "with the true mass", outside, mass.truth, None),
        (1, "with the reconstructed mass", reconstructed, mass["median"], bars(mass)),
    ):
        ax.errorbar(
            x,
            rows["median"],
            bars(rows),
            x_bars,
            marker_of(series),
            color=style_of(series)["color"],
            markersize=4,
            elinewidth=1,
            label=label,
        )
        ties = np.array([[x, mass.truth], [rows["median"], outside.truth]])
        ax.plot(*ties, color="0.55", linestyle=":", linewidth=1, zorder=1)
    ax.plot([], [], color="0.55", linestyle=":", label="joins an estimate to its truth")
    ax.plot(
        outside.mass_gev,
        outside.truth,
        "+",
        color="black",
        markersize=9,
        label="true value",
        zorder=1,
    )
