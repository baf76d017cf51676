"""Many signals against the same events, in one fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dmlib.arrays import FloatArray, IntArray, runs
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.observation import Observation
from dmlib.experiment.binned.templates import side_by_side
from dmlib.physics.signal import Signal
from dmlib.progress import steps

#: Up to this many signals share a likelihood, which bounds the memory of its tables.
_MOST_STACKED = 48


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

    def add(self, signals: Sequence[Signal]) -> None:
        """Take more signals, which are numbered on from the last."""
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
