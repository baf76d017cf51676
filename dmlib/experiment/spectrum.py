"""The spectrum that a detector is expected to record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values, quadrature
from dmlib.errors import InputError, positive
from dmlib.experiment.detector import Detector
from dmlib.physics.halos import Halo
from dmlib.physics.rate import kinematic_maximum_kev, recoil_rate
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

N_CELLS = 2048
_KERNEL_REACH = 6  # standard deviations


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
    detector: Detector, wimp: Wimp, halo: Halo, rho_gev_cm3: float = RHO_GEV_CM3
) -> Spectrum:
    """WIMP events per keV of measured energy, after resolution and efficiency.

    The nodes end at the kinematic maximum, so that a light WIMP's spectrum is resolved.
    """

    def rate(q_kev: FloatArray) -> FloatArray:
        return recoil_rate(q_kev, detector.target, wimp, halo, detector.form_factor, rho_gev_cm3)

    width = detector.resolution_kev
    reach = _KERNEL_REACH * width
    kinematic = kinematic_maximum_kev(detector.target, wimp.mass_gev, halo)
    end = min(detector.q_max_kev, kinematic + reach)
    if end <= detector.q_min_kev:
        return Spectrum(_nodes(detector.q_min_kev, detector.q_max_kev), np.zeros(N_CELLS + 1))
    root = _nodes(detector.q_min_kev, end)
    q = root**2
    if width == 0:
        per_kg_day = rate(q)
    else:
        true_root = _nodes(0, min(kinematic, end + reach))
        true = Spectrum(true_root, rate(true_root**2))
        low, high = (np.clip(q + shift, 0, true_root[-1] ** 2) for shift in (-reach, reach))
        q_true, step = quadrature(low, high, 48)
        kernel = np.exp(-(((q_true - q[:, None]) / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
        per_kg_day = np.maximum((true(q_true) * kernel * step).sum(axis=1), 0)
    return Spectrum(root, detector.require_exposure() * detector.efficiency_at(q) * per_kg_day)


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
