"""Halo-independent regions against the WIMP's mass. Each returns the numbers that it draws."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from dmlib.arrays import FloatArray
from dmlib.display.style import MASS_LABEL
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.sigma_bounds import Region

#: A region's shade runs from this share of its largest σ up to this multiple of it, which is
#: off any axes, even where the events show only a tiny part of σ.
_REGION_FLOOR = 1e-9
_REGION_CEILING = 1e60
#: At an open end, it runs on by this factor in mass, which is off any axes.
_OPEN_END = 1e6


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
        left, right = (_OPEN_END if end else 1 for end in is_open)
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


def draw_ratio_region(
    ax: Axes, region: RatioRegion, mass_gev: FloatArray, ratios: FloatArray, alpha: float = 0.3
) -> pd.DataFrame:
    """Shade a `region` on `ax` with the opacity `alpha`, on a grid of `mass_gev` and `ratios`."""
    q = np.asarray(region.statistic(mass_gev, ratios))
    label = f"halo-independent {region.cl:.0%} region"
    ax.contourf(mass_gev, ratios, q.T, [-1, region.level], colors=[("black", alpha)])
    ax.fill_between([], [], facecolor=("black", alpha), label=label)
    ax.set(xscale="log", xlabel=MASS_LABEL, ylabel=region.ratio_name)
    ax.set_yscale("log" if region.is_mixed else "linear")
    # Each row is one stretch of ratios that lies inside, at one mass.
    rows, columns = np.nonzero(np.diff(q <= region.level, axis=1, prepend=False, append=False))
    ends = {"ratio_from": ratios[columns[::2]], "ratio_to": ratios[columns[1::2] - 1]}
    return pd.DataFrame({"curve": label, "mass_gev": mass_gev[rows[::2]], **ends})
