"""I_n, r(Q_min) and their covariance: all that the paper's estimators need of the events."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dmlib.arrays import Counts, FloatArray, IntArray, Values
from dmlib.errors import NotEstimableError, warn, whole_number
from dmlib.estimators.batches import SHARED, member
from dmlib.estimators.paper.cautions import checked_scatterer, first_bin_problem
from dmlib.estimators.paper.first_bin import FirstBin, fit_first_bin
from dmlib.estimators.paper.scatterer import Scatterer, paper_kind
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


@dataclass(frozen=True)
class SpectrumSums:
    """`i_n[n]` is I_n (Shan 2011, Eq. 15). `covariance` is over (I_0, ..., I_nmax, r(Q_min))."""

    scatterer: Scatterer = field(metadata=SHARED)
    n_events: Counts
    i_n: FloatArray
    first_bin: FirstBin
    covariance: FloatArray

    @property
    def r_qmin(self) -> Values:
        """The events per keV at the threshold, from the fit to the first bin."""
        return self.first_bin.r_qmin

    def _bracket(self, n: int, f2_qmin: Values) -> Values:
        """M_n, the square bracket of Eqs. 13, 17, 26 and 30. NaN where the events give none."""
        q_min = self.scatterer.detector.q_min_kev
        i_n = self.i_n[n] if n >= 0 else 0.0
        # At Q_min = 0 only M_-1 needs r, so a failed first-bin fit must not spoil the rest.
        r_qmin = self.r_qmin if q_min > 0 or n < 0 else 0.0
        bracket = 2 * q_min ** ((n + 1) / 2) * r_qmin / f2_qmin + (n + 1) * i_n
        return np.where((bracket > 0) & (self.n_events >= 2), bracket, np.nan)

    def terms(self) -> "Terms":
        """The brackets M_n from which every estimator is built, with their covariance."""
        q_min = self.scatterer.detector.q_min_kev
        orders = np.arange(-1, len(self.i_n))
        f2_qmin = self.scatterer.form_factor2(q_min)
        values = np.array([self._bracket(n, f2_qmin) for n in orders.tolist()])
        # The derivatives of each M_n by I_0, ..., I_nmax and r(Q_min).
        jacobian = np.zeros((len(orders), len(orders)))
        jacobian[1:, :-1] = np.diag(orders[1:] + 1)
        jacobian[:, -1] = 2 * q_min ** ((orders + 1) / 2) / f2_qmin
        covariance = sandwich(jacobian, np.where(np.isnan(self.covariance), 0, self.covariance))
        return Terms(values, covariance / (values[:, None] * values[None, :]))


@dataclass(frozen=True)
class Terms:
    """M_n = 2 Q_min^((n+1)/2) r(Q_min) / F²(Q_min) + (n+1) I_n, from n = −1 up.

    M_0 is the paper's 1/N_m. Each of its estimators is a product of powers of the M_n, so the
    covariance of their logarithms gives every uncertainty in the appendix.
    """

    values: FloatArray
    log_covariance: FloatArray

    def bracket(self, n: int) -> FloatArray:
        """M_n, in keV to the power (n − 1)/2."""
        return self.values[n + 1]

    def powers(self, of_order: Mapping[int, float]) -> FloatArray:
        """The exponents {n: power} of a product of the M_n, as a vector."""
        return np.array([of_order.get(n - 1, 0.0) for n in range(len(self.values))])

    def product(self, powers: FloatArray) -> FloatArray:
        """The product of the M_n, each to its power."""
        return np.prod([m**p for m, p in zip(self.values, powers, strict=True) if p], axis=0)

    def relative_covariance(self, powers: FloatArray) -> FloatArray:
        """cov(ln f_i, ln f_j) for products f_i, with one row of `powers` for each."""
        used = np.flatnonzero(powers.any(axis=0))
        return sandwich(powers[:, used], self.log_covariance[np.ix_(used, used)])

    def relative_variance(self, powers: FloatArray) -> FloatArray:
        """The variance of the logarithm of that product."""
        variance = self.relative_covariance(powers[None])[0, 0]
        # A.1's cov(r, I_n) can make this negative when there are very few events.
        return np.where(variance >= 0, variance, np.nan)[()]

    def take(self, rows: IntArray) -> "Terms":
        """Some experiments of a batch."""
        return Terms(self.values[:, rows], self.log_covariance[:, :, rows])


def sandwich(jacobian: FloatArray, covariance: FloatArray) -> FloatArray:
    """J C Jᵀ, for each experiment."""
    pairs = np.einsum("ik,jl->ijkl", jacobian, jacobian).reshape(len(jacobian) ** 2, -1)
    flat = pairs @ covariance.reshape(jacobian.shape[1] ** 2, -1)
    return flat.reshape(len(jacobian), len(jacobian), *covariance.shape[2:])


def first_bin_below(
    data: Dataset, inverse_f2: FloatArray, q_max_kev: Values, n_max: int
) -> tuple[FirstBin, FloatArray]:
    """The first-bin fit of a batch whose events all lie below each experiment's own cut-off."""
    detector = data.detector
    width = np.minimum(detector.first_bin_kev, q_max_kev - detector.q_min_kev)
    in_bin = np.flatnonzero(data.energies_kev <= detector.q_min_kev + detector.first_bin_kev)
    width = np.where(width > 0, width, np.nan)
    return fit_first_bin(data.select(in_bin), width, inverse_f2[in_bin], n_max)


