"""The limit on one signal, by the conventions of Baxter et al., arXiv:2105.00599.

The limit is the upper end of the two-sided interval from t = −2 ln L(s) + 2 ln L(ŝ), with ŝ ≥ 0 and
the systematic uncertainties profiled. The critical value of t comes from toy experiments.
"""

from typing import TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, IntArray
from dmlib.errors import warn
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.toys import Hypotheses, SignalPath, Toys, weighted_quantiles
from dmlib.estimators.result import standard_deviations
from dmlib.estimators.search import pick
from dmlib.progress import steps

#: The default power constraint: no limit lies below this quantile of the background-only limits.
POWER_CONSTRAINT = 0.16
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
#: Further rounds of toys are drawn, up to these numbers in all, while the binomial error of the
#: critical value moves the limit by more than this share. That error ignores the gain from the
#: thinning, and is about twice the scatter between seeds.
_ROUNDS = (1, 4, 16)
_LARGEST_TOY_ERROR = 0.08
#: A critical value is taken from its neighbours if it rests on less than this share of one node's
#: toys. That happens only when the events are far from the background.
_LEAST_EFFECTIVE_SHARE = 0.5
#: With few events t takes few values. One that is this near to the critical value equals it.
_TIE = 0.01
#: Simulated experiments are fitted this many at a time, to bound the memory.
_EXPERIMENTS_AT_A_TIME = 2000

