"""The one model of an experiment: expected counts in bins, from every source, with every error.

In bin j, each source c has nominal counts ν_cj, and each systematic uncertainty k has a parameter
θ_k that changes the sources on which it acts:

    λ_j = Σ_c μ_c ν_cj Π_k f_kcj(θ_k),      f = 1 at θ = 0.

μ is the signal's strength, and 1 for a background. The likelihood profiles the θ, the conditional
method takes f to first order, and the simulation draws the θ anew for each experiment.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.binned.response_matrix import RESPONSE, ResponseMatrix, tabulated_response
from dmlib.experiment.binned.templates import Template, Variation
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.nuisances import ENERGY_SCALE, Nuisance
from dmlib.experiment.response import Response, measured_response, record_each
from dmlib.experiment.sources import Source, background_sources, exposure_errors, recorded_means
from dmlib.experiment.spectrum import signal_rate
from dmlib.experiment.stretch import fine_stretch
from dmlib.physics.signal import Signal

#: The values of θ at which a variation is given.
ONE_SIGMA_THETAS = (-1, 0, 1)
#: Near its end point a spectrum changes so fast with the energy scale that it cannot be
#: extrapolated from ±1σ. A fit therefore takes the scale at these values.
WIDE_THETAS = (-5, -3, -1, 0, 1, 3, 5)
#: Where those are too far apart, more are put in between, out to this θ.
_FINE_THETA = 3
#: A common uncertainty is dropped from a source that it moves by less than this many standard
#: deviations of the counts. That spares a fit the fluxes of the neutrinos that it cannot see.
_NEGLIGIBLE_SHIFT = 0.02
#: A list of events is counted in this many fine bins, each about 1% of its energy above threshold.
N_FINE_BINS = 1024
_CELLS_PER_FINE_BIN = 2


class DetectorModel:
    """One detector's expected counts in its bins.

    `place` is that of the detector in the analysis, which keeps its own uncertainties apart from
    those of the others. The energy scale is tabulated at `scale_thetas`.
    """

    def __init__(
        self,
        detector: BaseDetector,
        bins: Bins,
        place: int = 0,
        scale_thetas: Sequence[float] = ONE_SIGMA_THETAS,
    ) -> None:
        self.detector = detector
        self.bins = bins
        self.place = place
        #: For each uncertainty on the response, the response at each θ other than zero.
        self.varied_responses: dict[Nuisance, dict[float, Response]] = {}
        if isinstance(detector, ResponseMatrix):
            self.n_bins = detector.n_bins
            self.response = tabulated_response(detector, detector.response)
            for nuisance, (down, up) in self._variations_of(RESPONSE).items():
                self.varied_responses[nuisance] = {
                    -1: tabulated_response(detector, down),
                    +1: tabulated_response(detector, up),
                }
            return

        assert isinstance(detector, Detector)
        centres, into_bins = bins.cells()
        edges = bins.cell_edges_kev
        self.n_bins = into_bins.shape[0]
        self.response = measured_response(detector, centres, 1.0, edges).then(into_bins)
        if error := detector.energy_scale_error:
            scales = {t: (1 + np.sign(t) * error) ** abs(t) for t in scale_thetas if t}
            self.varied_responses[Nuisance(ENERGY_SCALE, place)] = {
                theta: measured_response(detector, centres, scale, edges).then(into_bins)
                for theta, scale in scales.items()
            }

    @property
    def signal_size_errors(self) -> dict[Nuisance, float]:
        """The relative errors on the size of any signal."""
        return exposure_errors(self.detector, self.place)

    @property
    def signal_nuisances(self) -> list[Nuisance]:
        """The uncertainties that act on any signal."""
        return [*self.signal_size_errors, *self.varied_responses]

    def signal(self, signal: Signal) -> Template:
        """The counts from a signal."""
        rate = signal_rate(self.detector, signal)
        return self._template(Source("signal", rate, size_errors=self.signal_size_errors))

    @cached_property
    def backgrounds(self) -> list[Template]:
        """The counts from each background. Sources that have the same uncertainties are joined."""
        sources = background_sources(self.detector, self.place)
        templates = [self._template(source) for source in sources]
        self._check_free_sizes(templates)
        total = np.sum([template.counts for template in templates], axis=0)
        joined: dict[object, Template] = {}
        for template in templates:
            if not template.nominal.any():
                continue
            template = _without_negligible_errors(template, total)
            key = (template.name, *template.size_errors.items())
            joined[key] = joined[key].plus(template) if key in joined else template
        return list(joined.values())

    def _check_free_sizes(self, templates: list[Template]) -> None:
        filled = {template.name for template in templates if template.nominal.any()}
        for template in templates:
            if template.is_free and template.name not in filled:
                raise InputError(
                    f'{self.detector.name}: the background "{template.name}" has a free size, but '
                    "is stated as zero in every bin, so it has no shape to fit. State any rate "
                    "above zero: its size does not matter."
                )

    @cached_property
    def background(self) -> FloatArray:
        """The counts from all the backgrounds together."""
        return sum((template.counts for template in self.backgrounds), np.zeros(self.n_bins))

    @cached_property
    def background_shifts(self) -> dict[Nuisance, FloatArray]:
        """The change in the whole background for one standard deviation of each uncertainty."""
        shifts: dict[Nuisance, FloatArray] = {}
        for template in self.backgrounds:
            for nuisance, shift in template.shifts.items():
                shifts[nuisance] = shifts.get(nuisance, 0) + shift
        return shifts

    @cached_property
    def certain_background(self) -> FloatArray:
        """The counts from all the backgrounds, each lowered by about one standard deviation."""
        certain = np.zeros(self.n_bins)
        for template in self.backgrounds:
            if not template.is_free:
                error = np.sqrt(sum(shift**2 for shift in template.shifts.values()))
                certain += template.counts**2 / (template.counts + error + np.finfo(float).tiny)
        return certain

    @property
    def free_sizes(self) -> set[Nuisance]:
        """The parameters that no stated error constrains."""
        errors = [pair for template in self.backgrounds for pair in template.size_errors.items()]
        return {nuisance for nuisance, error in errors if error == np.inf}

    def _template(self, source: Source) -> Template:
        varied: dict[Nuisance, dict[float, FloatArray]]
        if source.rate is None:
            counts = self._recorded_counts(source)
            varied = {
                k: {-1: down, +1: up} for k, (down, up) in self._variations_of(source.name).items()
            }
        else:
            # One call for all the responses works out the rate only once.
            others = [each for own in self.varied_responses.values() for each in own.values()]
            recorded = iter(record_each([self.response, *others], source.rate))
            counts = next(recorded)
            varied = {
                nuisance: {theta: next(recorded) for theta in responses}
                for nuisance, responses in self.varied_responses.items()
            }
        variations = {}
        for nuisance, by_theta in varied.items():
            thetas, tables = zip(*sorted((by_theta | {0: counts}).items()), strict=True)
            variations[nuisance] = Variation(np.array(thetas, dtype=float), np.array(tables))
        return Template(source.name, counts, source.size_errors, variations)

    def _recorded_counts(self, source: Source) -> FloatArray:
        if not isinstance(self.detector, Detector):
            if callable(source.recorded):
                source.recorded(0.0)  # An unknown background raises, with the reason.
            return source.recorded
        edges = self.bins.edges_kev
        assert edges is not None
        per_kg_day = recorded_means(source.recorded, edges) * np.diff(edges)
        return self.detector.require_exposure() * per_kg_day

    def _variations_of(self, name: str) -> dict[Nuisance, FloatArray]:
        """The tables at −1σ and +1σ that the detector gives for the response or a background."""
        stated = getattr(self.detector, "variations", {})
        return {Nuisance(key): tables[name] for key, tables in stated.items() if name in tables}


def fine_model(
    detector: BaseDetector, place: int = 0, data: Dataset | None = None, halvings: int = 0
) -> DetectorModel:
    """A detector's model in the bins that its dataset states, or else in fine ones.

    With `halvings`, the energy scale is tabulated in steps of 1σ that are halved so many times.
    """
    if data is not None and data.bin_counts is not None:
        bins = Bins.of_counts(data.edges_kev)
    elif isinstance(detector, Detector):
        stretch = fine_stretch(detector.q_min_kev, detector.q_max_kev, N_FINE_BINS)
        bins = Bins.of_stretch(stretch, _CELLS_PER_FINE_BIN)
    else:
        bins = Bins()
    finer = np.arange(-_FINE_THETA, _FINE_THETA, 0.5**halvings).tolist() if halvings else []
    return DetectorModel(detector, bins, place, sorted({*WIDE_THETAS, *finer}))


def _without_negligible_errors(template: Template, total: FloatArray) -> Template:
    filled = total > 0
    weight = np.sqrt(np.sum(template.counts[filled] ** 2 / total[filled]))
    kept = {
        nuisance: error
        for nuisance, error in template.size_errors.items()
        if nuisance.detector is not None or error == np.inf or error * weight > _NEGLIGIBLE_SHIFT
    }
    return replace(template, size_errors=kept)


class Model:
    """The models of several detectors, with their bins in one row."""

    def __init__(self, parts: Sequence[DetectorModel]) -> None:
        self.parts = list(parts)
        ends = np.cumsum([0, *(part.n_bins for part in parts)])
        #: Where each detector's bins lie in the row.
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.background = np.concatenate([part.background for part in parts])
        on_signal = [nuisance for part in parts for nuisance in part.signal_nuisances]
        on_background = [nuisance for part in parts for nuisance in part.background_shifts]
        #: Every systematic uncertainty, each once.
        self.nuisances = list(dict.fromkeys(on_signal + on_background))
        self.acts_on_signal = np.array([k in on_signal for k in self.nuisances], dtype=bool)
        free = set().union(*(part.free_sizes for part in parts))
        self.is_free = np.array([k in free for k in self.nuisances], dtype=bool)

    @cached_property
    def background_shifts(self) -> FloatArray:
        """The background's change for one standard deviation, as uncertainties × bins."""
        shifts = np.zeros((len(self.nuisances), len(self.background)))
        for part, own in zip(self.parts, self.slices, strict=True):
            for nuisance, shift in part.background_shifts.items():
                shifts[self.nuisances.index(nuisance), own] = shift
        return shifts

    def count(self, datasets: Sequence[Dataset]) -> FloatArray:
        """The events in each bin, as bins × experiments."""
        pairs = zip(self.parts, datasets, strict=True)
        return np.hstack([part.bins.count(data) for part, data in pairs]).T
