"""Upper limits, and the regions that they are set against."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.result_frames import frame_of
from dmlib.display.style import ETA_LABEL, MASS_LABEL, SPEED_LABEL, style_of
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.physics.targets import TargetLike
from dmlib.studies.expected_limit import ExpectedLimit


def draw_limit(
    ax: Axes, x: FloatArray, limit: FloatArray, label: str, series: int | TargetLike
) -> pd.DataFrame:
    """A limit against mass or speed. What lies above the line is excluded."""
    ax.plot(
        x,
        np.where(np.isfinite(limit), limit, np.nan),
        label=label,
        linewidth=1.8,
        **style_of(series),
    )
    return pd.DataFrame({"curve": label, "x": x, "upper_limit": limit})


def draw_expected_limit(ax: Axes, expected: ExpectedLimit) -> pd.DataFrame:
    for (low, high), shade, name in (
        (expected.two_sigma_cm2, "0.9", "2σ"),
        (expected.one_sigma_cm2, "0.76", "1σ"),
    ):
        ax.fill_between(expected.mass_gev, low, high, color=shade, label=f"expected, {name} band")
    ax.plot(expected.mass_gev, expected.median_cm2, ":", color="black", label="expected, median")
    return frame_of(expected)


def draw_halo_band(
    ax: Axes, shape: HaloShape, label: str, series: int | TargetLike
) -> pd.DataFrame:
    """A claimed signal's ρση on a logarithmic axis, to draw `eta_upper_limit` across."""
    edges, colour = shape.edges_km_s, style_of(series)["color"]
    middles, scale = (edges[1:] + edges[:-1]) / 2, shape.rho_sigma_eta.max()
    band = np.clip([shape.lower, shape.upper], 1e-9 * scale, 1e9 * scale)
    ax.fill_between(
        middles, *band, color=colour, alpha=0.25, linewidth=0, label=f"{label}, {shape.cl:.0%} band"
    )
    ax.stairs(
        np.maximum(shape.rho_sigma_eta, 1e-9 * scale),
        edges,
        baseline=None,
        color=colour,
        label=f"{label}, best fit",
    )
    ax.set(yscale="log", ylim=(scale / 300, 100 * scale), xlabel=SPEED_LABEL, ylabel=ETA_LABEL)
    return frame_of(shape)


def draw_ratio_region(
    ax: Axes, region: RatioRegion, mass_gev: FloatArray, ratios: FloatArray, alpha: float = 0.3
) -> pd.DataFrame:
    """The joint region of mass and coupling ratio, on a grid of both."""
    q, label = region.statistic(mass_gev, ratios), f"{region.cl:.0%} region, for any halo"
    ax.contourf(mass_gev, ratios, q.T, [-1, region.level], colors=[("black", alpha)])
    ax.fill_between([], [], facecolor=("black", alpha), label=label)
    ax.set(xscale="log", xlabel=MASS_LABEL, ylabel=region.ratio_name)
    # Each row is one stretch of ratios that lies inside, at one mass.
    rows, columns = np.nonzero(np.diff(q <= region.level, axis=1, prepend=False, append=False))
    ends = {"ratio_from": ratios[columns[::2]], "ratio_to": ratios[columns[1::2] - 1]}
    return pd.DataFrame({"curve": label, "mass_gev": mass_gev[rows[::2]], **ends})
