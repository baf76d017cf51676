"""The binned likelihood of the one model, and its profile over the systematic uncertainties.

    −2 ln L = 2 Σ_j [λ_j − n_j − n_j ln(λ_j / n_j)] + Σ_k (θ_k − a_k)²

λ is that of `experiment/binned/model.py`. The auxiliary measurements a are zero for real data, and
are drawn anew for a toy experiment. Each row of an array is one experiment. In a row of parameters,
the first is the expected number of signal events in all the detectors, and the rest are the θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray
from dmlib.errors import NotEstimableError
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION, Bends, Expectation
from dmlib.estimators.likelihood.last_resort import finish
from dmlib.estimators.likelihood.newton import TOLERANCE, Derivatives, Parameters, minimise
from dmlib.estimators.likelihood.observation import Counts, Observation, in_columns
from dmlib.estimators.search import first_crossing
from dmlib.experiment.binned.templates import LARGEST_EXPONENTIAL_ERROR, Template, size_function

#: Before a fit, bins are weighted to suit a signal of this many events.
TYPICAL_SIGNAL = 3.0
#: The first guess is at least this many events, since Newton's method climbs slowly from zero.
_LEAST_FIRST_GUESS = 0.3
#: The search for the end of an interval gives up at this value, far above any count.
_FARTHEST = 1e20


@dataclass(frozen=True)
class Fit:
    """The best parameters of each experiment, and −2 ln L there."""

    parameters: FloatArray
    deviance: FloatArray

    @property
    def signal_events(self) -> FloatArray:
        """The expected number of signal events."""
        return self.parameters[:, 0]


class BinnedLikelihood:
    """The likelihood of one signal and the backgrounds.

    `templates` has a list for each detector: first its share of one signal event, and then its
    backgrounds.
    """

    def __init__(self, templates: Sequence[Sequence[Template]]) -> None:
        self.templates = templates
        sources = [template for own in templates for template in own]
        names = dict.fromkeys(k for t in sources for k in (*t.size_errors, *t.variations))
        # Those that are common to the detectors come first, as Newton's method wants.
        self.nuisances = sorted(names, key=lambda nuisance: nuisance.detector is not None)
        #: The place of each θ in a row of parameters.
        self.place = {nuisance: i for i, nuisance in enumerate(self.nuisances, 1)}

        lower = np.full(1 + len(names), -np.inf)
        is_constrained = np.ones(len(lower), dtype=bool)
        lower[0] = 0
        is_constrained[0] = False
        for nuisance, error in (pair for t in sources for pair in t.size_errors.items()):
            place = self.place[nuisance]
            is_constrained[place] &= error < np.inf
            if error > LARGEST_EXPONENTIAL_ERROR:
                lower[place] = max(lower[place], -1 / error if error < np.inf else -1)
        owners = np.array([-1, *(-1 if k.detector is None else k.detector for k in self.nuisances)])
        own = [np.flatnonzero(owners == x) for x in range(len(templates))]
        self.parameters = Parameters(lower, is_constrained, int(np.sum(owners < 0)), own)

    def expected(self, parameters: FloatArray) -> list[FloatArray]:
        """For each detector, λ as experiments × bins."""
        return [
            sum((self.counts_of(t, parameters) for t in backgrounds), LEAST_EXPECTATION)
            + parameters[:, :1] * self.counts_of(signal, parameters)
            for signal, *backgrounds in self.templates
        ]

    def counts_of(self, template: Template, parameters: FloatArray) -> FloatArray:
        """One source's counts at the θ of these parameters, as experiments × bins."""
        counts = np.ones((len(parameters), 1)) * template.nominal
        if template.variations:
            thetas = parameters[:, [self.place[nuisance] for nuisance in template.variations]]
            counts *= np.exp(template.log_factors(thetas)[0].sum(axis=1))
        for nuisance, error in template.size_errors.items():
            counts *= size_function(error)(error, parameters[:, self.place[nuisance], None])[0]
        return counts

    def slopes(self, parameters: FloatArray) -> FloatArray:
        """∂λ/∂θ at one row of parameters, as uncertainties × the bins of all the detectors."""
        slopes = []
        for x, expected in enumerate(self.expected(parameters)):
            _, jacobian, _ = self._expectation(x, parameters, Counts(expected))
            own = np.zeros((parameters.size, expected.size))
            own[self.parameters.of_detectors[x]] = jacobian[0]
            slopes.append(own[1:])
        return np.hstack(slopes)

    def fit(
        self,
        observation: Observation,
        held: float | FloatArray | None = None,
        start: FloatArray | None = None,
        place: int = 0,
        tolerance: float = TOLERANCE,
        is_probe: bool = False,
    ) -> Fit:
        """Profile the parameters. That at `place`, by default the signal, may be `held` at a value.

        `start` may give parameters that are near the best ones. Newton's method is tried from
        there, from the events and from the stated values, and SciPy finishes what is left. A fit
        that still has no minimum is refused, unless it is a probe that only guides a search.
        """
        if self.is_signal_alone:
            return self._fit_signal_alone(observation, held)
        shape = (len(observation), len(self.parameters.lower))
        is_fixed = (np.arange(shape[1]) == place) & (held is not None)
        auxiliary = np.zeros(shape) if observation.auxiliary is None else observation.auxiliary
        starts: list[Callable[[Observation], FloatArray]] = [
            self.first_guess,
            lambda _: np.zeros(1),
        ]
        if start is not None:
            starts.insert(0, lambda _: start)
        best = Fit(np.zeros(shape), np.full(shape[0], np.inf))
        rows = np.arange(shape[0])
        left = observation
        for start_for in starts:
            point = np.maximum(
                np.broadcast_to(start_for(left), (len(rows), shape[1])), self.parameters.lower
            )
            if held is not None:
                point[:, place] = np.broadcast_to(held, shape[0])[rows]
            derivatives = partial(self._all_derivatives, left)
            point, cost, is_minimum = minimise(
                derivatives, point, auxiliary[rows], self.parameters, is_fixed, tolerance
            )
            is_lower = 2 * cost <= best.deviance[rows] + TOLERANCE
            best.parameters[rows[is_lower]] = point[is_lower]
            best.deviance[rows[is_lower]] = 2 * cost[is_lower]
            rows = rows[~(is_minimum & is_lower)]
            if not len(rows):
                return best
            left = observation.take(rows)

        for row in rows:
            of_row = partial(self._all_derivatives, observation, rows=slice(row, row + 1))
            best.parameters[row], least_cost, is_finished = finish(
                of_row, best.parameters[row], auxiliary[row], self.parameters, is_fixed
            )
            best.deviance[row] = 2 * least_cost
            if not (is_finished or is_probe):
                raise NotEstimableError(
                    "The fit of the likelihood did not reach its minimum, by Newton's method or by "
                    "SciPy's, so it gives no result. This is a numerical failure, and says nothing "
                    "about the events or the stated backgrounds."
                )
        return best

    def interval_end(
        self,
        observation: Observation,
        best: Fit,
        side: int,
        level: float | FloatArray,
        place: int = 0,
    ) -> FloatArray:
        """Where one parameter's profile has risen by level², below (−1) or above (+1) its best."""
        centre = best.parameters[:, place]
        bound = self.parameters.lower[place]
        last = Fit(best.parameters.copy(), best.deviance.copy())

        def excess(distance: FloatArray) -> FloatArray:
            values = np.maximum(centre + side * distance, bound)
            if len(rows := np.flatnonzero(values != last.parameters[:, place])):
                fit = self.fit(observation.take(rows), values[rows], last.parameters[rows], place)
                last.parameters[rows] = fit.parameters
                last.deviance[rows] = fit.deviance
            return np.sqrt(np.maximum(last.deviance - best.deviance, 0)) - level

        guess = level * (np.sqrt(centre + 1) if place == 0 else np.ones(len(centre)))
        farthest = np.minimum(centre - bound if side < 0 else np.inf, _FARTHEST)
        distance = first_crossing(excess, guess + TOLERANCE, farthest, -level)
        return np.maximum(centre + side * distance, bound)

    def unexplained(self, observation: Observation) -> FloatArray:
        """Each experiment's events in bins where neither signal nor background is expected."""
        total = np.zeros(len(observation))
        for (signal, *backgrounds), counts in zip(self.templates, observation.counts, strict=True):
            background = np.sum([t.nominal for t in backgrounds], axis=0)
            if np.all(background > LEAST_EXPECTATION):
                continue
            is_empty = in_columns(signal.nominal < LEAST_EXPECTATION, counts.bins_of_signal)
            if backgrounds:
                is_empty = is_empty & in_columns(background < LEAST_EXPECTATION, counts.bins)
            total += np.vecdot(is_empty, counts.events)
        return total

    @cached_property
    def is_signal_alone(self) -> bool:
        """Whether there is no background and no uncertainty, so that a fit has a closed form."""
        return not self.nuisances and all(len(own) == 1 for own in self.templates)

    @cached_property
    def _log_shapes(self) -> list[FloatArray]:
        return [np.log(signal.nominal + LEAST_EXPECTATION) for (signal,) in self.templates]

    def _fit_signal_alone(
        self, observation: Observation, signal_events: float | FloatArray | None
    ) -> Fit:
        """The closed form, for events with no background and no uncertainty.

        It needs one logarithm for each bin, where Newton's method needs one for each event. That
        makes a study of ideal detectors several times faster.
        """
        explained = -self.unexplained(observation)
        constant = np.zeros(len(observation))
        has_signal: BoolArray = np.zeros(len(observation), dtype=bool)
        for log_shape, counts in zip(self._log_shapes, observation.counts, strict=True):
            explained += counts.events.sum(axis=1)
            constant -= np.vecdot(in_columns(log_shape + 1, counts.bins_of_signal), counts.events)
            constant += 0 if counts.constant is None else counts.constant
        # The shares of a signal add up to 1, unless it gives no event at all.
        for (signal,), counts in zip(self.templates, observation.counts, strict=True):
            bins = counts.bins_of_signal
            has_signal |= counts.summed(in_columns(signal.nominal, bins)) > 0
        events = explained if signal_events is None else signal_events + 0 * explained
        cost = events * has_signal - explained * np.log(events + LEAST_EXPECTATION) + constant
        return Fit(events[:, None], 2 * cost)

    def first_guess(self, observation: Observation, thetas: FloatArray | None = None) -> FloatArray:
        """Loose sizes that suit the number of events, and then a linear estimate of the signal.

        `thetas` may give a row of parameters for each experiment, whose θ are then kept.
        """
        guess = self._guessed_thetas(observation) if thetas is None else thetas.copy()
        guess[:, 0] = 0
        excess = 0.0
        per_event = np.full(len(guess), LEAST_EXPECTATION)
        for x, counts in enumerate(observation.counts):
            background, jacobian, _ = self._expectation(x, guess, counts)
            signal = jacobian[:, 0]
            weights = signal / (background + TYPICAL_SIGNAL * signal)
            excess += np.vecdot(weights, counts.events) - counts.summed(weights * background)
            per_event += counts.summed(weights * signal)
        guess[:, 0] = np.maximum(excess / per_event, _LEAST_FIRST_GUESS)
        return guess

    def _guessed_thetas(self, observation: Observation) -> FloatArray:
        lower = self.parameters.lower
        guess = np.zeros((len(observation), len(lower)))
        if observation.auxiliary is not None:
            guess += observation.auxiliary
        for own, counts in zip(self.templates, observation.counts, strict=True):
            for nuisance in dict.fromkeys(k for t in own[1:] for k in t.size_errors):
                place = self.place[nuisance]
                if lower[place] == -np.inf:
                    continue
                shape = np.sum([t.nominal for t in own[1:] if nuisance in t.size_errors], axis=0)
                stated = counts.summed(in_columns(shape, counts.bins)) + LEAST_EXPECTATION
                # At this θ, the source would give all the events. Its size is zero at the bound.
                explains_all = lower[place] * (1 - (counts.events.sum(axis=1) + 1) / stated)
                if self.parameters.is_constrained[place]:
                    explains_all = np.minimum(np.maximum(guess[:, place], 0), explains_all)
                guess[:, place] = explains_all
        return guess

    @cached_property
    def _expectations(self) -> list[Expectation]:
        return [
            Expectation(own, [self.nuisances[place - 1] for place in places[1:]])
            for own, places in zip(self.templates, self.parameters.of_detectors, strict=True)
        ]

    def _expectation(
        self, x: int, parameters: FloatArray, counts: Counts
    ) -> tuple[FloatArray, FloatArray, Bends]:
        """λ in detector x's columns, and its derivatives by the parameters that act there."""
        return self._expectations[x](parameters[:, self.parameters.of_detectors[x]], counts)

    def _all_derivatives(
        self, observation: Observation, parameters: FloatArray, rows: IntArray | slice
    ) -> list[Derivatives]:
        pairs = enumerate(observation.take(rows).counts)
        return [self._derivatives(x, parameters, counts) for x, counts in pairs]

    def _derivatives(self, x: int, parameters: FloatArray, counts: Counts) -> Derivatives:
        """Detector x's part of −ln L, with Gauss and Newton's approximation to its Hessian."""
        expected, jacobian, bends = self._expectation(x, parameters, counts)
        ratio = counts.events / expected
        # An empty column adds 0 × ln(tiny). SciPy's xlogy does the same in three times the time.
        log_ratio = np.log(np.maximum(ratio, np.finfo(float).tiny))
        cost = counts.summed(expected) + np.vecdot(counts.events, log_ratio - 1)
        if counts.bins is not None and counts.constant is not None:
            cost += counts.constant  # Events that share a bin have a column each.
        cost_per_event = counts.is_summed - ratio
        gradient = _weighted_sums(jacobian, cost_per_event)
        hessian = (jacobian * (ratio / expected)[:, None]) @ jacobian.mT
        # That leaves out the curvature of an exponential factor, which rules where far more events
        # are expected than were seen. Without it, each step there would overshoot.
        is_exponential = np.isinf(self.parameters.lower[self.parameters.of_detectors[x]])
        if is_exponential.any():
            left_out = _weighted_sums(jacobian**2, cost_per_event / expected)
            np.maximum(left_out, 0, out=left_out)
            of_bends = np.zeros_like(left_out)
            for indices, bend in bends:
                of_bends[:, indices] += _weighted_sums(bend, cost_per_event)
            left_out += np.maximum(of_bends, 0)
            np.einsum("eii->ei", hessian)[...] += is_exponential * left_out
        return Derivatives(cost, gradient, hessian)


def _weighted_sums(rows: FloatArray, weights: FloatArray) -> FloatArray:
    """Sums over the columns of experiments × rows × columns, with each experiment's weights."""
    return (rows @ weights[..., None])[..., 0]
