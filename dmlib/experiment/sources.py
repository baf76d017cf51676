"""The sources of a detector's events, and the systematic uncertainties on their sizes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.experiment.backgrounds import (
    ExponentialBackground,
    FlatBackground,
    NeutrinoBackground,
    RateCurve,
    RecoilBackground,
    named_backgrounds,
)
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.integration import cell_means
from dmlib.experiment.nuisances import Nuisance
from dmlib.physics.neutrinos import neutrino_rate
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.rate import RecoilRate, RoughRate

#: The conditional method takes the exposure to first order, so its error must be small.
MAX_EXPOSURE_ERROR = 0.5


@dataclass(frozen=True)
class Source:
    """The signal, a background, or one source of neutrinos within a background."""

    name: str
    #: The rate of true recoils, which pass through the response. None for a recorded background.
    rate: RecoilRate | None = None
    #: A recorded rate against measured energy, or recorded events in each bin.
    recorded: Any = None
    #: The relative error that each uncertainty puts on its size. Infinity leaves the size free.
    size_errors: dict[Nuisance, float] = field(default_factory=dict)


def exposure_errors(detector: BaseDetector, place: int = 0) -> dict[Nuisance, float]:
    """The errors on the size of every source of true recoils in a detector."""
    return {Nuisance("exposure", place): detector.exposure_error} if detector.exposure_error else {}


def background_sources(detector: BaseDetector, place: int = 0) -> list[Source]:
    """Every source of background in a detector, which has this place in the analysis."""
    of_recoils = exposure_errors(detector, place)
    sources = []
    for name, background in named_backgrounds(detector.background).items():
        if isinstance(background, NeutrinoBackground):
            parts = []
            for flux, error in background.errors.items():
                rate = partial(neutrino_rate, source=flux, form_factor=detector.form_factor)
                source = Source(name, rate, size_errors=of_recoils)
                parts.append(_with_error(source, Nuisance(f"{flux} neutrino flux"), error))
        elif isinstance(background, RecoilBackground):
            parts = [Source(name, _as_recoil_rate(background.rate), size_errors=of_recoils)]
        else:
            parts = [Source(name, recorded=background)]
        error = detector.background_errors.get(name, 0.0)
        sources += [_with_error(part, Nuisance(f"size of {name}", place), error) for part in parts]
    return sources


def _with_error(source: Source, nuisance: Nuisance, error: float) -> Source:
    return replace(source, size_errors=source.size_errors | {nuisance: error}) if error else source


def _is_smooth(curve: RateCurve) -> bool:
    return isinstance(curve, FlatBackground | ExponentialBackground)


def _as_recoil_rate(curve: RateCurve) -> RecoilRate:
    def rate(q_kev: FloatArray, _: Nucleus) -> FloatArray:
        return np.broadcast_to(curve(q_kev), q_kev.shape)

    return rate if _is_smooth(curve) else RoughRate(rate, getattr(curve, "q_kev", None))


def recorded_means(curve: RateCurve, edges_kev: FloatArray) -> FloatArray:
    """The mean of a recorded background's rate between each edge and the next."""
    rows_kev = edges_kev if _is_smooth(curve) else getattr(curve, "q_kev", None)
    return cell_means(lambda q: np.broadcast_to(curve(q), q.shape), edges_kev, rows_kev)
