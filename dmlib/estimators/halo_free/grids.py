"""The speeds and the trial masses on which the conditional method works.

Speeds are u = v / α_ref(m), in √keV, so that one set of grids serves light and heavy WIMPs alike.
Masses are scanned in τ, the logarithm of the ratio of the lightest and the heaviest isotope's α.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free import tuning
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.reach import recoil_reach
from dmlib.experiment.response import Response
from dmlib.experiment.spectrum import warn_of_structure_function
from dmlib.physics.halos import named_halo
from dmlib.physics.nuclei import Nucleus, alpha
from dmlib.physics.rate import Couplings, momentum_factor, nuclear_strength
from dmlib.physics.wimp import Interaction, sigma_sd_cm2, sigma_si_cm2


@dataclass(frozen=True)
class Recoils:
    """Isotopes that a detector records alike, at the true energies that its bins draw on."""

    isotopes: list[Nucleus]
    root_kev: FloatArray
    #: Recoils per unit of η: couplings × isotopes × true energies.
    strength: FloatArray
    #: True energies × bins.
    into_bins: Any

    def fold(self, eta: FloatArray) -> FloatArray:
        """Counts, couplings × ... × bins, from η as ... × isotopes × true energies."""
        recoils = np.einsum("cil,...il->c...l", self.strength, eta)
        counts = recoils.reshape(-1, len(self.root_kev)) @ self.into_bins
        return counts.reshape(*recoils.shape[:-1], -1)


class Setup:
    """The detectors of some datasets, and the isotopes in them that scatter.

    Throughout, `x` is the place of a detector in the list.
    """

    def __init__(self, datasets: Sequence[Dataset], interaction: Interaction) -> None:
        self.detectors = [data.detector for data in datasets]
        self.interaction = interaction
        #: The bins of each dataset that holds counts. A list of events has None.
        self.stated_bins = [
            None if data.bin_counts is None else Bins.of_counts(data.edges_kev) for data in datasets
        ]
        self.isotopes = [scattering_isotopes(d, interaction) for d in self.detectors]
        self.reaches = [
            [recoil_reach(detector, isotope) for isotope in isotopes]
            for detector, isotopes in zip(self.detectors, self.isotopes, strict=True)
        ]
        every = sorted((n for found in self.isotopes for n in found), key=lambda n: n.mass_gev)
        self.light = every[0]
        self.heavy = every[-1]
        #: The couplings whose rates are tabulated. Any other ratio is a sum of these three.
        self.couplings = _tabulated_couplings(interaction)
        #: A free ratio is scanned as an angle between these two, and is this at 45°.
        self.angle_range = (-np.pi / 2, np.pi / 2)
        self._ratio_unit = 1.0
        if interaction.kind == "mixed" and interaction.is_free:
            self.angle_range = (tuning.MIXED_ANGLE_MARGIN, np.pi / 2 - tuning.MIXED_ANGLE_MARGIN)
            self._ratio_unit = self._balanced_ratio()
            self.couplings = _tabulated_couplings(interaction, np.sqrt(self._ratio_unit))

    def slow_recoils(self) -> FloatArray:
        """A measure of the recoils at 1 keV, as tabulated couplings × detectors."""

        def recoils(detector: BaseDetector, couplings: Couplings) -> float:
            strengths = [
                share * nuclear_strength(np.ones(1), isotope, couplings, *detector.form_factors)
                for isotope, share in detector.target.components
            ]
            return detector.require_exposure() * np.sum(strengths)

        return np.array([[recoils(d, c) for d in self.detectors] for c in self.couplings])

    def _balanced_ratio(self) -> float:
        """The least σSD/σSI at which SD scattering gives half of some target's slow recoils."""
        si, sd, _ = self.slow_recoils()
        return 1 / (np.max(sd / np.maximum(si, tuning.LEAST_SHARE_OF_RECOILS * si.sum())) or 1)

    def ratio_at(self, angle: FloatArray) -> FloatArray:
        """The ratio at an angle: its tangent for couplings, and that squared for cross sections."""
        is_mixed = self.interaction.kind == "mixed"
        ratio = self._ratio_unit * np.tan(angle) ** 2 if is_mixed else np.tan(angle)
        first, last = self.angle_range
        least = 0 if is_mixed else -np.inf
        return np.where(angle >= last, np.inf, np.where(angle <= first, least, ratio))

    def angle_of(self, ratio: FloatArray) -> FloatArray:
        """The inverse of `ratio_at`."""
        if self.interaction.kind == "mixed":
            ratio = np.sqrt(ratio / self._ratio_unit)
        return np.arctan(ratio).clip(*self.angle_range)

    def alpha_ref(self, mass_gev: Values) -> Values:
        """The unit of u, in km/s per √keV."""
        return np.sqrt(alpha(self.light, mass_gev) * alpha(self.heavy, mass_gev))

    def speed_per_root(self, isotopes: Iterable[Nucleus], mass_gev: FloatArray) -> FloatArray:
        """u / √Q, as masses × isotopes."""
        return (np.array([alpha(n, mass_gev) for n in isotopes]) / self.alpha_ref(mass_gev)).T

    def labels(self, isotopes: Iterable[Nucleus], mass_gev: FloatArray) -> FloatArray:
        """d ln(u / √Q) / dτ, from +½ for the lightest isotope to −½ for the heaviest."""
        light = self.light.mass_gev
        heavy = self.heavy.mass_gev
        own = np.array([isotope.mass_gev for isotope in isotopes])
        mass = mass_gev[:, None]
        return 0.5 - (own - light) * (mass + heavy) / ((heavy - light or 1) * (mass + own))

    def tau(self, mass_gev: Values) -> FloatArray:
        """ln(α_light / α_heavy) and a constant: the mass as the events see it. It is 0 at m = ∞."""
        difference = self.light.mass_gev - self.heavy.mass_gev
        return np.log1p(difference / (mass_gev + self.heavy.mass_gev))

    def mass_gev(self, tau: Values) -> FloatArray:
        """The inverse of `tau`."""
        difference = self.heavy.mass_gev - self.light.mass_gev
        with np.errstate(divide="ignore"):
            return np.maximum(difference / np.abs(np.expm1(tau)) - self.heavy.mass_gev, 0)

    def trial_taus(self, step: float) -> FloatArray:
        """Every mass from 0 to ∞, in even steps of τ and in shorter ones at both ends."""
        n = int(
            np.clip(-self.tau(0.0) / step, tuning.FEWEST_TRIAL_MASSES, tuning.MOST_TRIAL_MASSES)
        )
        steps = np.concatenate([tuning.END_STEPS, np.arange(1, n), n - tuning.END_STEPS[::-1]])
        return self.tau(0.0) * (1 - steps / n)

    def speeds_at(self, end: str, mass_gev: FloatArray) -> FloatArray:
        """u at one `end` of each isotope's Reach, such as "threshold": masses × all isotopes."""
        isotopes = [isotope for own in self.isotopes for isotope in own]
        energies = [getattr(reach, end) for own in self.reaches for reach in own]
        return self.speed_per_root(isotopes, mass_gev) * np.sqrt(energies)

    def recoils(self, x: int, response: Response) -> list[Recoils]:
        """A response of detector x, as matrices that act on η."""
        form_factors = self.detectors[x].form_factors
        found = []
        for channel in response.channels:
            matrix = channel.matrix()
            used = np.flatnonzero(matrix.sum(axis=1))
            shares = {n: share for n, share in channel.isotopes if n in self.isotopes[x]}
            if not shares or not len(used):
                continue
            q = channel.true_kev[used]
            weights = {
                n: share * momentum_factor(q, n, self.interaction) for n, share in shares.items()
            }
            strength = [
                [weight * nuclear_strength(q, n, c, *form_factors) for n, weight in weights.items()]
                for c in self.couplings
            ]
            found.append(Recoils(list(shares), np.sqrt(q), np.array(strength), matrix[used]))
        return found


