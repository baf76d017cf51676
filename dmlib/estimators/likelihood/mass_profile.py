"""The likelihood of a WIMP on a grid of masses, profiled over everything else."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from dmlib.arrays import BoolArray, FloatArray, IntArray
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.signal_stack import SignalStack
from dmlib.physics.signal import Signal

#: The first grid has at least this many masses, and steps of at most this in ln m.
_FIRST_MASSES = 41
_FIRST_STEP = 0.21
#: A step is halved down to this length if √(−2Δ ln L) at either end is within this of the least.
#: Further out, the profile is interpolated, far outside any interval.
_USUAL_STEP = 0.053
_NEAR = 8.0
#: Up to this far beyond the interval's level, or that of the contours, a step is halved until
#: √(−2Δ ln L) changes across it by less than this.
_MARGIN = 0.5
_CONTOUR_LEVEL = 2.2
_LARGEST_RISE = 0.25
#: At an end of the interval, it is halved until the events per cm² change by less than this share.
_LARGEST_CHANGE = 0.15
#: The extremes of σ lie in the rim of the interval, from this share of its level outwards. Where
#: that is so for half of the experiments, the change is held to a smaller share.
_RIM = 0.8
_LARGEST_CHANGE_IN_RIM = 0.06
#: The halving ends at this step, which a jump at a threshold reaches, or at this many masses.
_SHORTEST_STEP = 2e-5
_MOST_MASSES = 400
#: An impossible mass is given this √(−2Δ ln L).
_IMPOSSIBLE = 1e3
#: A surface is interpolated from fits at this many cross sections, and at the best one.
_N_SURFACE_FITS = 16


class MassProfile:
    """−2 ln L and the best signal, as masses × experiments.

    The grid is refined until it resolves the interval at `level` standard deviations.
    """

    def __init__(
        self,
        data: BinnedData,
        signal_at: Callable[[float], Signal],
        mass_range_gev: tuple[float, float],
        level: float,
    ) -> None:
        self._signal_at = signal_at
        self._stack = SignalStack(data)
        low, high = np.log(mass_range_gev)
        self.log_masses = np.linspace(
            low, high, max(_FIRST_MASSES, int((high - low) / _FIRST_STEP))
        )
        #: The number in the stack of each mass's signal.
        self._numbers = np.arange(len(self.log_masses))
        everyone = np.ones((len(self.log_masses), data.n_experiments), dtype=bool)
        self.deviance, self.signal_events = self._fit(self.log_masses, everyone).reshape(
            2, *everyone.shape
        )
        while len(self.log_masses) < _MOST_MASSES:
            root = self.root_rise()
            coarse = self._coarse_steps(root, level)
            if not len(coarse):
                break
            self._halve(coarse, root, level)

    @property
    def reference_events(self) -> FloatArray:
        """The events that each mass gives at the reference cross section."""
        return self._stack.totals[self._numbers]

    @property
    def strengths(self) -> FloatArray:
        """The best cross section at each mass, over the reference. It is NaN for unseen masses."""
        seen = np.where(self.reference_events > 0, self.reference_events, np.nan)
        return self.signal_events / seen[:, None]

    def root_rise(self, lowest: FloatArray | None = None) -> FloatArray:
        """√(−2Δ ln L) from each experiment's `lowest` value, or else from its least on the grid."""
        lowest = self.deviance.min(axis=0) if lowest is None else lowest
        rise = self.deviance - np.where(np.isfinite(lowest), lowest, -np.inf)
        rise.clip(0, _IMPOSSIBLE**2, out=rise)
        return np.sqrt(rise, out=rise)

    def _fit(self, log_masses: FloatArray, is_wanted: BoolArray) -> FloatArray:
        """−2 ln L and the signal events, for each wanted pair of a new mass and an experiment."""
        signals = [self._signal_at(mass) for mass in np.exp(log_masses).tolist()]
        return self._stack.add_and_fit(signals, is_wanted)

    def _coarse_steps(self, root: FloatArray, level: float) -> IntArray:
        least = root.min(axis=1)
        # At either end of each step, for the experiment that fits best there.
        nearest = np.minimum(least[1:], least[:-1])
        widths = np.diff(self.log_masses)
        # A minimum between two equal values shows only in that the steps beside it are shorter.
        is_uneven = widths > 3 * np.minimum(
            np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1])
        )
        rise = np.diff(root, axis=0)
        is_steep = np.abs(rise, out=rise) > min(_LARGEST_RISE, level / 3)
        is_mapped = _at_either_end(root < max(level, _CONTOUR_LEVEL) + _MARGIN)
        events = self.reference_events
        change = np.abs(np.diff(events)) / (np.minimum(events[1:], events[:-1]) + LEAST_EXPECTATION)
        is_inside = root <= level
        is_rim = _at_either_end(is_inside) & _at_either_end(root > _RIM * level)
        is_coarse = (
            (widths > _USUAL_STEP) & (nearest < _NEAR + level)
            | is_uneven & (nearest < _MARGIN)
            # Just above a threshold, where the events more than double, a minimum can be narrow.
            | is_uneven & (change > 1) & is_mapped.any(axis=1)
            | (is_steep & is_mapped).any(axis=1)
            | (change > _LARGEST_CHANGE) & np.diff(is_inside, axis=0).any(axis=1)
            | (change > _LARGEST_CHANGE_IN_RIM) & (is_rim.mean(axis=1) > 1 / 2)
        )
        return np.flatnonzero(is_coarse & (widths > _SHORTEST_STEP))

    def _halve(self, coarse: IntArray, root: FloatArray, level: float) -> None:
        is_near = np.minimum(root[coarse], root[coarse + 1]) < _NEAR + level
        log_masses, deviance, signal_events = (
            (values[coarse] + values[coarse + 1]) / 2
            for values in (self.log_masses, self.deviance, self.signal_events)
        )
        numbers = len(self._stack.totals) + np.arange(len(coarse))
        deviance[is_near], signal_events[is_near] = self._fit(log_masses, is_near)
        self.log_masses = np.insert(self.log_masses, coarse + 1, log_masses)
        self._numbers = np.insert(self._numbers, coarse + 1, numbers)
        self.deviance = np.insert(self.deviance, coarse + 1, deviance, axis=0)
        self.signal_events = np.insert(self.signal_events, coarse + 1, signal_events, axis=0)

    def strength_ranges(self, lowest: FloatArray, level: float) -> FloatArray:
        """The least and the greatest σ, over the reference, within level² of the `lowest` −2 ln L.

        The axes are 2 × masses × experiments. An excluded mass has NaN.
        """
        root = self.root_rise(lowest)
        is_inside = root <= level
        ranges = np.where(is_inside, np.reshape([0, np.inf], (2, 1, 1)), np.nan)
        rows, experiments = np.nonzero(is_inside & (self.reference_events > 0)[:, None])
        left = np.sqrt(level**2 - root[rows, experiments] ** 2)

        def ends(
            likelihood: BinnedLikelihood, events: Observation, pairs: IntArray
        ) -> list[FloatArray]:
            best = likelihood.fit(events)
            return [likelihood.interval_end(events, best, side, left[pairs]) for side in (-1, +1)]

        events = self._stack.for_pairs(ends, self._numbers[rows], experiments, 2)
        ranges[:, rows, experiments] = events / self.reference_events[rows]
        return ranges

    def surface(self, strengths: FloatArray) -> FloatArray:
        """For a single experiment, −2 ln L as masses × these multiples of the reference."""
        deviance = np.repeat(self.deviance, len(strengths), axis=1)
        nodes = np.geomspace(strengths[0], strengths[-1], _N_SURFACE_FITS)
        seen = np.flatnonzero(np.isfinite(self.deviance[:, 0]) & (self.reference_events > 0))
        held = np.outer(self.reference_events[seen], nodes).ravel()

        def fit(
            likelihood: BinnedLikelihood, events: Observation, pairs: IntArray
        ) -> list[FloatArray]:
            return [likelihood.fit(events, held[pairs]).deviance]

        numbers = np.repeat(self._numbers[seen], len(nodes))
        at_nodes = self._stack.for_pairs(fit, numbers, 0 * numbers, 1).reshape(len(seen), -1)
        for i, best, values in zip(seen, self.strengths[seen, 0], at_nodes, strict=True):
            least = min(self.deviance[i, 0], values.min())
            # The signed root of the rise is nearly a straight line in √σ.
            x, first = np.unique(np.sqrt(np.append(best, nodes)), return_index=True)
            signed_root = np.append(0, np.sign(nodes - best) * np.sqrt(values - least))[first]
            deviance[i] = least + PchipInterpolator(x, signed_root)(np.sqrt(strengths)) ** 2
        return deviance


def _at_either_end(is_true: BoolArray) -> BoolArray:
    """For each step of the grid, from masses × experiments."""
    return is_true[1:] | is_true[:-1]
