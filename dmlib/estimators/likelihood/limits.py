"""Upper limits from the profile likelihood, on a list of signals.

Toy experiments take most of the time, and neighbouring signals have nearly the same critical
values. So only some signals are calibrated. The others are fitted to the events all the same, and
take from their calibrated neighbours only the critical value, and the band's ratio to Asimov's
limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, confidence_level, finite, warn
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.calibration import Calibration
from dmlib.estimators.likelihood.merging import (
    ToyGroup,
    merged_likelihood,
    merged_starts,
    toy_groups,
)
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.toys import asimov
from dmlib.estimators.result import standard_deviations
from dmlib.experiment.binned.templates import Template
from dmlib.physics.signal import Signal
from dmlib.progress import steps
from dmlib.text import ShownAsTable, Table, limit_text, percent

#: The default power constraint: no limit lies below this quantile of the background-only limits.
POWER_CONSTRAINT = 0.16
#: The quantiles of the expected limit, from −2σ to +2σ.
BAND_QUANTILES = special.ndtr(np.arange(-2, 3))
#: Beyond these levels, the toys would be too few to give a critical value.
_LEVEL_RANGE = (0.68, 0.995)
#: The critical values hardly depend on the bins, so the toys have only this many in each detector.
_N_TOY_BINS = 20
#: Calibrated signals are at most this far apart, in Hellinger's distance between their shapes.
LARGEST_GAP = 0.4
#: Near a threshold the uncertainties on a signal change though its shape does not. So each factor
#: of e in its events adds this to the distance.
_DISTANCE_PER_E_FOLD = 0.02
#: Between two whose critical values differ by more than this factor, another is calibrated.
_LARGEST_JUMP = 1.3


@dataclass(frozen=True, repr=False)
class UpperLimit(ShownAsTable):
    """The largest factor by which a signal may be multiplied. A batch adds a last axis."""

    #: The limit to quote, and what it would be without the power constraint.
    observed: Values
    unconstrained: Values
    #: The limits that the fitted background alone would give, from −2σ to +2σ.
    expected: FloatArray
    cl: float

    def table(self) -> Table:
        """The limit, beside the limits that the background alone would give."""
        rows = {"observed": self.observed, "without the power constraint": self.unconstrained}
        labels = ("−2σ", "−1σ", "median", "+1σ", "+2σ")
        rows |= {f"expected, {k}": limit for k, limit in zip(labels, self.expected, strict=True)}
        median = ", median of the batch" if np.ndim(self.observed) else ""
        cells = [[name, limit_text(float(np.median(limit)))] for name, limit in rows.items()]
        return Table([f"{percent(self.cl)} limit{median}", "Factor on the signal"], cells)


def likelihood_limits(
    data: BinnedData,
    signals: Sequence[Signal],
    cl: float,
    power_constraint: float,
    simulation: tuple[int, Values] | None = None,
) -> UpperLimit:
    """The limits as signals × experiments. The band has a first axis of five.

    `simulation` may give a number of experiments and their seed, from which to take the band.
    """
    _check_settings(cl, power_constraint)
    shapes, totals = zip(*(unit_signal(data.models, signal) for signal in signals), strict=True)
    seen = [i for i, shape in enumerate(shapes) if totals[i] and _outlasts_its_errors(shape)]
    limits = np.full((len(signals), data.n_experiments), np.inf)
    quantiles = np.full((1 + len(BAND_QUANTILES), *limits.shape), np.inf)
    for group in steps(toy_groups(data) if seen else []):
        scan = _GroupLimits(
            data, group, [shapes[i] for i in seen], cl, power_constraint, simulation
        )
        found = scan.run(np.array(totals)[seen])
        for i, events in zip(seen, found, strict=True):
            limits[i, group.rows] = events.limits / totals[i]
            quantiles[:, i, group.rows] = events.quantiles[:, None] / totals[i]
    for i in seen:
        data.warn_of_unexplained(data.likelihood(shapes[i]))
    observed = np.maximum(limits, quantiles[0]) if power_constraint else limits
    band = (
        np.maximum(quantiles[1:], quantiles[0])
        if power_constraint and simulation
        else quantiles[1:]
    )
    return UpperLimit(observed, limits, band, cl)


def _outlasts_its_errors(shape: list[Template]) -> bool:
    """Whether a signal still gives events at ±1σ. If not, no size of it can be excluded."""
    if sum(t.fewest_events for t in shape) > sum(t.floor_events for t in shape):
        return True
    warn(
        "The likelihood sets no limit where a shift of 1σ in the energy scale or the response "
        "would leave no recoil in the window, since a signal of any size could be hidden there. "
        "Such a signal counts as unrecorded."
    )
    return False


def _check_settings(cl: float, power_constraint: float) -> None:
    lowest, highest = _LEVEL_RANGE
    if not lowest <= confidence_level(cl) <= highest:
        raise InputError(f"The likelihood's limit takes cl from {lowest} to {highest}, not {cl:g}.")
    if not 0 <= finite("power_constraint", power_constraint) <= 0.5:
        raise InputError(
            f"power_constraint is a quantile from 0 (off) to 0.5, not {power_constraint:g}."
        )


@dataclass(frozen=True)
class _SignalLimits:
    """The limits on one signal, in events."""

    #: Each experiment's limit, and its √t there.
    limits: FloatArray
    levels: FloatArray
    #: The power constraint and then the band; and the limit for Asimov's data set.
    quantiles: FloatArray
    asimov_limit: float


@dataclass(frozen=True)
class _GroupLimits:
    """The limits of the experiments that share their toys, on signals of these `shapes`."""

    data: BinnedData
    group: ToyGroup
    shapes: list[list[Template]]
    cl: float
    power_constraint: float
    simulation: tuple[int, Values] | None

    def run(self, totals: FloatArray) -> list[_SignalLimits]:
        """The limits on each signal, which gives `totals` events at its stated size."""
        roots = np.sqrt([np.concatenate([t.counts for t in shape]) for shape in self.shapes])
        gaps = np.linalg.norm(np.diff(roots, axis=0), axis=1)
        gaps += _DISTANCE_PER_E_FOLD * np.abs(np.diff(np.log(totals))) + np.finfo(float).eps
        positions = np.append(0, np.cumsum(gaps))
        chosen = [0]
        for i in range(1, len(positions)):
            if i + 1 == len(positions) or positions[i + 1] - positions[chosen[-1]] > LARGEST_GAP:
                chosen.append(i)
        found = {i: self._calibrated(i) for i in steps(chosen)}

        spans = list(pairwise(chosen))
        while spans:
            first, last = spans.pop()
            middle = (first + last) // 2
            jump = np.median(np.abs(np.log(found[first].levels / found[last].levels)))
            if middle > first and 2 * jump > np.log(_LARGEST_JUMP):
                found[middle] = self._calibrated(middle)
                spans += [(first, middle), (middle, last)]
                continue
            for i in steps(range(first + 1, last)):
                share = (positions[i] - positions[first]) / (positions[last] - positions[first])
                found[i] = self._between(i, found[first], found[last], share)
        return [found[i] for i in range(len(positions))]

    def _merged(self, i: int) -> tuple[BinnedLikelihood, Observation, float]:
        """Signal i's likelihood in the toys' bins, the events there, and Asimov's limit."""
        starts = merged_starts(self.group.backgrounds, [self.shapes[i]], _N_TOY_BINS)
        likelihood = merged_likelihood(self.data.models, starts, self.shapes[i])
        observed = self.data.in_wider_bins(self.group.typical, starts)
        null = likelihood.fit(observed, 0.0).parameters
        expected = asimov(likelihood, null)
        best = likelihood.fit(expected, 0.0, null)
        limit = likelihood.interval_end(expected, best, +1, standard_deviations(self.cl))
        return likelihood, observed, limit.item()

    def _calibrated(self, i: int) -> _SignalLimits:
        merged, observed, asimov_limit = self._merged(i)
        calibration = Calibration(merged, observed, self.cl)
        likelihood = self.data.likelihood(self.shapes[i])

        def limit_and_level(events: Observation) -> FloatArray:
            limits = calibration.limits(likelihood, events)
            rise = likelihood.fit(events, limits).deviance - likelihood.fit(events).deviance
            return np.column_stack([limits, np.sqrt(np.maximum(rise, np.finfo(float).eps))])

        limits, levels = self.data.for_each(limit_and_level, self.group.rows).T
        quantiles = calibration.expected(np.append(self.power_constraint, BAND_QUANTILES))
        if self.simulation:
            quantiles[1:] = calibration.simulated(BAND_QUANTILES, *self.simulation)
        return _SignalLimits(limits, levels, quantiles, asimov_limit)

    def _between(
        self, i: int, first: _SignalLimits, last: _SignalLimits, share: float
    ) -> _SignalLimits:
        *_, asimov_limit = self._merged(i)
        levels = (1 - share) * first.levels + share * last.levels
        ratios = (1 - share) * first.quantiles / first.asimov_limit
        ratios += share * last.quantiles / last.asimov_limit
        likelihood = self.data.likelihood(self.shapes[i])
        limits = [
            likelihood.interval_end(events, likelihood.fit(events), +1, levels[run])
            for run, events in self.data.blocks(self.group.rows)
        ]
        return _SignalLimits(np.concatenate(limits), levels, ratios * asimov_limit, asimov_limit)
