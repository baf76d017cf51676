"""The binned likelihood of the one model, and its profile over the systematic uncertainties.

    −2 ln L = 2 Σ_j [λ_j − n_j − n_j ln(λ_j / n_j)] + Σ_k (θ_k − a_k)²

λ is that of `experiment/model.py`. The auxiliary measurements a are zero for real data, and are
drawn anew for a toy experiment. Each row of an array is one experiment. In a row of parameters,
the first is the expected number of signal events in all the detectors, and the rest are the θ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.estimators.fixed_halo.newton import Derivatives, Parameters, minimise
from dmlib.experiment.templates import LARGEST_EXPONENTIAL_ERROR, Template, size_factor

#: Every bin expects at least this, so that an event which nothing explains has a finite cost.
LEAST_EXPECTATION = 1e-100
#: Before a fit, bins are weighted and merged to suit a signal of this many events.
TYPICAL_SIGNAL = 3.0
#: The first guess is at least this many events, since Newton's method climbs slowly from zero.
_LEAST_FIRST_GUESS = 0.3


@dataclass(frozen=True)
class Counts:
    """One detector's events, as experiments × columns.

    If `bins` is None, the columns are the bins. Otherwise `bins` gives the bin of each column, and
    `is_summed` says which columns' expectations add up to the total.
    """

    events: FloatArray
    bins: IntArray | None = None
    is_summed: Values = 1.0

    def take(self, rows: Values) -> "Counts":
        """Some of the experiments."""
        bins = None if self.bins is None else self.bins[rows]
        return Counts(self.events[rows], bins, self.is_summed)

    def pick(self, per_bin: Values) -> FloatArray:
        """A value for each column, from one for each bin."""
        return per_bin[None] if self.bins is None else per_bin.take(self.bins)

    def summed(self, per_column: FloatArray) -> FloatArray:
        """The total of an expectation, for each experiment."""
        return np.vecdot(per_column, np.broadcast_to(self.is_summed, per_column.shape[-1]))

    def total(self, per_bin: FloatArray) -> FloatArray:
        """The total of an expectation that is the same in every experiment."""
        first = self.take(slice(1))
        return first.summed(first.pick(per_bin))


@dataclass(frozen=True)
class Observation:
    """The events of every detector, and the auxiliary measurements of a toy experiment."""

    counts: Sequence[Counts]
    #: Experiments × parameters, or None for zeros.
    auxiliary: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.counts[0].events)

    def take(self, rows: Values) -> "Observation":
        """Some of the experiments."""
        auxiliary = None if self.auxiliary is None else self.auxiliary[rows]
        return Observation([counts.take(rows) for counts in self.counts], auxiliary)


@dataclass(frozen=True)
class Fit:
    """The best parameters of each experiment, and −2 ln L there."""

    parameters: FloatArray
    deviance: FloatArray

    @property
    def signal_events(self) -> FloatArray:
        """The expected number of signal events."""
        return self.parameters[:, 0]


class Likelihood:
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
        self._place = {nuisance: i for i, nuisance in enumerate(self.nuisances, 1)}

        lower = np.full(1 + len(names), -np.inf)
        is_constrained = np.ones(len(lower), dtype=bool)
        lower[0] = 0
        is_constrained[0] = False
        for nuisance, error in (pair for t in sources for pair in t.size_errors.items()):
            place = self._place[nuisance]
            is_constrained[place] &= error < np.inf
            if error > LARGEST_EXPONENTIAL_ERROR:
                lower[place] = max(lower[place], -1 / error if error < np.inf else -1)
        owners = np.array([-1, *(-1 if k.detector is None else k.detector for k in self.nuisances)])
        own = [np.flatnonzero(owners == x) for x in range(len(templates))]
        self.parameters = Parameters(lower, is_constrained, int(np.sum(owners < 0)), own)

    def expected(self, parameters: FloatArray) -> list[FloatArray]:
        """For each detector, λ as experiments × bins."""
        every_bin = Counts(np.empty(0))
        return [self._expectation(x, parameters, every_bin)[0] for x in range(len(self.templates))]

    def fit(
        self, observation: Observation, signal_events: Values = None, start: Values = None
    ) -> Fit:
        """Profile the θ. The signal is held at `signal_events`, or else is fitted too.

        `start` may give parameters that are near the best ones.
        """
        is_signal_alone = not self.nuisances and all(len(own) == 1 for own in self.templates)
        if is_signal_alone and all(counts.bins is not None for counts in observation.counts):
            return self._fit_signal_alone(observation, signal_events)

        shape = (len(observation), len(self.parameters.lower))
        auxiliary = np.zeros(shape) if observation.auxiliary is None else observation.auxiliary
        if start is None:
            start = self._first_guess(observation)
        start = np.maximum(np.broadcast_to(start, shape), self.parameters.lower)
        if signal_events is not None:
            start[:, 0] = signal_events

        def derivatives(parameters: FloatArray, rows: Values) -> list[Derivatives]:
            pairs = enumerate(observation.take(rows).counts)
            return [self._derivatives(x, parameters, counts) for x, counts in pairs]

        is_held = signal_events is not None
        parameters, cost = minimise(derivatives, start, auxiliary, self.parameters, is_held)
        return Fit(parameters, 2 * cost)

    def _fit_signal_alone(self, observation: Observation, signal_events: Values) -> Fit:
        """The closed form, for lists of events with no background and no uncertainty.

        It needs one logarithm for each bin, where Newton's method needs one for each event. That
        makes a study of ideal detectors about twice as fast.
        """
        explained = np.zeros(len(observation))
        log_shapes = np.zeros(len(observation))
        per_event: Values = LEAST_EXPECTATION
        for (signal,), counts in zip(self.templates, observation.counts, strict=True):
            shape = signal.nominal
            explained += np.vecdot(counts.pick(1.0 * (shape > LEAST_EXPECTATION)), counts.events)
            log_shape = np.log(shape + LEAST_EXPECTATION)
            log_shapes += np.vecdot(counts.pick(log_shape + 1), counts.events)
            per_event += counts.total(shape)
        signal_events = explained / per_event if signal_events is None else signal_events
        cost = signal_events * per_event - explained * np.log(signal_events + LEAST_EXPECTATION)
        return Fit(np.full(len(observation), signal_events)[:, None], 2 * (cost - log_shapes))

    def _first_guess(self, observation: Observation) -> FloatArray:
        """A linear estimate of the signal, and free sizes that would explain all of the events."""
        guess = np.zeros((len(observation), len(self.parameters.lower)))
        excess = 0.0
        per_event: Values = LEAST_EXPECTATION
        for (signal, *backgrounds), counts in zip(self.templates, observation.counts, strict=True):
            background = sum((t.nominal for t in backgrounds), np.zeros(len(signal.counts)))
            weights = signal.nominal / (
                background + TYPICAL_SIGNAL * signal.nominal + LEAST_EXPECTATION
            )
            excess += np.vecdot(counts.pick(weights), counts.events)
            excess -= counts.total(weights * background)
            per_event += counts.total(weights * signal.nominal)
            for template in backgrounds:
                for nuisance in (k for k, e in template.size_errors.items() if e == np.inf):
                    stated = counts.total(template.nominal)
                    guess[:, self._place[nuisance]] = (counts.events.sum(axis=1) + 1) / stated - 1
        guess[:, 0] = np.maximum(excess / per_event, _LEAST_FIRST_GUESS)
        return guess

    def _expectation(
        self, x: int, parameters: FloatArray, counts: Counts
    ) -> tuple[FloatArray, FloatArray]:
        """λ in detector x's columns, and its derivatives by the parameters that act there."""
        places = self.parameters.of_detector(x)
        row_of = {place: row for row, place in enumerate(places)}
        n_columns = (
            len(self.templates[x][0].counts) if counts.bins is None else counts.bins.shape[1]
        )
        expected = np.full((len(parameters), n_columns), LEAST_EXPECTATION)
        jacobian = np.zeros((len(places), *expected.shape))
        # An error on the exposure puts the same factor on many sources.
        factor = cache(lambda error, place: size_factor(error, parameters[:, place, None]))
        for template in self.templates[x]:
            shape = counts.pick(template.nominal)
            log_slopes = {}
            for nuisance, variation in template.variations.items():
                place = self._place[nuisance]
                log_factor, log_slopes[place] = variation.log_factor(
                    parameters[:, place], counts.bins
                )
                shape = shape * np.exp(log_factor)

            # Each factor on the source's size, with its derivative.
            factors = {
                self._place[nuisance]: factor(error, self._place[nuisance])
                for nuisance, error in template.size_errors.items()
            }
            if template is self.templates[x][0]:
                factors[0] = (parameters[:, :1], 1.0)
            events = shape * math.prod(value for value, _ in factors.values())
            expected += events
            for place, (_, slope) in factors.items():
                others = math.prod(value for k, (value, _) in factors.items() if k != place)
                jacobian[row_of[place]] += slope * others * shape
            for place, log_slope in log_slopes.items():
                jacobian[row_of[place]] += log_slope * events
        return expected, jacobian

    def _derivatives(self, x: int, parameters: FloatArray, counts: Counts) -> Derivatives:
        """Detector x's part of −ln L, with Gauss and Newton's approximation to its Hessian."""
        expected, jacobian = self._expectation(x, parameters, counts)
        ratio = counts.events / expected
        # An empty column adds 0 × ln(tiny). SciPy's xlogy does the same in three times the time.
        log_ratio = np.log(np.maximum(ratio, np.finfo(float).tiny))
        cost = counts.summed(expected) + np.vecdot(counts.events, log_ratio - 1)
        cost_per_event = counts.is_summed - ratio
        jacobian = jacobian.transpose(1, 0, 2)
        gradient = np.vecdot(jacobian, cost_per_event[:, None])
        hessian = (jacobian * (ratio / expected)[:, None]) @ jacobian.mT
        # That leaves out the curvature of an exponential factor, which rules where far more events
        # are expected than were seen. Without it, each step there would overshoot.
        is_exponential = np.isinf(self.parameters.lower[self.parameters.of_detector(x)])
        if is_exponential.any():
            left_out = np.vecdot(jacobian**2, (cost_per_event / expected)[:, None])
            np.einsum("eii->ei", hessian)[...] += is_exponential * np.maximum(left_out, 0)
        return Derivatives(cost, gradient, hessian)
