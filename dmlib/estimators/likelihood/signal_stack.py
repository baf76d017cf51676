"""Many signals against the same events, in one fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from dmlib.arrays import BoolArray, FloatArray, IntArray, runs
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Counts, Observation
from dmlib.experiment.binned.templates import side_by_side
from dmlib.physics.signal import Signal
from dmlib.progress import steps

#: Up to this many signals share a likelihood, which bounds the memory of its tables.
_MOST_STACKED = 48
#: A fit is set aside if the floor under a signal's variations gives this share of the events.
_MOST_OF_FLOOR = 0.02


class SignalStack:
    """Signals whose bins stand side by side, so that each row of a fit can have its own.

    A fit takes hardly longer for fifty rows than for one. A large batch fills the rows by itself,
    and then each signal has its own likelihood.
    """

    def __init__(self, data: BinnedData) -> None:
        self._data = data
        self._size = int(np.clip(data.block_size // data.n_experiments, 1, _MOST_STACKED))
        self._stacks: list[tuple[range, BinnedLikelihood]] = []
        #: The events that each signal gives at its stated size.
        self.totals = np.empty(0)
        #: For one event of each signal, the events that the floor under its variations gives.
        self._floors: FloatArray = np.empty(0)

    def add_and_fit(self, signals: Sequence[Signal], is_wanted: BoolArray) -> FloatArray:
        """Take more signals, which are numbered on from the last, and fit their sizes.

        `is_wanted` is signals × experiments. The result has the least −2 ln L and the best number
        of signal events, for each wanted pair. Impossible events make the first infinite.
        """
        n_earlier_signals = len(self.totals)
        n_earlier_stacks = len(self._stacks)
        self._add(signals)
        new_stacks = self._stacks[n_earlier_stacks:]
        if all(likelihood.is_signal_alone for _, likelihood in new_stacks):
            deviance, events = self._fit_in_closed_form(new_stacks)
            is_seen = self.totals[n_earlier_signals:, None] > 0
            return np.array([deviance[is_wanted], (is_seen * events)[is_wanted]])

        rows, experiments = np.nonzero(is_wanted)
        numbers = n_earlier_signals + rows
        n_events = np.sum([data.counts[experiments] for data in self._data.datasets], axis=0)

        def fit(
            likelihood: BinnedLikelihood, events: Observation, pairs: IntArray
        ) -> list[FloatArray]:
            best = likelihood.fit(events)
            # An energy scale that hides a signal leaves its floor, which is no spectrum to fit.
            of_floor = best.signal_events * self._floors[numbers[pairs]]
            is_hidden = of_floor > _MOST_OF_FLOOR * np.maximum(n_events[pairs], 1)
            if is_hidden.any():
                best.deviance[is_hidden] = likelihood.fit(events, 0.0).deviance[is_hidden]
            is_possible = likelihood.unexplained(events) == 0
            return [np.where(is_possible, best.deviance, np.inf), best.signal_events * ~is_hidden]

        results = self.for_pairs(fit, numbers, experiments, 2)
        results[1] *= self.totals[numbers] > 0
        return results

    def _fit_in_closed_form(
        self, stacks: list[tuple[range, BinnedLikelihood]]
    ) -> tuple[FloatArray, FloatArray]:
        """The least −2 ln L as signals × experiments, and each experiment's number of events.

        With a signal alone, the best fit expects the N events that were seen. If p_j is the share
        of the signal in bin j, then −ln L = Σ n_j ln(n_j / N) − Σ n_j ln p_j. For all the signals
        and experiments, the last sum is one product of matrices.
        """
        counts, constant = self._sparse_counts
        tables = [
            np.hstack([signal.nominal.reshape(len(numbers), -1) for (signal,) in stack.templates])
            for numbers, stack in stacks
        ]
        shares = np.vstack(tables)
        log_shares = np.log(shares + LEAST_EXPECTATION)
        log_shares[shares < LEAST_EXPECTATION] = -np.inf
        events = counts.sum(axis=1)
        cost = constant - special.xlogy(events, events) - (counts @ log_shares.T).T
        return 2 * cost, events

    @cached_property
    def _sparse_counts(self) -> tuple[sparse.csr_array, FloatArray]:
        """The events as experiments × the bins of all the detectors, and each one's Σ n ln n."""
        numbers, likelihood = self._stacks[0]
        n_bins = [len(own[0].counts) // len(numbers) for own in likelihood.templates]
        matrices = []
        constants = []
        for _, events in self._data.blocks(self._data.everyone):
            parts = map(Counts.as_matrix, events.counts, n_bins)
            matrices.append(sparse.hstack(list(parts), format="csr"))
            constants.append(sum(own.constant for own in events.counts if own.constant is not None))
        return sparse.vstack(matrices, format="csr"), np.hstack(constants)

    def _add(self, signals: Sequence[Signal]) -> None:
        data = self._data
        for run in steps(runs(len(signals), self._size)):
            shapes, totals = zip(*(unit_signal(data.models, s) for s in signals[run]), strict=True)
            stacked = [
                [side_by_side([data.in_columns(x, template) for template in templates])]
                for x, templates in enumerate(zip(*shapes, strict=True))
            ]
            numbers = range(len(self.totals), len(self.totals) + len(totals))
            self._stacks.append((numbers, data.with_backgrounds(stacked)))
            self.totals = np.append(self.totals, totals)
            floors = [sum(template.floor_events for template in shape) for shape in shapes]
            self._floors = np.append(self._floors, floors)

    def for_pairs(
        self,
        function: Callable[[BinnedLikelihood, Observation, IntArray], Sequence[FloatArray]],
        signals: IntArray,
        experiments: IntArray,
        n_results: int,
    ) -> FloatArray:
        """Results × pairs, for each pair of a signal's number and an experiment.

        `function(likelihood, events, pairs)` is given some of the pairs, and gives its results.
        """
        results = np.empty((n_results, len(signals)))
        for numbers, likelihood in steps(self._stacks):
            own = np.flatnonzero((signals >= numbers.start) & (signals < numbers.stop))
            for run, events in self._data.blocks(experiments[own]):
                pairs = own[run]
                if len(numbers) > 1:
                    events = _aimed(
                        events, likelihood, signals[pairs] - numbers.start, len(numbers)
                    )
                results[:, pairs] = function(likelihood, events, pairs)
        return results


def _aimed(
    events: Observation, likelihood: BinnedLikelihood, which: IntArray, n: int
) -> Observation:
    """The events, with each row pointed at its own one of the likelihood's n signals."""
    aimed = []
    for counts, (signal, *_) in zip(events.counts, likelihood.templates, strict=True):
        n_bins = len(signal.counts) // n
        bins = np.arange(n_bins) if counts.bins is None else counts.bins
        aimed.append(replace(counts, signal_bins=bins + n_bins * which[:, None]))
    return Observation(aimed)
