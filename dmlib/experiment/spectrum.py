"""The spectrum that a `Detector` is expected to record, against its measured energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import warn
from dmlib.experiment.base_detector import BaseDetector, as_detector
from dmlib.experiment.detector import Detector
from dmlib.experiment.quenching import energy_conversion
from dmlib.experiment.reach import recoil_reach
from dmlib.experiment.response import RESOLUTION_REACH, measured_response
from dmlib.experiment.sources import Source, background_sources
from dmlib.experiment.stretch import fine_stretch
from dmlib.physics.halos import Halo, HaloLike, as_halo
from dmlib.physics.nuclei import alpha
from dmlib.physics.rate import RecoilRate, check_spins, wimp_rate
from dmlib.physics.structure_functions import SD_FORM_FACTORS
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp, as_wimp

N_CELLS = 2048
#: Where nothing says at what energy a rate ends, it is looked for at this many energies.
_N_PROBES = 1000
#: Two structure functions are compared at this many energies, and may differ by this factor.
_N_COMPARED = 60
_LARGEST_DIFFERENCE = 2
#: The resolution may vary, so the end of a smeared spectrum is looked for at this many energies.
_N_SMEARED_PROBES = 200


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

    def __call__(self, q_kev: Values) -> Values:
        return np.interp(np.sqrt(q_kev), self.root_kev, self.per_kev, right=0)

    def events_below(self, q_kev: Values) -> FloatArray:
        """Events between the threshold and each of these energies."""
        return np.interp(q_kev, self.root_kev**2, np.append(0, np.cumsum(self.cells)))


def _nodes(q_min_kev: float, q_max_kev: float) -> FloatArray:
    return np.linspace(np.sqrt(q_min_kev), np.sqrt(q_max_kev), N_CELLS + 1)


def signal_rate(
    detector: BaseDetector, wimp: Wimp, halo: HaloLike, rho_gev_cm3: float
) -> RecoilRate:
    """A WIMP's rate of recoils, with the form factors that the detector states."""
    check_spins(as_detector(detector).target, as_wimp(wimp))
    warn_of_structure_function(detector, wimp, as_halo(halo))
    return wimp_rate(wimp, as_halo(halo), detector.form_factors, rho_gev_cm3)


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


def end_point_kev(detector: Detector, mass_gev: float, halo: Halo) -> float:
    """The highest energy that a WIMP's recoil can have after quenching, and before smearing."""
    ends = []
    for element, isotopes in detector.target.elements.items():
        recoil_kev = (halo.v_max_km_s / min(alpha(n, mass_gev) for n, _ in isotopes)) ** 2
        conversion = energy_conversion(detector.quenching, detector.target, element)
        ends.append(conversion.measured_kev(recoil_kev))
    return float(max(ends))


def signal_spectrum(
    detector: Detector,
    wimp: Wimp,
    halo: HaloLike,
    rho_gev_cm3: float = RHO_GEV_CM3,
    energy_scale: float = 1.0,
) -> Spectrum:
    """WIMP events per keV of measured energy, after resolution and efficiency."""
    rate = signal_rate(detector, wimp, halo, rho_gev_cm3)
    unsmeared = np.linspace(
        0, end_point_kev(detector, wimp.mass_gev, as_halo(halo)), _N_SMEARED_PROBES
    )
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
        seen = np.flatnonzero(measured_response(detector, probes, energy_scale).record(rate))
        end_kev = probes[min(seen[-1] + 1, _N_PROBES)] if len(seen) else high
    if end_kev <= low:
        return Spectrum(_nodes(low, high), np.zeros(N_CELLS + 1))
    root = _nodes(low, min(end_kev, high))
    return Spectrum(root, measured_response(detector, root**2, energy_scale).record(rate))


def source_spectrum(detector: Detector, source: Source, energy_scale: float = 1.0) -> Spectrum:
    """Events per keV from one source. The energy scale acts on true recoils alone."""
    if source.rate is not None:
        return recoil_spectrum(detector, source.rate, energy_scale)
    root = _nodes(detector.q_min_kev, detector.q_max_kev)
    rate = np.broadcast_to(source.recorded(root**2), root.shape)
    return Spectrum(root, detector.require_exposure() * rate)


def background_spectra(detector: Detector) -> list[Spectrum]:
    """The spectrum of each source of background."""
    return [source_spectrum(detector, source) for source in background_sources(detector)]
