"""The likelihood of a WIMP on a grid of masses, profiled over everything else."""

from functools import cache

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray
from dmlib.estimators.fixed_halo.binned_data import BinnedData, unit_signal
from dmlib.estimators.fixed_halo.likelihood import Likelihood
from dmlib.estimators.fixed_halo.signals import Signal

#: Every experiment is first fitted at each mass whose place is a multiple of this.
_COARSE_STEP = 4
#: Between two such masses it is fitted only if −2 ln L at either is within this of its least value.
#: Elsewhere the profile is interpolated, far outside any interval.
_NEAR = 60.0


class MassProfile:
    """−2 ln L and the best signal, as masses × experiments. The grid is even in ln m."""

    def __init__(self, data: BinnedData, signals: list[Signal]) -> None:
        self._data = data
        self._signals = signals
        self.log_masses = np.log([signal.wimp.mass_gev for signal in signals])
        shape = (len(signals), data.n_experiments)
        #: The events that each mass gives at the reference cross section.
        self.reference_events = np.zeros(len(signals))
        self.deviance = np.full(shape, np.inf)
        self.signal_events = np.zeros(shape)
        self._kept_likelihood = cache(self._likelihood)

        coarse = range(0, len(signals), _COARSE_STEP)
        for i in coarse:
            self._fit(i, np.arange(data.n_experiments))
        least = self.deviance.min(axis=0)
        for i in sorted(set(range(len(signals))) - set(coarse)):
            below, steps = divmod(i, _COARSE_STEP)
            left, right = self.deviance[_COARSE_STEP * np.array([below, below + 1])]
            self.deviance[i] = (left * (_COARSE_STEP - steps) + right * steps) / _COARSE_STEP
            self._fit(i, np.flatnonzero(np.minimum(left, right) <= least + _NEAR))

    def _likelihood(self, i: int) -> Likelihood:
        signals, self.reference_events[i] = unit_signal(self._data.models, self._signals[i])
        return self._data.likelihood(signals)

    def _fit(self, i: int, experiments: IntArray) -> None:
        if not len(experiments):
            return
        likelihood = self._likelihood(i)
        for rows, observation in self._data.blocks(experiments):
            fit = likelihood.fit(observation, None if self.reference_events[i] else 0.0)
            is_possible = self._data.unexplained(likelihood, observation) == 0
            self.deviance[i, rows] = np.where(is_possible, fit.deviance, np.inf)
            self.signal_events[i, rows] = fit.signal_events

    def at_strength(self, strength: FloatArray, wanted: BoolArray) -> FloatArray:
        """−2 ln L with each experiment's cross section held at this multiple of the reference.

        Where it is not `wanted`, the entry is infinite.
        """
        deviance = np.full_like(self.deviance, np.inf)
        for i, is_wanted in enumerate(wanted & np.isfinite(self.deviance)):
            for rows, observation in self._data.blocks(np.flatnonzero(is_wanted)):
                likelihood = self._kept_likelihood(i)
                events = strength[rows] * self.reference_events[i]
                deviance[i, rows] = likelihood.fit(observation, events).deviance
        return deviance

    def surface(self, strengths: FloatArray) -> FloatArray:
        """For a single experiment, −2 ln L as masses × these multiples of the reference."""
        deviance = np.full((len(self.log_masses), len(strengths)), np.inf)
        for i in np.flatnonzero(np.isfinite(self.deviance[:, 0])).tolist():
            likelihood = self._likelihood(i)
            for _, observation in self._data.blocks(np.arange(1)):
                copies = observation.take(np.zeros(len(strengths), dtype=np.intp))
                deviance[i] = likelihood.fit(copies, strengths * self.reference_events[i]).deviance
        return deviance
