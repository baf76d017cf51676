"""What an experiment is, apart from the events that it recorded."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Values, panels
from dmlib.errors import InputError, as_numbers, positive, warn
from dmlib.experiment.curves import Background, Curve, UnknownBackground
from dmlib.physics.form_factors import check_form_factor
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.structure_functions import check_sd_form_factor
from dmlib.physics.targets import Target, TargetLike, as_target


@dataclass(init=False, unsafe_hash=True)
class Detector:
    """A target, an exposure and a window of measured nuclear recoil energies.

    `efficiency` is a number, a `Curve`, or a pair (energies, values), against measured energy.
    `acceptance` gives one more of these for each element, and multiplies the efficiency.
    `background` is the recorded rate, so the efficiency is not applied to it; or "unknown".
    `resolution_kev` is the standard deviation of a Gaussian, or a table of it against true energy.
    The three errors are relative and 1σ. `background_error=math.inf` leaves its size free. The
    errors of the exposure and of the energy scale act on WIMP recoils, not on the background.
    The exposure may be left out if `simulate` is to set it from `n_events`.
    """

    target: Target
    exposure_kg_day: float | None
    q_min_kev: float
    q_max_kev: float
    form_factor: str
    first_bin_kev: float
    efficiency: float | Curve
    background: Background | None
    resolution_kev: float | Curve
    name: str
    acceptance: dict[str, float | Curve] | None = field(hash=False)
    exposure_error: float
    background_error: float
    energy_scale_error: float
    sd_form_factor: str

    def __init__(
        self,
        target: TargetLike,
        exposure_kg_day: float | None = None,
        q_min_kev: float = 0.0,
        q_max_kev: float = 100.0,
        *,
        form_factor: str = "woods_saxon",
        first_bin_kev: float = 10.0,
        efficiency: Any = 1.0,
        background: Background | str | None = None,
        resolution_kev: Any = 0.0,
        name: str | None = None,
        acceptance: Mapping[str, Any] | None = None,
        exposure_error: float = 0.0,
        background_error: float = 0.0,
        energy_scale_error: float = 0.0,
        sd_form_factor: str = "thin_shell",
    ) -> None:
        if exposure_kg_day is not None:
            exposure_kg_day = positive("exposure_kg_day", exposure_kg_day)
        check_form_factor(form_factor)
        low = positive("q_min_kev", q_min_kev, or_zero=True)
        high = positive("q_max_kev", q_max_kev)
        if high <= low:
            raise InputError(f"q_max_kev ({high:g}) must be above q_min_kev ({low:g}).")
        material = as_target(target)
        check_sd_form_factor(sd_form_factor, material, high)
        vars(self).update(
            target=material,
            exposure_kg_day=exposure_kg_day,
            q_min_kev=low,
            q_max_kev=high,
            form_factor=form_factor,
            first_bin_kev=positive("first_bin_kev", first_bin_kev),
            efficiency=_checked_efficiency("efficiency", efficiency, low, high),
            background=_checked_background(background, low, high),
            resolution_kev=_checked_resolution(resolution_kev),
            name=material.name if name is None else str(name),
            acceptance=_checked_acceptance(acceptance, material, low, high),
            exposure_error=_checked_error("exposure_error", exposure_error, 0.5),
            background_error=_checked_error("background_error", background_error, math.inf),
            energy_scale_error=_checked_error("energy_scale_error", energy_scale_error, 0.2),
            sd_form_factor=sd_form_factor,
        )
        if self.background_error and not self.has_known_background:
            raise InputError("background_error needs a background whose shape is stated.")
        _ = self.turn_on_kev  # Raises if nothing at all is accepted.

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Detector does not change. Use detector.replace({name}=...).")

    def replace(self, **changes: Any) -> "Detector":
        """A copy with some settings changed."""
        settings = {setting.name: getattr(self, setting.name) for setting in fields(self)}
        if self.name == self.target.name:
            settings["name"] = None
        return Detector(**(settings | changes))

    @property
    def nucleus(self) -> Nucleus:
        return self.target.nucleus

    def require_exposure(self) -> float:
        if self.exposure_kg_day is None:
            raise InputError(f"{self.name} has no exposure. Give exposure_kg_day.")
        return self.exposure_kg_day

    @property
    def form_factors(self) -> tuple[str, str]:
        return self.form_factor, self.sd_form_factor

    @property
    def has_known_background(self) -> bool:
        return self.background is not None and not isinstance(self.background, UnknownBackground)

    @property
    def errors(self) -> dict[str, float]:
        """The systematic errors that are stated, by name."""
        names = ("exposure_error", "background_error", "energy_scale_error")
        return {name: getattr(self, name) for name in names if getattr(self, name)}

    def efficiency_at(self, q_kev: Values, element: str | None = None) -> Values:
        """With the acceptance of `element`; by default, with the highest at each energy."""
        if self.acceptance is None:
            return _at(self.efficiency, q_kev)
        shares = [_at(a, q_kev) for name, a in self.acceptance.items() if element in (None, name)]
        return _at(self.efficiency, q_kev) * np.max(np.broadcast_arrays(*shares), axis=0)

    @cached_property
    def efficiency_rows_kev(self) -> FloatArray:
        """The window's ends, and the energies between at which a table has a row."""
        tables = [self.efficiency, *(self.acceptance or {}).values()]
        rows: list[Any] = [
            [self.q_min_kev, self.q_max_kev],
            *(t.q_kev for t in tables if isinstance(t, Curve)),
        ]
        return np.unique(np.clip(np.concatenate(rows), self.q_min_kev, self.q_max_kev))

    @cached_property
    def turn_on_kev(self) -> float:
        """The energy below which no recoil is recorded: the threshold, or above it."""
        q = self.efficiency_rows_kev
        seen = np.flatnonzero(self.efficiency_at((q[1:] + q[:-1]) / 2) > 0)
        if not len(seen):
            raise InputError(
                f"The efficiency and acceptance of {self.name} leave no recoil at all."
            )
        return float(q[seen[0]])

    def impossible(self, q_kev: FloatArray) -> IntArray:
        """Which of these energies neither a recoil nor the background could have given."""
        blind = np.flatnonzero(self.efficiency_at(q_kev) == 0)
        if self.has_known_background:
            return blind[self.background_per_kev(q_kev[blind]) == 0]
        return blind[:0] if self.background else blind

    def resolution_at(self, q_kev: Values) -> Values:
        return _at(self.resolution_kev, q_kev)

    def background_per_kev(self, q_kev: Values) -> Values:
        """Expected background events per keV over the whole exposure."""
        rate = self.background(q_kev) if self.background else np.zeros(np.shape(q_kev))
        return self.require_exposure() * rate

    @property
    def background_events(self) -> float:
        root, step = panels(np.sqrt(self.q_min_kev), np.sqrt(self.q_max_kev), 2000)
        return float(self.background_per_kev(root**2) @ (2 * root * step))


