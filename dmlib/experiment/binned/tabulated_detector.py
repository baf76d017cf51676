"""A detector that is given by its response matrix, as in a public data release."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dmlib.arrays import FloatArray, IntArray
from dmlib.errors import InputError, as_numbers, positive, relative_error, unknown, warn
from dmlib.experiment.backgrounds import (
    NeutrinoBackground,
    RecoilBackground,
    TrueRecoils,
    UnknownBackground,
    check_rate,
    checked_background_error,
    checked_backgrounds,
    named_backgrounds,
)
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.binned.counts import LARGEST_COUNT, MAX_BINS
from dmlib.experiment.binned.model import DetectorModel
from dmlib.experiment.binned.response_matrix import (
    PUBLISHED_ROUNDING,
    RESPONSE,
    ResponseMatrix,
    is_at_bin_centres,
    nodes_kev,
    tabulated_response,
)
from dmlib.experiment.nuisances import TrueValues
from dmlib.experiment.simulation import MAX_EVENTS, MAX_EXPERIMENTS, check_size
from dmlib.experiment.sources import MAX_EXPOSURE_ERROR, background_sources
from dmlib.physics.form_factors import check_form_factor
from dmlib.physics.signal import Signal
from dmlib.physics.structure_functions import check_sd_form_factor
from dmlib.physics.targets import Target, TargetLike, as_target
from dmlib.text import plural

#: These keep a fit's tables within a few hundred megabytes.
MAX_TRUE_ENERGIES = 5000
MAX_VARIATIONS = 30
#: A response that starts at more than this share of its peak efficiency has probably been cut
#: short.
_ABRUPT_START = 0.2


@dataclass(init=False, eq=False, repr=False)
class TabulatedDetector(ResponseMatrix):
    """An experiment that records counts in bins, and is described by a response matrix.

    The bins may be of any observable. Give the observed counts with `Dataset.from_counts`.

    Parameters
    ----------
    target : str, Nucleus or dict
        As for a `Detector`. Every element has the same response.
    exposure_kg_day : float
        The exposure of the whole target, before the efficiency.
    q_kev : array_like
        Rising true recoil energies, up to 5,000 of them.
    response : array_like
        True energies × bins: the probability that a recoil is recorded in each of up to 2,000
        bins, efficiency included. It is linear between the energies, and zero outside them. A
        diagonal matrix on evenly spaced energies takes each as the centre of its own bin.
    background : array_like, background, dict or "unknown", optional
        One background, or several by name. Each is the expected events in each bin over the whole
        exposure, a `RecoilBackground` or a `NeutrinoBackground`.
    background_error : float or dict
        The relative 1σ error of a background's size, by name if there are several. `math.inf`
        leaves the size free.
    exposure_error : float
        The relative 1σ error of the exposure, up to 0.5. It acts on the signal and on backgrounds
        of true recoils.
    variations : dict, optional
        Up to 30 systematic uncertainties, by name. Each gives the tables at −1σ and +1σ of what it
        changes: {"charge yield": {"response": (down, up)}, "shape": {"cathode": (down, up)}}.
        A name is the same uncertainty in every detector that uses it.
    form_factor, sd_form_factor, name : str
        As for a `Detector`.

    Examples
    --------
    >>> response = [[0.0, 0.0], [0.4, 0.4], [0.0, 0.8]]
    >>> detector = dmlib.TabulatedDetector("Xe", 1000, [2, 10, 30], response, background=[3.0, 1.5])
    >>> dmlib.Dataset.from_counts(detector, [4, 1])
    Dataset(Xe: 5 events in 2 bins)
    """

    target: Target = field(repr=False)
    exposure_kg_day: float = field(repr=False)
    q_kev: FloatArray = field(repr=False)
    response: FloatArray = field(repr=False)
    background: Any = field(repr=False)
    background_error: float | dict[str, float]
    exposure_error: float
    variations: dict[str, dict[str, FloatArray]] = field(repr=False)
    form_factor: str
    sd_form_factor: str
    name: str

    def __init__(
        self,
        target: TargetLike,
        exposure_kg_day: float,
        q_kev: ArrayLike,
        response: ArrayLike,
        *,
        background: ArrayLike
        | TrueRecoils
        | Mapping[str, ArrayLike | TrueRecoils]
        | Literal["unknown"]
        | None = None,
        background_error: float | Mapping[str, float] = 0.0,
        exposure_error: float = 0.0,
        variations: Mapping[str, Mapping[str, tuple[ArrayLike, ArrayLike]]] | None = None,
        form_factor: str = "woods_saxon",
        sd_form_factor: str = "thin_shell",
        name: str | None = None,
    ) -> None:
        material = as_target(target)
        q = _checked_energies(q_kev)
        check_form_factor(form_factor)
        vars(self).update(
            target=material,
            exposure_kg_day=positive("exposure_kg_day", exposure_kg_day),
            q_kev=q,
            response=_checked_response("The response", response, len(q)),
            exposure_error=relative_error("exposure_error", exposure_error, MAX_EXPOSURE_ERROR),
            form_factor=form_factor,
            sd_form_factor=sd_form_factor,
            name=material.name if name is None else str(name),
        )
        check_sd_form_factor(sd_form_factor, material, nodes_kev(self)[-1])
        self._warn_of_lowest_recoils()
        checked = checked_backgrounds(background, self._checked_background)
        # A bare array has no truth value, so one background of counts is given a name too.
        if isinstance(checked, np.ndarray):
            checked = named_backgrounds(checked)
        vars(self)["background"] = checked
        vars(self).update(
            background_error=checked_background_error(background_error, self.background),
            variations=self._checked_variations({} if variations is None else variations),
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with the settings in `changes`, which are named as in the constructor.

        With a new exposure, the backgrounds' events and their variations scale in proportion,
        unless they are given anew as well.
        """
        exposure = changes.get("exposure_kg_day", self.exposure_kg_day)
        factor = positive("exposure_kg_day", exposure) / self.exposure_kg_day

        def scaled(tables: Any) -> Any:
            if not isinstance(tables, dict):
                return tables
            # A response is a probability, and true recoils are a rate. Neither scales.
            return tables | {
                name: factor * table
                for name, table in tables.items()
                if name != RESPONSE and not isinstance(table, TrueRecoils)
            }

        variations = {name: scaled(tables) for name, tables in self.variations.items()}
        in_proportion = {"background": scaled(self.background), "variations": variations}
        return super().replace(**(in_proportion | changes))

    @cached_property
    def background_events(self) -> float:
        """The expected number of background events in all the bins, from every source."""
        if isinstance(self.background, UnknownBackground):
            self.background(self.q_kev)  # Raises, with the reason.
        response = tabulated_response(self, self.response)
        sources = background_sources(self)
        return float(np.sum([response.record(s.rate) if s.rate else s.recorded for s in sources]))

    def __repr__(self) -> str:
        lowest, highest = nodes_kev(self)[[0, -1]]
        shown = [
            f"{self.exposure_kg_day:g}",
            f"{lowest:g} to {highest:g} keV into {plural(self.n_bins, 'bin')}",
        ]
        for setting in ("background", "variations"):
            if value := getattr(self, setting):
                shown.append(f"{setting}={list(value) if isinstance(value, dict) else value}")
        return self._described(*shown, defaults=TabulatedDetector(self.target, 1, [0, 1], [1, 1]))

    def _signal_counts(self, signal: Signal) -> FloatArray:
        return DetectorModel(self, Bins()).signal(signal).counts

    def _background_counts(self) -> FloatArray:
        return DetectorModel(self, Bins()).background

    def _seed_key(self) -> tuple[object, ...]:
        return self.name, self.target.name, self.exposure_kg_day, float(self.response.sum())

    def _draw_counts(self, signal: Signal, truth: TrueValues) -> IntArray:
        if truth.n > MAX_EXPERIMENTS or truth.n * self.n_bins > MAX_EVENTS:
            raise InputError(
                f"Too large: {truth.n:,} experiments × {self.n_bins:,} bins. The limits are "
                f"{MAX_EXPERIMENTS:,} experiments and {MAX_EVENTS:,} bins in all."
            )
        model = DetectorModel(self, Bins())
        expected = np.zeros((truth.n, self.n_bins))
        for template in [model.signal(signal), *model.backgrounds]:
            counts = truth.factor(template.size_errors)[:, None] * template.nominal
            if template.variations:
                thetas = special.ndtri([truth.quantiles(k) for k in template.variations]).T
                counts *= np.exp(template.log_factors(thetas)[0].sum(axis=1))
            expected += counts
        check_size(1, expected.max(), LARGEST_COUNT)
        return truth.rng.poisson(expected)

    def _without_background(self) -> Self:
        of_response = {
            name: {RESPONSE: tables[RESPONSE]}
            for name, tables in self.variations.items()
            if RESPONSE in tables
        }
        return self.replace(background="unknown", background_error=0, variations=of_response)

    def _warn_of_lowest_recoils(self) -> None:
        """The rate is highest at low energies, so a missing half row can hold most of a signal."""
        efficiency = self.response.sum(axis=1)
        if is_at_bin_centres(self):
            lowest, highest = nodes_kev(self)[[0, -1]]
            warn(
                f"The response of {self.name} is diagonal, so q_kev is taken as the centres of "
                f"bins from {lowest:.4g} to {highest:.4g} keV. To state the edges yourself, "
                "use a Detector with counts in bins of energy."
            )
        elif self.q_kev[0] > 0 and efficiency[0] > _ABRUPT_START * efficiency.max():
            warn(
                f"The response of {self.name} starts at {self.q_kev[0]:g} keV with an efficiency "
                f"of {efficiency[0]:.2g}, and is taken as zero below that. If lower recoils are "
                "recorded, a light WIMP's limit is far too weak: extend q_kev downward, or use a "
                "Detector with counts in bins of energy. If not, add a row of zeros just below."
            )

    def _checked_background(self, name: str, background: Any) -> Any:
        if name == RESPONSE:
            raise InputError(f'A background cannot be called "{RESPONSE}". Choose another name.')
        if isinstance(background, RecoilBackground):
            check_rate(name, background.rate, *nodes_kev(self)[[0, -1]])
        elif not isinstance(background, NeutrinoBackground):
            return self._checked_events(f'The background "{name}"', background)
        return background

    def _checked_events(self, what: str, given: Any) -> FloatArray:
        if callable(given):
            raise InputError(
                f"{what} is a rate against measured energy, which a TabulatedDetector does not "
                "have. Give its events in each bin, or a RecoilBackground of true recoils."
            )
        events = np.atleast_1d(as_numbers(what, given, "")).copy()
        if events.shape != (self.n_bins,):
            raise InputError(
                f"{what} needs the expected events in each of {plural(self.n_bins, 'bin')}, but "
                f"has shape {events.shape}."
            )
        if not np.all(np.isfinite(events) & (events >= 0)):
            raise InputError(f"{what} must be finite, and zero or positive, in every bin.")
        return events

    def _checked_variations(self, given: Any) -> dict[str, dict[str, FloatArray]]:
        form = '{"charge yield": {"response": (down, up)}}'
        if not isinstance(given, Mapping):
            raise InputError(f"variations is a dictionary, such as {form}.")
        if len(given) > MAX_VARIATIONS:
            raise InputError(
                f"A detector takes up to {MAX_VARIATIONS} variations, not {len(given)}."
            )
        backgrounds = named_backgrounds(self.background)
        valid = [RESPONSE, *(name for name, b in backgrounds.items() if isinstance(b, np.ndarray))]
        checked: dict[str, dict[str, FloatArray]] = {}
        for name, tables in given.items():
            if not isinstance(tables, Mapping) or not tables:
                raise InputError(f'The variation "{name}" names no source. Write it as {form}.')
            checked[str(name)] = {}
            for source, pair in tables.items():
                if source not in valid:
                    raise InputError(
                        f'The variation "{name}" names no source that it can change. It takes the '
                        f"response, or a background of events in bins. "
                        + unknown("source", source, valid)
                    )
                what = f'The variation "{name}" of "{source}"'
                checked[str(name)][source] = self._checked_pair(what, source, pair)
        return checked

    def _checked_pair(self, what: str, source: str, pair: Any) -> FloatArray:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{what} needs two tables: (at −1σ, at +1σ).")
        if source != RESPONSE:
            return np.array([self._checked_events(what, table) for table in pair])
        tables = [_checked_response(what, table, len(self.q_kev)) for table in pair]
        for table in tables:
            if table.shape != self.response.shape:
                raise InputError(
                    f"{what} has shape {table.shape}, but the response has {self.response.shape}."
                )
        return np.array(tables)


