"""Whether the events of a signal come from recoils at which its model cannot be trusted."""

import numpy as np
from scipy.special import ndtr

from dmlib.arrays import FloatArray
from dmlib.errors import warn
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.experiment.reach import conversion_of, recoil_reach
from dmlib.physics.form_factors import first_zero_kev
from dmlib.physics.nuclei import Nucleus, largest_recoil_kev
from dmlib.physics.signal import Signal, rate_of

#: Each doubt, with the share of the events above which it is raised.
_DOUBTS = {
    "the rate rises so steeply towards zero energy that the result depends on where its integral "
    "starts. Set the rate to zero below the least recoil that can be recorded.": 0.02,
    "most of the signal comes from recoils far below the threshold, so the result rests on the "
    "Gaussian tail of the resolution.": 0.5,
    "most of the signal comes from recoils past the first zero of the form factor, where nuclear "
    "models differ by a factor of a few.": 0.5,
}
#: Recoils below this share of the highest lie in the first cells of every integral.
_UNRESOLVED = 1e-6
#: Far below a threshold means by this many standard deviations, or under this share of it.
_FAR_SIGMAS = 3
_FAR_SHARE = 0.1
#: The energies that are tried, as shares of the highest. They crowd towards both ends.
_PROBES = np.union1d(np.geomspace(1e-10, 0.1, 40), 1 - np.geomspace(1e-4, 0.9, 60))


def doubts_of(detectors: list[BaseDetector], signal: Signal) -> list[str]:
    """The doubts that a signal raises in some detectors together, each as the end of a sentence."""
    total, *doubtful = sum(
        (detector.exposure_kg_day or 1) * share * _events(detector, isotope, signal)
        for detector in detectors
        for isotope, share in detector.target.components
    ) + np.zeros(1 + len(_DOUBTS))
    pairs = zip(_DOUBTS.items(), doubtful, strict=True)
    return [doubt for (doubt, most), events in pairs if events > most * total]


def warn_of_origin(detectors: list[BaseDetector], signal: Signal) -> None:
    """Give each of those doubts as a warning."""
    for doubt in doubts_of(detectors, signal):
        warn(f"In {' + '.join(dict.fromkeys(d.name for d in detectors))}, {doubt}")


def _events(detector: BaseDetector, isotope: Nucleus, signal: Signal) -> FloatArray:
    """Roughly, one isotope's events per kg day: all of them, and those under each doubt."""
    reach = recoil_reach(detector, isotope)
    top = reach.highest
    zero_kev = np.inf
    if (wimp := signal.wimp) and signal.halo:
        end = largest_recoil_kev(isotope, wimp.mass_gev, signal.halo.v_max_km_s, wimp.splitting_kev)
        top = min(top, float(end)) or top
        zero_kev = first_zero_kev(isotope, detector.form_factor if wimp.sigma_si_cm2 else "sd")
    q = top * _PROBES

    chance = 1.0 * (reach.threshold <= q) * (q <= reach.cutoff)
    is_far = q < 0
    if isinstance(detector, Detector):
        measured = conversion_of(detector, isotope).measured_kev(q)
        threshold = detector.turn_on_kev
        if detector.resolution_kev:
            sigmas = (threshold - measured) / (
                detector.resolution_at(measured) + np.finfo(float).eps
            )
            chance = ndtr(-sigmas) * (q <= reach.cutoff)
            is_far = (sigmas > _FAR_SIGMAS) | (measured < _FAR_SHARE * threshold)
        chance *= detector.efficiency_at(np.maximum(measured, threshold) + np.finfo(float).eps)
    events = rate_of(signal, detector.form_factors)(q, isotope) * chance * np.gradient(q)
    return np.array([q >= 0, q < _UNRESOLVED * top, is_far, q > zero_kev]) @ events
