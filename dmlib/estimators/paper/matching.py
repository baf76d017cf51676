"""Matching the cut-offs of two experiments, so that both reach the same speed (Shan 2011, A.2)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmlib.arrays import LOOSE_ROUNDING, BoolArray, FloatArray, IntArray
from dmlib.estimators.paper.mass_formulas import Pair, PairFit
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.paper.sums import Terms, add_up, first_bin_below
from dmlib.estimators.result import MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import alpha

#: Matching gives up after this many rounds, and the experiment is then marked as cycling.
_MAX_ROUNDS = 30


class _Side:
    """One detector's batch, with its sums below each experiment's current cut-off."""

    def __init__(self, data: Dataset, scatterer: Scatterer, n_max: int) -> None:
        self.data = data
        self.scatterer = scatterer
        self.n_max = n_max
        self.inverse_f2 = 1 / scatterer.form_factor2(data.energies_kev)
        q_max = data.detector.q_max_kev
        self.cutoff = np.full(data.n_experiments, q_max)
        self.first_bin, self.with_r = first_bin_below(data, self.inverse_f2, q_max, n_max)
        self.terms = add_up(data, scatterer, self.inverse_f2, self.first_bin, self.with_r).terms()
        self.kept = data.sizes.copy()
        self.m0_variance = self.terms.relative_variance(self.terms.powers({0: 1}))
        self.m0 = self.terms.bracket(0).copy()

    def state(self, rows: IntArray) -> FloatArray:
        """All that the sums depend on: the events kept, and the first bin's width."""
        detector = self.data.detector
        width = np.clip(
            self.cutoff[rows] - detector.q_min_kev, LOOSE_ROUNDING, detector.first_bin_kev
        )
        return np.array([self.kept[rows], np.round(np.log(width), 3)])

    def cut(self, rows: IntArray, cutoff_kev: FloatArray) -> None:
        """Move some experiments' cut-offs, and add up anew where that changes anything."""
        moved = cutoff_kev != self.cutoff[rows]
        rows = rows[moved]
        cutoff_kev = cutoff_kev[moved]
        before = self.state(rows)
        index = self.data.entries(rows)
        sizes = self.data.sizes[rows]
        below = self.data.energies_kev[index] <= np.repeat(cutoff_kev, sizes)
        self.cutoff[rows] = cutoff_kev
        self.kept[rows] = np.diff(
            np.searchsorted(np.flatnonzero(below), np.cumsum(sizes)), prepend=0
        )
        changed = (self.state(rows) != before).any(axis=0)
        if not changed.any():
            return
        rows = rows[changed]
        index = index[below & np.repeat(changed, sizes)]
        part = self.data.subset(index, np.append(0, np.cumsum(self.kept[rows])))
        inverse_f2 = self.inverse_f2[index]
        detector = part.detector
        if self.cutoff[rows].min() < detector.q_min_kev + detector.first_bin_kev:
            fitted = first_bin_below(part, inverse_f2, self.cutoff[rows], self.n_max)
        else:
            fitted = self.first_bin.take(rows), self.with_r[:, rows]
        new = add_up(part, self.scatterer, inverse_f2, *fitted).terms()
        self.terms.values[:, rows] = new.values
        self.terms.log_covariance[:, :, rows] = new.log_covariance

    def to_correlation(self, with_log_m0: FloatArray) -> FloatArray:
        """Refer to the whole window's M_0: events above the cut-off add only to its variance."""
        return with_log_m0 * self.terms.bracket(0) / (self.m0 * np.sqrt(self.m0_variance))


def fit_pair(
    datasets: Sequence[Dataset], pair: Pair, fit: PairFit, *, match_cutoffs: bool
) -> MassEstimate:
    """Run a method on two batches, with or without matching."""
    x = _Side(datasets[0], pair.x, max(fit.orders))
    y = _Side(datasets[1], pair.y, max(fit.orders))
    cycled = _match(x, y, fit) if match_cutoffs else np.zeros(len(x.cutoff), dtype=bool)
    estimate, with_log_m0 = fit.estimate(x.terms, y.terms)
    correlations = [x.to_correlation(with_log_m0[0]), y.to_correlation(with_log_m0[1])]
    return replace(
        estimate,
        correlations=np.clip(correlations, -1, 1),
        cutoffs_kev=np.array([x.cutoff, y.cutoff]),
        cycled=cycled,
    )


def _match(x: _Side, y: _Side, fit: PairFit) -> BoolArray:
    """Fit, lower the cut-off that reaches the higher speed, and refit until a state recurs.

    Events leave in steps, so the recurring state can be one of a cycle; those are marked.
    """
    rows = np.arange(len(x.cutoff))
    cycled = np.zeros(len(rows), dtype=bool)
    history = np.vstack([x.state(rows), y.state(rows)])[None]
    top_x = x.data.detector.q_max_kev
    top_y = y.data.detector.q_max_kev
    for _ in range(_MAX_ROUNDS):
        terms: list[Terms] = [side.terms.take(rows) for side in (x, y)]
        mass = fit.best(*terms)
        found = ~np.isnan(mass)
        rows = rows[found]
        mass = mass[found]
        history = history[..., found]
        if not len(rows):
            break
        ratio = (alpha(x.scatterer.nucleus, mass) / alpha(y.scatterer.nucleus, mass)) ** 2
        x.cut(rows, np.minimum(top_x, top_y / ratio))
        y.cut(rows, np.minimum(top_y, top_x * ratio))

        state = np.vstack([x.state(rows), y.state(rows)])
        repeats = (history == state).all(axis=1)
        going = ~repeats.any(axis=0)
        cycled[rows] = ~repeats[-1]
        rows = rows[going]
        history = np.concatenate([history, state[None]])[..., going]
        if not len(rows):
            break
    return cycled
