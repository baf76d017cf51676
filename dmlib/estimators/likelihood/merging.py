"""The merged bins in which toy experiments are drawn, and the check that they lose nothing.

Each signal is tested in all the bins, on Asimov's data sets and on the events. Bins that count
alike in those tests are merged, and the tests are repeated. While any result differs, more bins are
kept, up to all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dmlib.arrays import BoolArray, FloatArray, IntArray
from dmlib.estimators.likelihood.alike_bins import split_until_alike, summing_matrix
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Counts, Observation
from dmlib.estimators.likelihood.toys import SignalPath, asimov
from dmlib.progress import steps

#: Asimov's significance of every signal must keep this share of its value.
_LEAST_KEPT = 0.98
#: A difference in it of less than this is within the precision of the fits.
_NO_SIGNIFICANCE = 0.002
#: The events' own √t may move by this much, and by the same share as Asimov's.
_LARGEST_SHIFT = 0.08
#: Another experiment may use the same bins if its √t moves by no more than this, and that share.
#: It is four times the scatter that `_FIRST_LOSS` gives.
_LARGEST_SHARED_SHIFT = 0.22
#: Beyond this √t the events are not compared. One event where nothing is expected gives about 21,
#: which comes from `LEAST_EXPECTATION` and not from the model.
_LARGEST_ROOT = 15.0
#: The first try may lose this share of each t. That is far less than the check allows, since the
#: events' own √t scatters by the root of the loss.
_FIRST_LOSS = 0.003
#: Each further try may lose this share of the last one's loss, which about doubles the bins.
_TIGHTENING = 0.25
_MOST_TRIES = 5
#: The information on an uncertainty matters only at second order, so it may lose this times more.
_LOSS_OF_UNCERTAINTIES = 20
#: Signals are tested at these distances from the background: that of a limit and of a discovery.
_DISTANCES = np.array([1.6, 4.0])
#: Bins in which one model expects e to this power times more than another are all alike.
_LARGEST_SCORE = 30.0
#: Detectors that have no more bins than this are not worth merging.
_FEW_BINS = 20


@dataclass(frozen=True)
class MergedBins:
    """Each signal's likelihood and one experiment's events, in the same merged bins."""

    #: For each detector, the matrix that adds its bins up. There is none if all the bins are kept.
    sums: list[sparse.csr_array]
    likelihoods: Sequence[BinnedLikelihood]
    observed: Observation


def merge_bins(
    likelihoods: Sequence[BinnedLikelihood],
    observed: Observation,
    first_labels: Sequence[IntArray] | None = None,
    first_loss: float = _FIRST_LOSS,
) -> MergedBins:
    """The likelihoods of some signals, in as few bins as keep their tests of these events the same.

    `first_labels` may label each detector's bins. Those with different labels then stay apart.
    """
    unmerged = MergedBins([], likelihoods, observed)
    n_bins = [counts.events.size for counts in observed.counts]
    if max(n_bins) <= _FEW_BINS:
        return unmerged
    null = likelihoods[0].fit(observed, 0.0).parameters
    exact = [
        _Tests.of(likelihood, observed, _sizes_to_test(likelihood, observed, null))
        for likelihood in steps(likelihoods)
    ]
    events = np.hstack([counts.events for counts in observed.counts])
    parts = [tests.scores(events) for tests in exact] + [exact[0].scores_of_uncertainties(events)]
    scores, weights = np.concatenate(parts, axis=1)

    # Bins of different detectors stay apart, and so do those in which nothing at all is expected.
    detector = np.repeat(np.arange(len(n_bins)), n_bins)
    given = np.concatenate(first_labels) if first_labels else 0 * detector
    is_empty = np.all([tests.is_empty for tests in exact], axis=0)
    labels = np.unique([detector, given, is_empty], axis=1, return_inverse=True)[1].ravel()
    for loss in first_loss * _TIGHTENING ** np.arange(_MOST_TRIES):
        labels = split_until_alike(labels, scores, weights, loss)
        sums = [summing_matrix(labels[detector == x]) for x in range(len(n_bins))]
        merged = _merged(unmerged, sums)
        pairs = zip(exact, merged.likelihoods, strict=True)
        if all(tests.hold_in(likelihood, merged.observed) for tests, likelihood in pairs):
            return merged
    return unmerged


def is_shifted(t: FloatArray, t_in_all_bins: FloatArray) -> BoolArray:
    """Whether shortcuts that were checked on one experiment of a batch change another's t."""
    root, exact = np.sqrt(np.clip([t, t_in_all_bins], 0, _LARGEST_ROOT**2))
    return ~np.isclose(root, exact, 1 - _LEAST_KEPT, _LARGEST_SHARED_SHIFT)


