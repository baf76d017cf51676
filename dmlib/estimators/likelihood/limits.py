"""Upper limits from the profile likelihood, on a list of signals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, confidence_level, finite, warn
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.limit_scan import BAND_QUANTILES, LimitScan, Simulation
from dmlib.estimators.likelihood.toy_groups import toy_groups
from dmlib.experiment.binned.templates import Template
from dmlib.physics.signal import Signal
from dmlib.progress import steps
from dmlib.text import ShownAsTable, Table, limit_text, percent

#: Beyond these levels, the toys would be too few to give a critical value.
_LEVEL_RANGE = (0.68, 0.995)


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


@dataclass(frozen=True)
class Limits:
    """The fields of `UpperLimit`, as signals × experiments. The band has a first axis of five."""

    observed: FloatArray
    unconstrained: FloatArray
    expected: FloatArray


def likelihood_limits(
    data: BinnedData,
    signals: Sequence[Signal],
    cl: float,
    power_constraint: float,
    simulation: Simulation | None = None,
) -> Limits:
    """The largest factor by which each signal may be multiplied, in each experiment.

    `simulation` may give a number of experiments and their seed, from which to take the band.
    """
    _check_settings(cl, power_constraint)
    shapes, totals = zip(*(unit_signal(data.models, signal) for signal in signals), strict=True)
    seen = [i for i, shape in enumerate(shapes) if totals[i] and _outlasts_its_errors(shape)]
    limits = np.full((len(signals), data.n_experiments), np.inf)
    quantiles = np.full((1 + len(BAND_QUANTILES), *limits.shape), np.inf)
    for group in steps(toy_groups(data) if seen else []):
        scan = LimitScan(data, group, [shapes[i] for i in seen], cl, power_constraint, simulation)
        found = scan.run(np.array(totals)[seen])
        for i, events in zip(seen, found, strict=True):
            limits[i, group.rows] = events.limits / totals[i]
            quantiles[:, i, group.rows] = events.quantiles[:, None] / totals[i]
    for i in seen:
        data.warn_of_unexplained(data.likelihood(shapes[i]))
    observed = np.maximum(limits, quantiles[0]) if power_constraint else limits
    band = quantiles[1:]
    if power_constraint and simulation:
        band = np.maximum(band, quantiles[0])
    return Limits(observed, limits, band)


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
