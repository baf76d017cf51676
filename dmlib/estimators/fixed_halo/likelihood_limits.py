"""Upper limits from the profile likelihood, by the conventions of Baxter et al., arXiv:2105.00599.

The limit is the upper end of the two-sided interval from t = −2 ln L(s) + 2 ln L(ŝ), with ŝ ≥ 0 and
the systematic uncertainties profiled. The critical value of t comes from toy experiments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, Values
from dmlib.errors import InputError, confidence_level, finite, warn
from dmlib.estimators.fixed_halo.binned_data import (
    BinnedData,
    by_free_sizes,
    merged_bins,
    merged_likelihood,
    unit_signal,
)
from dmlib.estimators.fixed_halo.likelihood import Fit, Likelihood, Observation
from dmlib.estimators.fixed_halo.signals import Signal
from dmlib.estimators.fixed_halo.toys import Hypotheses, Path, Toys, weighted_quantile
from dmlib.estimators.result import standard_deviations
from dmlib.estimators.search import first_crossing, pick
from dmlib.experiment.model import DetectorModel
from dmlib.experiment.templates import Template

#: The default power constraint: no limit lies below this quantile of the background-only limits.
POWER_CONSTRAINT = 0.16
#: The quantiles of the expected limit, from −2σ to +2σ.
BAND_QUANTILES = special.ndtr(np.arange(-2, 3))
#: Beyond these levels, the toys would be too few to give a critical value.
LEVEL_RANGE = (0.68, 0.995)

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
#: The critical values hardly depend on the bins, so the toys have only this many in each detector.
N_TOY_BINS = 20
#: With few events t takes few values. One that is this near to the critical value equals it.
_TIE = 0.01
#: A search for a limit beyond the toys gives up at this many events, far above any count.
_MOST_EVENTS = 1e20
_ROOT_STEPS = 5


def checked_settings(cl: float, power_constraint: float) -> None:
    """Refuse a level or a power constraint that the toys cannot serve."""
    if not LEVEL_RANGE[0] <= confidence_level(cl) <= LEVEL_RANGE[1]:
        raise InputError(
            f"The likelihood's limit takes cl from {LEVEL_RANGE[0]} to {LEVEL_RANGE[1]}, not "
            f"{cl:g}."
        )
    if not 0 <= finite("power_constraint", power_constraint) <= 0.5:
        raise InputError(
            f"power_constraint is a quantile from 0 (off) to 0.5, not {power_constraint:g}."
        )


class Calibration:
    """The critical values of t for one signal, and the limits that they give, in signal events."""

    def __init__(
        self,
        models: Sequence[DetectorModel],
        signals: Sequence[Template],
        cl: float,
        free_sizes: dict | None = None,
    ) -> None:
        self._cl = cl
        starts = [merged_bins(m, [s], N_TOY_BINS) for m, s in zip(models, signals, strict=True)]
        likelihood = merged_likelihood(models, signals, starts, free_sizes)
        path = Path.of(likelihood, _DISTANCES)
        self.likelihood = likelihood
        self._path = path

        # In the Gaussian limit, −2 ln L is a parabola in the distance, which a spline follows.
        # Its knots must rise strictly, even where the distance has stopped growing.
        distance = np.maximum.accumulate(path.distance) + LOOSE_ROUNDING * _DISTANCES
        self._spline = CubicSpline(distance[_NODES], np.eye(len(_NODES)))(distance).T

        background = Hypotheses.background(likelihood)
        sources = Hypotheses.joined(
            [background, Hypotheses.of(likelihood, path.parameters[_NODES])]
        )
        size = round(max(_TOYS_PER_NODE, _TOYS_IN_TAIL / (1 - cl)))
        toys = Toys.draw(likelihood, sources, np.full(1 + len(_NODES), size))
        toys = toys.thinned(_THINNING, Hypotheses.of(likelihood, path.parameters[_ORDERING_NODES]))
        self._toy_statistic, self._toy_fit = self._statistic(
            likelihood, toys.observation(likelihood)
        )
        weights = toys.weights(
            Hypotheses.joined([background, Hypotheses.of(likelihood, path.parameters)])
        )
        self._background_weights = weights[:, 0]
        self._critical = weighted_quantile(self._toy_statistic, weights[:, 1:], cl)

    def limits(self, likelihood: Likelihood, observation: Observation) -> FloatArray:
        """Each experiment's limit, with no power constraint."""
        statistic, best = self._statistic(likelihood, observation)
        limits = self._last_accepted(statistic, best)
        beyond = np.flatnonzero(np.isinf(limits))
        if len(beyond):
            found = _asymptotic_limits(likelihood, observation.take(beyond), self._cl)
            limits[beyond] = np.maximum(found, self._path.signal_events[-1])
        return limits

    def expected(self, quantiles: Values) -> Values:
        """Quantiles of the limit that the background alone would give."""
        weights = self._background_weights
        return np.quantile(self._toy_limits, quantiles, weights=weights, method="inverted_cdf")

    @cached_property
    def _toy_limits(self) -> FloatArray:
        return self._last_accepted(self._toy_statistic, self._toy_fit)

    def _statistic(
        self, likelihood: Likelihood, observation: Observation
    ) -> tuple[FloatArray, Fit]:
        """t, as experiments × distances; and the best fit."""
        best = likelihood.fit(observation)
        nodes = self._path.parameters[_NODES]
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
        events = self._path.signal_events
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
        is_beyond = is_accepted[-1] | (best.signal_events > events[-1])
        return np.where(is_beyond, np.inf, np.maximum(limits, best.signal_events))


