"""A detector that measures the energy of each event."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Numbers, Values
from dmlib.errors import InputError, positive, relative_error
from dmlib.experiment.backgrounds import (
    Background,
    NeutrinoBackground,
    RecoilBackground,
    check_rate,
    checked_background_error,
    checked_backgrounds,
)
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.quenching import Yield, checked_quenching, energy_conversion
from dmlib.experiment.response import measured_response
from dmlib.experiment.sources import MAX_EXPOSURE_ERROR, background_sources, recorded_means
from dmlib.experiment.stretch import fine_stretch
from dmlib.physics.form_factors import check_form_factor
from dmlib.physics.structure_functions import check_sd_form_factor
from dmlib.physics.targets import Target, TargetLike, as_target
from dmlib.quantities.curves import Curve, CurveLike, number_or_curve, value_at

#: The conditional method takes the energy scale to first order, so its error must be small.
MAX_ENERGY_SCALE_ERROR = 0.2

YieldLike: TypeAlias = CurveLike | Literal["lindhard"]
#: The background is integrated on this many cells, which follow the kinks of an efficiency.
_N_CELLS = 8000


@dataclass(init=False, unsafe_hash=True, repr=False)
class Detector(BaseDetector):
    """A target, an exposure and a window of measured energies.

    A recoil is quenched, smeared by the resolution, multiplied by the energy scale, and then kept
    with the efficiency at its measured energy. Wherever a table is allowed, it is a `Curve` or a
    pair (energies in keV, values).

    Parameters
    ----------
    target : str, Nucleus or dict
        An isotope ("Ge76"), a natural element ("Ge"), a formula ("CaWO4"), or fractions of atoms
        ({"Ge76": 0.88, "Ge74": 0.12}).
    exposure_kg_day : float, optional
        The exposure of the whole target, before the efficiency. It may be left out if `simulate`
        is to set it from `n_events`.
    q_min_kev, q_max_kev : float
        The window of measured energy.
    form_factor : {"woods_saxon", "helm"}
        The spin-independent form factor.
    first_bin_kev : float
        The width of the bin from which the paper's estimators take the rate at threshold.
    efficiency : float or table
        The fraction of the recoils that is recorded, against measured energy.
    background : background, dict or "unknown", optional
        One background, or several by name. A `FlatBackground`, an `ExponentialBackground` or a
        `Curve` is a recorded rate, to which the efficiency is not applied. A `RecoilBackground` or
        a `NeutrinoBackground` passes through the response as the signal does. With "unknown", the
        events give only Yellin's upper limits.
    resolution_kev : float or table
        The standard deviation of a Gaussian, against the energy before smearing.
    name : str, optional
        The name to show in results. The default is that of the target.
    acceptance : dict, optional
        A further efficiency for each element, as in {"Na": 1, "I": 0.5}.
    exposure_error : float
        The relative 1σ error of the exposure, up to 0.5. It acts on the signal and on backgrounds
        of true recoils, but not on recorded backgrounds.
    background_error : float or dict
        The relative 1σ error of a background's size, by name if there are several. `math.inf`
        leaves the size free.
    energy_scale_error : float
        The relative 1σ error of the energy scale, up to 0.2. It acts on the same sources as the
        error of the exposure.
    sd_form_factor : {"thin_shell", "shell_model"}
        The spin-dependent structure function. The shell model is that of Klos et al.,
        arXiv:1304.7684. In a compound, an isotope that they do not cover keeps the thin shell.
    quenching : float, table, "lindhard" or dict, optional
        The measured energy over the recoil energy, or one such yield for each element. A table is
        against the recoil energy. With it, the window, the efficiency, the resolution, the recorded
        backgrounds and the events are all in keVee.

    See Also
    --------
    TabulatedDetector : For an experiment that publishes a response matrix.

    Examples
    --------
    >>> sources = {"radon": dmlib.FlatBackground(1e-6), "neutrinos": dmlib.NeutrinoBackground()}
    >>> detector = dmlib.Detector(
    ...     "Xe", 365_250, 2, 50, background=sources, background_error={"radon": 0.1}
    ... )
    >>> round(detector.background_events)
    23
    """

    target: Target = field(repr=False)
    exposure_kg_day: float | None = field(repr=False)
    q_min_kev: float = field(repr=False)
    q_max_kev: float = field(repr=False)
    form_factor: str
    first_bin_kev: float
    efficiency: float | Curve
    background: Background | dict[str, Background] | None = field(hash=False)
    resolution_kev: float | Curve
    name: str
    acceptance: dict[str, float | Curve] | None = field(hash=False)
    exposure_error: float
    background_error: float | dict[str, float] = field(hash=False)
    energy_scale_error: float
    sd_form_factor: str
    quenching: Yield | dict[str, Yield] | None = field(hash=False)

    def __init__(
        self,
        target: TargetLike,
        exposure_kg_day: float | None = None,
        q_min_kev: float = 0.0,
        q_max_kev: float = 100.0,
        *,
        form_factor: str = "woods_saxon",
        first_bin_kev: float = 10.0,
        efficiency: CurveLike = 1.0,
        background: Background | Mapping[str, Background] | Literal["unknown"] | None = None,
        resolution_kev: CurveLike = 0.0,
        name: str | None = None,
        acceptance: Mapping[str, CurveLike] | None = None,
        exposure_error: float = 0.0,
        background_error: float | Mapping[str, float] = 0.0,
        energy_scale_error: float = 0.0,
        sd_form_factor: str = "thin_shell",
        quenching: YieldLike | Mapping[str, YieldLike] | None = None,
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
            efficiency=_checked_efficiency("efficiency", efficiency, low, high),
            resolution_kev=_checked_resolution(resolution_kev),
            name=material.name if name is None else str(name),
            acceptance=_checked_acceptance(acceptance, material, low, high),
            exposure_error=relative_error("exposure_error", exposure_error, MAX_EXPOSURE_ERROR),
            energy_scale_error=relative_error(
                "energy_scale_error", energy_scale_error, MAX_ENERGY_SCALE_ERROR
            ),
            sd_form_factor=sd_form_factor,
            quenching=checked_quenching(quenching, material, (low, high)),
        )
        check_sd_form_factor(sd_form_factor, material, self._recoil_window_kev()[1])
        background = checked_backgrounds(background, self._checked_background)
        vars(self).update(
            background=background,
            background_error=checked_background_error(background_error, background),
        )
        _ = self.turn_on_kev  # Raises if nothing at all is accepted.

    def __repr__(self) -> str:
        numbers = (self.exposure_kg_day, self.q_min_kev, self.q_max_kev)
        shown = ["None" if number is None else f"{number:g}" for number in numbers]
        return self._described(*shown, defaults=Detector(self.target))

    def _seed_key(self) -> tuple[object, ...]:
        return self.name, self.target.name, self.q_min_kev, self.q_max_kev

    def _recoil_window_kev(self) -> tuple[float, float]:
        """The lowest and the highest recoil energy that any element has in the window."""
        window = np.array([self.q_min_kev, self.q_max_kev])
        ends = [
            energy_conversion(self.quenching, self.target, element).recoil_kev(window)
            for element in self.target.elements
        ]
        return float(np.min(ends)), float(np.max(ends))

    def _checked_background(self, name: str, background: Any) -> Background:
        if isinstance(background, RecoilBackground):
            check_rate(name, background.rate, *self._recoil_window_kev())
        elif callable(background):
            check_rate(name, background, self.q_min_kev, self.q_max_kev)
        elif not isinstance(background, NeutrinoBackground):
            raise InputError(
                "background must be a FlatBackground, an ExponentialBackground, a Curve, a "
                f'RecoilBackground, a NeutrinoBackground or "unknown", not {background!r}.'
            )
        return background

    def efficiency_at(self, q_kev: Numbers, element: str | None = None) -> Values:
        """The efficiency at `q_kev`, times the acceptance of `element` or else the highest one."""
        efficiency = value_at(self.efficiency, q_kev)
        if self.acceptance is None:
            return efficiency
        names = self.acceptance if element is None else [element]
        shares = [value_at(self.acceptance[name], q_kev) for name in names]
        return efficiency * np.max(np.broadcast_arrays(*shares), axis=0)

    @cached_property
    def efficiency_rows_kev(self) -> FloatArray:
        """The window's ends, and the energies between at which a table has a row."""
        tables = [self.efficiency, *(self.acceptance or {}).values()]
        rows = [table.q_kev for table in tables if isinstance(table, Curve)]
        every = np.concatenate([[self.q_min_kev, self.q_max_kev], *rows])
        return np.unique(np.clip(every, self.q_min_kev, self.q_max_kev))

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
        """The places in `q_kev` of the energies that no recoil and no background could give."""
        if self.has_unknown_background:
            return np.empty(0, dtype=np.intp)
        blind = np.flatnonzero(self.efficiency_at(q_kev) == 0)
        if self.background and len(blind):
            return blind[self.background_per_kev(q_kev[blind]) == 0]
        return blind

    def resolution_at(self, q_kev: Numbers) -> Values:
        """The standard deviation of the measured energy, for the energy `q_kev` before smearing."""
        return value_at(self.resolution_kev, q_kev)

    def background_per_kev(self, q_kev: Numbers) -> Values:
        """Expected background events per keV at the measured `q_kev`, over the whole exposure."""
        total = np.zeros(np.shape(q_kev))
        for source in background_sources(self):
            if source.rate is None:
                total = total + self.require_exposure() * source.recorded(q_kev)
            else:
                response = measured_response(self, np.ravel(q_kev).astype(float))
                total = total + response.record(source.rate).reshape(total.shape)
        return total[()]

    @cached_property
    def background_events(self) -> float:
        """The expected number of background events in the window, from every source."""
        exposure = self.require_exposure()
        edges = fine_stretch(self.q_min_kev, self.q_max_kev, _N_CELLS).points() ** 2
        per_kev = np.zeros(_N_CELLS)
        for source in background_sources(self):
            if source.rate is None:
                per_kev += exposure * recorded_means(source.recorded, edges)
            else:
                response = measured_response(self, (edges[1:] + edges[:-1]) / 2, 1.0, edges)
                per_kev += response.record(source.rate)
        return float(per_kev @ np.diff(edges))


def _checked_efficiency(
    name: str, given: Any, q_min_kev: float, q_max_kev: float, or_zero: bool = False
) -> float | Curve:
    found = number_or_curve(name, given, or_zero)
    values = found.within(name, q_min_kev, q_max_kev) if isinstance(found, Curve) else [found]
    low = np.min(values)
    high = np.max(values)
    if low < 0 or high > 1 or not (high or or_zero):
        worst = low if low < 0 else high
        raise InputError(f"The {name} is a fraction above 0 and up to 1, not {worst:g}.")
    return found


def _checked_acceptance(
    given: Any, target: Target, q_min_kev: float, q_max_kev: float
) -> dict[str, float | Curve] | None:
    if given is None:
        return None
    return {
        name: _checked_efficiency(f"acceptance of {name}", value, q_min_kev, q_max_kev, True)
        for name, value in target.by_element("acceptance", given).items()
    }


def _checked_resolution(given: Any) -> float | Curve:
    found = number_or_curve("resolution_kev", given, or_zero=True, unit="keV")
    if isinstance(found, Curve) and found.values.min() < 0:
        raise InputError(f"resolution_kev must be zero or positive, not {found.values.min():g}.")
    return found
