"""A rough guess at the expected counts, made from each experiment's own events.

The guess sets the weights and the grids. A poor one widens an interval, but does not spoil its
coverage. Guesses are rounded, so that the experiments of a batch share a few sets of weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Values, nearest_power, runs
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.grids import Setup
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.binned.model import DetectorModel
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.reach import conversion_of
from dmlib.experiment.stretch import Stretch


def working_eta(u: Values, lowest: Values, scale: Values) -> FloatArray:
    """About exp(−u² / scale²), and 1 at the lowest speed that any detector sees."""
    power = tuning.WORKING_TAIL_POWER
    return (1 + np.maximum(u * u - lowest**2, 0) / (power * scale**2)) ** -power


def _measured_above_threshold(setup: Setup, x: int, recoil_kev: float) -> FloatArray:
    """For each isotope of detector x, the measured energy of a recoil so far above threshold."""
    detector = setup.detectors[x]
    pairs = zip(setup.isotopes[x], setup.reaches[x], strict=True)
    return np.array(
        [conversion_of(detector, n).measured_kev(r.threshold + recoil_kev) for n, r in pairs]
    )


def _first_width(setup: Setup, x: int, scale: float) -> float:
    """The range of √(measured energy), from the threshold up, over which η falls by 1/e."""
    end_kev = _measured_above_threshold(setup, x, scale**2).min()
    return np.sqrt(end_kev) - np.sqrt(setup.detectors[x].turn_on_kev)


@dataclass(frozen=True)
class WorkingModel:
    """The speed at which η falls, the WIMP events in all, and each background's relative size."""

    #: One scale for all masses; or one at each of several that are evenly spaced in τ, from 0 to ∞.
    scales: tuple[float, ...]
    signal: float
    backgrounds: tuple[float, ...]
    #: The grids are this many times finer than usual, but never finer than `finest`.
    detail: float = 1.0
    finest: float = tuning.FINEST_MASSES

    @property
    def fineness(self) -> float:
        """A grid's error goes as its step squared, and must fall as the statistical one does."""
        each = self.signal / max(len(self.backgrounds), 2)
        return min(self.detail * max(each / tuning.EVENTS_FOR_USUAL_GRIDS, 1) ** 0.25, self.finest)

    @property
    def tau_step(self) -> float:
        """The step between trial masses."""
        return tuning.TAU_STEP / self.fineness

    def scale_at(self, setup: Setup, mass_gev: FloatArray) -> FloatArray:
        """The speed at which η falls, as a column with one row for each mass."""
        taus = np.linspace(setup.tau(0.0), 0, len(self.scales))
        return np.exp(np.interp(setup.tau(mass_gev), taus, np.log(self.scales)))[:, None]

    def refined(self, n: int) -> int:
        """How many bins or speeds take the place of the usual n."""
        return round(n * min(self.fineness, tuning.FINEST_BINS))

    def bins(self, setup: Setup, x: int) -> Bins:
        """The bins of detector x: those that its dataset states, or else fine ones."""
        if stated := setup.stated_bins[x]:
            return stated
        detector = setup.detectors[x]
        masses = tuning.EXTREME_MASSES_GEV
        speeds_per_root = setup.speed_per_root(setup.isotopes[x], masses)
        recoil_kev = tuning.TAIL_START * np.max(self.scale_at(setup, masses) / speeds_per_root) ** 2
        tail_kev = _measured_above_threshold(setup, x, recoil_kev).max()
        tail_kev += tuning.TAIL_START_IN_RESOLUTIONS * detector.resolution_at(tail_kev)
        start, tail_start, stop = np.sqrt([detector.turn_on_kev, tail_kev, detector.q_max_kev])
        n_tail = tuning.N_TAIL_BINS
        if tuning.SHORTEST_BIN_TAIL * tail_start >= stop:
            tail_start = stop
            n_tail = 0
        width = _first_width(setup, x, min(self.scales))
        stretch = Stretch(start, width, tail_start, stop, self.refined(tuning.N_BINS), n_tail)
        return Bins.of_stretch(stretch, tuning.CELLS_PER_BIN)

    def speeds(self, setup: Setup, mass_gev: FloatArray) -> Stretch:
        """The speeds between which η is linear, with one row for each mass."""
        start = setup.speeds_at("lowest", mass_gev).min(axis=1, keepdims=True)
        threshold = setup.speeds_at("threshold", mass_gev).max(axis=1, keepdims=True)
        highest = setup.speeds_at("highest", mass_gev).max(axis=1, keepdims=True)
        scale = self.scale_at(setup, mass_gev)
        tail_start = np.minimum(np.sqrt(threshold**2 + tuning.TAIL_START * scale**2), highest)
        stop = np.maximum(highest, tuning.SHORTEST_SPEED_TAIL * tail_start)
        width = np.hypot(start, scale) - start
        n = self.refined(tuning.N_SPEEDS)
        return Stretch(start, width, tail_start, stop, n, tuning.N_TAIL_SPEEDS)

    def halo(self, setup: Setup, mass_gev: FloatArray) -> tuple[FloatArray, FloatArray]:
        """η, and −u dη/du, at the speeds.

        In the tail the speeds are far apart, so its events get no weight of their own.
        """
        speeds = self.speeds(setup, mass_gev)
        scale = self.scale_at(setup, mass_gev)
        u = speeds.points()
        eta = working_eta(np.minimum(u, speeds.tail_start), speeds.start, scale)
        fall = 2 * (u / scale) ** 2 * eta
        tail = slice(speeds.n + 1, None)
        # There η falls only as 1/u², so that a stray fast event is not next to impossible.
        eta[:, tail] *= (speeds.tail_start / u[:, tail]) ** 2
        fall[:, tail] = 0
        return eta, fall


