"""The test of which experiment each event came from, given the pooled speeds.

This is dmlib's addition to the paper; docs/calibrated-intervals.md derives it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.estimators.halo_free.acceptance import Acceptance
from dmlib.estimators.halo_free.exact_tail import exact_tail
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import alpha, alpha_slope

#: With fewer informative labels than this, the normal tail gives way to the exact one.
MIN_INFORMATIVE_LABELS = 5.0


@dataclass(frozen=True)
class Score:
    """The score in standard deviations, and the labels that inform it: Σ p (1 − p) for a pair."""

    z: FloatArray
    informative: FloatArray


class LabelTest:
    """Batches of pooled events, ready to be tested at any trial mass."""

    def __init__(self, datasets: Sequence[Dataset], acceptances: Sequence[Acceptance]) -> None:
        self.datasets, self.acceptances = list(datasets), list(acceptances)
        self.roots = [np.sqrt(data.energies_kev) for data in datasets]
        self.inverse_g = [
            1 / own.exact(data.energies_kev)
            for own, data in zip(acceptances, datasets, strict=True)
        ]
        self.n_experiments = datasets[0].n_experiments

    def alphas(self, mass_gev: Values) -> list[Values]:
        return [alpha(a.nucleus, mass_gev) for a in self.acceptances]

    def slopes(self, mass_gev: Values) -> FloatArray:
        """Each label's value, d ln α / d ln m, scaled so that the values span one unit."""
        slopes = np.array([alpha_slope(a.nucleus, mass_gev) for a in self.acceptances])
        return slopes / np.ptp(slopes, axis=0)

    def odds(self, x: int, mass_gev: Values, rows: IntArray | None = None) -> dict[int, FloatArray]:
        """For each event of experiment x, w_Y / w_X at its speed, for every other experiment Y."""
        data, root, inverse_g = self.datasets[x], self.roots[x], self.inverse_g[x]
        if rows is not None:
            entries = data.entries(rows)
            data, root, inverse_g = data.take(rows), root[entries], inverse_g[entries]
        alphas, found = self.alphas(mass_gev), {}
        for y, other in enumerate(self.acceptances):
            if y != x:
                scale = data.spread(alphas[x] / alphas[y])
                found[y] = other.at(root, scale)
                found[y] *= inverse_g
                found[y] *= scale * scale
        return found

    def score(self, mass_gev: Values) -> Score:
        """z = Σ h (d − ⟨d⟩) / √(Σ h² Var d), with h = v². It rises with the trial mass."""
        alphas, slopes = self.alphas(mass_gev), self.slopes(mass_gev)
        total, variance, informative = np.zeros((3, self.n_experiments))
        for x, data in enumerate(self.datasets):
            norm: Values = 1.0
            mean: Values = 0.0
            square: Values = 0.0
            for y, odds in self.odds(x, mass_gev).items():
                step = data.spread(slopes[y] - slopes[x])
                weighted = odds * step
                norm, mean, square = odds + norm, weighted + mean, weighted * step + square
            mean /= norm
            spread = square / norm - mean**2
            q = data.energies_kev
            informative += data.total(spread)
            total -= alphas[x] ** 2 * data.total(mean * q)
            variance += alphas[x] ** 4 * data.total(spread * q * q)
        # Windows that share no speeds say nothing about this mass.
        return Score(total / np.sqrt(np.where(variance > 0, variance, np.inf)), informative)

    def significance(
        self, mass_gev: Values, z_max: float, score: Score | None = None
    ) -> FloatArray:
        """z, corrected where few labels are informative so that its tail is the normal one.

        Chebyshev's bound p ≤ 1/z² holds for any labels. It stands in for the exact tail
        where it already puts the result beyond `z_max`.
        """
        score = score or self.score(mass_gev)
        few = (score.informative < MIN_INFORMATIVE_LABELS) & (score.z != 0)
        if not few.any() or self.datasets[0].multiplicity is not None:
            return score.z
        p_value = 1 / np.maximum(score.z**2, 1)
        rows = np.flatnonzero(few & (-ndtri(p_value / 2) <= z_max))
        if len(rows):
            mass = np.broadcast_to(mass_gev, few.shape)[rows]
            p_value[rows] = np.minimum(p_value[rows], self._exact_p_value(mass, rows))
        return np.where(few, -np.sign(score.z) * ndtri(p_value / 2), score.z)

    def _exact_p_value(self, mass_gev: FloatArray, rows: IntArray) -> FloatArray:
        alphas, slopes = self.alphas(mass_gev), self.slopes(mass_gev)
        owners, chances, jumps = [], [], []
        for x, whole in enumerate(self.datasets):
            data, odds = whole.take(rows), self.odds(x, mass_gev, rows)
            owner = np.repeat(np.arange(len(rows)), data.sizes)
            chance = np.array(list(odds.values()))
            h = alphas[x][owner] ** 2 * data.energies_kev
            owners.append(owner)
            chances.append(chance / (1 + chance.sum(axis=0)))
            jumps.append(np.array([h * (slopes[y] - slopes[x])[owner] for y in odds]))
        return exact_tail(np.hstack(owners), np.hstack(chances), np.hstack(jumps), len(rows))
