"""Limits on a list of signals, of which only some have toy experiments of their own.

Toys take most of the time, and neighbouring signals have nearly the same critical values. So a
signal between two calibrated ones takes from them its critical value, and its band's ratio to the
asymptotic median. It is fitted to the events all the same. That is allowed only if its asymptotic
limit and band, which are cheap, can be interpolated too. Otherwise it is calibrated itself.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins
from dmlib.estimators.likelihood.calibration import Calibration
from dmlib.estimators.likelihood.merging import is_shifted, merge_bins
from dmlib.estimators.likelihood.toy_groups import ToyGroup
from dmlib.estimators.likelihood.toys import asimov
from dmlib.estimators.result import standard_deviations
from dmlib.experiment.binned.templates import Template
from dmlib.progress import steps

#: The quantiles of the expected limit, from −2σ to +2σ.
BAND_QUANTILES = special.ndtr(np.arange(-2, 3))
#: At first, calibrated signals are this far apart, in Hellinger's distance between their shapes.
_LARGEST_GAP = 0.4
#: Near a threshold the uncertainties on a signal change though its shape does not. So each factor
#: of e in its events adds this to the distance.
_DISTANCE_PER_E_FOLD = 0.02
#: Another signal is calibrated between two whose toys differ by more than this factor, in the
#: critical value or in the ratio of their inner band to the asymptotic median.
_LARGEST_JUMP = 1.3
#: So is one whose asymptotic limit or band, in events, is missed by more than this share.
_LARGEST_MISS = 0.1
#: So is one whose asymptotic +1σ edge is more than this times the median. There t is so flat that
#: a small error in the critical value moves the limit far. With no background the ratio is 2.6.
_FLATTEST = 4.0
#: The asymptotic band is taken at the median and at these standard deviations: the median, the
#: lower edge, and the upper edge. The lower one stays above zero at the lowest level, 68%.
_BAND_SHIFTS = np.array([0, -0.7, 1])

#: A number of simulated experiments from which to take the band, and their seed.
Simulation: TypeAlias = tuple[int, np.random.SeedSequence]


@dataclass(frozen=True)
class SignalLimits:
    """The limits on one signal, in events."""

    #: Each experiment's limit, and its √t there.
    limits: FloatArray
    levels: FloatArray
    #: The power constraint, and then the band.
    quantiles: FloatArray


@dataclass(frozen=True)
class LimitScan:
    """The limits of the experiments that share their toys, on signals of these `shapes`."""

    data: BinnedData
    group: ToyGroup
    shapes: list[list[Template]]
    cl: float
    power_constraint: float
    simulation: Simulation | None

    def run(self, totals: FloatArray) -> list[SignalLimits]:
        """The limits on each signal, which gives `totals` events at its stated size."""
        positions = self._positions(totals)
        chosen = [0]
        for i in range(1, len(positions)):
            if i + 1 == len(positions) or positions[i + 1] - positions[chosen[-1]] > _LARGEST_GAP:
                chosen.append(i)
        found = {i: self._calibrated(i) for i in steps(chosen)}
        if len(found) < len(positions):
            asymptotic = np.array([self._asymptotic(shape) for shape in self.shapes])
            for first, last in steps(list(pairwise(chosen))):
                self._fill(found, first, last, positions, asymptotic)
        return [found[i] for i in range(len(positions))]

    def _positions(self, totals: FloatArray) -> FloatArray:
        """How far along the list each signal lies, by how much the signals change."""
        roots = np.sqrt([np.concatenate([t.counts for t in shape]) for shape in self.shapes])
        gaps = np.linalg.norm(np.diff(roots, axis=0), axis=1)
        gaps += _DISTANCE_PER_E_FOLD * np.abs(np.diff(np.log(totals))) + np.finfo(float).eps
        return np.append(0, np.cumsum(gaps))

    def _fill(
        self,
        found: dict[int, SignalLimits],
        first: int,
        last: int,
        positions: FloatArray,
        asymptotic: FloatArray,
    ) -> None:
        """Add the signals between two calibrated ones to those that are `found`."""
        inner = np.arange(first + 1, last)
        if not len(inner):
            return
        ends = [first, last]
        fractions = np.interp(positions[inner], positions[ends], [0, 1])
        weights = np.column_stack([1 - fractions, fractions])
        levels = np.array([found[i].levels for i in ends])
        ratios = np.array([found[i].quantiles / asymptotic[i, 0] for i in ends])

        logs = np.log(asymptotic)
        misses = np.abs(weights @ logs[ends] - logs[inner]).max(axis=1)
        is_flat = asymptotic[inner, 2] > _FLATTEST * asymptotic[inner, 0]
        jump_in_critical = 2 * np.median(np.abs(np.log(levels[0] / levels[1])))
        jump_in_band = np.abs(np.log(ratios[0, 2:5] / ratios[1, 2:5])).max()
        if is_flat.any() or not misses.max() < _LARGEST_MISS:
            middle = int(inner[np.argmax(misses + is_flat)])
        elif not max(jump_in_critical, jump_in_band) < np.log(_LARGEST_JUMP):
            middle = (first + last) // 2
        else:
            for i, weight in zip(inner.tolist(), weights, strict=True):
                limits = self._at_levels(i, self.group.rows, weight @ levels)
                found[i] = SignalLimits(limits, weight @ levels, weight @ ratios * asymptotic[i, 0])
            return
        found[middle] = self._calibrated(middle)
        for span in steps([(first, middle), (middle, last)]):
            self._fill(found, *span, positions, asymptotic)

    def _asymptotic(self, shape: list[Template]) -> FloatArray:
        """In events and in all the bins, the asymptotic band and then the observed limit."""
        likelihood = in_all_bins(self.data.models, shape)
        observed = self.data.counted(self.group.typical)
        background = asimov(likelihood, likelihood.fit(observed, 0.0).parameters)
        events = background.repeated(len(_BAND_SHIFTS)).followed_by(observed)
        levels = standard_deviations(self.cl) + np.append(_BAND_SHIFTS, 0)
        return likelihood.interval_end(events, likelihood.fit(events), +1, levels)

    def _calibrated(self, i: int) -> SignalLimits:
        """Signal i's limits from its own toys, which have the same merged bins as the events."""
        fine = in_all_bins(self.data.models, self.shapes[i])
        merged = merge_bins([fine], self.data.counted(self.group.typical))
        (likelihood,) = merged.likelihoods
        calibration = Calibration(likelihood, merged.observed, self.cl)
        events = self.data.counted(self.group.rows, merged.sums)
        limits = calibration.limits(events)
        t = likelihood.fit(events, limits).deviance - likelihood.fit(events).deviance
        levels = np.sqrt(np.maximum(t, np.finfo(float).eps))
        # A limit is found anew in all the bins if it is beyond the toys, or if merging moves it.
        is_moved = is_shifted(t, self._statistic_in_all_bins(i, limits))
        anew = np.flatnonzero(is_moved | (limits > calibration.last_events))
        if len(anew):
            limits[anew] = self._at_levels(i, self.group.rows[anew], levels[anew])

        quantiles = calibration.expected(np.append(self.power_constraint, BAND_QUANTILES))
        if self.simulation:
            quantiles[1:] = calibration.simulated(BAND_QUANTILES, *self.simulation)
        return SignalLimits(limits, levels, quantiles)

    def _statistic_in_all_bins(self, i: int, signal_events: FloatArray) -> FloatArray:
        """Each experiment's t at so many events of signal i."""
        likelihood = self.data.likelihood(self.shapes[i])
        rises = [
            likelihood.fit(events, signal_events[run]).deviance - likelihood.fit(events).deviance
            for run, events in self.data.blocks(self.group.rows)
        ]
        return np.concatenate(rises)

    def _at_levels(self, i: int, rows: IntArray, levels: FloatArray) -> FloatArray:
        """The events of signal i at which each of these experiments' √t reaches its level."""
        likelihood = self.data.likelihood(self.shapes[i])
        limits = [
            likelihood.interval_end(events, likelihood.fit(events), +1, levels[run])
            for run, events in self.data.blocks(rows)
        ]
        return np.concatenate(limits)
