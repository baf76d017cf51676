"""The events that a detector of either kind expects from a WIMP."""

from typing import TypeVar

import numpy as np

from dmlib.errors import InputError, positive
from dmlib.experiment.base_detector import BaseDetector, as_detector
from dmlib.experiment.bins import Bins
from dmlib.experiment.dataset import Dataset, dataset_of_counts
from dmlib.experiment.detector import Detector
from dmlib.experiment.model import DetectorModel
from dmlib.experiment.spectrum import end_point_kev, signal_rate, signal_spectrum
from dmlib.experiment.tabulated_detector import TabulatedDetector, tabulated_response
from dmlib.physics.halos import HaloLike, as_halo
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

AnyDetector = TypeVar("AnyDetector", bound=BaseDetector)


def expected_events(
    detector: BaseDetector, wimp: Wimp, halo: HaloLike, rho_gev_cm3: float = RHO_GEV_CM3
) -> float:
    """The mean number of WIMP events that a detector records.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        It must have an exposure. Its background is not counted; see its `background_events`.
    wimp : Wimp
        The WIMP's mass and couplings.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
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
    if isinstance(detector, TabulatedDetector):
        rate = signal_rate(detector, wimp, halo, rho_gev_cm3)
        return float(tabulated_response(detector, detector.response).record(rate).sum())
    return signal_spectrum(as_detector(detector), wimp, halo, rho_gev_cm3).total


def with_expected_events(
    detector: AnyDetector,
    wimp: Wimp,
    halo: HaloLike,
    n_events: float,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> AnyDetector:
    """The same detector, with the exposure at which it expects a given number of WIMP events.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        Its backgrounds grow in proportion to the exposure.
    wimp : Wimp
        The WIMP's mass and couplings.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    n_events : float
        The mean number of WIMP events.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    Detector or TabulatedDetector
        A copy of `detector`.
    """
    positive("n_events", n_events)
    one_kg_day = as_detector(detector).replace(exposure_kg_day=1)
    if per_kg_day := expected_events(one_kg_day, wimp, halo, rho_gev_cm3):
        return detector.replace(exposure_kg_day=n_events / per_kg_day)
    cause = "the WIMP does not couple to this target, or the efficiency is zero where it recoils"
    if isinstance(detector, Detector):
        end_kev = end_point_kev(detector, wimp.mass_gev, as_halo(halo))
        if end_kev <= detector.q_min_kev:
            cause = (
                f"a {wimp.mass_gev:g} GeV WIMP gives at most {end_kev:.3g} keV, and the threshold "
                f"is {detector.q_min_kev:g} keV. Lower the threshold or raise the mass"
            )
    raise InputError(f"No exposure gives events in {detector.name}: {cause}.")


def exact_dataset(
    detector: BaseDetector,
    wimp: Wimp,
    halo: HaloLike,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Dataset:
    """The expected spectrum as a dataset: an experiment without statistical fluctuations.

    Parameters
    ----------
    detector : Detector or TabulatedDetector
        Its backgrounds are included, at their stated sizes.
    wimp : Wimp
        The WIMP's mass and couplings.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    n_events : float, optional
        If given, the exposure is set so that this many WIMP events are expected.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    Dataset
        A functional spectrum, or the expected counts in the bins of a `TabulatedDetector`.
    """
    if n_events is not None:
        detector = with_expected_events(detector, wimp, halo, n_events, rho_gev_cm3)
    if isinstance(detector, Detector):
        signal = signal_spectrum(detector, wimp, halo, rho_gev_cm3)
        return Dataset.from_spectrum(
            detector, lambda q: np.maximum(signal(q), 0) + detector.background_per_kev(q)
        )
    rate = signal_rate(detector, wimp, halo, rho_gev_cm3)
    model = DetectorModel(detector, Bins())
    return dataset_of_counts(detector, model.signal(rate).counts + model.background, is_exact=True)
