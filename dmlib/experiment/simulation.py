"""Mock experiments."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from dmlib.arrays import FloatArray, IntArray
from dmlib.errors import InputError, whole_number
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.dataset import BinCounts, Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.expectation import exposed_for, signal_for
from dmlib.experiment.nuisances import ENERGY_SCALE, Nuisance, TrueValues, child_seed
from dmlib.experiment.sources import background_sources, exposure_errors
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
        _simulate(detector, signal, n_experiments, child_seed(common, i), common)
        for i, detector in enumerate(detectors)
    ]


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """A user's seed, checked."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))


def _simulate(
    detector: BaseDetector,
    signal: Signal,
    n_experiments: int | None,
    own_seed: np.random.SeedSequence,
    common_seed: np.random.SeedSequence,
) -> Dataset:
    n = 1 if n_experiments is None else whole_number("n_experiments", n_experiments)
    # Two detectors simulated from one seed must not fluctuate together.
    rng = np.random.default_rng(child_seed(own_seed, detector._seed_key()))
    truth = TrueValues(rng, common_seed, n)

    if not isinstance(detector, Detector):
        counts = detector._draw_counts(signal, truth)
        return BinCounts(detector, counts[0] if n_experiments is None else counts)

    sizes, energies = _draw_events(detector, partial(signal_spectrum, detector, signal), truth)
    offsets = np.append(0, np.cumsum(sizes))
    np.clip(energies, detector.q_min_kev, detector.q_max_kev, out=energies)
    # A cell can straddle the point where the efficiency leaves zero.
    if len(blind := detector.impossible(energies)):
        energies = np.delete(energies, blind)
        offsets = offsets - np.searchsorted(blind, offsets)
    return Dataset(detector, energies, None if n_experiments is None else offsets)


def _draw_events(
    detector: Detector,
    signal: Callable[[float], Spectrum],
    truth: TrueValues,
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
    # Share all the events among the cells, place each within its cell, and deal them out. The
    # multinomial of a Generator changed in NumPy 2.5. That of RandomState did so only for no
    # events, for which it now uses up a random number.
    per_cell = np.zeros(len(cells), int)
    if sizes.any():
        per_cell = np.random.RandomState(rng.bit_generator).multinomial(sizes.sum(), cells / mean)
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
