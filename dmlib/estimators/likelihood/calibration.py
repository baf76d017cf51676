"""The limit on one signal, by the conventions of Baxter et al., arXiv:2105.00599.

The limit is the upper end of the two-sided interval from t = −2 ln L(s) + 2 ln L(ŝ), with ŝ ≥ 0 and
the systematic uncertainties profiled. The critical value of t comes from toy experiments.
"""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, Values, runs
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood, Fit
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.toys import Hypotheses, SignalPath, Toys, weighted_quantile
from dmlib.estimators.result import standard_deviations
from dmlib.estimators.search import pick

#: The critical value is found at these distances from the background, in standard deviations.
#: Beyond them it is that of χ².
_DISTANCES = np.linspace(0.1, 5.6, 276)
#: At these places in that list, toys are drawn and fitted. A spline gives t in between.
_NODES = np.array([0, 8, 21, 41, 66, 97, 137, 195, 275])
#: The toys are ordered by how well they tell the models at these two places apart.
_ORDERING_NODES = _NODES[[3, 5]]
#: Toys from the background and from each node: at least the first number, and enough to leave the
#: second beyond the critical value. One in `_THINNING` is fitted.
_TOYS_PER_NODE = 1600
_TOYS_IN_TAIL = 160
_THINNING = 10
#: A critical value is taken from its neighbours if it rests on less than this share of one node's
#: toys. That happens only when the events are far from the background.
_LEAST_EFFECTIVE_SHARE = 0.5
#: With few events t takes few values. One that is this near to the critical value equals it.
_TIE = 0.01
#: Simulated experiments are fitted this many at a time, to bound the memory.
_EXPERIMENTS_AT_A_TIME = 2000


