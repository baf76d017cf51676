"""The extended likelihood of mass and cross section under an assumed halo."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.fixed_halo.counting import REFERENCE_CM2
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import signal_spectrum
from dmlib.physics.halos import Halo
from dmlib.physics.wimp import Interaction

_MAX_UNBINNED = 20_000
_FLOOR_PER_KEV = 1e-8


class Likelihood:
    """−2 ln L, up to a constant, on a grid of masses; `strength` is σ over REFERENCE_CM2.

    ln L = −s μ(m) + Σ ln(s S(Q) + B(Q)). Without a background, ln s comes out of the sum.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        halo: Halo,
        rho_gev_cm3: float,
        log_masses: FloatArray,
        coupling: Interaction,
    ) -> None:
        self.log_masses, n = log_masses, datasets[0].n_experiments
        self.quantity = coupling.quantity
        self.expected = np.zeros((len(log_masses), 1))
        self.n_events = sum(data.counts for data in datasets)
        self._n_clean, self._log_signal = np.zeros(n), np.zeros((len(log_masses), n))
        self._mixed = []
        for given in datasets:
            # In an exact spectrum, a sliver of an event past the end point rules no mass out.
            data, floor = _compressed(given), 0 if given.multiplicity is None else _FLOOR_PER_KEV
            wimps = [coupling.wimp(mass, REFERENCE_CM2) for mass in np.exp(log_masses)]
            spectra = [signal_spectrum(data.detector, wimp, halo, rho_gev_cm3) for wimp in wimps]
            self.expected[:, 0] += [spectrum.total for spectrum in spectra]
            root = np.sqrt(data.energies_kev)
            if data.detector.background:
                background = data.detector.background_per_kev(data.energies_kev)
                self._mixed.append((data, spectra, root, background))
                continue
            self._n_clean += data.counts
            with np.errstate(divide="ignore"):
                self._log_signal += [
                    data.total(np.log(s.at_root(root) + floor * s.total)) for s in spectra
                ]

    def deviance(self, strength: Values) -> FloatArray:
        """`strength` broadcasts against masses × experiments."""
        strength = np.broadcast_to(strength, self._log_signal.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            clean = np.where(self._n_clean > 0, self._n_clean * np.log(strength), 0)
            log_l = self._log_signal + clean - strength * self.expected
            for data, spectra, root, background in self._mixed:
                log_l += [
                    data.total(np.log(data.spread(s) * spectrum.at_root(root) + background))
                    for s, spectrum in zip(strength, spectra, strict=True)
                ]
        return np.where(np.isnan(log_l), np.inf, -2 * log_l)

    @cached_property
    def best_strength(self) -> FloatArray:
        """The likeliest strength at each mass."""
        expected = np.where(self.expected > 0, self.expected, np.inf)
        strength = self.n_events / expected
        if self._mixed:
            for i in np.flatnonzero(self.expected).tolist():
                strength[i] = self._with_background(i, strength[i])
        return strength

    def _with_background(self, i: int, strength: FloatArray) -> FloatArray:
        """Solve s μ = Σ sS / (sS + B). It is concave, so Newton converges from above."""
        parts = [(data, spectra[i].at_root(root), b) for data, spectra, root, b in self._mixed]
        expected, start = self.expected[i, 0], strength
        for _ in range(60):
            assigned, slope = self._n_clean, -expected
            for data, signal, background in parts:
                inverse = 1 / np.maximum(data.spread(strength) * signal + background, 1e-150)
                assigned = assigned + strength * data.total(signal * inverse)
                slope = slope + data.total(signal * background * inverse**2)
            step = (assigned - strength * expected) / np.minimum(slope, -1e-12 * expected)
            strength = np.maximum(strength - step, 0)
            if np.all(np.abs(step) <= 1e-9 * start):
                break
        return np.where(strength > 1e-8 * start, strength, 0)


def _compressed(data: Dataset) -> Dataset:
    """A long event list as 8,192 narrow bins, each at the mean energy of its events."""
    q = data.energies_kev
    if data.multiplicity is not None:
        # A node that holds no events says nothing, and would give 0 × ln 0.
        return data.select(np.flatnonzero(data.multiplicity > 1e-12 * data.multiplicity.sum()))
    if data.is_batch or len(q) <= _MAX_UNBINNED:
        return data
    cell = ((np.sqrt(q) - np.sqrt(q.min())) * (8191 / (np.ptp(np.sqrt(q)) or 1))).astype(np.intp)
    counts = np.bincount(cell)
    means = np.bincount(cell, q)[counts > 0] / counts[counts > 0]
    binned = Dataset(data.detector, np.clip(means, q.min(), q.max()))
    binned.multiplicity = counts[counts > 0].astype(float)
    return binned