def _at(setting: float | Curve, q_kev: Values) -> Values:
    return setting(q_kev) if isinstance(setting, Curve) else setting


def _number_or_curve(name: str, given: Any, or_zero: bool) -> float | Curve:
    if isinstance(given, tuple | list) or np.ndim(given):
        if len(given) != 2:
            raise InputError(f"A table of the {name} is a pair: (energies in keV, values).")
        return Curve(*given)
    return given if isinstance(given, Curve) else positive(name, given, or_zero=or_zero)


def _checked_efficiency(
    name: str, given: Any, q_min_kev: float, q_max_kev: float, or_zero: bool = False
) -> float | Curve:
    found = _number_or_curve(name, given, or_zero)
    values = found.within(name, q_min_kev, q_max_kev) if isinstance(found, Curve) else [found]
    low, high = np.min(values), np.max(values)
    if low < 0 or high > 1 or not (high or or_zero):
        worst = low if low < 0 else high
        raise InputError(f"The {name} is a fraction above 0 and up to 1, not {worst:g}.")
    return found


def _checked_acceptance(
    given: Any, target: Target, q_min_kev: float, q_max_kev: float
) -> dict[str, float | Curve] | None:
    if given is None:
        return None
    names = [str(name).capitalize() for name in given] if isinstance(given, Mapping) else []
    if sorted(names) != sorted(target.elements):
        raise InputError(
            f"acceptance needs one entry for each element of {target.name} "
            f"({', '.join(target.elements)}), not {', '.join(names) or repr(given)}."
        )
    return {
        name: _checked_efficiency(f"acceptance of {name}", value, q_min_kev, q_max_kev, True)
        for name, value in zip(names, given.values(), strict=True)
    }


def _checked_resolution(given: Any) -> float | Curve:
    found = _number_or_curve("resolution_kev", given, or_zero=True)
    if isinstance(found, Curve) and found.values.min() < 0:
        raise InputError(f"resolution_kev must be zero or positive, not {found.values.min():g}.")
    return found


def _checked_error(name: str, given: Any, largest: float) -> float:
    """The methods take an error to first order, so it must be small. A background is linear."""
    if isinstance(given, float) and given == largest:
        return given
    if (error := positive(name, given, or_zero=True)) > largest:
        raise InputError(
            f"{name} is a fraction (0.05 for 5%) of at most {largest:g}, not {error:g}."
        )
    if error >= 5:
        warn(f"{name} = {error:g} is taken as {error:.0%}. For {error:g}%, write {error / 100:g}.")
    return error


def _checked_background(background: Any, q_min_kev: float, q_max_kev: float) -> Background | None:
    if background is None:
        return None
    if isinstance(background, UnknownBackground | str) and background in (
        "unknown",
        UnknownBackground(),
    ):
        return UnknownBackground()
    if not callable(background):
        raise InputError(
            "background must be a FlatBackground, an ExponentialBackground, a Curve or "
            f'"unknown", not {background!r}.'
        )
    if isinstance(background, Curve):
        values = background.within("background", q_min_kev, q_max_kev)
    else:
        values = as_numbers(
            "A background rate", background(np.linspace(q_min_kev, q_max_kev, 101)), ""
        )
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("A background rate must be finite, and zero or positive.")
    return background


def as_detectors(detectors: Any) -> list[Detector]:
    found = list(detectors) if isinstance(detectors, Iterable) else [detectors]
    if not found or not all(isinstance(detector, Detector) for detector in found):
        raise InputError('Expected a list of Detectors, as in [dmlib.Detector("Ge76"), ...].')
    return found


def as_detector(detector: Any) -> Detector:
    if not isinstance(detector, Detector):
        raise InputError(
            'Expected one Detector, such as dmlib.Detector("Ge76"), not a '
            f"{type(detector).__name__}. "
            "For several, call this once for each."
        )
    return detector
