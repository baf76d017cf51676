"""A rough guess at the expected counts, made from each experiment's own events.

This is all of the method's tuning. A poor guess widens an interval, but does not spoil its
coverage. Guesses are rounded, so that the experiments of a batch share a few sets of weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.estimators.halo_free.grids import Bins, Setup, Stretch
from dmlib.experiment.dataset import Dataset

_SCALE_STEP = 1.25
_SHARES = 1 / (1 + 2.0 ** np.arange(-6, 10))  # of the events that are signal
_KNEE = 12  # Fine grids end where u² is this many times scale² above the thresholds.
_N_BINS, _N_SPEEDS, _TAU_STEP = 96, 40, 1 / 40  # for up to 512 events in each detector
N_TAIL_SPEEDS = 4
_BLOCK = 1000  # experiments at a time, to stay in cache


def working_eta(u: Values, lowest: Values, scale: Values) -> FloatArray:
    """exp(−u² / scale²), but with a heavier tail, so that no event is ever impossible."""
    return (1 + np.maximum(u * u - lowest**2, 0) / (16 * scale**2)) ** -16


@dataclass(frozen=True)
class WorkingModel:
    """The speed at which η falls, the WIMP events in all, and each background's relative size."""

    scale: float
    signal: float
    backgrounds: tuple[float, ...]
    #: The grids are this many times finer than usual, but never finer than `finest`.
    detail: float = 1.0
    finest: float = 8.0

    @property
    def fineness(self) -> float:
        """A grid's error goes as its step squared, and must fall as the statistical one does."""
        each = self.signal / max(len(self.backgrounds), 2)
        return min(self.detail * max(each / 512, 1) ** 0.25, self.finest)

    @property
    def tau_step(self) -> float:
        return _TAU_STEP / self.fineness

    def _stretch(self, start: Values, knee: Values, stop: Values, n: int, n_tail: int) -> Stretch:
        width = np.hypot(start, self.scale) - start
        return Stretch(start, width, knee, stop, round(n * min(self.fineness, 4)), n_tail)

    def bins(self, setup: Setup, x: int) -> Bins:
        detector = setup.detectors[x]
        slowest = setup.ratios(setup.isotopes[x], np.array([1e-3, 1e6])).min()
        end = detector.turn_on_kev + _KNEE * (self.scale / slowest) ** 2
        end += 3 * detector.resolution_at(end)
        start, knee, stop = np.sqrt([detector.turn_on_kev, end, detector.q_max_kev])
        knee, n_tail = (knee, 6) if 1.1 * knee < stop else (stop, 0)
        return Bins(setup, x, self._stretch(start, knee, stop, _N_BINS, n_tail))

    def speeds(self, setup: Setup, mass_gev: FloatArray) -> Stretch:
        """The speeds between which η is linear, with one row for each mass."""
        low, thresholds, high = np.moveaxis(setup.reach(mass_gev)[..., None], 1, 0)
        knee = np.sqrt(thresholds.max(axis=0) ** 2 + _KNEE * self.scale**2)
        knee = np.minimum(knee, high.max(axis=0))
        stop = np.maximum(high.max(axis=0), 1.05 * knee)
        return self._stretch(low.min(axis=0), knee, stop, _N_SPEEDS, N_TAIL_SPEEDS)


