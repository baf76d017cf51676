"""Matching thresholds in speed, as the paper matches cut-offs. The paper itself does not."""

from collections.abc import Sequence

import numpy as np

from dmlib.arrays import ROUNDING
from dmlib.errors import InputError, warn
from dmlib.estimators.batches import nan_median
from dmlib.estimators.paper.mass_formulas import Pair, PairFit
from dmlib.estimators.paper.sums import batch_sums
from dmlib.estimators.result import MassCurve, MassEstimate
from dmlib.estimators.search import grid_minimum
from dmlib.estimators.sets import pieces_within, set_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import Nucleus, alpha

#: The masses in each scan.
_N_TRIALS = 97
#: The scan closes in until the masses within this many standard deviations span so many steps.
_RESOLVED_SIGMAS = 3
_RESOLVED_STEPS = 12
_MOST_SCANS = 3
#: A mass at which χ² has no value is given this rise, which is far outside the interval.
_LARGEST_RISE = 100
#: Equal thresholds in two targets differ in speed by up to this share.
_SPEED_MISMATCH = 0.3
#: A threshold matters if that moves M_0 by this share of its error, in so many sampled experiments.
_NOTICEABLE_SHIFT = 0.5
_SAMPLED_EXPERIMENTS = 200


def matched(
    datasets: Sequence[Dataset], nuclei: Sequence[Nucleus], mass_gev: float, *, cutoffs: bool
) -> list[Dataset]:
    """The events at the speeds that every window reaches at this mass. Empty if there are none."""
    squares = np.array([alpha(nucleus, mass_gev) ** 2 for nucleus in nuclei])
    lows, highs = np.array([[d.detector.q_min_kev, d.detector.q_max_kev] for d in datasets]).T
    lows = np.maximum(lows, (lows * squares).max() / squares)
    highs = np.minimum(highs, (highs * squares).min() / squares) if cutoffs else highs
    parts = []
    for data, low, high in zip(datasets, lows, highs, strict=True):
        try:
            detector = data.detector.replace(q_min_kev=low, q_max_kev=high)
        except InputError:  # Nothing is left of its window.
            return []
        inside = (data.energies_kev >= low) & (data.energies_kev <= high)
        parts.append(data.select(np.flatnonzero(inside)))
        parts[-1].detector = detector
    return parts


def fit_matched(
    datasets: Sequence[Dataset],
    pair: Pair,
    fit: PairFit,
    mass_range_gev: tuple[float, float],
    *,
    cutoffs: bool,
) -> MassEstimate:
    """Match the windows anew at each trial mass, and take the masses where χ² rises by up to 1.

    Iterating, as for the cut-offs alone, would not do: windows that start at the same speed agree
    in their moments at nearly any mass.
    """
    ends = pair.log_t(np.array(mass_range_gev))
    for _ in range(_MOST_SCANS):
        grid = np.linspace(ends[0], ends[1], _N_TRIALS)
        # Rounding must not move the ends of the range, where a set is open.
        widened = grid + np.linspace(-ROUNDING, ROUNDING, _N_TRIALS)
        masses = np.clip(pair.mass_gev(np.exp(widened)), *mass_range_gev)
        chi2 = np.full((len(grid), datasets[0].n_experiments), np.inf)
        for i, mass in enumerate(masses):
            if parts := matched(datasets, [pair.x.nucleus, pair.y.nucleus], mass, cutoffs=cutoffs):
                terms = (batch_sums(d, max(fit.orders), pair.x.interaction).terms() for d in parts)
                chi2[i] = fit.chi2(*terms)(grid[i])
        lowest = np.where(np.isfinite(chi2.min(axis=0)), chi2.min(axis=0), np.nan)
        rise = np.sqrt(np.nan_to_num(chi2 - lowest, nan=_LARGEST_RISE).clip(0, _LARGEST_RISE))
        # With many events the minimum is narrower than the grid's step, so close in on it.
        near = np.flatnonzero((rise < _RESOLVED_SIGMAS).any(axis=1))
        if not len(near) or np.ptp(near) > _RESOLVED_STEPS:
            break
        ends = grid[[max(near[0] - 1, 0), min(near[-1] + 1, _N_TRIALS - 1)]]
    pieces = pieces_within(grid, rise, 1.0)
    best = grid_minimum(grid, chi2)[0]
    found = set_of(
        np.interp(pieces, grid, masses),
        np.interp(best, grid, masses),
        *mass_range_gev,
        is_informed=False,
    )
    return MassEstimate(**found, curve=MassCurve(masses, chi2), chi2_min=lowest)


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
