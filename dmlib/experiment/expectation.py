"""The events that a detector of either kind expects from a signal."""

from typing import Any, TypeVar

import numpy as np

from dmlib.errors import InputError, positive
from dmlib.experiment.base_detector import BaseDetector, as_detector
from dmlib.experiment.dataset import BinCounts, Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.experiment.spectrum import end_point_kev, signal_spectrum
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import Signal, as_signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

AnyDetector = TypeVar("AnyDetector", bound=BaseDetector)


def expected_events(
    detector: BaseDetector,
    wimp: Wimp | Signal,
    halo: HaloLike | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> float:
    """The mean number of WIMP events that a detector records.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        It must have an exposure. Its background is not counted; see its `background_events`.
    wimp : Wimp or Signal
        The WIMP's mass and couplings, or a whole signal.
    halo : Halo or str
        For a `Wimp`: the distribution of WIMP speeds, or its name.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    float
        The expected number of events.

    Examples
    --------
    >>> detector = dmlib.Detector("Ge76", 12_250)
    >>> round(dmlib.expected_events(detector, dmlib.Wimp(100, 1e-44), "paper"))
    50
    """
    return signal_events(detector, signal_for(detector, wimp, halo, rho_gev_cm3))


def signal_for(detector: BaseDetector, *arguments: Any) -> Signal:
    """The signal in a call's arguments, or an error if it cannot scatter in the detector."""
    signal = as_signal(*arguments)
    check_spins([as_detector(detector).target], signal.wimp)
    warn_of_origin([detector], signal)
    return signal


def signal_events(detector: BaseDetector, signal: Signal) -> float:
    """The mean number of a signal's events in a detector."""
    if isinstance(detector, Detector):
        return signal_spectrum(detector, signal).total
    return float(detector._signal_counts(signal).sum())


def with_expected_events(
    detector: AnyDetector,
    wimp: Wimp | Signal,
    halo: HaloLike | None = None,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> AnyDetector:
    """The same detector, with the exposure at which it expects a given number of WIMP events.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        Its backgrounds grow in proportion to the exposure.
    wimp : Wimp or Signal
        The WIMP's mass and couplings, or a whole signal.
    halo : Halo or str
        For a `Wimp`: the distribution of WIMP speeds, or its name.
    n_events : float
        The mean number of WIMP events.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    Detector or TabulatedDetector
        A copy of `detector`.
    """
    signal = signal_for(detector, wimp, halo, rho_gev_cm3)
    return exposed_for(detector, signal, positive("n_events", n_events))


def exposed_for(detector: AnyDetector, signal: Signal, n_events: float | None) -> AnyDetector:
    """The detector with the exposure that gives so many signal events, if any number is given."""
    if n_events is None:
        return detector
    if per_kg_day := signal_events(detector.replace(exposure_kg_day=1), signal):
        return detector.replace(exposure_kg_day=positive("n_events", n_events) / per_kg_day)
    cause = "the WIMP does not couple to this target, or the efficiency is zero where it recoils"
    if isinstance(detector, Detector) and signal.wimp is not None:
        end_kev = end_point_kev(detector, signal)
        if end_kev <= detector.q_min_kev:
            cause = (
                f"a {signal.wimp.mass_gev:g} GeV WIMP gives at most {end_kev:.3g} keV, and the "
                f"threshold is {detector.q_min_kev:g} keV. Lower the threshold or raise the mass"
            )
    raise InputError(f"No exposure gives events in {detector.name}: {cause}.")


def exact_dataset(
    detector: BaseDetector,
    wimp: Wimp | Signal,
    halo: HaloLike | None = None,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Dataset:
    """The expected spectrum as a dataset: an experiment without statistical fluctuations.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        Its backgrounds are included, at their stated sizes.
    wimp : Wimp or Signal
        The WIMP's mass and couplings, or a whole signal.
    halo : Halo or str
        For a `Wimp`: the distribution of WIMP speeds, or its name.
    n_events : float, optional
        If given, the exposure is set so that this many WIMP events are expected.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    Dataset
        A functional spectrum, or the expected counts in the bins of a `TabulatedDetector`.
    """
    signal = signal_for(detector, wimp, halo, rho_gev_cm3)
    return expected_dataset(exposed_for(detector, signal, n_events), signal)


def expected_dataset(detector: BaseDetector, signal: Signal) -> Dataset:
    """A signal's expected events, with those of the stated backgrounds."""
    if isinstance(detector, Detector):
        spectrum = signal_spectrum(detector, signal)
        return Dataset.from_spectrum(
            detector, lambda q: np.maximum(spectrum(q), 0) + detector.background_per_kev(q)
        )
    counts = detector._signal_counts(signal) + detector._background_counts()
    return BinCounts(detector, counts, is_exact=True)
