"""The exponential fit to the first bin, which gives the rate at threshold (Shan 2011, A.1)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel

from dmlib.arrays import ROUNDING, Counts, FloatArray, IntArray, Values
from dmlib.experiment.dataset import Dataset

#: Below these |u|, the closed forms lose more digits to cancellation than their series leave out.
_LANGEVIN_SERIES_BELOW = 0.02
_SINHC_SERIES_BELOW = 1e-3


def langevin(u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """coth u − 1/u and its derivative. The mean of Q − Q_1 is b/2 times this, at u = k b/2."""
    small = np.abs(u) < _LANGEVIN_SERIES_BELOW
    safe = np.where(small, 1.0, u)
    u2 = u * u
    coth = 1 / np.tanh(safe)
    # Series near u = 0, where the two terms cancel.
    value = np.where(small, u * (1 / 3 - u2 / 45 + 2 * u2 * u2 / 945), coth - 1 / safe)
    slope = np.where(small, 1 / 3 - u2 / 15 + 2 * u2 * u2 / 189, 1 / safe**2 - (coth**2 - 1))
    return value, slope


def inverse_langevin(y: FloatArray) -> FloatArray:
    """The u at which coth u − 1/u equals y."""
    u = y * (3 - y * y) / (1 - y * y)  # Cohen's approximation, good to 5%
    for _ in range(3):  # Each of Newton's steps squares the error.
        value, slope = langevin(u)
        u = u - (value - y) / slope
    return u


@dataclass(frozen=True)
class FirstBin:
    """dN/dQ = r(Q_min) exp(k (Q − Q_min)) in the first bin. NaN with fewer than two events."""

    n_events: Counts
    width_kev: Values
    k: Values
    k_variance: Values
    #: Q_s,1: where the fit equals the bin's mean rate.
    shifted_point_kev: Values
    r_qmin: Values
    r_variance: Values

    def take(self, rows: IntArray) -> "FirstBin":
        """The fits of some experiments of a batch."""
        return FirstBin(*(values[rows] for values in vars(self).values()))


def slope_terms(x_kev: FloatArray, weight: Values) -> list[Values]:
    """What the fit sums over the events of the bin, which lie `x_kev` above some origin.

    Each event weighs 1/efficiency. With equal weights, every line of the fit is the paper's.
    """
    x2 = x_kev * x_kev
    return [1.0, *(term for w in (weight, weight**2) for term in (w, w * x_kev, w * x2))]


def covariance_terms(
    q_kev: FloatArray, weight: Values, inverse_f2: Values, n_max: int
) -> list[FloatArray]:
    """What cov(r, I_n) sums over the events of the bin: those of I_0 to I_(n_max + 2)."""
    root = np.sqrt(q_kev)
    terms = [weight**2 * inverse_f2 / root]
    for _ in range(n_max + 2):
        terms.append(terms[-1] * root)
    return terms


def first_bin_of(
    slope_sums: FloatArray, i_n: FloatArray, origin_kev: float, q_min: float, width_kev: Values
) -> tuple[FirstBin, FloatArray]:
    """The fit and cov(r, I_n), from the sums of `slope_terms` and of `covariance_terms`."""
    n_events, w, w_x, w_x2, w2, w2_x, w2_x2 = slope_sums
    count = np.where(n_events > 1, n_events, np.nan)
    total = np.where(n_events > 1, w, np.nan)
    mean = w_x / total
    height = origin_kev + mean - q_min  # of the mean energy above Q_min
    unbiased = count / (count - 1)
    # The sums of w δ², w² δ and w² δ², where δ is an event's offset from the mean.
    w_offset2 = np.maximum(w_x2 - mean * w_x, 0)
    w2_offset = w2_x - mean * w2
    w2_offset2 = np.maximum(w2_x2 - mean * (w2_x + w2_offset), 0)

    y = 2 * height / width_kev - 1
    u = inverse_langevin(np.where(np.abs(y) < 1 - ROUNDING, y, np.nan))
    k = 2 * u / width_kev
    dheight_dk = (width_kev / 2) ** 2 * langevin(u)[1]
    k_variance = unbiased * w2_offset2 / (total * dheight_dk) ** 2
    # r_1 exp(k (Q_min − Q_s)), written so that it neither cancels nor overflows.
    r = total / width_kev / exprel(2 * u)
    # ∂ ln r / ∂k = 1/k − (b/2)(1 + coth u) = −height.
    count_and_slope = -2 * height * w2_offset / dheight_dk
    relative = (w2 + count_and_slope) / total**2 + height**2 * k_variance

    slope_term = height * unbiased * w_offset2 / (total * dheight_dk) ** 2
    covariance = r * (i_n[:-2] / total - slope_term * (i_n[2:] - (q_min + height) * i_n[:-2]))
    shifted = q_min + width_kev / 2 * (1 + _log_sinhc_over_u(u))
    width = np.broadcast_to(width_kev, r.shape)
    return FirstBin(n_events, width, k, k_variance, shifted, r, r**2 * relative), covariance


def fit_first_bin(
    data: Dataset, width_kev: Values, inverse_f2: FloatArray, n_max: int
) -> tuple[FirstBin, FloatArray]:
    """Fit the events of the first bin. Also returns cov(r, I_n) for n = 0 to `n_max`."""
    q_min = data.detector.q_min_kev
    q = data.energies_kev
    weight = 1 / data.detector.efficiency_at(q)
    slope_sums = np.array([data.total(term) for term in slope_terms(q - q_min, weight)])

    def fitted(factor: Values) -> tuple[FirstBin, FloatArray]:
        i_n = np.array([data.total(term) for term in covariance_terms(q, weight, factor, n_max)])
        return first_bin_of(slope_sums, i_n, q_min, q_min, width_kev)

    fit, covariance = fitted(inverse_f2)
    if data.widths_kev is not None and data.multiplicity is not None:
        # For a functional spectrum, A.1 integrates the fit here, not the spectrum.
        events = fit.r_qmin * np.exp(fit.k * (q - q_min)) * data.widths_kev / weight
        nodes = np.where(data.multiplicity > 0, data.multiplicity, np.inf)
        _, covariance = fitted(inverse_f2 * events / nodes)
    return replace(fit, n_events=data.counts), covariance


def _log_sinhc_over_u(u: FloatArray) -> FloatArray:
    """ln(sinh u / u) / u."""
    small = np.abs(u) < _SINHC_SERIES_BELOW
    size = np.where(small, 1.0, np.abs(u))
    return np.where(small, u / 6, np.sign(u) * (1 + np.log(exprel(-2 * size)) / size))
