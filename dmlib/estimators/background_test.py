"""Whether the stated backgrounds alone can explain the events. No WIMP and no halo is assumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray, Values
from dmlib.errors import InputError, warn
from dmlib.estimators.background_shape import shape_test
from dmlib.estimators.batches import as_given
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.binned.model import DetectorModel, fine_model
from dmlib.experiment.binned.templates import Template
from dmlib.experiment.dataset import BinCounts, Dataset, as_datasets
from dmlib.experiment.nuisances import Nuisance
from dmlib.experiment.sources import background_sources
from dmlib.experiment.stretch import fine_stretch

#: The effect of an uncertainty on the shape of a list of events is worked out in this many bins.
_N_BINS = 400
_CELLS_PER_BIN = 4
#: Counts with less than this chance are left out of a sum over the possible counts.
_NEGLIGIBLE_CHANCE = 1e-12
#: That sum has at most this many terms. Beyond, the counts are as good as continuous.
_MOST_TERMS = 1_000_000
#: Below this relative error, a count is taken as Poisson's.
_NEGLIGIBLE_ERROR = 1e-4
#: A background of fewer events than this in a bin is the far tail of a formula, and counts as zero.
_LEAST_STATED = 1e-15


def background_p_value(datasets: Dataset | Sequence[Dataset]) -> Values:
    """The chance that the stated backgrounds alone give events as unlike them as these.

    Each experiment is tested on its count, and on whether its events lie lower or higher in the
    window than the background's do. Fisher's rule joins the tests. Every stated uncertainty on a
    background is included. For a particular WIMP, `discovery_p_value` is more powerful.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        At least one of their detectors must state a background.

    Returns
    -------
    float or ndarray
        The p-value, or one for each experiment of a batch. It is zero if a detector that states no
        background has an event.

    Examples
    --------
    >>> detector = dmlib.Detector("Ge", 100, 5, 55, background=dmlib.FlatBackground(4e-4))
    >>> round(dmlib.background_p_value(dmlib.Dataset.from_counts(detector, 5)), 3)
    0.053
    """
    found = as_datasets(datasets)
    if not any(data.detector.background for data in found):
        raise InputError("background_p_value tests the stated background, and none is stated.")
    if any(data.is_exact for data in found):
        raise InputError("This test needs events, not a functional spectrum.")
    tests = []
    is_possible = np.ones(found[0].n_experiments)
    for place, data in enumerate(found):
        warn_of_bare_events(data, fine_model(data.detector, place, data))
        if data.detector.background_events:
            warn_of_recorded_backgrounds(data)
            tests.append(_DetectorTest.of(data, place))
        else:
            is_possible *= data.counts == 0
    p_value = is_possible
    if tests:
        # Uncertainties that detectors share make their tests rise and fall together.
        correlations = [a.correlation(b) for i, a in enumerate(tests) for b in tests[:i]]
        with np.errstate(divide="ignore"):
            fisher = -2 * np.log([test.p_value for test in tests]).sum(axis=0)
        p_value = is_possible * _fisher_p_value(fisher, len(tests), correlations)
    return as_given(p_value, found)


def without_bare_events(data: Dataset, model: DetectorModel) -> Dataset:
    """A dataset without its events in bins for which the stated background is zero."""
    is_stated = sum((t.nominal for t in model.backgrounds), np.zeros(model.n_bins)) > _LEAST_STATED
    if data.bin_counts is None:
        return data.select(np.flatnonzero(is_stated[model.bins.of_events(data)]))
    return BinCounts(data.detector, data.bin_counts * is_stated, data.edges_kev)


def warn_of_bare_events(data: Dataset, model: DetectorModel) -> None:
    """Say so if a p-value rests on events for which no background is stated."""
    if np.any(without_bare_events(data, model).counts < data.counts):
        warn(
            f"{data.detector.name} has events in bins with no stated background. The background "
            "could never give those, so the p-value rests on that zero, and is no discovery. A "
            "simulated background that ran out of events is the usual cause: state a small one."
        )


def deficit_p_value(data: Dataset, model: DetectorModel) -> float:
    """The chance of so few events, from the backgrounds that are too well known to be absent."""
    known = [template for template in model.backgrounds if template.is_well_known]
    if not (mean := sum(template.counts.sum() for template in known)):
        return 1.0
    error = np.linalg.norm(list(_count_rises(known).values())) / mean
    return float(_count_distribution(mean, error).cdf(data.n_events))


def warn_of_recorded_backgrounds(data: Dataset) -> None:
    """Say so if an error of the exposure or the energy scale misses a background."""
    detector = data.detector
    stated = [name for name in ("exposure_error", "energy_scale_error") if name in detector.errors]
    recorded = [f'"{s.name}"' for s in background_sources(detector) if s.rate is None]
    if stated and recorded:
        warn(
            f"{detector.name} states {' and '.join(stated)}, which does not act on a recorded "
            f"background ({', '.join(recorded)}), so the p-value does not allow for it there. "
            "State a background of nuclear recoils as a RecoilBackground or a NeutrinoBackground."
        )


def _fisher_p_value(fisher: FloatArray, n_tests: int, correlations: list[Values]) -> FloatArray:
    """The p-value of −2 Σ ln p, by Brown's rule (Biometrics 31 (1975) 987) for correlated tests.

    The covariance of two terms is at most 4 |ρ|, and is taken as that.
    """
    inflation = 1 + 2 * sum(np.abs(rho) for rho in correlations) / n_tests
    return special.chdtrc(2 * n_tests / inflation, fisher / inflation)


@dataclass(frozen=True)
class _DetectorTest:
    """One detector's p-value, and how far each uncertainty moves its count and its shape.

    The moves are in units of each statistic's whole standard deviation.
    """

    p_value: FloatArray
    count_moves: dict[Nuisance, float]
    shape_moves: dict[Nuisance, Values]

    def correlation(self, other: "_DetectorTest") -> Values:
        """The larger of the correlations of the two counts and of the two shapes."""
        return np.maximum(
            np.abs(_overlap(self.count_moves, other.count_moves)),
            np.abs(_overlap(self.shape_moves, other.shape_moves)),
        )

    @classmethod
    def of(cls, data: Dataset, place: int) -> "_DetectorTest":
        """The test of one dataset."""
        detector = data.detector
        if data.bin_counts is None:
            stretch = fine_stretch(detector.q_min_kev, detector.q_max_kev, _N_BINS)
            bins = Bins.of_stretch(stretch, _CELLS_PER_BIN)
        else:
            bins = Bins.of_counts(data.edges_kev)
        model = DetectorModel(detector, bins, place)
        n = data.counts
        mean = model.background.sum()

        of_shape, shape_moves = shape_test(data, model)
        if model.free_sizes:
            return cls(of_shape, {}, shape_moves)

        rises = _count_rises(model.backgrounds)
        variance = sum(rise**2 for rise in rises.values())
        count_moves = {k: rise / np.sqrt(mean + variance) for k, rise in rises.items()}
        p_value = _product_p_value(n, mean, np.sqrt(variance) / mean, of_shape, model.n_bins > 1)
        if model.n_bins > 1:
            fisher = special.chdtri(4, p_value)
            p_value = _fisher_p_value(fisher, 2, [_overlap(count_moves, shape_moves)])
        return cls(p_value, count_moves, shape_moves)


def _overlap(moves: Mapping[Nuisance, Values], others: Mapping[Nuisance, Values]) -> Values:
    return sum(move * others.get(nuisance, 0) for nuisance, move in moves.items())


def _count_rises(backgrounds: Sequence[Template]) -> dict[Nuisance, float]:
    """The events that each uncertainty adds at 1σ, in the direction in which it adds more."""
    changes: dict[Nuisance, FloatArray] = {}
    for template in backgrounds:
        total = template.counts.sum()
        own = {k: np.array([-e, e]) * total for k, e in template.size_errors.items()}
        own |= {
            k: v.counts[np.abs(v.thetas) == 1].sum(axis=1) - total
            for k, v in template.variations.items()
        }
        for nuisance, change in own.items():
            changes[nuisance] = changes.get(nuisance, 0) + change
    return {k: up if up >= down else -down for k, (down, up) in changes.items()}


def _count_distribution(mean: float, error: Values) -> Any:
    """A Poisson count with a gamma-distributed mean is negative binomial."""
    from scipy import stats  # slow to import

    if error > _NEGLIGIBLE_ERROR:
        return stats.nbinom(error**-2, 1 / (1 + mean * error**2))
    return stats.poisson(mean)


def _product_p_value(
    n: IntArray | FloatArray, mean: float, error: float, of_shape: FloatArray, has_shape: bool
) -> FloatArray:
    """The chance of so small a product of the count's p-value and the shape's."""
    count = _count_distribution(mean, error)
    product = count.sf(n - 1) * of_shape
    if not has_shape:
        return product
    fewest = max(count.ppf(_NEGLIGIBLE_CHANCE), 1)
    most = max(count.isf(_NEGLIGIBLE_CHANCE), n.max())
    if most - fewest > _MOST_TERMS:
        return product - special.xlogy(product, product)
    # Sum, over the possible counts, the chance of a shape that makes the product so small.
    possible = np.arange(fewest, most + 1)
    tails = count.sf(possible - 1)
    ratios = np.append(0, np.cumsum(count.pmf(possible) / np.maximum(tails, np.finfo(float).tiny)))
    certain = np.searchsorted(-tails, -product)
    chance = product * ratios[certain] + np.append(tails, count.sf(possible[-1]))[certain]
    return np.where(n > 0, np.minimum(chance, 1), 1)