def _asymptotic_limits(likelihood: Likelihood, observation: Observation, cl: float) -> FloatArray:
    """Where t reaches the critical value of χ², which holds far from the background."""
    best = likelihood.fit(observation)
    level = standard_deviations(cl)

    def root_rise(added_events: FloatArray, _: Values) -> FloatArray:
        fit = likelihood.fit(observation, best.signal_events + added_events, best.parameters)
        return np.sqrt(np.maximum(fit.deviance - best.deviance, 0))

    guess = 2 * level * np.sqrt(best.signal_events + 1)
    return best.signal_events + first_crossing(root_rise, level, guess, _MOST_EVENTS, _ROOT_STEPS)


@dataclass(frozen=True)
class LikelihoodLimit:
    """The largest factor by which a signal may be multiplied, in each experiment.

    `expected` has the BAND_QUANTILES of the limit from background alone, for each experiment.
    """

    observed: FloatArray
    expected: FloatArray


class LikelihoodLimits:
    """Limits on any number of signals, from the same datasets."""

    def __init__(self, data: BinnedData, cl: float, power_constraint: float) -> None:
        checked_settings(cl, power_constraint)
        self._data = data
        self._cl = cl
        self._power_constraint = power_constraint
        self._groups = list(by_free_sizes(data))

    def __call__(self, signal: Signal) -> LikelihoodLimit:
        """The limit on one signal."""
        data = self._data
        observed = np.full(data.n_experiments, np.inf)
        expected = np.full((len(BAND_QUANTILES), data.n_experiments), np.inf)
        signals, total = unit_signal(data.models, signal)
        if not total:
            return LikelihoodLimit(observed, expected)
        likelihood = data.likelihood(signals)
        for free_sizes, group in self._groups:
            calibration = Calibration(data.models, signals, self._cl, free_sizes)
            expected[:, group] = calibration.expected(BAND_QUANTILES)[:, None]
            least = calibration.expected(self._power_constraint) if self._power_constraint else 0
            for rows, observation in data.blocks(group):
                observed[rows] = np.maximum(calibration.limits(likelihood, observation), least)
                if data.unexplained(likelihood, observation).any():
                    warn(
                        "Some events lie where neither the signal nor any stated background is "
                        "expected. The likelihood's limit leaves them out. State their background, "
                        'or use method="optimum_interval".'
                    )
        return LikelihoodLimit(observed / total, expected / total)
