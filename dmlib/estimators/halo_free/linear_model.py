"""The expected counts of all the detectors as λ = R η + b, at trial masses and coupling ratios."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.estimators.halo_free.grids import Recoils, Setup, Stretch
from dmlib.estimators.halo_free.working_model import (
    WorkingModel,
    choose_working_models,
    working_eta,
)
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction

_CHUNK = 600_000  # entries of R at a time


@dataclass(frozen=True)
class LinearModel:
    """Every array has one row for each trial point, and the bins of all the detectors last."""

    group: "Group"
    #: The speeds u, and the working model's η at each.
    speeds: FloatArray
    eta: FloatArray
    #: R η, before the sum over speeds.
    signal: FloatArray
    #: The change in `signal` when an energy scale is 1σ high, if any has an error.
    scale_shift: FloatArray | None
    #: −∂λ/∂τ; the same with every speed weighted alike; and ∂λ/∂ arctan(ratio).
    mass_score: FloatArray
    label_score: FloatArray
    ratio_score: FloatArray | None

    @cached_property
    def expected(self) -> FloatArray:
        """λ₀. A bin that can hold no event gets no weight."""
        counts = self.signal.sum(axis=1) + self.group.working_background
        return np.where(counts > 1e-100, counts, np.inf)

    @property
    def stiffness(self) -> float:
        """The penalty on a bend of η / η₀ from one speed to the next.

        It is far too weak to hold back a stream. But without it, ripples finer than the resolution,
        and far larger than η itself, could mimic any mass. A halo has none, since η never rises.
        """
        return 3e-5 * self.group.working.signal

    def in_detector(self, counts: FloatArray, x: int) -> FloatArray:
        """The same counts, but zero outside detector x."""
        found, own = np.zeros_like(counts), self.group.slices[x]
        found[..., own] = counts[..., own]
        return found

    def shifts(self, signal: FloatArray, scale_shift: Values) -> Iterator[tuple[slice, FloatArray]]:
        """For each error that acts on the signal: its detector's bins, and their change at 1σ."""
        for detector, own in zip(self.group.setup.detectors, self.group.slices, strict=True):
            if detector.exposure_error:
                yield own, detector.exposure_error * signal[..., own]
            if detector.energy_scale_error:
                yield own, scale_shift[..., own]


