"""The goodness of a fit: how often the fitted model would give events that fit it as poorly."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.merging import merge_bins
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.toys import TOY_SEED, Hypotheses, Toys
from dmlib.experiment.binned.bins import Bins

#: A fit is judged against so many toys, in at first this many ranges of energy.
_N_TOYS = 1000
_N_RANGES = 20
#: Bins that have no energies are pooled if they expect fewer events than this, as for a χ² test.
_FEW_EVENTS = 5
#: Pools whose bins expect less than this are all one.
_NEXT_TO_NO_EVENTS = 1e-4
#: More bins would dilute a misfit, so the merged ones may lose this share of a signal's t.
_LOSS = 0.03
#: A p-value from single bins is multiplied by this, so that it adds few false alarms.
_PENALTY = 20
#: Beyond the deviance that only this many toys exceed, the p-value falls as that of a scaled χ².
_LAST_TOYS = 20
#: With few events the deviance takes few values. Those that are this near count as equal.
_TIE = 0.005


def misfit_p_value(
    fine: BinnedLikelihood,
    observed: Observation,
    signal_events: float | None,
    bins: Sequence[Bins],
    fitted: Sequence[FloatArray],
) -> float:
    """The p-value of the deviance in merged bins, or of a gross misfit that the merging hides.

    `fitted` has each detector's expected events in its `bins`. The signal is free if it is None.
    """
    merged = merge_bins([fine], observed, list(map(_first_labels, bins, fitted)), _LOSS)
    (likelihood,) = merged.likelihoods
    best = likelihood.fit(merged.observed, signal_events)
    toys = Toys.draw(likelihood, Hypotheses.of(likelihood, best.parameters), np.array([_N_TOYS]))
    deviances = likelihood.fit(toys.observation(likelihood), signal_events).deviance
    p_values = [_tail(deviances, best.deviance[0])]
    for own, counts, expected in zip(bins, observed.counts, fitted, strict=True):
        # Fine bins of energy are left out, since rounded energies pile up in them.
        if own.edges_kev is None and len(expected) > _N_RANGES:
            p_values.append(_PENALTY * _in_single_bins(counts.events[0], expected))
    return min(p_values)


def _first_labels(bins: Bins, expected: FloatArray) -> IntArray:
    """For each bin, the wider one in which a misfit is sought, whatever the signal."""
    each_alone = np.arange(len(expected))
    if len(expected) <= _N_RANGES:
        return each_alone
    if bins.edges_kev is None:
        # The order of these bins means nothing. Sparse ones are pooled within factors of two.
        octave = np.floor(np.log2(np.maximum(expected, _NEXT_TO_NO_EVENTS) / _FEW_EVENTS))
        return np.where(octave < 0, octave.astype(np.intp), each_alone)
    # The ranges expect equally many events. A tail is split from its range at each factor of ten.
    expected = expected + LEAST_EXPECTATION
    below = (np.cumsum(expected) - expected / 2) / expected.sum()
    ranges = (_N_RANGES * below).astype(np.intp).clip(0, _N_RANGES - 1)
    typical = np.bincount(ranges, expected**2)[ranges] / np.bincount(ranges, expected)[ranges]
    return ranges + _N_RANGES * np.log10(typical / expected).clip(0).astype(np.intp)


def _in_single_bins(events: FloatArray, expected: FloatArray) -> float:
    """The lesser p-value of the deviance in all the bins, and of the largest excess in any one.

    The toys are not fitted, so it errs high.
    """
    expected = expected + LEAST_EXPECTATION
    # These toys are the same in every version of NumPy, and for any order of the bins.
    rng = np.random.RandomState(np.random.PCG64(TOY_SEED))
    means = np.sort(expected)
    deviances = [2 * special.kl_div(rng.poisson(means), means).sum() for _ in range(_N_TOYS)]
    of_deviance = _tail(np.array(deviances), 2 * special.kl_div(events, expected).sum())
    of_excess = len(events) * np.min(
        special.gammainc(events, expected), where=events > 0, initial=1
    )
    return min(of_deviance, of_excess)


def _tail(of_toys: FloatArray, observed: float) -> float:
    """The share of the toys whose deviance is at least the observed one."""
    n_exceeding = np.sum(of_toys >= observed - _TIE)
    if n_exceeding >= _LAST_TOYS:
        return n_exceeding / _N_TOYS
    # A χ² has a variance of twice its mean. Few events make the tail longer, and never shorter.
    mean = max(of_toys.mean(), 1)
    scale = max(of_toys.var() / (2 * mean), 1)
    ends = np.array([np.sort(of_toys)[-_LAST_TOYS], observed])
    last, beyond = special.chdtrc(mean / scale, ends.clip(0) / scale)
    return _LAST_TOYS / _N_TOYS * beyond / last
