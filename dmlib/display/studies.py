"""The results of `run_study`, as figures and as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.bands import shade_between
from dmlib.display.style import marker_of, style_of
from dmlib.physics.targets import TargetLike
from dmlib.text import Table, rounded, with_errors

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
    """Draw one column of a study against another, with its Monte Carlo errors if it has any.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    rows : pandas.DataFrame
        Some rows of what `run_study` returns.
    label : str
        The line's name in the legend.
    series : int or target
        What sets the colour and the dashes, as in `style_of`.
    x, y : str
        The names of the columns.
    unit : float
        The values of `y` are divided by this.
    band : bool
        Whether the median gets a band, between the medians of the lower and the upper bounds.
    """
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
    if band and y == "median":
        _draw_open_ends(ax, rows, rows[x], style["color"], unit)
    rows = rows.replace(np.inf, np.nan)
    if f"{y}_error" in rows:
        ax.errorbar(rows[x], rows[y] / unit, rows[f"{y}_error"] / unit, **style)
        return
    ax.plot(rows[x], rows[y] / unit, **style)
    if band and y == "median":
        value, lower, upper = (rows[name] / unit for name in ("median", "lower", "upper"))
        shade_between(ax, rows[x], value, lower, upper, style["color"])


def _draw_open_ends(
    ax: Axes,
    rows: pd.DataFrame,
    across: Any,
    colour: str,
    unit: float = 1.0,
    *,
    is_flat: bool = False,
) -> None:
    """Where most intervals are open, an arrow from the median to the edge."""
    for flag, edge in [("open_lower", 0), ("open_upper", 1)]:
        is_open = np.asarray(rows.get(flag, np.zeros(len(rows))), bool)
        for place, median in zip(np.asarray(across)[is_open], rows["median"][is_open], strict=True):
            arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0}
            if is_flat:
                ax.annotate(
                    "", (edge, place), (median, place), ("axes fraction", "data"), "data", arrow
                )
            else:
                tail = (place, median / unit)
                ax.annotate("", (place, edge), tail, ("data", "axes fraction"), "data", arrow)
            ax.plot(
                [], [], color="0.4", marker=r"$\rightarrow$", lw=0, ms=14, label="open interval"
            )


def tick_at(axes: Sequence[Axes], values: Sequence[Any], log: bool = False) -> None:
    """Put the x ticks of some `axes` at the `values` of a scan, on a `log` scale if asked."""
    for ax in axes:
        if log:
            ax.set_xscale("log")
            ax.minorticks_off()
        ax.set_xticks(values, [str(value).replace("_", " ") for value in values])
        ax.margins(x=0.08)


def _coupling_rows(study: pd.DataFrame, target: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    outside = study[study.estimator == f"{target}, outside"]
    reconstructed = study[study.estimator == f"{target}, reconstructed"]
    return outside, reconstructed


def draw_coupling_against_mass(ax: Axes, study: pd.DataFrame, target: str) -> None:
    """Draw the panel of the paper's Fig. 6 for one `target` on `ax`.

    The `study` has estimators named "TARGET, outside" and "TARGET, reconstructed".
    """
    outside, reconstructed = _coupling_rows(study, target)
    ax.set(
        xscale="log", yscale="log", xlabel="True mass (GeV)", ylabel=_COUPLING_LABEL, title=target
    )
    ax.plot(outside.mass_gev, outside.truth, color="black", linewidth=0.8, label="true coupling")
    draw_study(ax, outside, "with the true mass", 0)
    draw_study(ax, reconstructed, "with the reconstructed mass", 1)


def draw_coupling_plane(ax: Axes, study: pd.DataFrame, target: str) -> None:
    """Draw the panel of the paper's Fig. 7 for one `target` on `ax`.

    The `study` is as for `draw_coupling_against_mass`, and has an estimator named "mass" too.
    """

    def bars(rows: pd.DataFrame) -> FloatArray:
        return np.abs(rows[["lower", "upper"]].to_numpy().T - rows["median"].to_numpy())

    outside, reconstructed = _coupling_rows(study, target)
    mass = study[study.estimator == "mass"]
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
    _draw_open_ends(ax, mass, reconstructed["median"], style_of(1)["color"], is_flat=True)
    ax.plot([], [], color="0.55", linestyle=":", label="joins an estimate to its true value")
    ax.plot(
        outside.mass_gev,
        outside.truth,
        "+",
        color="black",
        markersize=9,
        label="true value",
        zorder=1,
    )


def study_table(
    study: pd.DataFrame, by: Sequence[str] = ("estimator", "halo", "mass_gev")
) -> Table:
    """A `study`'s bias, width and coverage with their errors. `by` names the leading columns."""
    rows = []
    for row in study.to_dict("records"):
        bias = _with_error(100 * row["bias"], 100 * row["bias_error"], "not defined")
        width = _with_error(row["width"], row["width_error"], "open")
        coverage = _with_error(100 * row["coverage"], 100 * row["coverage_error"], "")
        labels = [row[name] for name in by]
        rows.append([*labels, rounded(row["median"]), bias, width, coverage, row["n_failed"]])
    return Table([*by, "median", "bias (%)", "half-width in ln", "coverage (%)", "no answer"], rows)


def _with_error(value: float, error: float, otherwise: str) -> str:
    """A value, rounded by its Monte Carlo error. If all experiments agree, it has none."""
    if not np.isfinite(value):
        return otherwise
    return (
        with_errors(value, value - error, value + error) if 0 < error < np.inf else rounded(value)
    )
