"""What a detector records of the recoils in it. Every method but the paper's goes through here."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from dmlib.arrays import FloatArray, Values
from dmlib.experiment.curves import Curve
from dmlib.experiment.detector import Detector
from dmlib.physics.targets import Components

_REACH = 6  # standard deviations of the resolution
_N_CELLS = 1200


class Response:
    """The linear map from recoils per kg day keV at `true_kev` to events per keV at `q_kev`.

    A recoil is smeared by the resolution, multiplied by the energy scale, and then kept with the
    efficiency at its measured energy. Given `widths_kev`, that is the mean over so wide a cell.
    """

    def __init__(
        self,
        detector: Detector,
        q_kev: FloatArray,
        energy_scale: float = 1.0,
        widths_kev: FloatArray | None = None,
    ) -> None:
        self.true_kev, self._steps = q_kev / energy_scale, []
        if detector.resolution_kev:
            # The table serves every energy scale up to 2, so that it is worked out once.
            top = detector.q_max_kev * (1 if energy_scale == 1 else max(2, 1 / energy_scale))
            cells, smearing = _smearing(detector.resolution_kev, top)
            self.true_kev, self._steps = cells, [smearing, _interpolation(self.true_kev, cells)]
        points = q_kev[None]
        if widths_kev is not None:
            points = points + np.linspace(-7, 7, 8)[:, None] / 16 * widths_kev
        target, exposure = detector.target, detector.require_exposure() / energy_scale
        groups: dict[Any, Components] = (
            target.elements if detector.acceptance else {None: target.components}
        )
        #: Isotopes that are accepted alike, with their exposure × efficiency at each energy.
        self.groups = [
            (isotopes, exposure * (0 * points + detector.efficiency_at(points, name)).mean(axis=0))
            for name, isotopes in groups.items()
        ]

    def record(self, rate: Callable[[FloatArray, Components], FloatArray]) -> FloatArray:
        """Events per keV, given the rate on some isotopes at true energies."""
        total: Values = 0.0
        for isotopes, kept in self.groups:
            density = rate(self.true_kev, isotopes)
            for step in self._steps:
                density = step @ density
            total = total + kept * density
        return total

    def matrices(self, into_bins: sparse.csr_array) -> list[tuple[Components, Any]]:
        """The same map, followed by a sum `into_bins`: true energies × bins, for each group."""
        found = []
        for isotopes, kept in self.groups:
            matrix = into_bins.multiply(kept).tocsr()
            for step in reversed(self._steps):
                matrix = matrix @ step
            # Smeared, it is too full to gain from being sparse.
            found.append((isotopes, matrix.T.toarray() if self._steps else matrix.T.tocsr()))
        return found


def highest_measured_kev(detector: Detector, q_kev: float) -> float:
    """The most that any recoil up to this energy can be measured as."""
    q = np.linspace(0, q_kev, 200)
    return float(np.max(q + _REACH * detector.resolution_at(q)))


@lru_cache(maxsize=12)
def _smearing(resolution_kev: float | Curve, top_kev: float) -> tuple[FloatArray, sparse.csr_array]:
    """Cells of energy, and the density in each that a Gaussian makes of unit density in another."""
    width = (
        resolution_kev if isinstance(resolution_kev, Curve) else lambda q: resolution_kev + 0 * q
    )
    widest = resolution_kev.values.max() if isinstance(resolution_kev, Curve) else resolution_kev
    above = np.linspace(top_kev, top_kev + _REACH * widest, 200)
    end = above[above - _REACH * width(above) <= top_kev * (1 + 1e-9)].max()
    # Each cell is about 1% of its energy, so that a light WIMP's spectrum is resolved too.
    edges = end * (np.expm1(np.linspace(0, np.log(1001), _N_CELLS + 1)) / 1000) ** 2
    centres, sizes = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    sigma = np.maximum(width(centres), 1e-9 * sizes)
    first, last = (
        np.clip(np.searchsorted(edges, centres + side * _REACH * sigma) - 1, 0, _N_CELLS - 1)
        for side in (-1, +1)
    )
    starts = np.append(0, np.cumsum(last - first + 1))
    source = np.repeat(np.arange(_N_CELLS), np.diff(starts))
    row = np.arange(starts[-1]) + (first - starts[:-1])[source]
    low, high = (ndtr((edges[row + i] - centres[source]) / sigma[source]) for i in (0, 1))
    shares = (high - low) * sizes[source] / sizes[row]
    return centres, sparse.csc_array((shares, row, starts), shape=(_N_CELLS, _N_CELLS)).tocsr()


def _interpolation(x: FloatArray, nodes: FloatArray) -> sparse.csr_array:
    """np.interp, as a matrix."""
    position = np.interp(x, nodes, np.arange(len(nodes)))
    left = np.minimum(position.astype(np.intp), len(nodes) - 2)
    shares = np.column_stack([1 - (position - left), position - left]).ravel()
    columns = np.column_stack([left, left + 1]).ravel()
    return sparse.csr_array((shares, columns, 2 * np.arange(len(x) + 1)), (len(x), len(nodes)))
