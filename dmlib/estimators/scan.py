"""The one scan over signals, which serves every limit, band, p-value and reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from dmlib.arrays import BoolArray, Flags, FloatArray, Numbers
from dmlib.errors import warn
from dmlib.estimators.requirements import positive_points
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.experiment.signal_origin import doubts_of
from dmlib.experiment.spectrum import end_point_kev
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.wimp import Interaction
from dmlib.text import rounded


@dataclass(frozen=True)
class SignalScan:
    """WIMPs at the reference cross section, one for each of some masses or speeds."""

    detectors: Sequence[BaseDetector]
    signals: list[Signal]
    #: The masses or the speeds, in the shape in which they were given; and their unit.
    points: FloatArray
    unit: str = "GeV"

    def __post_init__(self) -> None:
        check_spins([detector.target for detector in self.detectors], self.signals[0].wimp)

    @classmethod
    def of_masses(
        cls,
        detectors: Sequence[BaseDetector],
        interaction: Interaction,
        mass_gev: Numbers,
        halo: HaloLike,
        rho_gev_cm3: float,
        is_batch: bool = False,
    ) -> "SignalScan":
        """A WIMP of each mass."""
        masses = positive_points("mass_gev", mass_gev, "GeV", is_batch)
        wimps = [interaction.wimp(mass, REFERENCE_CM2) for mass in masses.ravel().tolist()]
        return cls(detectors, [Signal(wimp, halo, rho_gev_cm3) for wimp in wimps], masses)

    def shaped(self, values: FloatArray) -> FloatArray:
        """Values for signals × experiments, with the signals in the shape of the points."""
        return values.reshape(*self.points.shape, -1)

    def cross_sections(self, factors: FloatArray, names_blind_points: bool = True) -> FloatArray:
        """From factors on the signals, as signals × experiments, to cross sections in cm².

        It warns where there is no sensitivity, and where the signal is open to doubt.
        """
        names = " + ".join(dict.fromkeys(detector.name for detector in self.detectors))
        is_blind = np.isinf(factors[:, 0])
        if is_blind.any() and names_blind_points:
            warn(f"{names} records no recoil {self._span(is_blind)}, so it sets no limit there.")
        is_smeared = ~is_blind & [self._ends_below_thresholds(signal) for signal in self.signals]
        if is_smeared.any():
            warn(
                f"{names}: {self._span(is_smeared)}, every recoil lies below the threshold. The "
                "result there rests on the Gaussian tail of the resolution alone."
            )
        self.warn_of_doubts(~is_blind & ~is_smeared)
        return self.shaped(REFERENCE_CM2 * factors)

    def warn_of_doubts(self, is_used: Flags = True) -> None:
        """Name the points whose signals come from recoils at which the model is in doubt."""
        names = " + ".join(dict.fromkeys(detector.name for detector in self.detectors))
        pairs = zip(self.signals, np.broadcast_to(is_used, len(self.signals)), strict=True)
        doubts = [doubts_of(list(self.detectors), signal) if used else [] for signal, used in pairs]
        for doubt in dict.fromkeys(chain(*doubts)):
            warn(f"{names}: {self._span(np.array([doubt in own for own in doubts]))}, {doubt}")

    def _ends_below_thresholds(self, signal: Signal) -> bool:
        return all(
            isinstance(detector, Detector)
            and end_point_kev(detector, signal) < detector.turn_on_kev
            for detector in self.detectors
        )

    def _span(self, is_chosen: BoolArray) -> str:
        points = self.points.ravel()[is_chosen]
        low = rounded(points.min())
        high = rounded(points.max())
        return f"at {low} {self.unit}" if low == high else f"from {low} to {high} {self.unit}"
