"""The signals that the methods for a fixed halo test: a WIMP, or a rate that the user writes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, as_numbers, positive, shortened
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.experiment.spectrum import (
    Spectrum,
    end_point_kev,
    recoil_spectrum,
    signal_rate,
    signal_spectrum,
)
from dmlib.physics.halos import HaloLike, as_halo
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.rate import RecoilRate
from dmlib.physics.wimp import Interaction

#: A WIMP's signal is worked out at this cross section, and then scaled.
REFERENCE_CM2 = 1e-44
_LEAST_ENERGY_KEV = 1e-9


@dataclass(frozen=True)
class Signal:
    """A WIMP in a halo; or else `own_rate`, which is the same in every detector."""

    wimp: Any = None
    halo: Any = None
    rho_gev_cm3: float = 0.0
    own_rate: RecoilRate | None = None

    def rate(self, detector: BaseDetector) -> RecoilRate:
        """The rate of recoils in a detector."""
        return self.own_rate or signal_rate(detector, self.wimp, self.halo, self.rho_gev_cm3)

    def spectrum(self, detector: Detector) -> Spectrum:
        """The events per keV that a detector records."""
        if self.own_rate:
            return recoil_spectrum(detector, self.own_rate)
        return signal_spectrum(detector, self.wimp, self.halo, self.rho_gev_cm3)

    def ends_below_threshold(self, detector: BaseDetector) -> bool:
        """Whether, before smearing, the WIMP gives no energy that the detector records."""
        if not isinstance(detector, Detector):
            return False
        return end_point_kev(detector, self.wimp.mass_gev, self.halo) < detector.turn_on_kev


def wimp_signals(
    coupling: Interaction, masses_gev: FloatArray, halo: HaloLike, rho_gev_cm3: float
) -> list[Signal]:
    """A WIMP of each mass, at the reference cross section."""
    positive("rho_gev_cm3", rho_gev_cm3)
    wimps = [coupling.wimp(mass, REFERENCE_CM2) for mass in masses_gev.ravel().tolist()]
    return [Signal(wimp, as_halo(halo), rho_gev_cm3) for wimp in wimps]


def user_signal(rate: Any) -> Signal:
    """A user's function, with a check on whatever it returns."""
    if not callable(rate):
        raise InputError(f"rate is a function of (q_kev, nucleus), not {shortened(repr(rate))}.")

    def checked(q_kev: FloatArray, nucleus: Nucleus) -> FloatArray:
        # A rate may diverge at exactly 0 keV, where no detector has any width to record it.
        energies = np.maximum(q_kev, _LEAST_ENERGY_KEV)
        values = as_numbers("The rate", rate(energies, nucleus), "1/(kg d keV)")
        if values.shape not in ((), q_kev.shape):
            raise InputError(
                f"The rate must give one number for each of the {len(q_kev):,} energies in q_kev, "
                f"but has shape {values.shape}."
            )
        values = np.broadcast_to(values, q_kev.shape)
        is_valid = np.isfinite(values) & (values >= 0)
        if not is_valid.all():
            at = np.argmin(is_valid)
            raise InputError(
                f"The rate must be finite, and zero or positive, but for {nucleus.name} at "
                f"{q_kev[at]:.3g} keV it is {values[at]:g}."
            )
        return values

    return Signal(own_rate=checked)
