"""The expected counts of all the detectors as λ = R η + b, at trial masses and coupling ratios."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dmlib.arrays import FloatArray, IntArray
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import scattering_datasets
from dmlib.estimators.halo_free.grids import Recoils, Setup
from dmlib.estimators.halo_free.working_model import WorkingModel, choose_working_models
from dmlib.experiment.binned.model import DetectorModel, Model
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.stretch import Stretch
from dmlib.physics.wimp import Interaction
from dmlib.progress import steps


@dataclass(frozen=True)
class SignalShift:
    """How one systematic uncertainty, at +1σ, changes the signal in one detector."""

    #: The uncertainty's place in the group's `nuisances`.
    nuisance: int
    bins: slice
    #: Trial points × speeds × that detector's bins.
    change: FloatArray


@dataclass(frozen=True)
class LinearModel:
    """Every array has one row for each trial point, and the bins of all the detectors last."""

    group: "Group"
    mass_gev: FloatArray
    #: The speeds u, and the working model's η at each.
    speeds: FloatArray
    eta: FloatArray
    #: R η, before the sum over speeds.
    signal: FloatArray
    shifts: list[SignalShift]
    #: −∂λ/∂τ; the same with every speed weighted alike; and ∂λ/∂ arctan(ratio).
    mass_score: FloatArray
    label_score: FloatArray
    ratio_score: FloatArray | None

    @cached_property
    def expected(self) -> FloatArray:
        """λ₀. A bin that can hold no event gets no weight."""
        counts = self.signal.sum(axis=1) + self.group.working_background
        return np.where(counts > tuning.TINY, counts, np.inf)

    @property
    def stiffness(self) -> float:
        """The penalty on a bend of η / η₀ from one speed to the next."""
        return tuning.STIFFNESS_PER_EVENT * self.group.working.signal

    def in_detector(self, counts: FloatArray, x: int) -> FloatArray:
        """The same counts, but zero outside detector x."""
        own = self.group.slices[x]
        found = np.zeros_like(counts)
        found[..., own] = counts[..., own]
        return found


@dataclass(frozen=True)
class _Halo:
    """The working halo at some trial masses: η and −u dη/du, each masses × speeds."""

    mass_gev: FloatArray
    speeds: Stretch
    eta: FloatArray
    fall: FloatArray


class Group(Model):
    """Experiments that share a working model, and so their bins and their weights."""

    def __init__(self, setup: Setup, working: WorkingModel) -> None:
        parts = [DetectorModel(d, working.bins(setup, x), x) for x, d in enumerate(setup.detectors)]
        super().__init__(parts)
        self.setup = setup
        self.working = working
        sizes = np.repeat(working.backgrounds, [part.n_bins for part in parts])
        self.working_background = sizes * self.background
        self.recoils = [setup.recoils(x, part.response) for x, part in enumerate(parts)]
        #: For each uncertainty on a response: itself, its detector, and the recoils at ∓1σ.
        self.varied_recoils = [
            (nuisance, x, setup.recoils(x, responses[-1]), setup.recoils(x, responses[+1]))
            for x, part in enumerate(parts)
            for nuisance, responses in part.varied_responses.items()
        ]

    def relative_size(self, counts: FloatArray) -> FloatArray:
        """Each experiment's events, over those of the working model."""
        return counts.sum(axis=0) / (self.working.signal + self.working_background.sum())

    def models(
        self, mass_gev: FloatArray, angles: FloatArray | None = None
    ) -> Iterator[LinearModel]:
        """The model at each mass and, for each, at each arctan(ratio); a few masses at a time."""
        n_points = len(mass_gev) * (1 if angles is None else len(angles))
        n_speeds = self.working.refined(tuning.N_SPEEDS) + tuning.N_TAIL_SPEEDS + 1
        n_parts = 1 + n_points * n_speeds * len(self.background) // tuning.TABLE_ENTRIES
        for masses in np.array_split(mass_gev, min(len(mass_gev), n_parts)):
            yield self.model(masses, angles)

    def model(
        self,
        mass_gev: FloatArray,
        angles: FloatArray | None = None,
        known: Callable[[FloatArray], tuple[FloatArray, FloatArray]] | None = None,
    ) -> LinearModel:
        """In a forecast, `known` gives the true η and −u dη/du at the speeds u."""
        speeds = self.working.speeds(self.setup, mass_gev)
        u = speeds.points()
        eta, fall = known(u) if known else self.working.halo(self.setup, mass_gev)
        halo = _Halo(mass_gev, speeds, eta, fall)
        tables = [self._table(x, recoils, halo) for x, recoils in enumerate(self.recoils)]
        table = np.concatenate(tables, axis=-1)
        mixed = mix_couplings(table, angles)
        signal = np.maximum(mixed[:, :-2], 0)
        size = np.ones((len(mixed), 1))
        if not known:
            size = (
                self.working.signal / np.maximum(signal.sum(axis=(1, 2)), tuning.TINY**2)[:, None]
            )
        signal *= size[..., None]

        shifts = []
        for part, own in zip(self.parts, self.slices, strict=True):
            for nuisance, error in part.signal_size_errors.items():
                shifts.append(
                    SignalShift(self.nuisances.index(nuisance), own, error * signal[..., own])
                )
        for nuisance, x, down, up in self.varied_recoils:
            change = (self._table(x, up, halo) - self._table(x, down, halo))[:, :, :-2] / 2
            change = size[..., None] * mix_couplings(change, angles)
            shifts.append(SignalShift(self.nuisances.index(nuisance), self.slices[x], change))

        ratio_score = None
        if angles is not None:
            # R is quadratic in (cos, sin), so this difference is its derivative exactly.
            counts = table[:, :, :-2].sum(axis=2)
            ahead = mix_couplings(counts, angles + np.pi / 4)
            behind = mix_couplings(counts, angles - np.pi / 4)
            ratio_score = size * (ahead - behind)
        n_angles = len(mixed) // len(mass_gev)
        return LinearModel(
            group=self,
            mass_gev=np.repeat(mass_gev, n_angles),
            speeds=np.repeat(u, n_angles, axis=0),
            eta=size * np.repeat(halo.eta, n_angles, axis=0),
            signal=signal,
            shifts=shifts,
            mass_score=size * mixed[:, -2],
            label_score=size * mixed[:, -1],
            ratio_score=ratio_score,
        )

    def _table(self, x: int, recoils: list[Recoils], halo: _Halo) -> FloatArray:
        """Detector x's counts from each speed, and then its mass score and its label score.

        The axes are couplings × masses × (speeds and the two scores) × bins.
        """
        n_masses, n_speeds = halo.eta.shape
        table = np.zeros((len(self.setup.couplings), n_masses, n_speeds + 2, self.parts[x].n_bins))
        for part in recoils:
            # Each true energy draws on the two speeds around it, at each mass and for each isotope.
            u = self.setup.speed_per_root(part.isotopes, halo.mass_gev)[..., None] * part.root_kev
            place = halo.speeds.position(u.reshape(n_masses, -1)).reshape(u.shape)
            below = place.astype(np.intp)
            shares = np.array([below + 1 - place, place - below])
            below += n_speeds * np.arange(n_masses)[:, None, None]
            neighbours = np.array([below, below + 1])
            eta_parts = shares * halo.eta.take(neighbours)

            n_energies = len(part.root_kev)
            rows = np.moveaxis(neighbours, -1, 0).ravel()
            column_starts = neighbours.size // n_energies * np.arange(n_energies + 1)
            for own, strength in zip(table, part.strength, strict=True):
                entries = np.moveaxis(eta_parts * strength, -1, 0).ravel()
                by_speed = sparse.csc_array(
                    (entries, rows, column_starts), (halo.eta.size, n_energies)
                )
                counts = by_speed @ part.into_bins
                counts = counts.toarray() if sparse.issparse(counts) else counts
                own[:, :-2] += counts.reshape(n_masses, n_speeds, -1)

            labels = self.setup.labels(part.isotopes, halo.mass_gev)[..., None]
            fall = (shares * halo.fall.take(neighbours)).sum(axis=0)
            table[:, :, -2:] += part.fold(
                np.stack([labels * fall, labels * eta_parts.sum(axis=0)], 1)
            )
        return table


