"""The warning that thresholds lie at different speeds, which the paper leaves as they are."""

from collections.abc import Sequence

import numpy as np

from dmlib.errors import warn
from dmlib.estimators.batches import nan_median
from dmlib.estimators.paper.sums import batch_sums
from dmlib.experiment.dataset import Dataset

#: Equal thresholds in two targets differ in speed by up to this share.
_SPEED_MISMATCH = 0.3
#: A threshold matters if that moves M_0 by this share of its error, in so many sampled experiments.
_NOTICEABLE_SHIFT = 0.5
_SAMPLED_EXPERIMENTS = 200


def warn_if_thresholds_matter(datasets: Sequence[Dataset], interaction: str) -> None:
    """Warn if a threshold cuts the spectrum so steeply that unmatched speeds bias the result."""
    for data in datasets:
        if (q_min := data.detector.q_min_kev) == 0:
            continue
        sums = batch_sums(data[:_SAMPLED_EXPERIMENTS], 0, interaction)
        terms = sums.terms()
        share = 1 - sums.i_n[0] / terms.bracket(0)  # of M_0 that the threshold's term gives
        shift = _SPEED_MISMATCH * share * 2 * q_min * np.abs(sums.first_bin.k)
        variance = terms.relative_variance(terms.powers({0: 1}))
        if nan_median(shift**2 / variance) > _NOTICEABLE_SHIFT**2:
            warn(
                f"The threshold of {data.detector.name} cuts off a steep spectrum. Unless the "
                "other thresholds lie at the same speed, the paper's result is biased. Pass "
                "match_thresholds=True, or use the conditional method."
            )
            return
