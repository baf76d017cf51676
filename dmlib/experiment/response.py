"""What a detector records of the recoils in it. Every method but the paper's goes through here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from dmlib.arrays import LOOSE_ROUNDING, FloatArray, Values, bracket
from dmlib.experiment.integration import cell_means
from dmlib.experiment.quenching import energy_conversion
from dmlib.physics.rate import RecoilRate, RoughRate
from dmlib.physics.targets import Components, Target
from dmlib.quantities.curves import Curve, value_at

#: The Gaussian of the resolution is cut at this many standard deviations.
RESOLUTION_REACH = 6
#: Cells of energy on which a spectrum is smeared. Each is then about 1% of its energy.
_SMEARING_CELLS = 1200
#: The cells are even in ln(1 + this × √(E / E_max)), so that they resolve a light WIMP's spectrum.
_SMEARING_RANGE = 1000
#: Within a cell, the efficiency is averaged over these offsets from its start, in cell widths.
_EFFICIENCY_POINTS = np.linspace(1, 15, 8)[:, None] / 16
#: The highest energy that can be smeared into the window is looked for among this many.
_N_PROBES = 200


@dataclass(frozen=True)
class Channel:
    """Isotopes that a detector records alike, and the linear map from their recoils to events.

    The map starts from recoils per kg day keV at `true_kev`. Each of its steps is a matrix, or a
    vector of factors.
    """

    isotopes: Components
    true_kev: FloatArray
    steps: Sequence[Any]
    #: The edges of the cell that each true energy stands for, unless those are single points.
    edges_kev: FloatArray | None = None

    def _recoils(self, rate: RecoilRate) -> FloatArray:
        def summed(q_kev: FloatArray) -> FloatArray:
            return np.sum([share * rate(q_kev, n) for n, share in self.isotopes], axis=0)

        if isinstance(rate, RoughRate) and self.edges_kev is not None:
            return cell_means(summed, self.edges_kev, rate.rows_kev)
        return summed(self.true_kev)

    def record(self, rate: RecoilRate, known: dict[object, FloatArray]) -> FloatArray:
        """The events that these isotopes give. `known` keeps the spectrum after each step."""
        stage: object = (self.isotopes, self.true_kev.tobytes())
        if stage not in known:
            known[stage] = self._recoils(rate)
        for step in self.steps:
            events = known[stage]
            stage = (stage, id(step))
            if stage not in known:
                known[stage] = step * events if step.ndim == 1 else step @ events
        return known[stage]

    def matrix(self) -> Any:
        """The whole map, as true energies × bins. The last step must be a sparse matrix."""
        product = self.steps[-1]
        for step in reversed(self.steps[:-1]):
            product = product.multiply(step).tocsr() if step.ndim == 1 else product @ step
        # Where an energy feeds many bins, the matrix is too full to gain from being sparse.
        is_full = product.nnz > 2 * len(self.true_kev)
        return product.T.toarray() if is_full else product.T.tocsr()


@dataclass(frozen=True)
class Response:
    """A detector's channels, which add up to what it records."""

    channels: Sequence[Channel]

    def record(self, rate: RecoilRate) -> FloatArray:
        """The events that recoils at this rate give."""
        return record_each([self], rate)[0]

    def then(self, step: Any) -> "Response":
        """The same response, followed by one more step."""
        return Response([replace(c, steps=[*c.steps, step]) for c in self.channels])


def record_each(responses: Iterable[Response], rate: RecoilRate) -> list[FloatArray]:
    """The events that recoils at this rate give in each of several responses.

    Those of one detector at several energy scales begin with the same rate and the same smearing,
    which take most of the time. What they share is worked out once.
    """
    known: dict[object, FloatArray] = {}
    channels = [response.channels for response in responses]
    return [np.sum([channel.record(rate, known) for channel in own], axis=0) for own in channels]


class Readout(Protocol):
    """The settings of a `Detector` that make up its response."""

    target: Target
    q_max_kev: float
    resolution_kev: float | Curve
    acceptance: dict[str, float | Curve] | None
    quenching: Any

    def require_exposure(self) -> float:
        """The exposure in kg day."""

    def efficiency_at(self, q_kev: Values, element: str | None = None) -> Values:
        """The efficiency at a measured energy."""


