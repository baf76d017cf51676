"""A study, rounded for reading."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmlib.text import Table, rounded


def study_table(
    study: pd.DataFrame, by: Sequence[str] = ("estimator", "halo", "mass_gev")
) -> Table:
    """Bias, width and coverage with their Monte Carlo errors. `by` names the leading columns."""
    rows = [
        [
            *(row[name] for name in by),
            rounded(row["median"]),
            f"{100 * row['bias']:+z.1f} ± {100 * row['bias_error']:.1f}",
            f"{row['width']:.3f} ± {row['width_error']:.3f}"
            if np.isfinite(row["width"])
            else "open",
            f"{100 * row['coverage']:.1f} ± {100 * row['coverage_error']:.1f}",
            row["n_failed"],
        ]
        for row in study.to_dict("records")
    ]
    return Table([*by, "median", "bias (%)", "half-width in ln", "coverage (%)", "no answer"], rows)
