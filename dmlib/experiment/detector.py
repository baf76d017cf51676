"""What an experiment is, apart from the events that it recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import Values, panels
from dmlib.errors import InputError, positive
from dmlib.experiment.curves import Background, Curve
from dmlib.physics.form_factors import check_form_factor
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.targets import Target, TargetLike, as_target


@dataclass(init=False, unsafe_hash=True)
class Detector:
    """A target, an exposure and a window of measured nuclear recoil energies.

    `efficiency` is a number, a `Curve`, or a pair (energies, values), against measured energy.
    `background` is the recorded rate, so the efficiency is not applied to it.
    `resolution_kev` is the standard deviation of a Gaussian.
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
    resolution_kev: float
    name: str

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
        background: Background | None = None,
        resolution_kev: float = 0.0,
        name: str | None = None,
    ) -> None:
        if exposure_kg_day is not None:
            exposure_kg_day = positive("exposure_kg_day", exposure_kg_day)
        check_form_factor(form_factor)
        low = positive("q_min_kev", q_min_kev, or_zero=True)
        high = positive("q_max_kev", q_max_kev)
        if high <= low:
            raise InputError(f"q_max_kev ({high:g}) must be above q_min_kev ({low:g}).")
        material = as_target(target)
        vars(self).update(
            target=material,
            exposure_kg_day=exposure_kg_day,
            q_min_kev=low,
            q_max_kev=high,
            form_factor=form_factor,
            first_bin_kev=positive("first_bin_kev", first_bin_kev),
            efficiency=_checked_efficiency(efficiency, low, high),
            background=_checked_background(background, low, high),
            resolution_kev=positive("resolution_kev", resolution_kev, or_zero=True),
            name=material.name if name is None else str(name),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Detector does not change. Use detector.replace({name}=...).")

    def replace(self, **changes: Any) -> "Detector":
        """A copy with some settings changed."""
        settings = dict(vars(self))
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

    def efficiency_at(self, q_kev: Values) -> Values:
        return self.efficiency(q_kev) if isinstance(self.efficiency, Curve) else self.efficiency

    def background_per_kev(self, q_kev: Values) -> Values:
        """Expected background events per keV over the whole exposure."""
        rate = self.background(q_kev) if self.background else np.zeros(np.shape(q_kev))
        return self.require_exposure() * rate

    @property
    def background_events(self) -> float:
        root, step = panels(np.sqrt(self.q_min_kev), np.sqrt(self.q_max_kev), 2000)
        return float(self.background_per_kev(root**2) @ (2 * root * step))


def _checked_efficiency(efficiency: Any, q_min_kev: float, q_max_kev: float) -> float | Curve:
    if isinstance(efficiency, tuple | list | np.ndarray):
        if len(efficiency) != 2:
            raise InputError("An efficiency table is a pair: (energies in keV, efficiencies).")
        efficiency = Curve(*efficiency)
    if isinstance(efficiency, Curve):
        values = efficiency.within("efficiency", q_min_kev, q_max_kev)
    else:
        efficiency = positive("efficiency", efficiency)
        values = np.array([efficiency])
    if values.min() < 0 or not 0 < values.max() <= 1:
        worst = values.min() if values.min() < 0 else values.max()
        raise InputError(f"An efficiency is a fraction above 0 and up to 1, not {worst:g}.")
    return efficiency


def _checked_background(background: Any, q_min_kev: float, q_max_kev: float) -> Background | None:
    if background is None:
        return None
    if not callable(background):
        raise InputError(
            "background must be a FlatBackground, an ExponentialBackground or a Curve, "
            f"not {background!r}."
        )
    if isinstance(background, Curve):
        values = background.within("background", q_min_kev, q_max_kev)
    else:
        values = background(np.linspace(q_min_kev, q_max_kev, 101))
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("A background rate must be finite, and zero or positive.")
    return background
