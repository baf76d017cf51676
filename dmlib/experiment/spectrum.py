"""The spectrum that a detector is expected to record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, positive
from dmlib.experiment.detector import Detector, as_detector
from dmlib.experiment.response import Response, highest_measured_kev
from dmlib.physics.halos import Halo, as_halo
from dmlib.physics.rate import check_spins, kinematic_maximum_kev, rate_on
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp, as_wimp

N_CELLS = 2048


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
        return float(self.cells.sum())

    def __call__(self, q_kev: Values) -> FloatArray:
        return self.at_root(np.sqrt(q_kev))

    def at_root(self, root_kev: Values) -> FloatArray:
        """Linear interpolation at √Q. Even spacing gives the cell without a search."""
        start, stop = self.root_kev[0], self.root_kev[-1]
        position = (root_kev - start) * (N_CELLS / (stop - start))
        cell = np.asarray(position).astype(np.intp)
        value = self.per_kev.take(cell, mode="clip")
        value += np.diff(self.per_kev).take(cell, mode="clip") * (position - cell)
        return value * (root_kev <= stop)

    def events_below(self, q_kev: Values) -> FloatArray:
        return np.interp(q_kev, self.root_kev**2, np.append(0, np.cumsum(self.cells)))


def _nodes(q_min_kev: float, q_max_kev: float) -> FloatArray:
    return np.linspace(np.sqrt(q_min_kev), np.sqrt(q_max_kev), N_CELLS + 1)


def signal_spectrum(
    detector: Detector,
    wimp: Wimp,
    halo: Halo,
    rho_gev_cm3: float = RHO_GEV_CM3,
    energy_scale: float = 1.0,
) -> Spectrum:
    """WIMP events per keV of measured energy, after resolution and efficiency.

    The nodes end where the recoils do, so that a light WIMP's spectrum is resolved.
    """
    detector, wimp, halo = as_detector(detector), as_wimp(wimp), as_halo(halo)
    check_spins(detector.target, wimp)
    kinematic = kinematic_maximum_kev(detector.target, wimp.mass_gev, halo)
    end = min(detector.q_max_kev, energy_scale * highest_measured_kev(detector, kinematic))
    if end <= detector.q_min_kev:
        return Spectrum(_nodes(detector.q_min_kev, detector.q_max_kev), np.zeros(N_CELLS + 1))
    root = _nodes(detector.q_min_kev, end)
    per_kev = Response(detector, root**2, energy_scale).record(
        lambda q, isotopes: rate_on(q, isotopes, wimp, halo, detector.form_factors, rho_gev_cm3)
    )
    return Spectrum(root, per_kev)


def background_spectrum(detector: Detector) -> Spectrum:
    root = _nodes(detector.q_min_kev, detector.q_max_kev)
    return Spectrum(root, detector.background_per_kev(root**2))


def expected_events(
    detector: Detector, wimp: Wimp, halo: Halo, rho_gev_cm3: float = RHO_GEV_CM3
) -> float:
    """The mean number of WIMP events recorded in the window."""
    return signal_spectrum(detector, wimp, halo, rho_gev_cm3).total


def with_expected_events(
    detector: Detector, wimp: Wimp, halo: Halo, n_events: float, rho_gev_cm3: float = RHO_GEV_CM3
) -> Detector:
    """The same detector, with the exposure that gives this mean number of WIMP events."""
    positive("n_events", n_events)
    detector = as_detector(detector)
    per_kg_day = expected_events(detector.replace(exposure_kg_day=1), wimp, halo, rho_gev_cm3)
    if per_kg_day > 0:
        return detector.replace(exposure_kg_day=n_events / per_kg_day)
    end = kinematic_maximum_kev(detector.target, wimp.mass_gev, halo)
    cause = (
        f"a {wimp.mass_gev:g} GeV WIMP gives at most {end:.3g} keV, and the threshold is "
        f"{detector.q_min_kev:g} keV. Lower the threshold or raise the mass"
        if end <= detector.q_min_kev
        else "the WIMP does not couple to this target, or the efficiency is zero where it recoils"
    )
    raise InputError(f"No exposure gives events in {detector.name}: {cause}.")
