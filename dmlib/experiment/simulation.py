"""Mock experiments."""

import zlib

import numpy as np

from dmlib.arrays import FloatArray, IntArray
from dmlib.errors import InputError, whole_number
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.spectrum import (
    Spectrum,
    background_spectrum,
    signal_spectrum,
    with_expected_events,
)
from dmlib.physics.halos import Halo
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

MAX_EXPERIMENTS = 1_000_000
MAX_EVENTS = 50_000_000

Seed = int | np.random.SeedSequence | None


def simulate(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    n_experiments: int | None = None,
    seed: Seed = None,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Dataset:
    """Draw one experiment, or a batch of `n_experiments`, with Poisson numbers of events.

    `n_events` sets the exposure so that this many WIMP events are expected. Detectors that differ
    in name, target or window get independent events from the same seed. Each experiment draws its
    own true exposure, background and energy scale, within the errors that the detector states.
    """
    n = 1 if n_experiments is None else whole_number("n_experiments", n_experiments)
    if n_events is not None:
        detector = with_expected_events(detector, wimp, halo, n_events, rho_gev_cm3)
    signal = signal_spectrum(detector, wimp, halo, rho_gev_cm3)
    background = [background_spectrum(detector)] if detector.background else []
    check_size(n, sum(spectrum.total for spectrum in [signal, *background]), MAX_EVENTS)

    rng = _generator(seed, detector)
    if not detector.errors:
        sizes, energies = _draw(rng, [signal, *background], np.ones(n))
    else:
        exposure, size, scale = (
            _factors(rng, error, n)
            for error in (
                detector.exposure_error,
                detector.background_error,
                detector.energy_scale_error,
            )
        )
        parts = [(np.arange(n), *_draw(rng, background, size))] if background else []
        # Experiments whose energy scales agree to an eighth of the error share a spectrum.
        step = detector.energy_scale_error / 8 or 1.0
        for level in np.unique(levels := np.rint(np.log(scale) / step)):
            rows = np.flatnonzero(levels == level)
            scaled = signal_spectrum(detector, wimp, halo, rho_gev_cm3, np.exp(level * step))
            parts.append((rows, *_draw(rng, [scaled], exposure[rows])))
        owners = np.concatenate([np.repeat(rows, counts) for rows, counts, _ in parts])
        sizes = np.bincount(owners, minlength=n)
        energies = np.concatenate([part[2] for part in parts])[np.argsort(owners, kind="stable")]
    offsets = np.append(0, np.cumsum(sizes))
    np.clip(energies, detector.q_min_kev, detector.q_max_kev, out=energies)
    # A cell can straddle the point where the efficiency leaves zero.
    blind = detector.impossible(energies)
    if len(blind):
        energies, offsets = np.delete(energies, blind), offsets - np.searchsorted(blind, offsets)
    return Dataset(detector, energies, None if n_experiments is None else offsets)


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


def _factors(rng: np.random.Generator, error: float, n: int) -> FloatArray:
    """True over stated values: gamma distributed, so never negative. A free size is as stated."""
    return rng.gamma(error**-2, error**2, n) if 1e-9 < error < np.inf else np.ones(n)


def check_size(n_experiments: int, mean_events: float, max_events: float) -> None:
    if n_experiments > MAX_EXPERIMENTS or not n_experiments * mean_events <= max_events:
        raise InputError(
            f"Too large: {n_experiments:,} experiments × {mean_events:.3g} events. The limits are "
            f"{MAX_EXPERIMENTS:,} experiments and {max_events:,.0f} events in all. Ask for fewer, "
            "or check the exposure and the cross section."
        )


def _generator(seed: Seed, detector: Detector) -> np.random.Generator:
    if not isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
    # Two detectors simulated from one seed must not fluctuate together.
    identity = (detector.name, detector.target.name, detector.q_min_kev, detector.q_max_kev)
    key = (*seed.spawn_key, zlib.crc32(repr(identity).encode()))
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))


def exact_dataset(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Dataset:
    """The expected spectrum as a dataset: an experiment without statistical fluctuations."""
    if n_events is not None:
        detector = with_expected_events(detector, wimp, halo, n_events, rho_gev_cm3)
    signal = signal_spectrum(detector, wimp, halo, rho_gev_cm3)
    return Dataset.from_spectrum(
        detector, lambda q: np.maximum(signal(q), 0) + detector.background_per_kev(q)
    )
