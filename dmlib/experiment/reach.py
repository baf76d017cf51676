"""The true recoil energies that a detector's window corresponds to."""

from dataclasses import dataclass

import numpy as np

from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.experiment.quenching import EnergyConversion, energy_conversion
from dmlib.physics.nuclei import Nucleus

#: Recoils up to this many standard deviations of the resolution outside the window can enter it.
_SMEARED_IN = 4


@dataclass(frozen=True)
class Reach:
    """One isotope's recoil energies in keV: those of the window, and the extremes that enter it."""

    lowest: float
    threshold: float
    cutoff: float
    highest: float


def conversion_of(detector: Detector, isotope: Nucleus) -> EnergyConversion:
    """The quenching of one isotope in a detector."""
    element = next(
        name for name, own in detector.target.elements.items() if own[0][0].z == isotope.z
    )
    return energy_conversion(detector.quenching, detector.target, element)


def recoil_reach(detector: BaseDetector, isotope: Nucleus) -> Reach:
    """The recoil energies of an isotope that a detector records."""
    if not isinstance(detector, Detector):
        return Reach(*detector._recoil_energies_kev())
    low = detector.turn_on_kev
    high = detector.q_max_kev
    scale = 1 + detector.energy_scale_error
    lowest = max(low / scale - _SMEARED_IN * detector.resolution_at(low), 0)
    highest = high * scale + _SMEARED_IN * detector.resolution_at(high)
    return Reach(
        *conversion_of(detector, isotope).recoil_kev(np.array([lowest, low, high, highest]))
    )