def window_terms(data: Dataset, inverse_f2: FloatArray, n_max: int) -> Iterator[FloatArray]:
    """Each event's term of I_0 to I_nmax, and then of their covariances, by n + m."""
    root = np.sqrt(data.energies_kev)
    first = inverse_f2 / (root * data.detector.efficiency_at(data.energies_kev))
    for term, n_more in [(first, n_max), (first**2, 2 * n_max)]:
        yield term
        for _ in range(n_more):
            term = term * root
            yield term


def joined(
    scatterer: Scatterer, n_events: Counts, sums: FloatArray, fit: FirstBin, with_r: FloatArray
) -> SpectrumSums:
    """The sums of `window_terms`, joined to the first-bin fit and cov(r, I_n)."""
    n_max = len(with_r) - 1
    i_n, squares = np.split(sums, [n_max + 1])
    covariance = np.empty((n_max + 2, n_max + 2, sums.shape[1]))
    for n in range(n_max + 1):
        covariance[n, :-1] = squares[n : n + n_max + 1]
    covariance[-1, :-1] = covariance[:-1, -1] = with_r
    covariance[-1, -1] = fit.r_variance
    return SpectrumSums(scatterer, n_events, i_n, fit, covariance)


def add_up(
    data: Dataset,
    scatterer: Scatterer,
    inverse_f2: FloatArray,
    first_bin: FirstBin,
    with_r: FloatArray,
) -> SpectrumSums:
    """The sums of a batch, joined to its first-bin fit and cov(r, I_n)."""
    sums = [data.total(term) for term in window_terms(data, inverse_f2, len(with_r) - 1)]
    return joined(scatterer, data.counts, np.array(sums), first_bin, with_r)


def spectrum_sums(
    data: Dataset, n_max: int = 2, interaction: str | Interaction = "si"
) -> SpectrumSums:
    """The paper's sums over events, I_n = Σ Q^((n−1)/2) / F²(Q) (Shan 2011, Appendix A.1).

    Parameters
    ----------
    data : Dataset
        The events of one detector, as one experiment or a batch.
    n_max : int
        The highest n.
    interaction : Interaction or {"si", "sd"}
        Whether the form factor is that of spin-independent or of spin-dependent scattering.

    Returns
    -------
    SpectrumSums
        It has `i_n`, the rate at threshold `r_qmin`, its fit `first_bin`, and their `covariance`.
    """
    sums = _sums(data, whole_number("n_max", n_max, 0), paper_kind(interaction))
    if not data.is_batch and np.isnan(sums.r_qmin):
        warn(first_bin_problem(data))
    return sums


def batch_sums(data: Dataset, n_max: int, interaction: str) -> SpectrumSums:
    """The sums as arrays over the experiments, with no checks."""
    scatterer = Scatterer(data.detector, interaction)
    inverse_f2 = 1 / scatterer.form_factor2(data.energies_kev)
    fitted = first_bin_below(data, inverse_f2, data.detector.q_max_kev, n_max)
    return add_up(data, scatterer, inverse_f2, *fitted)


def _sums(data: Dataset, n_max: int, interaction: str) -> SpectrumSums:
    checked_scatterer(data, interaction)
    sums = batch_sums(data, n_max, interaction)
    return sums if data.is_batch else member(sums, as_python=False)


def terms_of(data: Dataset, orders: tuple[int, ...], interaction: str) -> Terms:
    """The M_n of a dataset. For one experiment, an error if one of `orders` has no value."""
    terms = _sums(data, max(0, *orders), interaction).terms()
    if not data.is_batch and np.isnan(terms.values[np.add(orders, 1)]).any():
        raise NotEstimableError(first_bin_problem(data))
    return terms