def measured_response(
    detector: Readout,
    q_kev: FloatArray,
    energy_scale: float = 1.0,
    edges_kev: FloatArray | None = None,
) -> Response:
    """The map to events per keV at the measured energies `q_kev`.

    A recoil is quenched, smeared by the resolution, multiplied by the energy scale, and then kept
    with the efficiency at its measured energy. Given `edges_kev`, the result is the mean over the
    cell around each energy.
    """
    unsmeared_kev = q_kev / energy_scale
    cells_kev = None if edges_kev is None else edges_kev / energy_scale
    smearing = []
    if detector.resolution_kev:
        # One table serves every energy scale from 1/2 up, so that it is worked out only once.
        top_kev = detector.q_max_kev * (1 if energy_scale == 1 else max(2, 1 / energy_scale))
        smearing_edges, gaussians = _smearing(detector.resolution_kev, top_kev)
        centres = (smearing_edges[1:] + smearing_edges[:-1]) / 2
        if cells_kev is None:
            smearing = [gaussians, interpolation_matrix(unsmeared_kev, centres)]
        else:
            smearing = [gaussians, _averaging_matrix(cells_kev, centres)]
        unsmeared_kev = centres
        cells_kev = smearing_edges

    points = q_kev[None]
    if edges_kev is not None:
        points = edges_kev[:-1] + _EFFICIENCY_POINTS * np.diff(edges_kev)
    exposure = detector.require_exposure() / energy_scale
    by_element = detector.acceptance is not None or detector.quenching is not None
    channels = []
    for element, isotopes in detector.target.elements.items():
        efficiency = np.broadcast_to(detector.efficiency_at(points, element), points.shape)
        steps = [*smearing, exposure * efficiency.mean(axis=0)]
        if not by_element:
            return Response([Channel(detector.target.components, unsmeared_kev, steps, cells_kev)])
        conversion = energy_conversion(detector.quenching, detector.target, element)
        if detector.quenching is not None:
            steps.insert(0, conversion.recoil_per_measured(unsmeared_kev))
        true_edges = None if cells_kev is None else conversion.recoil_kev(cells_kev)
        channels.append(Channel(isotopes, conversion.recoil_kev(unsmeared_kev), steps, true_edges))
    return Response(channels)


@lru_cache(maxsize=12)
def _smearing(resolution_kev: float | Curve, top_kev: float) -> tuple[FloatArray, sparse.csr_array]:
    """Cells' edges, and the density in each that a Gaussian makes of unit density in another."""
    widest = resolution_kev.values.max() if isinstance(resolution_kev, Curve) else resolution_kev
    above = np.linspace(top_kev, top_kev + RESOLUTION_REACH * widest, _N_PROBES)
    lowest_measured = above - RESOLUTION_REACH * value_at(resolution_kev, above)
    end_kev = above[lowest_measured <= top_kev * (1 + LOOSE_ROUNDING)].max()

    stretched = np.linspace(0, np.log1p(_SMEARING_RANGE), _SMEARING_CELLS + 1)
    edges = end_kev * (np.expm1(stretched) / _SMEARING_RANGE) ** 2
    centres = (edges[1:] + edges[:-1]) / 2
    sizes = np.diff(edges)
    sigma = np.maximum(value_at(resolution_kev, centres), LOOSE_ROUNDING * sizes)

    # Each source cell feeds the run of cells from `first` to `last`.
    reached = np.searchsorted(edges, centres + RESOLUTION_REACH * np.array([-sigma, sigma])) - 1
    first, last = np.clip(reached, 0, _SMEARING_CELLS - 1)
    starts = np.append(0, np.cumsum(last - first + 1))
    source = np.repeat(np.arange(_SMEARING_CELLS), np.diff(starts))
    row = np.arange(starts[-1]) + (first - starts[:-1])[source]
    below_start = ndtr((edges[row] - centres[source]) / sigma[source])
    below_end = ndtr((edges[row + 1] - centres[source]) / sigma[source])
    densities = (below_end - below_start) * sizes[source] / sizes[row]
    shape = (_SMEARING_CELLS, _SMEARING_CELLS)
    return edges, sparse.csc_array((densities, row, starts), shape=shape).tocsr()


def interpolation_matrix(x: FloatArray, nodes: FloatArray) -> sparse.csr_array:
    """np.interp, as a matrix of points × nodes."""
    left, share = bracket(nodes, x)
    weights = np.column_stack([1 - share, share]).ravel()
    columns = np.column_stack([left, left + 1]).ravel()
    return sparse.csr_array((weights, columns, 2 * np.arange(len(x) + 1)), (len(x), len(nodes)))


def _averaging_matrix(edges: FloatArray, nodes: FloatArray) -> sparse.csr_array:
    """The mean over each cell of what is linear between the nodes, as a matrix of cells × nodes."""
    points = np.union1d(edges, nodes.clip(edges[0], edges[-1]))
    starts = np.searchsorted(points, edges)
    shares = np.diff(points) / np.repeat(np.diff(edges), np.diff(starts))
    into_cells = sparse.csr_array((shares, np.arange(len(shares)), starts))
    return into_cells @ interpolation_matrix((points[1:] + points[:-1]) / 2, nodes)