def _checked_energies(given: Any) -> FloatArray:
    q = as_numbers("q_kev", given, "keV").copy()
    if q.ndim != 1 or not 2 <= len(q) <= MAX_TRUE_ENERGIES:
        raise InputError(
            f"q_kev is a list of 2 to {MAX_TRUE_ENERGIES:,} true energies, but has shape {q.shape}."
        )
    if not np.isfinite(q).all() or q[0] < 0 or np.any(np.diff(q) <= 0):
        raise InputError("The true energies in q_kev must rise, from zero or above.")
    return q


def _checked_response(what: str, given: Any, n_energies: int) -> FloatArray:
    table = as_numbers(what, given, "").copy()
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or len(table) != n_energies:
        hint = " Transpose it." if table.shape[1:] == (n_energies,) else ""
        raise InputError(
            f"{what} needs one row for each of the {n_energies} true energies, and one column for "
            f"each bin, but has shape {table.shape}.{hint}"
        )
    if table.shape[1] > MAX_BINS:
        raise InputError(f"{what} has {table.shape[1]:,} bins; the limit is {MAX_BINS:,}.")
    if not np.all(np.isfinite(table) & (table >= 0)) or not table.any():
        raise InputError(f"{what} must be finite, never negative, and somewhere above zero.")
    if (largest := table.sum(axis=1).max()) > 1 + PUBLISHED_ROUNDING:
        raise InputError(
            f"{what} is the probability of being recorded in each bin, but a row adds up to "
            f"{largest:.3g}. Divide out any exposure or percentage, and multiply a density by the "
            "widths of the bins."
        )
    return table