def choose_working_models(
    setup: Setup, datasets: Sequence[Dataset], mass_gev: float | None, sized: bool
) -> dict[WorkingModel, IntArray]:
    """The likeliest guess for each experiment, as the experiments that share each guess.

    With no background and no errors, φ does not depend on the signal's size. Unless that is
    wanted for something else (`sized`), small signals then all count as one size.
    """
    sized = sized or any(d.background or d.errors for d in setup.detectors)
    # One mass serves for all. Letting the events choose it would tie the weights to the very
    # fluctuation that the test measures, and costs two points of coverage with ten events.
    mass = np.array([mass_gev or setup.mass_gev(setup.tau(0.0) / 2)])
    starts, stops = np.sqrt([[d.turn_on_kev, d.q_max_kev] for d in setup.detectors]).T
    ends = np.log([max(starts.min() / 8, 3e-4 * stops.min()), 2 * stops.max()])
    scales = _SCALE_STEP ** np.arange(*np.ceil(ends / np.log(_SCALE_STEP)))
    shapes = [_Shapes(setup, x, mass, scales) for x in range(len(datasets))]
    # Of guesses that fit equally well, take the broadest.
    tie_break = 1e-7 * np.arange(len(scales))

    keys = []
    for start in range(0, datasets[0].n_experiments, _BLOCK):
        counts = [
            s.bins.count(d[start : start + _BLOCK]) for s, d in zip(shapes, datasets, strict=True)
        ]
        best = np.argmax(sum(s.fit(n) for s, n in zip(shapes, counts, strict=True)) + tie_break, 1)
        signals, sizes = zip(
            *(s.sizes(n, best) for s, n in zip(shapes, counts, strict=True)), strict=True
        )
        signal = np.maximum(sum(signals), 2 if sized else 1024)
        keys.append(
            np.column_stack([best, np.rint(np.log2(signal)), *2 * np.rint(np.log2(sizes) / 2)])
        )
    found, which = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    return {
        WorkingModel(scales[int(key[0])], 2 ** key[1], tuple(2 ** key[2:])): np.flatnonzero(
            which.ravel() == i
        )
        for i, key in enumerate(found)
    }


class _Shapes:
    """One detector's spectrum in coarse bins, for each scale and each share of signal."""

    def __init__(self, setup: Setup, x: int, mass: FloatArray, scales: FloatArray) -> None:
        detector = setup.detectors[x]
        start, stop = np.sqrt([detector.turn_on_kev, detector.q_max_kev])
        width = min(np.hypot(start, scales[0]) - start, (stop - start) / 10)
        self.bins = Bins(setup, x, Stretch(start, width, stop, stop, 40, 0))
        lowest = setup.reach(mass)[:, 0].min()
        signal = np.full((len(scales), self.bins.n), 1e-300)
        for part in self.bins.recoils():
            u = setup.ratios(part.isotopes, mass)[..., None] * part.root_kev
            signal += np.abs(part.fold(working_eta(u, lowest, scales[:, None, None]))[:2]).sum(0)
        signal /= signal.sum(axis=-1, keepdims=True)

        self._stated = self.bins.background.sum()
        self._shares = _SHARES if self._stated else np.ones(1)
        share = self._shares[:, None, None]
        mixed = share * signal + (1 - share) * self.bins.background / (self._stated or 1)
        self._log = np.log(mixed + 1e-12)  # shares × guesses × bins
        #: How far the stated size of the background counts against the events: 1 if it is exact.
        self._trust = 1 / (1 + detector.background_error**2 * self._stated) if self._stated else 0

    def _of_size(self, counts: FloatArray) -> FloatArray:
        """The log likelihood of the number of background events: shares × experiments."""
        events = np.maximum((1 - self._shares[:, None]) * counts.sum(axis=1), 1e-9)
        return self._trust * (self._stated * np.log(events) - events)

    def fit(self, counts: FloatArray) -> FloatArray:
        """The log likelihood at the best share: experiments × guesses."""
        pairs = zip(self._log, self._of_size(counts), strict=True)
        return reduce(np.maximum, (counts @ log.T + size[:, None] for log, size in pairs))

    def sizes(self, counts: FloatArray, guess: IntArray) -> tuple[FloatArray, FloatArray]:
        """At each experiment's guess, its signal events, and its background over the stated one."""
        fits = np.einsum("sej,ej->se", self._log[:, guess], counts) + self._of_size(counts)
        share, events = self._shares[fits.argmax(axis=0)], counts.sum(axis=1)
        seen = (
            np.maximum((1 - share) * events, 0.5) / self._stated if self._stated else 1 + 0 * share
        )
        return share * events, self._trust + (1 - self._trust) * seen
