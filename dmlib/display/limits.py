"""Upper limits, and the bands in which they are expected."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.style import style_of
from dmlib.physics.targets import TargetLike
from dmlib.studies.expected_limit import ExpectedLimit


def draw_limit(
    ax: Axes, x: FloatArray, limit: FloatArray, label: str, series: int | TargetLike
) -> pd.DataFrame:
    """Draw a `limit` on `ax` against the masses or speeds `x`. What lies above it is excluded.

    `label` names it in the legend, and `series` sets its colour as in `style_of`.
    """
    shown = np.where(np.isfinite(limit), limit, np.nan)
    ax.plot(x, shown, label=label, linewidth=1.8, **style_of(series))
    return pd.DataFrame({"curve": label, "x": x, "upper_limit": limit})


def draw_expected_limit(ax: Axes, expected: ExpectedLimit) -> pd.DataFrame:
    """Draw the median of an `expected` limit on `ax`, with its 1σ and 2σ bands."""
    masses = expected.mass_gev
    ax.fill_between(masses, *expected.two_sigma_cm2, color="0.9", label="expected, 2σ band")
    ax.fill_between(masses, *expected.one_sigma_cm2, color="0.76", label="expected, 1σ band")
    ax.plot(masses, expected.median_cm2, ":", color="black", label="expected, median")
    return expected.to_frame()