def choose_working_models(
    setup: Setup, datasets: Sequence[Dataset], mass_gev: float | None, sized: bool
) -> dict[WorkingModel, IntArray]:
    """The likeliest guess for each experiment, as the experiments that share each guess.

    With no background and no errors, φ does not depend on the signal's size. Unless that is
    wanted for something else (`sized`), small signals then all count as one size.
    """
    sized = sized or any(d.background or d.errors for d in setup.detectors)
    least_signal = tuning.LEAST_SIGNAL_EVENTS if sized else tuning.UNSIZED_SIGNAL_EVENTS
    masses = np.array([mass_gev]) if mass_gev else _fitting_masses(setup)
    scales = _trial_scales(setup)
    fitters = [_SpectrumFitter(setup, x, masses, scales) for x in range(len(datasets))]
    bonus = tuning.BROADER_SCALE_BONUS * np.arange(len(scales))

    guesses = []
    for rows in runs(datasets[0].n_experiments, tuning.EXPERIMENTS_PER_FIT):
        counted = [(f, f.bins.count(data[rows])) for f, data in zip(fitters, datasets, strict=True)]
        log_likelihood = np.sum([f.log_likelihood(counts) for f, counts in counted], axis=0)
        best = np.argmax(log_likelihood.reshape(-1, len(masses), len(scales)) + bonus, axis=2)
        likeliest = np.argmax(log_likelihood + np.tile(bonus, len(masses)), axis=1)
        signals, backgrounds = zip(*(f.sizes(n, likeliest) for f, n in counted), strict=True)
        signal = nearest_power(np.maximum(sum(signals), least_signal), tuning.SIGNAL_ROUNDING)
        sizes = nearest_power(np.array(backgrounds), tuning.BACKGROUND_ROUNDING)
        guesses.append(np.column_stack([signal, *sizes, scales[best]]))
    distinct, which = np.unique(np.vstack(guesses), axis=0, return_inverse=True)
    models = {}
    for i, (signal, *rest) in enumerate(distinct):
        working = WorkingModel(tuple(rest[len(datasets) :]), signal, tuple(rest[: len(datasets)]))
        models[working] = np.flatnonzero(which.ravel() == i)
    return models


def _fitting_masses(setup: Setup) -> FloatArray:
    """The masses at which the scale is fitted.

    The events never choose the mass. That would tie the weights to the very fluctuation that the
    test measures, and costs two points of coverage with ten events. One mass serves for all, but
    in a compound a light WIMP recoils off another element than a heavy one does.
    """
    middle = setup.mass_gev(setup.tau(0.0) / 2)
    if not any(detector.target.is_compound for detector in setup.detectors):
        return np.array([middle])
    return np.insert(tuning.EXTREME_MASSES_GEV, 1, middle)


