"""Mock experiments."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, IntArray
from dmlib.errors import InputError, whole_number
from dmlib.experiment.base_detector import BaseDetector, as_detector
from dmlib.experiment.bins import Bins
from dmlib.experiment.counts import LARGEST_COUNT
from dmlib.experiment.dataset import Dataset, dataset_of_counts
from dmlib.experiment.detector import Detector
from dmlib.experiment.expectation import exposed_for, signal_for
from dmlib.experiment.model import ENERGY_SCALE, DetectorModel
from dmlib.experiment.sources import Nuisance, background_sources, exposure_errors
from dmlib.experiment.spectrum import Spectrum, signal_spectrum, source_spectrum
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

MAX_EXPERIMENTS = 1_000_000
MAX_EVENTS = 50_000_000
#: Experiments whose energy scales agree to this fraction of the error share a spectrum.
_SCALE_RESOLUTION = 1 / 8

Seed: TypeAlias = int | np.random.SeedSequence | None


def simulate(
    detector: BaseDetector,
    wimp: Wimp | Signal,
    halo: HaloLike | None = None,
    n_experiments: int | None = None,
    seed: Seed = None,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Dataset:
    """Draw one experiment, or a batch of them, with Poisson numbers of events.

    Each experiment draws its own true value of everything on which the detector states an error.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        A `Detector` gives a list of energies, and a `TabulatedDetector` gives counts in bins.
    wimp : Wimp or Signal
        The WIMP's mass and couplings, or a whole signal. `Wimp(50)`, which has no couplings, gives
        background alone.
    halo : Halo or str
        For a `Wimp`: the distribution of WIMP speeds, or its name.
    n_experiments : int, optional
        The size of the batch. The default is one experiment, which is not a batch.
    seed : int or numpy.random.SeedSequence, optional
        Give detectors that are analysed together the same seed. They then see the same neutrino
        fluxes and the same named variations, but have independent events, provided that they
        differ in name, target or window.
    n_events : float, optional
        If given, the exposure is set so that this many WIMP events are expected.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    Dataset
        The events, with the detector that recorded them.

    Examples
    --------
    >>> wimp = dmlib.Wimp(50, 1e-44)
    >>> batch = dmlib.simulate(dmlib.Detector("Ge"), wimp, "standard", 2000, seed=1, n_events=40)
    >>> batch.n_experiments, round(batch.n_events.mean())
    (2000, 40)
    """
    signal = signal_for(detector, wimp, halo, rho_gev_cm3)
    sequence = seed_sequence(seed)
    return _simulate(
        exposed_for(detector, signal, n_events), signal, n_experiments, sequence, sequence
    )


def simulate_together(
    detectors: Sequence[BaseDetector], signal: Signal, n_experiments: int, seed: Seed
) -> list[Dataset]:
    """One batch for each detector. Even identical detectors have independent events."""
    common = seed_sequence(seed)
    return [
        _simulate(detector, signal, n_experiments, _child(common, i), common)
        for i, detector in enumerate(detectors)
    ]


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """A user's seed, checked."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))


def _child(seed: np.random.SeedSequence, key: object) -> np.random.SeedSequence:
    number = key if isinstance(key, int) else zlib.crc32(repr(key).encode())
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))


class _TrueValues:
    """The true value of each uncertain quantity in n experiments, drawn when it is first needed."""

    def __init__(self, rng: np.random.Generator, common: np.random.SeedSequence, n: int) -> None:
        self.rng = rng
        self.n = n
        self._common = common
        self._own_factors: dict[Nuisance, FloatArray] = {}

    def quantiles(self, nuisance: Nuisance) -> FloatArray:
        """Uniform numbers that are the same in every detector that has this uncertainty."""
        return np.random.default_rng(_child(self._common, nuisance.name)).random(self.n)

    def factor(self, errors: dict[Nuisance, float]) -> FloatArray:
        """True over stated size: gamma distributed, so never negative. A free size is as stated."""
        product = np.ones(self.n)
        for nuisance, error in errors.items():
            if not LOOSE_ROUNDING < error < np.inf:
                continue
            if nuisance.detector is None:
                product *= error**2 * special.gammaincinv(error**-2, self.quantiles(nuisance))
                continue
            if nuisance not in self._own_factors:
                self._own_factors[nuisance] = self.rng.gamma(error**-2, error**2, self.n)
            product *= self._own_factors[nuisance]
        return product


def _simulate(
    detector: BaseDetector,
    signal: Signal,
    n_experiments: int | None,
    own_seed: np.random.SeedSequence,
    common_seed: np.random.SeedSequence,
) -> Dataset:
    n = 1 if n_experiments is None else whole_number("n_experiments", n_experiments)
    # Two detectors simulated from one seed must not fluctuate together.
    if isinstance(detector, Detector):
        window: tuple[float, ...] = (detector.q_min_kev, detector.q_max_kev)
    else:
        window = (detector.require_exposure(), float(as_detector(detector).response.sum()))
    rng = np.random.default_rng(_child(own_seed, (detector.name, detector.target.name, *window)))
    truth = _TrueValues(rng, common_seed, n)

    if not isinstance(detector, Detector):
        model = DetectorModel(detector, Bins())
        counts = _draw_counts(model, signal, truth)
        return dataset_of_counts(detector, counts[0] if n_experiments is None else counts)

    sizes, energies = _draw_events(detector, partial(signal_spectrum, detector, signal), truth)
    offsets = np.append(0, np.cumsum(sizes))
    np.clip(energies, detector.q_min_kev, detector.q_max_kev, out=energies)
    # A cell can straddle the point where the efficiency leaves zero.
    if len(blind := detector.impossible(energies)):
        energies = np.delete(energies, blind)
        offsets = offsets - np.searchsorted(blind, offsets)
    return Dataset(detector, energies, None if n_experiments is None else offsets)


