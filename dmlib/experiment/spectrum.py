"""The spectrum that a `Detector` is expected to record, against its measured energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import warn
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.experiment.integration import edges_around
from dmlib.experiment.reach import conversion_of, recoil_reach
from dmlib.experiment.response import RESOLUTION_REACH, measured_response
from dmlib.experiment.sources import Source, background_sources, recorded_means
from dmlib.experiment.stretch import fine_stretch
from dmlib.physics.halos import Halo
from dmlib.physics.nuclei import largest_recoil_kev
from dmlib.physics.rate import RecoilRate, wimp_rate
from dmlib.physics.signal import Signal, rate_of
from dmlib.physics.structure_functions import SD_FORM_FACTORS
from dmlib.physics.wimp import Wimp
from dmlib.quantities.curves import Curve

N_CELLS = 2048
#: Where nothing says at what energy a rate ends, it is looked for at this many energies.
_N_PROBES = 1000
#: Two structure functions are compared at this many energies, and may differ by this factor.
_N_COMPARED = 60
_LARGEST_DIFFERENCE = 2
#: The resolution may vary, so the end of a smeared spectrum is looked for at this many energies.
_N_SMEARED_PROBES = 200
#: A table of a signal that ends above this share of its peak has probably been cut short.
_ABRUPT_END = 0.01


@dataclass(frozen=True)
class Spectrum:
    """Events per keV at nodes evenly spaced in √Q, and zero above the last."""

    root_kev: FloatArray
    per_kev: FloatArray

    @cached_property
    def cells(self) -> FloatArray:
        """Events between each node and the next."""
        return np.diff(self.root_kev**2) * (self.per_kev[1:] + self.per_kev[:-1]) / 2

    @property
    def total(self) -> float:
        """Events in the whole window."""
        return float(self.cells.sum())

    def __call__(self, q_kev: FloatArray) -> FloatArray:
        return np.interp(np.sqrt(q_kev), self.root_kev, self.per_kev, right=0)

    def events_below(self, q_kev: Values) -> FloatArray:
        """Events between the threshold and each of these energies."""
        return np.interp(q_kev, self.root_kev**2, np.append(0, np.cumsum(self.cells)))


def _nodes(q_min_kev: float, q_max_kev: float) -> FloatArray:
    return np.linspace(np.sqrt(q_min_kev), np.sqrt(q_max_kev), N_CELLS + 1)


def signal_rate(detector: BaseDetector, signal: Signal) -> RecoilRate:
    """A signal's rate of recoils, with the form factors that the detector states."""
    if signal.wimp is not None and signal.halo is not None:
        warn_of_structure_function(detector, signal.wimp, signal.halo)
    elif isinstance(signal.rate, Curve):
        _warn_of_short_table(detector, signal.rate)
    return rate_of(signal, detector.form_factors)


def _warn_of_short_table(detector: BaseDetector, table: Curve) -> None:
    reaches = [recoil_reach(detector, isotope) for isotope, _ in detector.target.components]
    is_short = np.array(
        [
            table.q_kev[0] > min(reach.threshold for reach in reaches),
            table.q_kev[-1] < max(reach.cutoff for reach in reaches),
        ]
    )
    if np.any(is_short & (table.values[[0, -1]] > _ABRUPT_END * table.values.max())):
        warn(
            f"The signal is a {table!r}, which ends inside the window of {detector.name} before it "
            "has fallen to zero. It is taken as zero beyond its ends."
        )


def warn_of_structure_function(detector: BaseDetector, wimp: Wimp, halo: Halo) -> None:
    """Say so if the shell model would give this WIMP a very different rate from the thin shell."""
    if not (wimp.a_p or wimp.a_n) or detector.sd_form_factor != "thin_shell":
        return
    rates = [wimp_rate(wimp, halo, (detector.form_factor, name), 1.0) for name in SD_FORM_FACTORS]
    events = np.zeros(len(rates))
    for isotope, share in detector.target.components:
        reach = recoil_reach(detector, isotope)
        q = fine_stretch(reach.threshold, reach.cutoff, _N_COMPARED).points() ** 2
        events += [share * np.trapezoid(rate(q, isotope), q) for rate in rates]
    if events.max() > _LARGEST_DIFFERENCE * events.min():
        direction = "less than half" if events[0] < events[1] else "more than twice"
        warn(
            f"In {detector.name}, the default thin-shell structure function gives {direction} the "
            "spin-dependent rate of the shell model, which is what experiments report. For that, "
            'state sd_form_factor="shell_model".'
        )


def end_point_kev(detector: Detector, signal: Signal) -> float:
    """The highest energy that a WIMP's recoil can have after quenching, and before smearing."""
    wimp = signal.wimp
    assert wimp is not None and signal.halo is not None
    ends = []
    for isotope, _ in detector.target.components:
        end = largest_recoil_kev(isotope, wimp.mass_gev, signal.halo.v_max_km_s, wimp.splitting_kev)
        ends.append(conversion_of(detector, isotope).measured_kev(end))
    return float(max(ends))


def signal_spectrum(detector: Detector, signal: Signal, energy_scale: float = 1.0) -> Spectrum:
    """A signal's events per keV of measured energy, after resolution and efficiency."""
    rate = signal_rate(detector, signal)
    if signal.wimp is None:
        return recoil_spectrum(detector, rate, energy_scale)
    unsmeared = np.linspace(0, end_point_kev(detector, signal), _N_SMEARED_PROBES)
    end_kev = np.max(unsmeared + RESOLUTION_REACH * detector.resolution_at(unsmeared))
    return recoil_spectrum(detector, rate, energy_scale, energy_scale * end_kev)


def recoil_spectrum(
    detector: Detector, rate: RecoilRate, energy_scale: float = 1.0, end_kev: float | None = None
) -> Spectrum:
    """Events per keV from any rate of recoils, which give no energy above `end_kev`.

    The nodes end where the recoils do, so that a spectrum close to the threshold is resolved.
    """
    low = detector.q_min_kev
    high = detector.q_max_kev
    if end_kev is None:
        probes = fine_stretch(low, high, _N_PROBES).points() ** 2
        seen = np.flatnonzero(_recorded_around(detector, rate, probes, energy_scale))
        end_kev = probes[min(seen[-1] + 1, _N_PROBES)] if len(seen) else high
    if end_kev <= low:
        return Spectrum(_nodes(low, high), np.zeros(N_CELLS + 1))
    root = _nodes(low, min(end_kev, high))
    return Spectrum(root, _recorded_around(detector, rate, root**2, energy_scale))


def _recorded_around(
    detector: Detector, rate: RecoilRate, q_kev: FloatArray, energy_scale: float
) -> FloatArray:
    """Events per keV, as means over cells, so that the trapezoidal rule gives their true total."""
    return measured_response(detector, q_kev, energy_scale, edges_around(q_kev)).record(rate)


def source_spectrum(detector: Detector, source: Source, energy_scale: float = 1.0) -> Spectrum:
    """Events per keV from one source. The energy scale acts on true recoils alone."""
    if source.rate is not None:
        return recoil_spectrum(detector, source.rate, energy_scale)
    root = _nodes(detector.q_min_kev, detector.q_max_kev)
    rate = recorded_means(source.recorded, edges_around(root**2))
    return Spectrum(root, detector.require_exposure() * rate)


def background_spectra(detector: Detector) -> list[Spectrum]:
    """The spectrum of each source of background."""
    return [source_spectrum(detector, source) for source in background_sources(detector)]
