"""Groups of bins in which an event would say the same, wherever those bins lie.

An event in bin j adds a *score* u_j to a log likelihood ratio. Merging bins replaces their scores
by the mean, and so loses Σ_j w_j (u_j − ū)², where w_j is the number of events in the bin.
"""

import numpy as np
from scipy import sparse

from dmlib.arrays import FloatArray, IntArray

#: In each round, a group is split if it loses at least this share of what the worst one loses.
_SHARE_OF_WORST = 0.4
#: About a dozen rounds are usual. This only ends a search that rounding would keep going.
_MOST_ROUNDS = 60


def summing_matrix(labels: IntArray) -> sparse.csr_array:
    """The matrix, bins × groups, that adds up the bins which have the same label."""
    groups = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))


def split_until_alike(
    labels: IntArray, scores: FloatArray, weights: FloatArray, largest_loss: float
) -> IntArray:
    """Split the groups of bins with these labels, until no row of scores loses more than is given.

    `scores` and `weights` are tests × bins. A group is split at the mean of its worst row.
    """
    bins = np.arange(len(labels))
    for _ in range(_MOST_ROUNDS):
        labels = np.unique(labels, return_inverse=True)[1]
        sums = summing_matrix(labels)
        means = (weights * scores) @ sums / (weights @ sums + np.finfo(float).tiny)
        deviations = scores - means[:, labels]
        losses = (weights * deviations**2) @ sums
        is_lossy = losses.sum(axis=1) > largest_loss
        if not is_lossy.any():
            break
        # A split never adds to a loss, so the other rows need no further look.
        scores, weights = scores[is_lossy], weights[is_lossy]
        deviations, losses = deviations[is_lossy], losses[is_lossy]
        is_large = losses >= _SHARE_OF_WORST * losses.max(axis=1, keepdims=True)
        worst_row = np.argmax(losses * is_large, axis=0)
        is_above = deviations[worst_row[labels], bins] > 0
        labels = 2 * labels + (is_above & is_large.any(axis=0)[labels])
    return labels
