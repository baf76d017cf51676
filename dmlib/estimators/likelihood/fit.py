"""The fit of a signal's strength: its pulls, its counts and its goodness."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError
from dmlib.estimators.batches import as_given
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import Fit
from dmlib.estimators.likelihood.misfit import misfit_p_value
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.result import Estimate, estimates_table, standard_deviations
from dmlib.experiment.binned.templates import Template
from dmlib.experiment.nuisances import Nuisance
from dmlib.physics.signal import Signal
from dmlib.text import ShownAsTable, Table

#: A reported fit is taken to this tolerance in −ln L, which is 0.001 standard deviations.
FINE_TOLERANCE = 1e-6
#: The end of the name under which a free size is given.
FREE_MARK = " (free; fitted over stated)"


class LikelihoodFit(ShownAsTable):
    """The factors on some signals that fit best, with everything else profiled.

    It has `strengths`, `pulls` and `p_value`. `to_frame()` gives the fitted counts by detector,
    source and bin, and `plot()` draws them with the events and the pulls. For a batch, each number
    is an array.
    """

    def __init__(self, data: BinnedData, signals: Sequence[Signal], cl: float) -> None:
        self._data = data
        self._cl = cl
        #: The events, and the bins in which each detector's fitted counts are given.
        self.datasets = data.datasets
        self.bins = [model.bins for model in data.models]
        units = [unit_signal(data.models, signal) for signal in signals]
        self._totals = [total for _, total in units]
        if not all(self._totals):
            raise NotEstimableError("A signal gives no event in any detector, so it has no fit.")
        names = [f"signal {i + 1}" for i in range(len(units))] if len(units) > 1 else ["signal"]
        # The first signal is the likelihood's own. The others are sources of free size.
        self._extras = [Nuisance(name) for name in names[1:]]
        self._shapes = [
            [_named(template, name, is_free=i > 0) for template in shape]
            for i, (name, (shape, _)) in enumerate(zip(names, units, strict=False))
        ] or [data.no_signal]
        self._likelihood = data.likelihood(*self._shapes)
        self._held = None if units else 0.0
        data.warn_of_unexplained(self._likelihood)
        self._parameters = data.for_each(lambda events: self._best(events).parameters)

    def _best(self, events: Observation) -> Fit:
        return self._likelihood.fit(events, self._held, tolerance=FINE_TOLERANCE)

    def _estimate(self, place: int, name: str, offset: float = 0, unit: float = 1) -> Estimate:
        def ends(events: Observation) -> FloatArray:
            end = partial(self._likelihood.interval_end, events, self._best(events))
            level = standard_deviations(self._cl)
            return np.column_stack([end(side, level, place) for side in (-1, +1)])

        values = np.vstack([self._parameters[:, place], self._data.for_each(ends).T])
        value, lower, upper = (values + offset) / unit
        estimate = Estimate(value, lower, upper, name, self._cl, open_upper=np.isinf(upper))
        return as_given(estimate, self.datasets)

    @cached_property
    def strengths(self) -> list[Estimate]:
        """The factor on each signal, which is never negative, with its asymptotic interval."""
        places = [0, *(self._likelihood.place[nuisance] for nuisance in self._extras)]
        return [
            # A free size is 1 + θ.
            self._estimate(place, f"strength of {shape[0].name}", offset=place > 0, unit=total)
            for place, shape, total in zip(places, self._shapes, self._totals, strict=False)
        ]

    @cached_property
    def pulls(self) -> dict[str, Estimate]:
        """Each uncertainty's fitted shift, in its stated standard deviations, by name.

        A background of free size has none. It is given as the factor on its stated size.
        """
        pulls = {}
        for nuisance, place in self._likelihood.place.items():
            if nuisance in self._extras:
                continue
            name = nuisance.name
            if nuisance.detector is not None:
                name = f"{self.detector_names[nuisance.detector]}: {name}"
            is_free = not self._likelihood.parameters.is_constrained[place]
            name += FREE_MARK if is_free else ""
            pulls[name] = self._estimate(place, name, offset=is_free)
        return pulls

    @cached_property
    def detector_names(self) -> list[str]:
        """The name of each detector, with its number if another has the same."""
        names = [data.detector.name for data in self.datasets]
        return [
            name if names.count(name) == 1 else f"{name} ({x})" for x, name in enumerate(names, 1)
        ]

    @cached_property
    def p_value(self) -> Values:
        """The chance that the fitted model would give events that it describes as poorly as these.

        The statistic is −2 ln L over that of a perfect fit, in merged bins and with the pulls
        included. Its distribution comes from seeded toy experiments.
        """
        is_possible = self._data.for_each(self._likelihood.unexplained) == 0
        p_values = [self._p_value(i) for i in range(self._data.n_experiments)]
        return as_given(is_possible * np.array(p_values), self.datasets)

    def _p_value(self, i: int) -> float:
        by_source = self._counts(self._parameters[[i]])
        fitted = [np.sum(list(sources.values()), axis=0) for sources in by_source]
        fine = in_all_bins(self._data.models, *self._shapes)
        return misfit_p_value(
            fine, self._data.counted(np.array([i])), self._held, self.bins, fitted
        )

    def _counts(self, parameters: FloatArray) -> list[dict[str, FloatArray]]:
        found = []
        for x, model in enumerate(self._data.models):
            signals = [shape[x] for shape in self._shapes]
            sources: dict[str, FloatArray] = {}
            for template in [*signals, *model.backgrounds]:
                counts = self._likelihood.counts_of(template, parameters)[0]
                counts *= parameters[0, 0] if template is signals[0] else 1
                sources[template.name] = sources.get(template.name, 0) + counts
            found.append(sources)
        return found

    def fitted_counts(self) -> list[dict[str, FloatArray]]:
        """For each detector of a single experiment, each source's events in its bins."""
        if self.datasets[0].is_batch:
            raise InputError("Fitted counts are for one experiment. Fit one, as in batch[0].")
        return self._counts(self._parameters)

    def table(self) -> Table:
        """The strengths and the pulls."""
        estimates = [*self.strengths, *self.pulls.values()]
        table = estimates_table(estimates or [Estimate(0, 0, 0, "strength of signal")])
        if self.datasets[0].is_batch:
            return table
        return Table(
            table.header, [*table.rows, ["goodness of fit", f"p = {self.p_value:.2g}", "", ""]]
        )


def _named(template: Template, name: str, is_free: bool) -> Template:
    free_size = {Nuisance(name): np.inf} if is_free else {}
    return replace(template, name=name, size_errors=template.size_errors | free_size)