def _merged(unmerged: MergedBins, sums: list[sparse.csr_array]) -> MergedBins:
    likelihoods = []
    for likelihood in unmerged.likelihoods:
        detectors = zip(likelihood.templates, sums, strict=True)
        templates = [[t.mapped(matrix.__rmatmul__) for t in own] for own, matrix in detectors]
        likelihoods.append(BinnedLikelihood(templates))
    pairs = zip(unmerged.observed.counts, sums, strict=True)
    counts = [Counts(own.events @ matrix) for own, matrix in pairs]
    return MergedBins(sums, likelihoods, Observation(counts))


def _sizes_to_test(
    likelihood: BinnedLikelihood, observed: Observation, null: FloatArray
) -> FloatArray:
    """The signal events at `_DISTANCES`. The last is raised to the best fit, if that is larger."""
    if not any(own[0].counts.any() for own in likelihood.templates):
        return np.zeros(len(_DISTANCES))
    sizes = SignalPath.of(likelihood, null, _DISTANCES).signal_events
    sizes[-1] = max(sizes[-1], likelihood.fit(observed).signal_events[0])
    return sizes


@dataclass(frozen=True)
class _Tests:
    """Some sizes of one signal against the background alone, in three data sets."""

    likelihood: BinnedLikelihood
    sizes: FloatArray
    #: The significance of excluding each size in Asimov's data set of the fitted background, and
    #: of discovering it in that of the background and the signal.
    exclusion: FloatArray
    discovery: FloatArray
    #: The events' own √t, with no signal and at each size.
    observed: FloatArray
    #: The parameters of the two models that each of those tests compares, as tests × parameters.
    with_signal: FloatArray
    without_signal: FloatArray

    @classmethod
    def of(cls, likelihood: BinnedLikelihood, observed: Observation, sizes: FloatArray) -> "_Tests":
        n = len(sizes)
        fitted = likelihood.fit(observed.repeated(1 + n), np.append(0, sizes))
        t = np.maximum(fitted.deviance - likelihood.fit(observed).deviance, 0)
        null = fitted.parameters[[0] * n]
        added = np.column_stack([sizes, null[:, 1:]])
        truths = np.vstack([null, added])
        wrong = likelihood.fit(asimov(likelihood, truths), np.append(sizes, 0 * sizes), truths)
        significance = np.sqrt(np.maximum(wrong.deviance, 0))
        return cls(
            likelihood,
            sizes,
            exclusion=significance[:n],
            discovery=significance[n:],
            observed=np.minimum(np.sqrt(t), _LARGEST_ROOT),
            with_signal=np.vstack([wrong.parameters[:n], added, fitted.parameters[1:]]),
            without_signal=np.vstack([null, wrong.parameters[n:], null]),
        )

    def hold_in(self, likelihood: BinnedLikelihood, observed: Observation) -> bool:
        """Whether the same tests give the same results with this likelihood, in merged bins."""
        merged = _Tests.of(likelihood, observed, self.sizes)
        share = 1 - _LEAST_KEPT
        return bool(
            np.allclose(merged.exclusion, self.exclusion, share, _NO_SIGNIFICANCE)
            and np.all(merged.discovery >= _LEAST_KEPT * self.discovery - _NO_SIGNIFICANCE)
            and np.allclose(merged.observed, self.observed, share, _LARGEST_SHIFT)
        )

    @property
    def is_empty(self) -> BoolArray:
        """Whether each bin expects nothing from any source."""
        totals = [sum(template.nominal for template in own) for own in self.likelihood.templates]
        return np.hstack(totals) < LEAST_EXPECTATION

    def scores(self, events: FloatArray) -> FloatArray:
        """The scores of each test, and weights that make a loss a share of its t."""
        with_signal = np.hstack(self.likelihood.expected(self.with_signal))
        without_signal = np.hstack(self.likelihood.expected(self.without_signal))
        scores = np.log(with_signal / without_signal).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        # The events count too, so that one is not lost in a bin where hardly any are expected.
        weights = (with_signal + without_signal + events) / 3
        t = np.concatenate([self.exclusion, self.discovery, self.exclusion]) ** 2
        return np.array([scores, weights / np.maximum(t, 1)[:, None]])

    def scores_of_uncertainties(self, events: FloatArray) -> FloatArray:
        """The same for each θ, in the fit of the events with the smaller signal."""
        parameters = self.with_signal[[-len(self.sizes)]]
        expected = np.hstack(self.likelihood.expected(parameters))
        weights = (expected + events) / 2
        scores = self.likelihood.slopes(parameters) / expected
        information = np.sum(weights * scores**2, axis=1) + LEAST_EXPECTATION
        information += self.likelihood.parameters.is_constrained[1:]
        return np.array([scores, weights / (_LOSS_OF_UNCERTAINTIES * information[:, None])])