class Group:
    """Experiments that share a working model, and so their bins and their weights."""

    def __init__(self, setup: Setup, working: WorkingModel) -> None:
        self.setup, self.working = setup, working
        self.bins = [working.bins(setup, x) for x in range(len(setup.detectors))]
        ends = np.cumsum([0, *(bins.n for bins in self.bins)])
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.background = np.concatenate([bins.background for bins in self.bins])
        self.working_background = self.background * np.repeat(working.backgrounds, np.diff(ends))
        self._recoils = [
            [bins.recoils(1 + side * error) for side in ((0, 1, -1) if error else (0,))]
            for bins in self.bins
            for error in [bins.detector.energy_scale_error]
        ]

    @cached_property
    def uncertain_backgrounds(self) -> tuple[FloatArray, FloatArray]:
        """Each background that has an error, as a row over all the bins; and those errors."""
        errors = np.array([bins.detector.background_error for bins in self.bins])
        rows = linalg.block_diag(*(bins.background for bins in self.bins))
        used = (errors > 0) & rows.any(axis=1)
        return rows[used], errors[used]

    def relative_size(self, counts: FloatArray) -> FloatArray:
        """Each experiment's events, over those of the working model."""
        return counts.sum(axis=0) / (self.working.signal + self.working_background.sum())

    def count(self, datasets: Sequence[Dataset]) -> FloatArray:
        """n: bins × experiments."""
        return np.hstack([b.count(data) for b, data in zip(self.bins, datasets, strict=True)]).T

    def models(
        self, mass_gev: FloatArray, angles: FloatArray | None = None
    ) -> Iterator[LinearModel]:
        """The model at each mass and, for each, at each arctan(ratio); a few masses at a time."""
        size = len(self.background) * 45 * min(self.working.fineness, 4)
        size *= len(mass_gev) * (1 if angles is None else len(angles))
        for masses in np.array_split(mass_gev, min(len(mass_gev), 1 + int(size) // _CHUNK)):
            yield self.model(masses, angles)

    def model(
        self,
        mass_gev: FloatArray,
        angles: FloatArray | None = None,
        known: Callable[[FloatArray], tuple[FloatArray, FloatArray]] | None = None,
    ) -> LinearModel:
        """In a forecast, `known` gives the true η and −u η′ at the speeds u."""
        stretch = self.working.speeds(self.setup, mass_gev)
        u = stretch.points()
        eta, slope = known(u) if known else self._working_halo(stretch, u)
        parts = [
            [self._response(p, mass_gev, stretch, eta, slope) for p in r] for r in self._recoils
        ]
        # Couplings × masses × (speeds and the two scores) × bins.
        table = np.concatenate([part[0] for part in parts], axis=-1)
        mixed = mix_couplings(table, angles)
        signal = np.maximum(mixed[:, :-2], 0)
        size = np.ones((len(mixed), 1))
        if not known:
            size = self.working.signal / np.maximum(signal.sum(axis=(1, 2)), 1e-200)[:, None]
        signal *= size[..., None]
        shift = None
        if any(len(part) > 1 for part in parts):
            changes = [(p[1] - p[2]) / 2 if len(p) > 1 else 0 * p[0] for p in parts]
            shift = (
                mix_couplings(np.concatenate(changes, axis=-1)[:, :, :-2], angles) * size[..., None]
            )
        turn = None
        if angles is not None:
            # R is quadratic in (cos, sin), so this difference is its derivative exactly.
            counts = table[:, :, :-2].sum(axis=2)
            turn = size * (
                mix_couplings(counts, angles + np.pi / 4)
                - mix_couplings(counts, angles - np.pi / 4)
            )
        u, eta = (np.repeat(x, len(mixed) // len(mass_gev), axis=0) for x in (u, eta))
        return LinearModel(
            self, u, eta * size, signal, shift, size * mixed[:, -2], size * mixed[:, -1], turn
        )

    def _working_halo(self, stretch: Stretch, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Past the knee the speeds are far apart, so those events get no weight of their own."""
        beyond = np.maximum(np.arange(u.shape[1]) - stretch.n, 0)
        near = np.minimum(u, stretch.knee)
        eta = (
            working_eta(near, stretch.start, self.working.scale)
            * 0.3**beyond
            * (near / u.clip(1e-99)) ** (2 * (beyond > 0))
        )
        return eta, 2 * (u / self.working.scale) ** 2 * eta * (beyond == 0)

    def _response(
        self,
        parts: list[Recoils],
        mass_gev: FloatArray,
        stretch: Stretch,
        eta: FloatArray,
        slope: FloatArray,
    ) -> FloatArray:
        """One detector's counts from each speed, and then its two scores."""
        (n_masses, n_speeds), total = eta.shape, []
        for part in parts:
            u = self.setup.ratios(part.isotopes, mass_gev)[..., None] * part.root_kev
            place = stretch.position(u.reshape(n_masses, -1)).reshape(u.shape)
            below = place.astype(np.intp)
            shares = np.array([below + 1 - place, place - below])
            below += n_speeds * np.arange(n_masses)[:, None, None]
            rows = np.array([below, below + 1])
            shares_of_eta = shares * eta.take(rows)
            labels = self.setup.labels(part.isotopes, mass_gev)[..., None]
            scores = [labels * (shares * slope.take(rows)).sum(0), labels * shares_of_eta.sum(0)]
            # Each true energy draws on the two speeds around it, at each mass and for each isotope.
            n_energies = len(part.root_kev)
            columns = (
                np.moveaxis(rows, -1, 0).ravel(),
                rows.size // n_energies * np.arange(n_energies + 1),
            )
            by_speed = [
                sparse.csc_array(
                    (np.moveaxis(shares_of_eta * strength, -1, 0).ravel(), *columns),
                    shape=(eta.size, n_energies),
                )
                @ part.into_bins
                for strength in part.strength
            ]
            counts = np.array([x.toarray() if sparse.issparse(x) else x for x in by_speed])
            counts = counts.reshape(len(counts), n_masses, n_speeds, -1)
            total.append(np.concatenate([counts, part.fold(np.stack(scores, axis=1))], axis=2))
        return reduce(np.add, total)


def mix_couplings(table: FloatArray, angles: FloatArray | None) -> FloatArray:
    """From the rates at couplings (1, 0), (0, 1) and (1, 1), those at (cos, sin) of each angle."""
    if angles is None:
        return table[0]
    p, n = np.cos(angles), np.sin(angles)
    weights = np.column_stack([p * (p - n), n * (n - p), p * n])
    mixed = weights @ np.swapaxes(table, 0, 1).reshape(table.shape[1], 3, -1)
    return mixed.reshape(-1, *table.shape[2:])


def groups(
    datasets: Sequence[Dataset],
    interaction: Interaction,
    mass_gev: float | None = None,
    sized: bool = True,
    block: int = 2000,
    **grids: Any,
) -> Iterator[tuple[IntArray, Group, FloatArray]]:
    """Divide a batch by working model. Gives the experiments, their group, and their counts."""
    setup = Setup([data.detector for data in datasets], interaction)
    for working, rows in choose_working_models(setup, datasets, mass_gev, sized).items():
        group = Group(setup, replace(working, **grids))
        for some in np.array_split(rows, 1 + len(rows) // block):
            yield some, group, group.count([data.take(some) for data in datasets])
