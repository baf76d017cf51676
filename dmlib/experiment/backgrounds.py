"""The kinds of background that a detector can state.

A recorded background is a rate against measured energy, and nothing in the detector acts on it.
A `RecoilBackground` and a `NeutrinoBackground` are true nuclear recoils, and pass through the
detector's response as the signal does.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray, Numbers
from dmlib.errors import (
    InputError,
    NotEstimableError,
    as_numbers,
    positive,
    relative_error,
    unknown,
)
from dmlib.physics.neutrinos import neutrino_fluxes
from dmlib.quantities.curves import RATE_UNIT, Curve, check_unit

#: Events per kg day keV, as a function of energy in keV.
RateCurve: TypeAlias = Callable[[FloatArray], Numbers]
#: The name of a background that is stated alone.
ONLY_BACKGROUND = "background"
#: Each named background adds a template to every fit.
MAX_BACKGROUNDS = 30
#: A rate that is given as a function is checked at this many energies.
_N_CHECKED = 101


@dataclass(frozen=True)
class FlatBackground:
    """A background with the same recorded rate at every energy.

    Parameters
    ----------
    rate_per_kg_day_kev : float
        Recorded events per kg, day and keV of measured energy. The efficiency is not applied to it.
    """

    rate_per_kg_day_kev: float

    def __post_init__(self) -> None:
        positive("rate_per_kg_day_kev", self.rate_per_kg_day_kev, or_zero=True)

    def __call__(self, q_kev: ArrayLike) -> FloatArray:
        return np.full(np.shape(q_kev), float(self.rate_per_kg_day_kev))


@dataclass(frozen=True)
class ExponentialBackground:
    """A background whose recorded rate falls as exp(−Q / scale).

    Parameters
    ----------
    rate_per_kg_day_kev : float
        Recorded events per kg, day and keV, extrapolated to 0 keV.
    scale_kev : float
        The energy over which the rate falls by a factor of e.
    """

    rate_per_kg_day_kev: float
    scale_kev: float

    def __post_init__(self) -> None:
        positive("rate_per_kg_day_kev", self.rate_per_kg_day_kev, or_zero=True)
        positive("scale_kev", self.scale_kev)

    def __call__(self, q_kev: ArrayLike) -> FloatArray:
        q = as_numbers("q_kev", q_kev, "keV")
        return self.rate_per_kg_day_kev * np.exp(-q / self.scale_kev)


@dataclass(frozen=True)
class UnknownBackground:
    """Any of the events may be background. Only Yellin's limits can do without its rate."""

    def __call__(self, q_kev: ArrayLike) -> FloatArray:
        raise NotEstimableError(
            'With background = "unknown", any event may be background, so the events give upper '
            "limits and nothing else, and only by the optimum interval, the maximum gap or "
            "Poisson's method."
        )


@dataclass(frozen=True)
class RecoilBackground:
    """A background of true nuclear recoils, such as those from neutrons.

    The detector's quenching, resolution and efficiency act on it, and so do the errors on its
    exposure and its energy scale. A compound's elements share the recoils in proportion to mass.

    Parameters
    ----------
    rate : Curve, FlatBackground, ExponentialBackground or callable
        Recoils per kg, day and keV, against the true recoil energy in keV. A table must span the
        detector's window, and is taken as constant beyond its ends.

    Examples
    --------
    >>> neutrons = dmlib.RecoilBackground(dmlib.FlatBackground(1e-5))
    >>> detector = dmlib.Detector("Ge", 10_000, 10, 50, efficiency=0.5, background=neutrons)
    >>> round(detector.background_events, 3)
    2.0
    """

    rate: RateCurve

    def __post_init__(self) -> None:
        if not callable(self.rate) or isinstance(self.rate, UnknownBackground):
            raise InputError(
                "The rate of a RecoilBackground is a Curve, a FlatBackground, an "
                f"ExponentialBackground or a function of the recoil energy, not {self.rate!r}."
            )


