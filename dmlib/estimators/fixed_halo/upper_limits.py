"""Upper limits from events that may all be background."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import BoolArray, FloatArray, Values
from dmlib.errors import InputError, as_numbers, confidence_level, unknown, warn
from dmlib.estimators.fixed_halo.counting import REFERENCE_CM2
from dmlib.estimators.fixed_halo.yellin import (
    largest_tabulated_mean,
    maximum_gap_limit,
    optimum_interval_limit,
    poisson_limit,
)
from dmlib.estimators.requirements import warn_of_ignored
from dmlib.estimators.result import first
from dmlib.experiment.dataset import Dataset, as_dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.spectrum import Spectrum, signal_spectrum
from dmlib.physics.halos import Halo, as_halo
from dmlib.physics.rate import kinematic_maximum_kev
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction

LIMIT_METHODS = ("optimum_interval", "maximum_gap", "poisson")
_ROWS = 2_000_000  # events at a time, to bound the memory


def sigma_upper_limit(
    data: Dataset,
    mass_gev: Values,
    halo: Halo,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> Values:
    """The cross section in cm² above which this halo is excluded, whatever the background.

    It is SI on the proton, with `ratio` as fn/fp; `nucleon` ("p" or "n") makes it SD on that alone.
    It is infinite at a mass that the detector cannot see. A batch adds a last axis of experiments.
    """
    coupling, halo = Interaction.known(interaction, ratio, nucleon), as_halo(halo)
    masses = _points("mass_gev", mass_gev, "GeV", data)
    spectra = (
        signal_spectrum(data.detector, coupling.wimp(mass, REFERENCE_CM2), halo, rho_gev_cm3)
        for mass in masses.ravel().tolist()
    )
    limits = REFERENCE_CM2 * _limits(data, spectra, cl, method)
    ends = [
        kinematic_maximum_kev(data.detector.target, mass, halo) for mass in masses.ravel().tolist()
    ]
    _explain(data.detector, masses.ravel(), np.array(ends), limits[:, 0], "GeV")
    return _shaped(limits, masses, data)


@dataclass(frozen=True)
class _Step:
    """η = 1 s/km up to a speed: of all halos with that η there, it gives the fewest events."""

    v_max_km_s: float

    def eta(self, v_km_s: Values) -> FloatArray:
        return 1.0 * (v_km_s <= self.v_max_km_s * (1 + 1e-12))


def eta_upper_limit(
    data: Dataset,
    mass_gev: float,
    v_km_s: Values,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> Values:
    """The most that ρση(v) can be under any halo, in (GeV/cm³) cm² s/km, as in `reconstruct_halo`.

    η never rises, so a limit on a step that ends at v bounds them all (Fox, Liu and Weiner,
    arXiv:1011.1915). The level holds at each speed, not for the whole curve at once.
    """
    wimp = Interaction.known(interaction, ratio, nucleon).wimp(mass_gev, REFERENCE_CM2)
    speeds = _points("v_km_s", v_km_s, "km/s", data)
    halos = [_Step(v) for v in speeds.ravel().tolist()]
    spectra = (signal_spectrum(data.detector, wimp, halo, 1.0) for halo in halos)
    limits = REFERENCE_CM2 * _limits(data, spectra, cl, method)
    ends = [kinematic_maximum_kev(data.detector.target, mass_gev, halo) for halo in halos]
    _explain(data.detector, speeds.ravel(), np.array(ends), limits[:, 0], "km/s")
    return _shaped(limits, speeds, data)


def _points(name: str, given: Values, unit: str, data: Dataset) -> FloatArray:
    points = as_numbers(name, given, unit)
    if not points.size or not np.all((points > 0) & np.isfinite(points)):
        raise InputError(f"{name} must be positive and finite.")
    # The other estimators take masses[:, None] for a batch, and so does this one.
    return points[:, 0] if as_dataset(data).is_batch and points.shape[1:] == (1,) else points


def _shaped(limits: FloatArray, points: FloatArray, data: Dataset) -> Values:
    limits = limits.reshape(*points.shape, -1)
    return limits if data.is_batch else first(limits)


def _limits(data: Dataset, spectra: Iterable[Spectrum], cl: float, method: str) -> FloatArray:
    """The factor by which each spectrum may be raised: spectra × experiments."""
    if method not in LIMIT_METHODS:
        raise InputError(unknown("method", method, LIMIT_METHODS))
    if method == "optimum_interval" and not 0.68 <= confidence_level(cl) <= 0.99:
        raise InputError(
            f'The optimum interval takes cl from 0.68 to 0.99, not {cl:g}. Try "maximum_gap".'
        )
    if confidence_level(cl) < 0.5:
        raise InputError(f"An upper limit needs cl of 0.5 or more, not {cl:g}.")
    if data.multiplicity is not None:
        raise InputError("An upper limit needs events, not a functional spectrum.")
    energies = np.sort(data.padded(data.energies_kev, np.inf), axis=1)
    totals, means, waiting = [], [], list[FloatArray]()
    for spectrum in spectra:
        totals.append(total := spectrum.total)
        waiting.append(np.minimum(spectrum.events_below(energies) / (total or 1), 1))
        if len(waiting) * (energies.size + 2000 * len(energies)) > _ROWS:
            means.append(_mean_limits(np.vstack(waiting), cl, method))
            waiting = []
    means += [_mean_limits(np.vstack(waiting), cl, method)] if waiting else []
    with np.errstate(divide="ignore", over="ignore"):
        return np.concatenate(means).reshape(len(totals), -1) / np.array(totals)[:, None]


def _mean_limits(shares: FloatArray, cl: float, method: str) -> FloatArray:
    # An event where no signal is expected is background, and does not count.
    counted = poisson_limit((shares < 1 - 1e-9).sum(axis=1), cl)
    if method != "optimum_interval":
        return counted if method == "poisson" else maximum_gap_limit(shares, cl)
    limits = optimum_interval_limit(shares, cl)
    if np.isinf(limits).any():
        warn(
            f"Some limits lie past the {largest_tabulated_mean():,.0f} events that the optimum "
            "interval's table reaches. They are Poisson limits on all the events: valid, but "
            "weaker."
        )
    # The margin keeps a true mean just past the table from being tested twice.
    return np.where(np.isinf(limits), np.maximum(counted, 1.5 * largest_tabulated_mean()), limits)


def _explain(
    detector: Detector, points: FloatArray, ends_kev: FloatArray, limits: FloatArray, unit: str
) -> None:
    def span(chosen: BoolArray) -> str:
        low, high = points[chosen].min(), points[chosen].max()
        return f"at {low:.3g} {unit}" if low == high else f"from {low:.3g} to {high:.3g} {unit}"

    if (blind := np.isinf(limits)).any():
        warn(f"{detector.name} records no recoil {span(blind)}, so it sets no limit there.")
    if (smeared := ~blind & (ends_kev < detector.turn_on_kev)).any():
        warn(
            f"{detector.name}: {span(smeared)}, every recoil lies below the threshold. The limit "
            "there rests on the Gaussian tail of the resolution alone."
        )
    warn_of_ignored(detector, "the upper limit", detector.errors.keys() - {"background_error"})
    if detector.has_known_background:
        warn(
            f"The upper limit does not subtract the background of {detector.name}, so it errs high."
        )