def _draw_counts(model: DetectorModel, signal: Signal, truth: _TrueValues) -> IntArray:
    """Counts in the bins of a TabulatedDetector, as experiments × bins."""
    if truth.n > MAX_EXPERIMENTS or truth.n * model.n_bins > MAX_EVENTS:
        raise InputError(
            f"Too large: {truth.n:,} experiments × {model.n_bins:,} bins. The limits are "
            f"{MAX_EXPERIMENTS:,} experiments and {MAX_EVENTS:,} bins in all."
        )
    expected = np.zeros((truth.n, model.n_bins))
    for template in [model.signal(signal), *model.backgrounds]:
        counts = truth.factor(template.size_errors)[:, None] * template.nominal
        for nuisance, variation in template.variations.items():
            counts *= np.exp(variation.log_factor(special.ndtri(truth.quantiles(nuisance)))[0])
        expected += counts
    check_size(1, expected.max(), LARGEST_COUNT)
    return truth.rng.poisson(expected)


def _draw_events(
    detector: Detector,
    signal: Callable[[float], Spectrum],
    truth: _TrueValues,
) -> tuple[IntArray, FloatArray]:
    """The number of events in each experiment, and all of their energies."""
    backgrounds = background_sources(detector)
    nominal = [signal(1.0), *(source_spectrum(detector, source) for source in backgrounds)]
    check_size(truth.n, sum(spectrum.total for spectrum in nominal), MAX_EVENTS)
    if not detector.errors and not any(source.size_errors for source in backgrounds):
        return _draw(truth.rng, nominal, np.ones(truth.n))

    # Sources of true recoils, each as its spectrum at any energy scale and its true sizes.
    recoils = [(signal, truth.factor(exposure_errors(detector)))]
    recorded = []
    for source, spectrum in zip(backgrounds, nominal[1:], strict=True):
        if source.rate is None:
            recorded.append((spectrum, truth.factor(source.size_errors)))
        else:
            recoils.append(
                (partial(source_spectrum, detector, source), truth.factor(source.size_errors))
            )
    scales = truth.factor({Nuisance(ENERGY_SCALE, 0): detector.energy_scale_error})

    everyone = np.arange(truth.n)
    parts = [(everyone, *_draw(truth.rng, [spectrum], sizes)) for spectrum, sizes in recorded]
    step = _SCALE_RESOLUTION * detector.energy_scale_error or 1.0
    levels = np.rint(np.log(scales) / step)
    for level in np.unique(levels):
        rows = np.flatnonzero(levels == level)
        for spectrum_at, sizes in recoils:
            scaled = spectrum_at(np.exp(level * step))
            parts.append((rows, *_draw(truth.rng, [scaled], sizes[rows])))
    owners = np.concatenate([np.repeat(rows, counts) for rows, counts, _ in parts])
    energies = np.concatenate([part[2] for part in parts])
    return np.bincount(owners, minlength=truth.n), energies[np.argsort(owners, kind="stable")]


def _draw(
    rng: np.random.Generator, spectra: list[Spectrum], factors: FloatArray
) -> tuple[IntArray, FloatArray]:
    """The counts and the energies of experiments that expect these spectra times a factor each."""
    cells = np.concatenate([spectrum.cells for spectrum in spectra])
    mean = cells.sum()
    # NumPy changes its algorithm at a mean of 10, so the last digit must not decide.
    sizes = rng.poisson(float(f"{mean:.10g}") * factors)
    # Share all the events among the cells, place each within its cell, and deal them out.
    per_cell = rng.multinomial(sizes.sum(), cells / mean) if mean else np.zeros(len(cells), int)
    tops = np.concatenate([spectrum.root_kev[1:] ** 2 for spectrum in spectra])
    widths = np.concatenate([np.diff(spectrum.root_kev**2) for spectrum in spectra])
    energies = rng.random(sizes.sum())
    energies *= np.repeat(-widths, per_cell)
    energies += np.repeat(tops, per_cell)
    rng.shuffle(energies)
    return sizes, energies


def check_size(n_experiments: int, mean_events: float, max_events: float) -> None:
    """Refuse a simulation that is too large, before any of it is drawn."""
    if n_experiments > MAX_EXPERIMENTS or not n_experiments * mean_events <= max_events:
        raise InputError(
            f"Too large: {n_experiments:,} experiments × {mean_events:.3g} events. The limits are "
            f"{MAX_EXPERIMENTS:,} experiments and {max_events:,.0f} events in all. Ask for fewer, "
            "or check the exposure and the cross section."
        )