@dataclass(init=False, unsafe_hash=True)
class NeutrinoBackground:
    """Nuclear recoils from solar, supernova and atmospheric neutrinos.

    Each source's flux has its own uncertainty, which is common to every detector. The recoils take
    the detector's form factor, and pass through its response as the signal does.

    Parameters
    ----------
    sources : str or sequence of str, optional
        Any of "pp", "pep", "hep", "7Be", "8B", "13N", "15O", "17F", "DSNB" (the diffuse supernova
        background) and "atmospheric". The default is all of them.
    errors : dict, optional
        Relative 1σ errors of the fluxes, by source, in place of the tabulated ones.

    Examples
    --------
    One tonne year of xenon, from 0.5 to 5 keV:

    >>> boron = dmlib.NeutrinoBackground("8B", errors={"8B": 0.02})
    >>> detector = dmlib.Detector("Xe", 365_250, 0.5, 5, form_factor="helm", background=boron)
    >>> round(detector.background_events, -1)
    300.0
    """

    sources: tuple[str, ...]
    errors: dict[str, float] = field(hash=False)

    def __init__(
        self, sources: str | Iterable[str] | None = None, errors: Mapping[str, float] | None = None
    ) -> None:
        fluxes = neutrino_fluxes()
        if sources is None:
            sources = fluxes
        if isinstance(sources, str) or not isinstance(sources, Iterable):
            sources = [sources]
        self.sources = tuple(_source_name(name, fluxes) for name in sources)
        if not self.sources or len(set(self.sources)) < len(self.sources):
            raise InputError("Name at least one source of neutrinos, and name each only once.")
        if not isinstance(errors, Mapping | None):
            raise InputError('Give the errors of the fluxes by source, as in errors={"8B": 0.02}.')
        self.errors = {name: fluxes[name].relative_error for name in self.sources}
        for given, error in (errors or {}).items():
            name = _source_name(given, self.sources)
            self.errors[name] = relative_error(f"The error of the {name} flux", error, math.inf, 1)

    def __repr__(self) -> str:
        fluxes = neutrino_fluxes()
        sources = None if self.sources == tuple(fluxes) else list(self.sources)
        changed = {name: e for name, e in self.errors.items() if e != fluxes[name].relative_error}
        return f"NeutrinoBackground(sources={sources}, errors={changed or None})"


def _source_name(given: object, valid: Iterable[str]) -> str:
    for name in valid:
        if name.lower() == str(given).lower():
            return name
    raise InputError(unknown("neutrino source", given, valid))


#: The backgrounds that pass through the detector's response.
TrueRecoils: TypeAlias = RecoilBackground | NeutrinoBackground
Background: TypeAlias = RateCurve | TrueRecoils


def named_backgrounds(background: Any) -> dict[str, Any]:
    """A detector's `background` as a dictionary, whether it states none, one or several."""
    if isinstance(background, Mapping):
        return dict(background)
    return {} if background is None else {ONLY_BACKGROUND: background}


def checked_backgrounds(given: Any, check_one: Callable[[str, Any], Any]) -> Any:
    """A detector's `background`, after `check_one(name, background)` has passed each of them."""
    if isinstance(given, UnknownBackground) or (isinstance(given, str) and given == "unknown"):
        return UnknownBackground()
    named = named_backgrounds(given)
    if len(named) > MAX_BACKGROUNDS:
        raise InputError(f"A detector takes up to {MAX_BACKGROUNDS} backgrounds, not {len(named)}.")
    neutrino_sources: list[str] = []
    for name, background in named.items():
        if not isinstance(name, str):
            raise InputError(f"The name of a background is text, not {name!r}.")
        if isinstance(given, Mapping) and isinstance(background, str | UnknownBackground):
            raise InputError(
                f'The background "{name}" needs a rate. If any part of the background is '
                'unknown, state background="unknown" alone.'
            )
        neutrino_sources += getattr(background, "sources", ())
        named[name] = check_one(name, background)
    if len(set(neutrino_sources)) < len(neutrino_sources):
        raise InputError("Two backgrounds hold the same neutrinos, which would count them twice.")
    return (named or None) if isinstance(given, Mapping) else named.get(ONLY_BACKGROUND)


def check_rate(name: str, rate: RateCurve, low_kev: float, high_kev: float) -> None:
    """Refuse a rate that is missing, negative or not finite between two energies."""
    if isinstance(rate, Curve):
        check_unit(name, rate, RATE_UNIT)
        values = rate.within(name, low_kev, high_kev)
    else:
        q_kev = np.linspace(low_kev, high_kev, _N_CHECKED)
        values = as_numbers("A background rate", rate(q_kev), "")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("A background rate must be finite, and zero or positive.")


def checked_background_error(given: Any, background: Any) -> float | dict[str, float]:
    """A detector's `background_error`: one number for one background, or numbers by name."""
    names = [] if isinstance(background, UnknownBackground) else list(named_backgrounds(background))
    if isinstance(given, Mapping):
        if given and not isinstance(background, Mapping):
            raise InputError(
                "background_error names backgrounds, so background must name them too, as in "
                'background={"radon": ...}.'
            )
        if others := given.keys() - names:
            raise InputError(f"background_error: {unknown('background', others.pop(), names)}")
        errors = {k: relative_error(f'The error of "{k}"', e, math.inf) for k, e in given.items()}
        return {name: error for name, error in errors.items() if error} or 0.0
    error = relative_error("background_error", given, math.inf)
    if error and not names:
        raise InputError("background_error needs a background whose shape is stated.")
    if error and len(names) > 1:
        raise InputError(
            "With several backgrounds, say which has the error, as in "
            f'background_error={{"{names[0]}": {error:g}}}.'
        )
    return error