def _tabulated_couplings(interaction: Interaction, second: float = 1.0) -> list[Couplings]:
    """Those of a unit cross section; or, for a free ratio, each of two alone and then both."""
    if interaction.is_free:
        pairs = [(1.0, 0.0), (0.0, second), (1.0, second)]
    elif interaction.kind == "mixed":
        pairs = [(1.0, np.sqrt(interaction._known_ratio))]
    else:
        pairs = [(interaction.proton, interaction.neutron)]
    if interaction.kind == "si":
        return [Couplings(f_p=p, f_n=n) for p, n in pairs]
    if interaction.kind == "sd":
        return [Couplings(a_p=p, a_n=n) for p, n in pairs]
    # At this SD coupling σSD = σSI. For neutrons it depends on the mass, but by under 0.3%.
    mass = tuning.TYPICAL_MASS_GEV
    a = float(sigma_si_cm2(1.0, mass) / sigma_sd_cm2(1.0, mass, str(interaction.nucleon))) ** 0.5
    a_p = a * interaction.proton
    a_n = a * interaction.neutron
    return [Couplings(si, si, sd * a_p, sd * a_n) for si, sd in pairs]


def scattering_isotopes(detector: BaseDetector, interaction: Interaction) -> list[Nucleus]:
    """The isotopes of a detector on which a WIMP scatters."""
    target = detector.target
    if interaction.kind != "si" and not (interaction.kind == "sd" and interaction.is_free):
        # No mass and no halo is assumed, so a typical WIMP stands for them all.
        sd_part = (
            Interaction("sd", nucleon=interaction.nucleon)
            if interaction.kind == "mixed"
            else interaction
        )
        typical = sd_part.wimp(tuning.TYPICAL_MASS_GEV, 1.0)
        warn_of_structure_function(detector, typical, named_halo("standard"))
    return [
        isotope
        for isotope, _ in (target.with_spin if interaction.kind == "sd" else target.components)
    ]


def mass_at(setup: Setup, taus: FloatArray, tau: FloatArray) -> FloatArray:
    """The mass at τ, where the first and last of the trial `taus` stand for 0 and ∞."""
    return np.where(tau >= taus[-1], np.inf, np.where(tau <= taus[0], 0, setup.mass_gev(tau)))
