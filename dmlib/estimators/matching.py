"""Matching the cut-offs of two experiments, so that both reach the same speed (Shan 2011, A.2)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, IntArray
from dmlib.estimators.pair_fits import Pair, PairFit
from dmlib.estimators.result import MassEstimate
from dmlib.estimators.sums import Scatterer, Terms, sums_below
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import alpha

_MAX_ROUNDS = 30


class _Side:
    """One detector's batch, with its sums below each experiment's current cut-off."""

    def __init__(self, data: Dataset, scatterer: Scatterer, n_max: int) -> None:
        self.data, self.scatterer, self.n_max = data, scatterer, n_max
        self.inverse_f2 = 1 / scatterer.form_factor2(data.energies_kev)
        q_max = data.detector.q_max_kev
        self.cutoff = np.full(data.n_experiments, q_max)
        self.terms = sums_below(data, scatterer, self.inverse_f2, q_max, n_max).terms()
        self.kept = data.sizes.copy()
        self.m0_variance = self.terms.relative_variance(self.terms.powers({0: 1}))
        self.m0 = self.terms.values[1].copy()

    def state(self, rows: IntArray) -> FloatArray:
        """All that the sums depend on: the events kept, and the first bin's width."""
        detector = self.data.detector
        width = np.clip(self.cutoff[rows] - detector.q_min_kev, 1e-9, detector.first_bin_kev)
        return np.array([self.kept[rows], np.round(np.log(width), 3)])

    def cut(self, rows: IntArray, cutoff_kev: FloatArray) -> None:
        before = self.state(rows)
        index = self.data.entries(rows)
        part = self.data.take(rows)
        below = part.energies_kev <= part.spread(cutoff_kev)
        self.cutoff[rows], self.kept[rows] = cutoff_kev, part.count(below)
        changed = (self.state(rows) != before).any(axis=0)
        if not changed.any():
            return
        below &= part.spread(changed)
        part = part.where(below).take(np.flatnonzero(changed))
        inverse_f2 = self.inverse_f2[index[below]]
        new = sums_below(part, self.scatterer, inverse_f2, cutoff_kev[changed], self.n_max).terms()
        self.terms.values[:, rows[changed]] = new.values
        self.terms.log_covariance[:, :, rows[changed]] = new.log_covariance

    def to_correlation(self, with_log_m0: FloatArray) -> FloatArray:
        """Refer to the whole window's M_0: events above the cut-off add only to its variance."""
        return with_log_m0 * self.terms.values[1] / (self.m0 * np.sqrt(self.m0_variance))


def fit_pair(
    datasets: Sequence[Dataset], pair: Pair, fit: PairFit, n_max: int, match: bool
) -> MassEstimate:
    """Run a method on two batches, with or without matching."""
    x, y = _Side(datasets[0], pair.x, n_max), _Side(datasets[1], pair.y, n_max)
    cycled = _match(x, y, fit) if match else np.zeros(len(x.cutoff), dtype=bool)
    estimate = fit.estimate(x.terms, y.terms)
    correlations = [
        side.to_correlation(c) for side, c in zip((x, y), estimate.correlations, strict=True)
    ]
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
    top_x, top_y = x.data.detector.q_max_kev, y.data.detector.q_max_kev
    for _ in range(_MAX_ROUNDS):
        terms: list[Terms] = [side.terms.take(rows) for side in (x, y)]
        mass = fit.best(*terms)
        found = ~np.isnan(mass)
        rows, mass, history = rows[found], mass[found], history[..., found]
        if not len(rows):
            break
        ratio = (alpha(x.scatterer.nucleus, mass) / alpha(y.scatterer.nucleus, mass)) ** 2
        x.cut(rows, np.minimum(top_x, top_y / ratio))
        y.cut(rows, np.minimum(top_y, top_x * ratio))

        state = np.vstack([x.state(rows), y.state(rows)])
        repeats = (history == state).all(axis=1)
        going = ~repeats.any(axis=0)
        cycled[rows] = ~repeats[-1]
        rows, history = rows[going], np.concatenate([history, state[None]])[..., going]
        if not len(rows):
            break
    return cycled
