"""The numerics of the χ² fit: its grid, and a Cholesky solve over a whole batch."""

from collections.abc import Sequence

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.estimators.search import Function, refined_minimum

#: χ² is nearly a parabola in ln t, so a coarse grid finds its minimum.
_N_GRID = 17
#: χ² is evaluated at about this many points and experiments together, to stay in cache.
_VALUES_AT_A_TIME = 8000


def whiten(
    ratio: Sequence[FloatArray] | FloatArray,
    cov_x: FloatArray,
    cov_y: FloatArray,
    vector: Sequence[FloatArray] | FloatArray,
) -> list[FloatArray]:
    """L⁻¹v, where L Lᵀ = C and C_ij = ratio_i ratio_j cov_x_ij + cov_y_ij.

    NaN where C is not positive definite. Written out because NumPy's Cholesky loops over the
    experiments, and stops at the first bad one.
    """
    rows: list[list[FloatArray]] = []  # of L, with the inverse of each diagonal entry
    whitened: list[FloatArray] = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for i, rest in enumerate(vector):
            row: list[FloatArray] = []
            rows.append(row)
            for j in range(i + 1):
                entry = ratio[i] * ratio[j]
                entry *= cov_x[i, j]
                entry += cov_y[i, j]
                for k in range(j):
                    entry -= row[k] * rows[j][k]
                if j < i:
                    entry *= rows[j][j]
                    rest = rest - entry * whitened[j]
                row.append(entry if j < i else 1 / np.sqrt(entry))
            whitened.append(rest * row[i])
    return whitened


def scan_chi2(
    chi2: Function, ends: FloatArray, n_experiments: int
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """A grid between the ends, χ² on it, and the place and value of each minimum."""
    grid = np.linspace(ends[0], ends[1], _N_GRID)
    # Few experiments are cheaper with the whole grid in one call, and many with one point.
    groups = np.array_split(grid, min(1 + _N_GRID * n_experiments // _VALUES_AT_A_TIME, _N_GRID))
    values = np.vstack([chi2(points[:, None]) for points in groups])
    return grid, values, *refined_minimum(chi2, grid, values)
