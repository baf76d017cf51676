"""The exponential fit to the first bin, which gives the rate at threshold (Shan 2011, A.1)."""

from dataclasses import dataclass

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


def fit_first_bin(
    data: Dataset, width_kev: Values, inverse_f2: FloatArray, n_max: int
) -> tuple[FirstBin, FloatArray]:
    """Fit the events of the first bin. Also returns cov(r, I_n) for n = 0 to `n_max`.

    Each event weighs 1/efficiency. With equal weights, every line is the paper's.
    """
    q_min = data.detector.q_min_kev
    q = data.energies_kev
    weight = np.broadcast_to(1 / data.detector.efficiency_at(q), q.shape)
    has_slope = data.counts > 1
    count = np.where(has_slope, data.counts, np.nan)
    total = np.where(has_slope, data.total(weight), np.nan)
    height = data.total(weight * (q - q_min)) / total  # of the mean energy above Q_min
    offset = q - data.spread(q_min + height)
    moment = weight * offset
    unbiased = count / (count - 1)

    y = 2 * height / width_kev - 1
    u = inverse_langevin(np.where(np.abs(y) < 1 - ROUNDING, y, np.nan))
    k = 2 * u / width_kev
    dheight_dk = (width_kev / 2) ** 2 * langevin(u)[1]
    k_variance = unbiased * data.total(moment**2) / (total * dheight_dk) ** 2
    # r_1 exp(k (Q_min − Q_s)), written so that it neither cancels nor overflows.
    r = total / width_kev / exprel(2 * u)
    # ∂ ln r / ∂k = 1/k − (b/2)(1 + coth u) = −height.
    count_and_slope = -2 * height * data.total(weight * moment) / dheight_dk
    relative = (data.total(weight**2) + count_and_slope) / total**2 + height**2 * k_variance

    slope_term = height * unbiased * data.total(moment * offset) / (total * dheight_dk) ** 2
    root = np.sqrt(q)
    term = weight**2 * inverse_f2 / root
    if data.widths_kev is not None and data.multiplicity is not None:
        # For a functional spectrum, A.1 integrates the fit here, not the spectrum.
        fitted = r * np.exp(k * (q - q_min)) * data.widths_kev / weight
        term *= fitted / np.where(data.multiplicity > 0, data.multiplicity, np.inf)
    sums = []
    for _ in range(n_max + 3):
        sums.append(data.total(term))
        term *= root
    i_n = np.array(sums[:-2])
    i_n_plus_2 = np.array(sums[2:])
    covariance = r * (i_n / total - slope_term * (i_n_plus_2 - (q_min + height) * i_n))

    shifted = q_min + width_kev / 2 * (1 + _log_sinhc_over_u(u))
    width = np.broadcast_to(width_kev, r.shape)
    return FirstBin(data.counts, width, k, k_variance, shifted, r, r**2 * relative), covariance


def _log_sinhc_over_u(u: FloatArray) -> FloatArray:
    """ln(sinh u / u) / u."""
    small = np.abs(u) < _SINHC_SERIES_BELOW
    size = np.where(small, 1.0, np.abs(u))
    return np.where(small, u / 6, np.sign(u) * (1 + np.log(exprel(-2 * size)) / size))
