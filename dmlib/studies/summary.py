"""Bias, width and coverage of a batch of estimates."""

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import as_numbers
from dmlib.estimators.batches import nan_median
from dmlib.estimators.result import Estimate


def summarise(estimate: Estimate, truth: float) -> dict[str, str | Values]:
    """The medians, bias, width and coverage of a batch, with their Monte Carlo errors.

    Parameters
    ----------
    estimate : Estimate
        The results of a batch of experiments.
    truth : float
        The true value.

    Returns
    -------
    dict
        `bias` is the median over the true value, less 1. `width` is the median of ½
        ln(upper/lower), which is infinite for an open interval. The medians leave out the
        `n_failed` experiments with no answer, and `coverage` counts them as misses.
        `open_lower` and `open_upper` say whether most intervals are open on that side.
    """
    truth = float(as_numbers("truth", truth, ""))
    n = np.size(estimate.value)
    middle = estimate.median()
    is_open = estimate.flag("open_lower") | estimate.flag("open_upper")
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.divide(estimate.upper, estimate.lower)
        widths = np.where(is_open | (ratio <= 0), np.inf, np.abs(np.log(ratio)) / 2)
        widths = np.where(np.isnan(estimate.value), np.nan, widths)
        scale = np.float64(truth) if truth else np.nan
        bias = middle.value / scale - 1
        bias_error = _median_error(estimate.value) / abs(scale)
    coverage = float(np.mean(estimate.covers(truth)))
    return {
        "quantity": estimate.quantity,
        "truth": truth,
        "median": middle.value,
        "lower": middle.lower,
        "upper": middle.upper,
        "bias": bias,
        "bias_error": bias_error,
        "width": nan_median(widths),
        "width_error": _median_error(widths),
        "cl": estimate.cl,
        "coverage": coverage,
        "coverage_error": np.sqrt(coverage * (1 - coverage) / n),
        "n_experiments": n,
        "n_failed": estimate.n_failed,
        "n_open": int(is_open.sum()),
        "n_in_pieces": int(estimate.flag("in_pieces").sum()),
        "n_empty": int(estimate.flag("empty").sum()),
        "open_lower": bool(np.all(middle.open_lower)),
        "open_upper": bool(np.all(middle.open_upper)),
    }


def _median_error(values: Values) -> float:
    """Half the gap between the order statistics √n/2 either side of the median."""
    ordered = np.sort(np.extract(~np.isnan(values), values))
    n = len(ordered)
    if n < 2:
        return np.nan
    low, high = ordered[[int((n - np.sqrt(n)) / 2), min(int((n + np.sqrt(n)) / 2), n - 1)]]
    return float(high - low) / 2 if np.isfinite(high) else np.inf
