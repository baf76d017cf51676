"""One detector's expected counts λ, and their derivatives by the parameters.

    λ_j = Σ_c size_c × shape_cj

A source's size is a product of factors, each of which depends on one parameter. Its shape changes
only with its variations. All the sources are worked out together, since for a few experiments the
time goes into the number of NumPy's calls, and not into their arithmetic.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.likelihood.observation import Counts, in_columns
from dmlib.experiment.binned.templates import Template, size_function
from dmlib.experiment.nuisances import Nuisance

#: Every bin expects at least this, so that an event which nothing explains has a finite cost.
LEAST_EXPECTATION = 1e-100

#: For each source that has variations: the indices of their parameters, and the second derivatives
#: of λ that the bends of their logarithms cause.
Bends: TypeAlias = list[tuple[IntArray, FloatArray]]


class Expectation:
    """The sum of some sources, of which the first is the signal.

    Its parameters are the number of signal events, and then the θ of the `nuisances`.
    """

    def __init__(self, templates: Sequence[Template], nuisances: Sequence[Nuisance]) -> None:
        self._templates = templates
        index = {nuisance: i for i, nuisance in enumerate(nuisances, 1)}
        #: For each source that has variations, the indices of their parameters.
        self._varied = {
            i: np.array([index[nuisance] for nuisance in template.variations])
            for i, template in enumerate(templates)
            if template.variations
        }

        # A factor is known by its parameter and its error, and many sources may share one. Each has
        # a row in the table of `_sizes`, after those of the constant 1 and of the signal events.
        of_sources = [[(index[k], e) for k, e in t.size_errors.items()] for t in templates]
        factors = dict.fromkeys(factor for own in of_sources for factor in own)
        row_of = {factor: row for row, factor in enumerate(factors, 2)}
        self._n_factors = len(factors)
        self._kinds = []
        for function in dict.fromkeys(size_function(error) for _, error in factors):
            kind = [(row, i, e) for (i, e), row in row_of.items() if size_function(e) is function]
            rows, indices, errors = map(np.array, zip(*kind, strict=True))
            self._kinds.append((function, rows, indices, errors[:, None]))

        # A size is a product of rows. In its derivative, one factor gives way to its slope. If none
        # depends on that parameter, the first gives way to the slope of the constant, which is 0.
        terms = [[(i, row_of[i, error]) for i, error in own] for own in of_sources]
        terms[0].append((0, 1))
        shape = (max(map(len, terms)), 2 + len(nuisances), len(templates))
        self._rows = np.zeros(shape, dtype=np.intp)
        self._is_slope = np.zeros(shape, dtype=np.intp)
        self._is_slope[0, 1:] = True
        for i_source, own in enumerate(terms):
            own_rows = [row for _, row in own]
            self._rows[: len(own), 0, i_source] = own_rows
            for i_factor, (i_parameter, _) in enumerate(own):
                self._rows[: len(own), 1 + i_parameter, i_source] = own_rows
                self._is_slope[0, 1 + i_parameter, i_source] = False
                self._is_slope[i_factor, 1 + i_parameter, i_source] = True

    def __call__(
        self, parameters: FloatArray, counts: Counts
    ) -> tuple[FloatArray, FloatArray, Bends]:
        """λ as experiments × columns, and its derivatives as experiments × parameters × columns."""
        sizes = self._sizes(parameters)
        bins = [counts.bins_of_signal] + [counts.bins] * (len(self._templates) - 1)
        is_shared = not self._varied and counts.bins_of_signal is None
        shapes = np.empty((1 if is_shared else len(sizes), len(bins), counts.events.shape[1]))
        for i, template in enumerate(self._templates):
            shapes[:, i] = in_columns(template.nominal, bins[i])

        log_derivatives = {}
        for i, varied in self._varied.items():
            logs, *log_derivatives[i] = self._templates[i].log_factors(
                parameters[:, varied], bins[i]
            )
            shapes[:, i] *= np.exp(logs.sum(axis=1))

        sums = np.tensordot(sizes, shapes[0], 1) if is_shared else sizes @ shapes
        expected = sums[:, 0] + LEAST_EXPECTATION
        jacobian = sums[:, 1:]
        bends = []
        for i, (log_slopes, log_bends) in log_derivatives.items():
            events = sizes[:, :1, i, None] * shapes[:, None, i]
            jacobian[:, self._varied[i]] += log_slopes * events
            bends.append((self._varied[i], log_bends * events))
        return expected, jacobian, bends

    def _sizes(self, parameters: FloatArray) -> FloatArray:
        """Experiments × (the size, and then its derivative by each parameter) × sources."""
        table = np.ones((2, 2 + self._n_factors, len(parameters)))
        values, slopes = table
        slopes[0] = 0
        values[1] = parameters[:, 0]
        for function, rows, indices, errors in self._kinds:
            values[rows], slopes[rows] = function(errors, parameters.T[indices])
        chosen = table[self._is_slope, self._rows]
        return np.ascontiguousarray(chosen.prod(axis=0).transpose(2, 0, 1))
