"""What every kind of detector has: a target, an exposure, backgrounds and their errors."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, Self

from dmlib.arrays import FloatArray, IntArray
from dmlib.errors import InputError
from dmlib.experiment.backgrounds import UnknownBackground, named_backgrounds
from dmlib.experiment.nuisances import TrueValues
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.signal import Signal
from dmlib.physics.targets import Target


class BaseDetector:
    """The part that a `Detector` and a `TabulatedDetector` share."""

    target: Target
    exposure_kg_day: float | None
    name: str
    form_factor: str
    sd_form_factor: str
    background: Any
    background_error: float | dict[str, float]
    exposure_error: float

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A detector does not change. Use detector.replace({name}=...).")

    def replace(self, **changes: Any) -> Self:
        """A copy with the settings in `changes`, which are named as in the constructor."""
        kind: Any = type(self)
        settings = {setting.name: getattr(self, setting.name) for setting in fields(kind)}
        if self.name == self.target.name:
            settings["name"] = None
        return kind(**(settings | changes))

    @property
    def nucleus(self) -> Nucleus:
        """The nucleus that recoils: for a natural element, its mean isotope."""
        return self.target.nucleus

    def require_exposure(self) -> float:
        """The exposure in kg day, or an error if none was given."""
        if self.exposure_kg_day is None:
            raise InputError(f"{self.name} has no exposure. Give exposure_kg_day.")
        return self.exposure_kg_day

    @property
    def form_factors(self) -> tuple[str, str]:
        """The names of the spin-independent and the spin-dependent form factor."""
        return self.form_factor, self.sd_form_factor

    @property
    def has_known_background(self) -> bool:
        """Whether a background is stated, with its rate."""
        return self.background is not None and not self.has_unknown_background

    @property
    def has_unknown_background(self) -> bool:
        """Whether any event may be background."""
        return isinstance(self.background, UnknownBackground)

    @property
    def errors(self) -> dict[str, Any]:
        """The settings that state a systematic uncertainty, by name."""
        names = ("exposure_error", "background_error", "energy_scale_error", "variations")
        return {name: getattr(self, name) for name in names if getattr(self, name, None)}

    @property
    def background_errors(self) -> dict[str, float]:
        """The relative error of each background's size, by name."""
        stated = self.background_error
        if isinstance(stated, dict):
            return stated
        return dict.fromkeys(named_backgrounds(self.background), stated) if stated else {}

    @property
    def background_events(self) -> float:
        """The expected number of background events, from every source."""
        raise NotImplementedError

    def _without_background(self) -> Self:
        """The same detector, any of whose events may be background."""
        return self.replace(background="unknown", background_error=0)

    def _seed_key(self) -> tuple[object, ...]:
        """What tells this detector's random numbers from those of another, with the same seed."""
        raise NotImplementedError

    # A detector that counts events in bins supplies the next four, so that the core need not
    # import the model in bins.

    def _recoil_energies_kev(self) -> tuple[float, float, float, float]:
        """The lowest recoil that is recorded, the threshold, the cut-off, and the highest."""
        raise NotImplementedError

    def _signal_counts(self, signal: Signal) -> FloatArray:
        """The events that a signal is expected to give in each bin."""
        raise NotImplementedError

    def _background_counts(self) -> FloatArray:
        """The same for all the backgrounds together."""
        raise NotImplementedError

    def _draw_counts(self, signal: Signal, truth: TrueValues) -> IntArray:
        """Simulated counts, as experiments × bins."""
        raise NotImplementedError

    def _described(self, *always: str, defaults: "BaseDetector") -> str:
        """The constructor's call, with only the settings that differ from those of `defaults`."""
        kind: Any = type(self)
        settings = [repr(self.target.name), *always]
        for setting in fields(kind):
            value = getattr(self, setting.name)
            if setting.repr and value != getattr(defaults, setting.name):
                settings.append(f"{setting.name}={value!r}")
        return f"{kind.__name__}({', '.join(settings)})"


def as_detectors(detectors: Any) -> list[BaseDetector]:
    """A list of detectors, from one or several."""
    found = list(detectors) if isinstance(detectors, Iterable) else [detectors]
    if not found or not all(isinstance(detector, BaseDetector) for detector in found):
        raise InputError('Expected a list of Detectors, as in [dmlib.Detector("Ge76"), ...].')
    return found


def as_detector(detector: Any) -> Any:
    """One detector of either kind, or an error."""
    if not isinstance(detector, BaseDetector):
        raise InputError(
            'Expected one Detector, such as dmlib.Detector("Ge76"), not a '
            f"{type(detector).__name__}. For several, call this once for each."
        )
    return detector