def _trial_scales(setup: Setup) -> FloatArray:
    reaches = [reach for own in setup.reaches for reach in own]
    thresholds = np.sqrt([reach.threshold for reach in reaches])
    cutoffs = np.sqrt([reach.cutoff for reach in reaches])
    least = max(
        tuning.LEAST_SCALE_OVER_THRESHOLD * thresholds.min(),
        tuning.LEAST_SCALE_OVER_CUTOFF * cutoffs.min(),
    )
    ends = np.log([least, tuning.LARGEST_SCALE_OVER_CUTOFF * cutoffs.max()])
    return tuning.SCALE_STEP ** np.arange(*np.ceil(ends / np.log(tuning.SCALE_STEP)))


class _SpectrumFitter:
    """One detector's spectrum in coarse bins, for each mass, scale and share of signal."""

    def __init__(self, setup: Setup, x: int, masses: FloatArray, scales: FloatArray) -> None:
        self.bins = setup.stated_bins[x] or self._coarse_bins(setup, x, scales[0])
        model = DetectorModel(setup.detectors[x], self.bins)
        lowest = setup.speeds_at("lowest", masses).min(axis=1)[:, None, None, None]
        signal = np.full((len(masses) * len(scales), model.n_bins), np.finfo(float).tiny)
        for part in setup.recoils(x, model.response):
            u = setup.speed_per_root(part.isotopes, masses)[:, None, :, None] * part.root_kev
            counts = part.fold(working_eta(u, lowest, scales[:, None, None]))
            # With a free ratio, the rates on protons alone and on neutrons alone are added.
            signal += np.abs(counts[:2]).sum(axis=0).reshape(signal.shape)
        signal /= signal.sum(axis=-1, keepdims=True)

        self._stated = model.background.sum()
        self._shares = tuning.SIGNAL_SHARES if self._stated else np.ones(1)
        share = self._shares[:, None, None]
        mixed = share * signal + (1 - share) * model.background / (self._stated or 1)
        #: Shares × (masses and scales) × bins.
        self._log_spectra = np.log(mixed + tuning.LEAST_BIN_SHARE)
        #: How far the stated size of the background counts against the events: 1 if it is exact.
        self._trust = 0.0
        if self._stated and not model.free_sizes:
            variance = sum(shift.sum() ** 2 for shift in model.background_shifts.values())
            self._trust = self._stated / (self._stated + variance)

    @staticmethod
    def _coarse_bins(setup: Setup, x: int, least_scale: float) -> Bins:
        start, stop = np.sqrt([setup.detectors[x].turn_on_kev, setup.detectors[x].q_max_kev])
        width = min(_first_width(setup, x, least_scale), tuning.FITTING_WIDTH * (stop - start))
        stretch = Stretch(start, width, stop, stop, tuning.N_FITTING_BINS, 0)
        return Bins.of_stretch(stretch, tuning.CELLS_PER_BIN)

    def _of_background_size(self, counts: FloatArray) -> FloatArray:
        """The log likelihood of the number of background events: shares × experiments."""
        events = np.maximum(
            (1 - self._shares[:, None]) * counts.sum(axis=1), tuning.FEWEST_FITTED_EVENTS
        )
        return self._trust * (self._stated * np.log(events) - events)

    def log_likelihood(self, counts: FloatArray) -> FloatArray:
        """The log likelihood at the best share of signal: experiments × (masses and scales)."""
        pairs = zip(self._log_spectra, self._of_background_size(counts), strict=True)
        return reduce(np.maximum, (counts @ spectra.T + size[:, None] for spectra, size in pairs))

    def sizes(self, counts: FloatArray, best: IntArray) -> tuple[FloatArray, FloatArray]:
        """In each experiment's best fit, its signal events, and its background over the stated."""
        fits = np.einsum("sej,ej->se", self._log_spectra[:, best], counts)
        share = self._shares[np.argmax(fits + self._of_background_size(counts), axis=0)]
        events = counts.sum(axis=1)
        if not self._stated:
            return events, np.ones(len(events))
        seen = np.maximum((1 - share) * events, tuning.LEAST_BACKGROUND_EVENTS) / self._stated
        return share * events, self._trust + (1 - self._trust) * seen
