"""Toy experiments, which give the distribution of the profile likelihood ratio.

For each signal strength, the toys take the θ that best fit the observed events with that signal,
and draw their auxiliary measurements around those θ. Toys from several strengths are pooled, and
weighted by exact ratios of their probabilities. One pool then serves every strength, and reaches
far into the tail of the background-only distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Counts, Observation

#: Toys inside a limit or a p-value always have this seed, so that a result can be repeated.
TOY_SEED = 1
#: The shares of the bins are rounded to so many decimals, lest their last digit decide a draw.
_SHARE_DECIMALS = 12
#: A search for a signal strength goes up by these factors, a set at a time, for so many sets.
_SCAN_FACTORS = np.geomspace(1, 100, 12, endpoint=False)
_MOST_SCANS = 10
#: The search starts from a signal of this significance, as if there were no uncertainties.
_FIRST_SIGNIFICANCE = 0.08
#: If a path starts this many times too far out, the scan is repeated in so many finer steps.
_LARGEST_OVERSHOOT = 2.0
_N_FINE_STEPS = 200
#: Poisson's distribution is inverted from this many points, within so many standard deviations.
_N_POISSON_POINTS = 200
_POISSON_REACH = 6


def asimov(likelihood: BinnedLikelihood, parameters: FloatArray) -> Observation:
    """Asimov's data sets: the counts and the auxiliary measurements, with no fluctuations."""
    counts = [Counts(expected - LEAST_EXPECTATION) for expected in likelihood.expected(parameters)]
    return Observation(counts, parameters * likelihood.parameters.is_constrained)


def scan_upward(
    likelihood: BinnedLikelihood,
    null: FloatArray,
    significance: Callable[[FloatArray], FloatArray],
    highest: float,
) -> tuple[FloatArray, FloatArray]:
    """Rising numbers of signal events and their significances, until those pass `highest`.

    `null` is one row of parameters with no signal.
    """
    signal = np.concatenate([own[0].counts for own in likelihood.templates])
    # With no background at all, a signal of s events has a significance of √(2s).
    variance = np.hstack(likelihood.expected(null)) + _FIRST_SIGNIFICANCE**2 / 4 * signal
    information = np.sum(signal**2 / variance)
    events = _FIRST_SIGNIFICANCE / np.sqrt(information) * _SCAN_FACTORS
    scanned = []
    for _ in range(_MOST_SCANS):
        scanned.append([events, significance(events)])
        if scanned[-1][1].max() >= highest:
            break
        events = events * _SCAN_FACTORS[1] * _SCAN_FACTORS[-1]
    events, found = np.hstack(scanned)
    return events, np.maximum.accumulate(found)


@dataclass(frozen=True)
class SignalPath:
    """Signal strengths, each with the θ that best hide it in Asimov's data set of a background.

    A strength's `distance` is the significance with which that background would exclude it.
    """

    parameters: FloatArray
    distance: FloatArray

    @classmethod
    def of(
        cls, likelihood: BinnedLikelihood, null: FloatArray, distances: FloatArray
    ) -> "SignalPath":
        """The strengths at about these distances from the background with the parameters `null`."""
        background = asimov(likelihood, null)

        def path_at(signal_events: FloatArray, is_probe: bool = False) -> SignalPath:
            repeated = background.repeated(len(signal_events))
            fit = likelihood.fit(repeated, signal_events, null, is_probe=is_probe)
            return cls(fit.parameters, np.sqrt(np.maximum(fit.deviance, 0)))

        events, reached = scan_upward(
            likelihood, null, lambda s: path_at(s, is_probe=True).distance, distances[-1]
        )
        distances = distances * min(reached[-1] / distances[-1], 1)

        def interpolated(events: FloatArray, reached: FloatArray) -> SignalPath:
            log_reached = np.log(np.maximum(reached, LEAST_EXPECTATION))
            return path_at(np.exp(np.interp(np.log(distances), log_reached, np.log(events))))

        path = interpolated(events, reached)
        if path.distance[0] <= _LARGEST_OVERSHOOT * distances[0]:
            return path
        # A free background can hide a signal up to some size, past which the distance shoots up.
        hidden = events[max(int(np.searchsorted(reached, distances[0])) - 1, 0)]
        events = np.geomspace(hidden, path.signal_events[-1], _N_FINE_STEPS)
        reached = np.maximum.accumulate(path_at(events, is_probe=True).distance)
        return interpolated(events, reached)

    @property
    def signal_events(self) -> FloatArray:
        """The expected number of signal events at each point."""
        return self.parameters[:, 0]


@dataclass(frozen=True)
class Hypotheses:
    """Some true models: their expected counts in all the bins, and their true parameters."""

    expected: FloatArray
    parameters: FloatArray

    @classmethod
    def of(cls, likelihood: BinnedLikelihood, parameters: FloatArray) -> "Hypotheses":
        """The models of a likelihood at these parameters."""
        constrained = parameters * likelihood.parameters.is_constrained
        return cls(np.hstack(likelihood.expected(parameters)), constrained)

    @classmethod
    def joined(cls, parts: "list[Hypotheses]") -> "Hypotheses":
        """Several lists of models, as one."""
        return cls(np.vstack([h.expected for h in parts]), np.vstack([h.parameters for h in parts]))

    def log_probability(self, counts: FloatArray, auxiliary: FloatArray) -> FloatArray:
        """Toys × models, up to a constant for each toy."""
        constant = self.expected.sum(axis=1) + np.vecdot(self.parameters, self.parameters) / 2
        return counts @ np.log(self.expected).T + auxiliary @ self.parameters.T - constant


