"""The reconstructed halo, ρση against the WIMP's speed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.display.figure_tools import plain_text
from dmlib.display.style import ETA_LABEL, SPEED_LABEL, style_of
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.experiment.dataset import Dataset
from dmlib.physics.targets import TargetLike
from dmlib.text import rounded

#: Zero and infinity are drawn this factor below and above the highest step, far off the axes.
_OFF_AXES = 1e9
#: The bars that show the experiments' reach are this share of the axes' height apart.
_BAR_SPACING = 0.04


def draw_halo(ax: Axes, shape: HaloShape, datasets: list[Dataset]) -> pd.DataFrame:
    """Draw a halo's `shape` and its band on `ax`, above the speeds that the `datasets` reach."""
    edges = shape.edges_km_s
    label = f"reconstructed at {rounded(shape.mass_gev)} GeV"
    ax.stairs(shape.rho_sigma_eta, edges, baseline=None, color="black", label=label, linewidth=1.5)
    # The first step overshoots, and the band is open there, so its lower edge sets the height.
    top = 2.4 * shape.lower.max() or shape.rho_sigma_eta[0] or 1
    mass = "with the mass's uncertainty" if shape.includes_mass_error else "for this mass"
    label = f"{shape.cl:.0%} band at each speed, {mass}"
    upper = np.minimum(shape.upper, 9 * top)
    ax.fill_between(shape.middles_km_s, shape.lower, upper, color="0.82", label=label, zorder=0.8)
    for i, (data, reach) in enumerate(zip(datasets, shape.reach_km_s, strict=False), 1):
        label = f"speeds that {plain_text(data.detector.name)} reaches"
        height = -_BAR_SPACING * i * top
        ax.plot(reach, [height] * 2, linewidth=3, label=label, **style_of(data.detector.target))
    bottom = -_BAR_SPACING * (len(datasets) + 1) * top
    ax.set(xlim=(0, edges[-1]), ylim=(bottom, top), xlabel=SPEED_LABEL, ylabel=ETA_LABEL)
    return shape.to_frame()


def draw_halo_band(
    ax: Axes, shape: HaloShape, label: str, series: int | TargetLike
) -> pd.DataFrame:
    """Draw a claimed signal's `shape` on a logarithmic `ax`, to set `eta_upper_limit` against.

    `label` names it in the legend, and `series` sets its colour as in `style_of`.
    """
    colour = style_of(series)["color"]
    highest = shape.rho_sigma_eta.max()
    curves = [shape.rho_sigma_eta, shape.lower, shape.upper]
    best, lower, upper = np.clip(curves, highest / _OFF_AXES, highest * _OFF_AXES)
    band = f"{label}, {shape.cl:.0%} band"
    ax.fill_between(shape.middles_km_s, lower, upper, facecolor=(colour, 0.25), label=band)
    ax.stairs(best, shape.edges_km_s, baseline=None, color=colour, label=f"{label}, best fit")
    ax.set(yscale="log", ylim=(highest / 300, 100 * highest), xlabel=SPEED_LABEL, ylabel=ETA_LABEL)
    return shape.to_frame()