def mix_couplings(table: FloatArray, angles: FloatArray | None) -> FloatArray:
    """From the rates at couplings (1, 0), (0, 1) and (1, 1), those at (cos, sin) of each angle."""
    if angles is None:
        return table[0]
    proton = np.cos(angles)
    neutron = np.sin(angles)
    both = proton * neutron
    weights = np.column_stack([proton**2 - both, neutron**2 - both, both])
    mixed = weights @ np.swapaxes(table, 0, 1).reshape(table.shape[1], 3, -1)
    return mixed.reshape(-1, *table.shape[2:])


def groups(
    datasets: Sequence[Dataset],
    interaction: Interaction,
    mass_gev: float | None = None,
    sized: bool = True,
    block: int = tuning.EXPERIMENTS_PER_SCAN,
    **grids: Any,
) -> Iterator[tuple[IntArray, Group, FloatArray]]:
    """Divide a batch by working model. Gives the experiments, their group, and their counts."""
    datasets = scattering_datasets(datasets, interaction)
    setup = Setup(datasets, interaction)
    for working, rows in steps(choose_working_models(setup, datasets, mass_gev, sized).items()):
        group = Group(setup, replace(working, **grids))
        for some in np.array_split(rows, 1 + len(rows) // block):
            yield some, group, group.count([data.take(some) for data in datasets])
