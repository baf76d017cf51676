"""The bins of energy, the speeds and the trial masses on which the halo-free method works.

Speeds are u = v / α_ref(m), in √keV, so that one set of grids serves light and heavy WIMPs alike.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dmlib.arrays import FloatArray, Values
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.response import Response
from dmlib.experiment.spectrum import background_spectrum
from dmlib.physics.nuclei import Nucleus, alpha
from dmlib.physics.rate import check_spins, nuclear_strength
from dmlib.physics.wimp import Interaction, Wimp

_CELLS_PER_BIN = 4


@dataclass(frozen=True)
class Stretch:
    """Points from `start` to `knee`, even in ln(x − start + width), and a few more up to `stop`."""

    start: Values
    width: Values
    knee: Values
    stop: Values
    n: int
    n_tail: int

    def _log(self, x: Values) -> Values:
        return np.log1p(np.maximum(x - self.start, 0) / self.width)

    def points(self) -> FloatArray:
        steps, knee, stop = (
            np.arange(self.n + self.n_tail + 1),
            *map(self._log, (self.knee, self.stop)),
        )
        tail = (stop - knee) * np.maximum(steps - self.n, 0) / max(self.n_tail, 1)
        return self.start + self.width * np.expm1(knee * np.minimum(steps / self.n, 1) + tail)

    def position(self, x: Values) -> FloatArray:
        """Where x lies among the points: 0 at the first, and just short of the last at most."""
        at, knee, stop = map(self._log, (x, self.knee, self.stop))
        place = at * (self.n / knee)
        if self.n_tail:
            place = np.minimum(place, self.n) + np.maximum(at - knee, 0) * (
                self.n_tail / (stop - knee)
            )
        return np.minimum(place, self.n + self.n_tail - 1e-9)


class Setup:
    """The detectors, and the isotopes in them that scatter."""

    def __init__(self, detectors: Sequence[Detector], interaction: Interaction) -> None:
        self.detectors, self.interaction = list(detectors), interaction
        self.isotopes = [scattering_isotopes(d, interaction) for d in detectors]
        every = sorted((n for found in self.isotopes for n in found), key=lambda n: n.mass_gev)
        self.light, self.heavy = every[0], every[-1]
        #: The couplings whose rates are tabulated. Any other ratio is a sum of these three.
        self.couplings = [interaction]
        if interaction.is_free:
            self.couplings = [Interaction(interaction.kind, *c) for c in ((1, 0), (0, 1), (1, 1))]

    def alpha_ref(self, mass_gev: Values) -> Values:
        return np.sqrt(alpha(self.light, mass_gev) * alpha(self.heavy, mass_gev))

    def ratios(self, isotopes: Iterable[Nucleus], mass_gev: FloatArray) -> FloatArray:
        """u / √Q, masses × isotopes."""
        return (np.array([alpha(n, mass_gev) for n in isotopes]) / self.alpha_ref(mass_gev)).T

    def labels(self, isotopes: Iterable[Nucleus], mass_gev: FloatArray) -> FloatArray:
        """d ln(u / √Q) / dτ, from +½ for the lightest isotope to −½ for the heaviest."""
        light, heavy = self.light.mass_gev, self.heavy.mass_gev
        own, m = np.array([n.mass_gev for n in isotopes]), mass_gev[:, None]
        return 0.5 - (own - light) * (m + heavy) / ((heavy - light or 1) * (m + own))

    def tau(self, mass_gev: Values) -> Values:
        """ln(α_light / α_heavy) and a constant: the mass as the events see it. It is 0 at m = ∞."""
        light, heavy = self.light.mass_gev, self.heavy.mass_gev
        return np.log1p((light - heavy) / (mass_gev + heavy))

    def mass_gev(self, tau: Values) -> Values:
        light, heavy = self.light.mass_gev, self.heavy.mass_gev
        with np.errstate(divide="ignore"):
            return np.maximum((heavy - light) / np.abs(np.expm1(tau)) - heavy, 0)

    def trial_taus(self, step: float) -> FloatArray:
        """Every mass from 0 to ∞, in even steps of τ and in shorter ones at both ends."""
        n = int(np.clip(-self.tau(0.0) / step, 12, 400))
        near_ends = np.array([1e-4, 0.25, 0.5])
        steps = np.concatenate([near_ends, np.arange(1, n), n - near_ends[::-1]])
        return self.tau(0.0) * (1 - steps / n)

    def reach(self, mass_gev: FloatArray) -> FloatArray:
        """For each detector and mass: its lowest u, its heaviest threshold, and its highest u."""
        found = []
        for detector, isotopes in zip(self.detectors, self.isotopes, strict=True):
            ratios, slack = self.ratios(isotopes, mass_gev), 1 + detector.energy_scale_error
            low, high = detector.turn_on_kev, detector.q_max_kev
            bottom = np.sqrt(max(low / slack - 4 * detector.resolution_at(low), 0))
            top = np.sqrt(high * slack + 4 * detector.resolution_at(high))
            found.append([ratios.min(1) * bottom, ratios.max(1) * low**0.5, ratios.max(1) * top])
        return np.array(found)


def scattering_isotopes(detector: Detector, interaction: Interaction) -> list[Nucleus]:
    target = detector.target
    if interaction.kind == "sd" and target.unknown_spins:
        check_spins(target, Wimp(1, a_p=1))
    return [n for n, _ in (target.with_spin if interaction.kind == "sd" else target.components)]


@dataclass(frozen=True)
class Recoils:
    """Isotopes that a detector accepts alike, at the true energies that its bins draw on."""

    isotopes: list[Nucleus]
    root_kev: FloatArray
    #: Recoils per unit of η: couplings × isotopes × true energies.
    strength: FloatArray
    #: True energies × bins.
    into_bins: Any

    def fold(self, eta: FloatArray) -> FloatArray:
        """Counts, couplings × ... × bins, from η as ... × isotopes × true energies."""
        recoils = np.einsum("cil,...il->c...l", self.strength, eta)
        return (recoils.reshape(-1, len(self.root_kev)) @ self.into_bins).reshape(
            *recoils.shape[:-1], -1
        )


class Bins:
    """One detector's bins of √Q, with its response and its background in them."""

    def __init__(self, setup: Setup, x: int, stretch: Stretch) -> None:
        self.detector, self.stretch = setup.detectors[x], stretch
        self._isotopes, self._couplings = setup.isotopes[x], setup.couplings
        self.edges_kev = stretch.points() ** 2
        self.n = len(self.edges_kev) - 1
        self.background = np.zeros(self.n)
        if self.detector.background:
            self.background = np.diff(
                background_spectrum(self.detector).events_below(self.edges_kev)
            )

    def recoils(self, energy_scale: float = 1.0) -> list[Recoils]:
        n_cells = self.n * _CELLS_PER_BIN
        places = np.arange(n_cells + 1) / _CELLS_PER_BIN
        edges = np.interp(places, np.arange(self.n + 1), np.sqrt(self.edges_kev)) ** 2
        widths, starts = np.diff(edges), np.arange(0, n_cells + 1, _CELLS_PER_BIN)
        response = Response(self.detector, edges[:-1] + widths / 2, energy_scale, widths)
        found = []
        for group, matrix in response.matrices(
            sparse.csr_array((widths, np.arange(n_cells), starts))
        ):
            used = np.flatnonzero(matrix.sum(axis=1))
            scatter = [(n, share) for n, share in group if n in self._isotopes]
            if scatter and len(used):
                q, form_factors = response.true_kev[used], self.detector.form_factors
                strength = [
                    [share * nuclear_strength(q, n, c, *form_factors) for n, share in scatter]
                    for c in self._couplings
                ]
                isotopes = [n for n, _ in scatter]
                found.append(Recoils(isotopes, np.sqrt(q), np.array(strength), matrix[used]))
        return found

    def count(self, data: Dataset) -> FloatArray:
        """Events, experiments × bins. Those below the efficiency's turn-on are left out."""
        q, weights = data.energies_kev, data.multiplicity
        if self.detector.turn_on_kev > self.detector.q_min_kev:
            weights = (q >= self.detector.turn_on_kev) * (1.0 if weights is None else weights)
        index = self.stretch.position(np.sqrt(q)).astype(np.intp)
        index += data.spread(self.n * np.arange(data.n_experiments))
        counts = np.bincount(index, weights, self.n * data.n_experiments)
        return counts.reshape(-1, self.n).astype(float)


def mass_at(setup: Setup, taus: FloatArray, tau: FloatArray) -> FloatArray:
    """The mass at τ, where the first and last of the trial `taus` stand for 0 and ∞."""
    return np.where(tau >= taus[-1], np.inf, np.where(tau <= taus[0], 0, setup.mass_gev(tau)))