class Calibration:
    """The critical values of t for one signal, and the limits that they give, in signal events.

    The toys follow one experiment, which is `observed` in the bins of `likelihood`.
    """

    def __init__(self, likelihood: BinnedLikelihood, observed: Observation, cl: float) -> None:
        self._cl = cl
        self._likelihood = likelihood
        null = likelihood.fit(observed, 0.0).parameters
        path = SignalPath.of(likelihood, null, _DISTANCES)
        self._events = path.signal_events
        self._least_limit = _least_limit(likelihood, null, cl)
        self._fitted = likelihood.fit(
            observed.repeated(len(_DISTANCES)), self._events, path.parameters
        ).parameters

        # In the Gaussian limit, −2 ln L is a parabola in the distance, which a spline follows.
        # Its knots must rise strictly, even where the distance has stopped growing.
        distance = np.maximum.accumulate(path.distance) + LOOSE_ROUNDING * _DISTANCES
        self._spline = CubicSpline(distance[_NODES], np.eye(len(_NODES)))(distance).T

        background = Hypotheses.of(likelihood, null)
        self._background = background
        sources = Hypotheses.joined([background, Hypotheses.of(likelihood, self._fitted[_NODES])])
        size = round(max(_TOYS_PER_NODE, _TOYS_IN_TAIL / (1 - cl)))
        toys = Toys.draw(likelihood, sources, np.full(1 + len(_NODES), size))
        toys = toys.thinned(_THINNING, Hypotheses.of(likelihood, self._fitted[_ORDERING_NODES]))
        self._toy_statistic, self._toy_fit = self._statistic(
            likelihood, toys.observation(likelihood)
        )
        weights = toys.weights(
            Hypotheses.joined([background, Hypotheses.of(likelihood, self._fitted)])
        )
        self._background_weights = weights[:, 0]
        critical = weighted_quantile(self._toy_statistic, weights[:, 1:], cl)
        # Where the fitted θ move far between two nodes, a few toys carry all the weight.
        effective_toys = 1 / np.sum(weights[:, 1:] ** 2, axis=0)
        is_sampled = effective_toys >= _LEAST_EFFECTIVE_SHARE * size / _THINNING
        is_sampled[_NODES] = True
        self._critical = np.interp(_DISTANCES, _DISTANCES[is_sampled], critical[is_sampled])

    def limits(self, likelihood: BinnedLikelihood, observation: Observation) -> FloatArray:
        """Each experiment's limit, with no power constraint."""
        statistic, best = self._statistic(likelihood, observation)
        limits = self._last_accepted(statistic, best)
        beyond = np.flatnonzero(np.isinf(limits))
        if len(beyond):
            # So far from the background, t has the critical value of χ².
            far = Fit(best.parameters[beyond], best.deviance[beyond])
            level = standard_deviations(self._cl)
            found = likelihood.interval_end(observation.take(beyond), far, +1, level)
            limits[beyond] = np.maximum(found, self._events[-1])
        return limits

    def expected(self, quantiles: Values) -> Values:
        """Quantiles of the limit that the background alone would give."""
        weights = self._background_weights
        return np.quantile(self._toy_limits, quantiles, weights=weights, method="inverted_cdf")

    def simulated(self, quantiles: Values, n_experiments: int, seed: Values) -> Values:
        """The same quantiles, from so many further experiments."""
        likelihood = self._likelihood
        toys = Toys.draw(likelihood, self._background, np.array([n_experiments]), seed)
        observation = toys.observation(likelihood)
        blocks = runs(n_experiments, _EXPERIMENTS_AT_A_TIME)
        limits = [self.limits(likelihood, observation.take(rows)) for rows in blocks]
        return np.quantile(np.concatenate(limits), quantiles, method="nearest")

    @cached_property
    def _toy_limits(self) -> FloatArray:
        return self._last_accepted(self._toy_statistic, self._toy_fit)

    def _statistic(
        self, likelihood: BinnedLikelihood, observation: Observation
    ) -> tuple[FloatArray, Fit]:
        """t, as experiments × distances; and the best fit."""
        best = likelihood.fit(observation)
        nodes = self._fitted[_NODES]
        # From one node to the next, the θ of any experiment move nearly as those of the path do.
        moves = np.diff(nodes, axis=0, prepend=nodes[:1]) * likelihood.parameters.is_constrained
        deviances = []
        fit = None
        for node, move in zip(nodes, moves, strict=True):
            fit = likelihood.fit(
                observation, node[0], None if fit is None else fit.parameters + move
            )
            deviances.append(fit.deviance)
        rises = np.transpose(deviances - np.minimum(best.deviance, np.min(deviances, axis=0)))
        return np.maximum(rises @ self._spline, 0), best

    def _last_accepted(self, statistic: FloatArray, best: Fit) -> FloatArray:
        """The largest signal at which t is at most its critical value. Infinite beyond the toys."""
        events = self._events
        margin = (self._critical + _TIE - statistic).T
        is_accepted = margin >= 0
        last = len(events) - 1 - np.argmax(is_accepted[::-1], axis=0)
        following = np.minimum(last + 1, len(events) - 1)
        inside = pick(margin, last)
        drop = np.maximum(inside - pick(margin, following), _TIE)
        # After a tie, the critical value jumps somewhere within the step.
        share = np.where(inside < 2 * _TIE, 0.5, inside / drop)
        limits = events[last] + share * (events[following] - events[last])

        # Far fewer events than the background can put the limit below the first distance.
        below_first = events[0] * self._critical[0] / np.maximum(statistic[:, 0], _TIE)
        limits = np.where(is_accepted.any(axis=0), limits, below_first)
        limits = np.maximum(limits, self._least_limit)
        is_beyond = is_accepted[-1] | (best.signal_events > events[-1])
        return np.where(is_beyond, np.inf, np.maximum(limits, best.signal_events))


def _least_limit(likelihood: BinnedLikelihood, null: FloatArray, cl: float) -> float:
    """The signal below which more than 1 − cl of experiments see no event where it dominates.

    Those experiments should all tie in t. But any uncertainty, however small, breaks that tie, and
    half of them would then be rejected: a 1% error would lower 2.44 events to 1.90.
    """
    signal = np.concatenate([own[0].counts for own in likelihood.templates])
    background = np.hstack(likelihood.expected(null))[0]
    return float(np.maximum(-np.log(1 - cl) * signal - background, 0).sum())