@dataclass(frozen=True)
class Toys:
    """Toy experiments, pooled from several models."""

    counts: FloatArray
    auxiliary: FloatArray
    sources: Hypotheses
    #: The share of the toys that came from each of those models.
    shares: FloatArray

    @classmethod
    def draw(
        cls,
        likelihood: BinnedLikelihood,
        sources: Hypotheses,
        sizes: IntArray,
        seed: np.random.SeedSequence | None = None,
        i_round: int = 0,
    ) -> "Toys":
        """So many toys from each model. Each round from one seed has draws of its own."""
        stream = np.random.PCG64(TOY_SEED if seed is None else seed).jumped(2 * i_round)
        # The measurements have a stream of their own, which the number of bins does not affect.
        rng = np.random.Generator(stream.jumped())
        centres = np.repeat(sources.parameters, sizes, axis=0)
        scatter = rng.standard_normal(centres.T.shape).T * likelihood.parameters.is_constrained
        counts = _draw_counts(stream, sources.expected, sizes)
        return cls(counts, centres + scatter, sources, sizes / sizes.sum())

    @classmethod
    def pooled(cls, rounds: "list[Toys]") -> "Toys":
        """Equally large sets of toys from the same models, as one."""
        counts = np.vstack([toys.counts for toys in rounds])
        auxiliary = np.vstack([toys.auxiliary for toys in rounds])
        shares = np.mean([toys.shares for toys in rounds], axis=0)
        return cls(counts, auxiliary, rounds[0].sources, shares)

    def thinned(self, step: int, two_models: Hypotheses) -> "Toys":
        """One toy in every `step`, in the order of the likelihood ratio of two models.

        The test statistic nearly follows that order, so its quantiles stay nearly as precise as
        those of all the toys would be.
        """
        order = np.argsort(np.diff(two_models.log_probability(self.counts, self.auxiliary))[:, 0])
        kept = order[step // 2 :: step]
        return Toys(self.counts[kept], self.auxiliary[kept], self.sources, self.shares)

    def observation(self, likelihood: BinnedLikelihood) -> Observation:
        """The toys, divided among the detectors of a likelihood."""
        ends = np.cumsum([len(own[0].counts) for own in likelihood.templates])
        parts = np.split(self.counts, ends[:-1], axis=1)
        return Observation([Counts(np.ascontiguousarray(part)) for part in parts], self.auxiliary)

    def weights(self, models: Hypotheses) -> FloatArray:
        """Toys × models: the probability that each toy stands for, if that model is true."""
        of_sources = self.sources.log_probability(self.counts, self.auxiliary)
        of_pool = special.logsumexp(of_sources, axis=1, b=self.shares, keepdims=True)
        return special.softmax(
            models.log_probability(self.counts, self.auxiliary) - of_pool, axis=0
        )


def _draw_counts(stream: np.random.PCG64, expected: FloatArray, sizes: IntArray) -> FloatArray:
    """Poisson counts as toys × bins, for so many toys from each row of expected counts.

    Each bin takes a binomial share of the events that are left. The fullest bins go first, so that
    neither the order of the bins nor a nearly empty one changes the toys.
    """
    # NumPy keeps the draws of a RandomState the same in every version, unlike a Generator's.
    frozen = np.random.RandomState(stream)
    totals = expected.sum(axis=1)
    left = np.concatenate([_spread_totals(*pair) for pair in zip(totals, sizes, strict=True)])
    order = np.argsort(-np.round(expected.sum(axis=0) / totals.sum(), _SHARE_DECIMALS), stable=True)
    from_here_on = np.cumsum(expected[:, order[::-1]], axis=1)[:, ::-1]
    shares = np.round(expected[:, order] / from_here_on, _SHARE_DECIMALS)
    counts = np.empty((len(order), len(left)))
    for i_bin, share in zip(order, shares.T, strict=True):
        drawn = frozen.binomial(left, np.repeat(share, sizes))
        counts[i_bin] = drawn
        left -= drawn
    return counts.T


def _spread_totals(mean: float, n: int) -> IntArray:
    """Numbers of events at n evenly spaced quantiles of Poisson's distribution."""
    reach = _POISSON_REACH * (np.sqrt(mean) + 1)
    points = np.unique(np.rint(np.linspace(max(mean - reach, 0), mean + reach, _N_POISSON_POINTS)))
    totals = np.interp((np.arange(n) + 0.5) / n, special.pdtr(points, mean), points)
    return np.ceil(totals).astype(np.intp)


def weighted_quantiles(values: FloatArray, weights: FloatArray, levels: FloatArray) -> FloatArray:
    """The least values at or below which these shares of the weight lie, as levels × columns."""
    # NumPy's weighted quantile loops over the columns, and would take a tenth of a limit's time.
    order = np.argsort(values.T, axis=1)
    below = np.cumsum(np.take_along_axis(weights.T, order, axis=1), axis=1)
    ranks = np.sum(below[:, :-1] < levels[..., None], axis=-1)
    columns = np.arange(values.shape[1])
    return values[order[columns, ranks], columns]