#: t, as experiments × distances; and the signal events that fit best.
_Statistic: TypeAlias = tuple[FloatArray, FloatArray]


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

        self._background = Hypotheses.of(likelihood, null)
        self._size = round(max(_TOYS_PER_NODE, _TOYS_IN_TAIL / (1 - cl)))
        #: The largest signal that the toys reach.
        self.last_events = self._events[-1]
        self._calibrate(observed)

    def _calibrate(self, observed: Observation) -> None:
        """Draw toys until their noise hardly moves these events' limit, constrained or not."""
        observed_statistic = self._statistic(observed)
        noisiest = self.last_events
        rounds = [self._draw(np.ones(1 + len(_NODES)), _ORDERING_NODES, 0)]
        statistic, best = self._statistic(rounds[0].observation(self._likelihood))
        for n_rounds in _ROUNDS:
            if n_rounds > len(rounds):
                further = self._draw_near(noisiest, range(len(rounds), n_rounds))
                rounds += further
                found = self._statistic(Toys.pooled(further).observation(self._likelihood))
                statistic = np.vstack([statistic, found[0]])
                best = np.append(best, found[1])
            toys = Toys.pooled(rounds)
            low, self._critical, high = self._critical_values(toys, statistic)
            self._background_weights = toys.weights(self._background)[:, 0]
            ends = [
                self._limits_at(observed_statistic, (statistic, best), critical, side)
                for critical, side in [(low, -1), (high, +1)]
            ]
            lowest, highest = np.minimum(ends, self.last_events)
            errors = np.log(highest / lowest) / 2
            if errors.max() < _LARGEST_TOY_ERROR:
                break
            noisiest = np.sqrt(lowest * highest)[errors.argmax()]
        else:
            warn(
                "The likelihood is so flat near some limits that the noise of the toy experiments "
                f"leaves them uncertain by more than {_LARGEST_TOY_ERROR:.0%}."
            )
        self._toy_limits = self._last_accepted(statistic, best, self._critical)

    def _limits_at(
        self, observed: _Statistic, toys: _Statistic, critical: FloatArray, side: int
    ) -> list[float]:
        """The limit without and with the usual power constraint, at one end of their noise."""
        (limit,) = self._last_accepted(*observed, critical)
        weights = self._background_weights
        error = np.sqrt(POWER_CONSTRAINT * (1 - POWER_CONSTRAINT) * np.sum(weights**2))
        quantile = max(POWER_CONSTRAINT + side * error, 0)
        toy_limits = self._last_accepted(*toys, critical)
        constraint = np.quantile(toy_limits, quantile, weights=weights, method="inverted_cdf")
        return [limit, max(limit, float(constraint))]

    def _draw(self, proportions: FloatArray, ordering: IntArray, i_round: int) -> Toys:
        """One round of toys, from the background and from each node in these proportions."""
        likelihood = self._likelihood
        sources = Hypotheses.joined(
            [self._background, Hypotheses.of(likelihood, self._fitted[_NODES])]
        )
        sizes = np.rint(self._size * proportions / proportions.mean()).astype(np.intp)
        toys = Toys.draw(likelihood, sources, sizes, i_round=i_round)
        return toys.thinned(_THINNING, Hypotheses.of(likelihood, self._fitted[ordering]))

    def _draw_near(self, limit: float, rounds: range) -> list[Toys]:
        """Further rounds, from the background and from the two nodes on either side of a limit."""
        above = np.searchsorted(self._events[_NODES], limit).clip(1, len(_NODES) - 1)
        beside = _NODES[[above - 1, above]]
        proportions = np.append(1.0, np.isin(_NODES, beside))
        return [self._draw(proportions, beside, i) for i in steps(rounds)]

    def _critical_values(self, toys: Toys, statistic: FloatArray) -> list[FloatArray]:
        """The critical value at each distance: less its binomial error, as it is, and plus that."""
        weights = toys.weights(Hypotheses.of(self._likelihood, self._fitted))
        effective_toys = 1 / np.sum(weights**2, axis=0)
        error = np.sqrt(self._cl * (1 - self._cl) / effective_toys)
        found = weighted_quantiles(statistic, weights, self._cl + np.outer([-1, 0, 1], error))
        # Where the fitted θ move far between two nodes, a few toys carry all the weight.
        is_sampled = effective_toys >= _LEAST_EFFECTIVE_SHARE * self._size / _THINNING
        is_sampled[_NODES] = True
        return [np.interp(_DISTANCES, _DISTANCES[is_sampled], row[is_sampled]) for row in found]

    def limits(self, observation: Observation) -> FloatArray:
        """Each experiment's limit, with no power constraint."""
        statistic, best = self._statistic(observation)
        limits = self._last_accepted(statistic, best, self._critical)
        beyond = np.flatnonzero(np.isinf(limits))
        if len(beyond):
            # So far from the background, t has the critical value of χ².
            far = observation.take(beyond)
            level = standard_deviations(self._cl)
            found = self._likelihood.interval_end(far, self._likelihood.fit(far), +1, level)
            limits[beyond] = np.maximum(found, self.last_events)
        return limits

    def expected(self, quantiles: FloatArray) -> FloatArray:
        """Quantiles of the limit that the background alone would give."""
        weights = self._background_weights
        return np.quantile(self._toy_limits, quantiles, weights=weights, method="inverted_cdf")

    def simulated(
        self, quantiles: FloatArray, n_experiments: int, seed: np.random.SeedSequence
    ) -> FloatArray:
        """The same quantiles, from so many further experiments. They are thinned, as toys are."""
        likelihood = self._likelihood
        ordering = Hypotheses.of(likelihood, self._fitted[_ORDERING_NODES])
        limits = []
        for i, done in enumerate(range(0, n_experiments, _EXPERIMENTS_AT_A_TIME)):
            size = _THINNING * min(n_experiments - done, _EXPERIMENTS_AT_A_TIME)
            toys = Toys.draw(likelihood, self._background, np.array([size]), seed, i)
            limits.append(self.limits(toys.thinned(_THINNING, ordering).observation(likelihood)))
        return np.quantile(np.concatenate(limits), quantiles, method="nearest")

    def _statistic(self, observation: Observation) -> _Statistic:
        """t, as experiments × distances; and the signal events that fit best."""
        likelihood = self._likelihood
        nodes = self._fitted[_NODES]
        path = nodes * likelihood.parameters.is_constrained
        fits = [likelihood.fit(observation, nodes[0, 0])]
        # A good start saves a step of Newton's method. From one node to the next, an experiment's
        # θ move as those of the path do, and go on drifting from them as they did before.
        drift = np.zeros(1)
        for i in range(1, len(nodes)):
            step = _DISTANCES[_NODES[i]] - _DISTANCES[_NODES[i - 1]]
            along_path = fits[-1].parameters + path[i] - path[i - 1]
            fits.append(likelihood.fit(observation, nodes[i, 0], along_path + step * drift))
            drift = (fits[-1].parameters - along_path) / step * likelihood.parameters.is_constrained
        deviances = np.array([fit.deviance for fit in fits])
        parameters = np.array([fit.parameters for fit in fits])
        at_best_node = parameters[deviances.argmin(axis=0), np.arange(len(observation))]
        best = likelihood.fit(observation, start=at_best_node)
        rises = np.transpose(deviances - np.minimum(best.deviance, deviances.min(axis=0)))
        return np.maximum(rises @ self._spline, 0), best.signal_events

    def _last_accepted(
        self, statistic: FloatArray, best: FloatArray, critical: FloatArray
    ) -> FloatArray:
        """The largest signal at which t is at most its critical value. Infinite beyond the toys."""
        events = self._events
        margin = (critical + _TIE - statistic).T
        is_accepted = margin >= 0
        last = len(events) - 1 - np.argmax(is_accepted[::-1], axis=0)
        following = np.minimum(last + 1, len(events) - 1)
        inside = pick(margin, last)
        drop = np.maximum(inside - pick(margin, following), _TIE)
        # After a tie, the critical value jumps somewhere within the step.
        is_tied = np.maximum(inside, pick(margin, np.maximum(last - 1, 0))) < 2 * _TIE
        share = np.where(is_tied, 0.5, np.minimum(inside / drop, 1))
        limits = events[last] + share * (events[following] - events[last])

        # Far fewer events than the background can put the limit below the first distance.
        below_first = events[0] * critical[0] / np.maximum(statistic[:, 0], _TIE)
        limits = np.where(is_accepted.any(axis=0), limits, below_first)
        limits = np.maximum(limits, self._least_limit)
        is_beyond = is_accepted[-1] | (best > events[-1])
        return np.where(is_beyond, np.inf, np.maximum(limits, best))


def _least_limit(likelihood: BinnedLikelihood, null: FloatArray, cl: float) -> float:
    """The signal below which more than 1 − cl of experiments see no event where it dominates.

    Those experiments should all tie in t. But any uncertainty, however small, breaks that tie, and
    half of them would then be rejected: a 1% error would lower 2.44 events to 1.90.
    """
    signal = np.concatenate([own[0].counts for own in likelihood.templates])
    background = np.hstack(likelihood.expected(null))[0]
    return float(np.maximum(-np.log(1 - cl) * signal - background, 0).sum())
