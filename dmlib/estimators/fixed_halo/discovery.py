"""The significance of a WIMP signal over the stated background, from the profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray, Numbers, Values, runs
from dmlib.errors import InputError, NotEstimableError, warn
from dmlib.estimators.background_test import warn_of_recorded_backgrounds
from dmlib.estimators.fixed_halo.binned_data import (
    BinnedData,
    by_free_sizes,
    merged_bins,
    merged_likelihood,
    sum_bins,
    unit_signal,
)
from dmlib.estimators.fixed_halo.likelihood import Counts, Likelihood, Observation
from dmlib.estimators.fixed_halo.signals import Signal, wimp_signals
from dmlib.estimators.fixed_halo.toys import Hypotheses, Path, Toys
from dmlib.estimators.requirements import (
    MASS_RANGE_GEV,
    checked_range,
    positive_points,
    warn_of_unused_range,
)
from dmlib.estimators.result import for_each_point
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.experiment.model import DetectorModel
from dmlib.experiment.templates import Template
from dmlib.physics.halos import HaloLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.progress import with_progress

#: The data and the toys are counted in the same bins, of which each detector has this many.
_N_BINS = 48
#: The scan's masses are this far apart in ln m. One is skipped if its spectrum overlaps that of
#: the last by more than this (Bhattacharyya's coefficient), which would cost under 1% in σ.
_MASS_STEP = 0.07
_LARGEST_OVERLAP = 0.99
#: Toys come from the background, and from signals at these distances from it.
_DISTANCES = np.arange(1.0, 8.0)
_BACKGROUND_TOYS = 3000
_SIGNAL_TOYS = 3500
#: Beyond the statistic that only this many toys exceed, the p-value falls as that of χ² does.
_LAST_TOYS = 200
#: With few events the statistic takes few values. Those that are this near count as equal.
_TIE = 0.005
#: The rows that are fitted together.
_EXPERIMENTS_AT_A_TIME = 1000


@dataclass(frozen=True)
class Discovery:
    """For each experiment, the p-value of the background, and the place of the best signal."""

    p_value: FloatArray
    best_signal: Values


def discovery_p_value(
    datasets: Dataset | Sequence[Dataset],
    halo: HaloLike,
    mass_gev: Numbers | None = None,
    *,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
    progress: bool = True,
) -> Values:
    """The chance that the stated background alone would look as much like a WIMP as these events.

    The statistic is the profile likelihood ratio at zero signal, with every stated uncertainty
    profiled. Its distribution comes from seeded toy experiments, which give the p-value to about a
    tenth of itself. The significance in standard deviations is `scipy.stats.norm.isf(p)`.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        At least one of their detectors must state a background.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    mass_gev : float or array_like, optional
        The masses at which to give the local p-value. By default the result is the global p-value,
        which allows for having searched every mass in the range.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : {"si", "sd"}, optional
        Spin-independent scattering, which is the default, or spin-dependent.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.
    progress : bool
        Whether work that takes more than a few seconds shows a progress bar.

    Returns
    -------
    float or ndarray
        The p-value. It is 1 if the best fit has no signal. A batch adds a last axis of experiments.

    Examples
    --------
    >>> detector = dmlib.Detector("Ge", 100, 5, 55, background=dmlib.FlatBackground(4e-4))
    >>> data = dmlib.Dataset.from_counts(detector, 5)
    >>> round(dmlib.discovery_p_value(data, "standard"), 2)
    0.05
    """
    found = as_datasets(datasets)
    coupling = Interaction.known(interaction, ratio, nucleon, mediator_mass_mev)
    if not any(data.detector.background for data in found):
        raise InputError("discovery_p_value tests the stated background, and none is stated.")
    data = BinnedData(found)
    is_batch = found[0].is_batch
    if mass_gev is None:
        signals = wimp_signals(coupling, scanned_masses(mass_range_gev), halo, RHO_GEV_CM3)
        return for_each_point(search(data, signals, progress).p_value, (), is_batch)

    warn_of_unused_range(mass_range_gev)
    masses = positive_points("mass_gev", mass_gev, "GeV", is_batch)
    p_values = np.ones((masses.size, data.n_experiments))
    signals = wimp_signals(coupling, masses, halo, RHO_GEV_CM3)
    for i, signal in enumerate(with_progress(signals, "Masses", progress)):
        try:
            p_values[i] = search(data, [signal], progress=False).p_value
        except NotEstimableError:
            warn("At some of these masses no detector records a recoil, so the p-value there is 1.")
    return for_each_point(p_values, masses.shape, is_batch)


def scanned_masses(mass_range_gev: tuple[float, float]) -> FloatArray:
    """The masses over which the global p-value searches."""
    low, high = checked_range(mass_range_gev)
    return np.geomspace(low, high, 2 + int(np.log(high / low) / _MASS_STEP))


def search(data: BinnedData, signals: Sequence[Signal], progress: bool) -> Discovery:
    """The test of the background against whichever of some signals fits best."""
    for dataset in data.datasets:
        warn_of_recorded_backgrounds(dataset)
    distinct = _distinct([unit_signal(data.models, signal)[0] for signal in signals])
    if not distinct:
        raise NotEstimableError("No detector records a recoil from a WIMP in this range of masses.")
    starts = [
        merged_bins(model, [templates[x] for templates in distinct.values()], _N_BINS)
        for x, model in enumerate(data.models)
    ]
    observed = Observation(list(map(_merged_counts, data.datasets, data.models, starts)))

    p_value = np.empty(data.n_experiments)
    best_signal = np.empty(data.n_experiments, dtype=np.intp)
    for free_sizes, rows in by_free_sizes(data):
        likelihoods = [
            merged_likelihood(data.models, s, starts, free_sizes) for s in distinct.values()
        ]
        statistics = _statistics(likelihoods, observed.take(rows), progress)
        p_value[rows] = _p_values(likelihoods, statistics.max(axis=0), progress)
        best_signal[rows] = np.array(list(distinct))[statistics.argmax(axis=0)]
    return Discovery(p_value, best_signal)


def _merged_counts(batch: Dataset, model: DetectorModel, starts: IntArray) -> Counts:
    """One detector's events, in the wider bins that begin at `starts`."""
    parts = (batch[rows] for rows in runs(batch.n_experiments, _EXPERIMENTS_AT_A_TIME))
    return Counts(np.vstack([sum_bins(model.bins.count(part), starts) for part in parts]))


def _distinct(signals: list[list[Template]]) -> dict[int, list[Template]]:
    """The signals that give events, by their places, but for those too like the one before."""
    kept = {}
    last: Values = 0.0
    for place, templates in enumerate(signals):
        root_shares = np.sqrt(np.concatenate([template.counts for template in templates]))
        if root_shares.any() and np.sum(root_shares * last) < _LARGEST_OVERLAP:
            kept[place] = templates
            last = root_shares
    return kept


def _statistics(
    likelihoods: list[Likelihood], observation: Observation, progress: bool
) -> FloatArray:
    """−2 ln L at zero signal, above its least value: signals × experiments."""
    statistics = []
    blocks = runs(len(observation), _EXPERIMENTS_AT_A_TIME)
    for rows in with_progress(blocks, "Discovery", progress):
        block = observation.take(rows)
        null = likelihoods[0].fit(block, 0.0)
        statistics.append([null.deviance - each.fit(block).deviance for each in likelihoods])
    return np.maximum(np.hstack(statistics), 0)


def _p_values(likelihoods: list[Likelihood], observed: FloatArray, progress: bool) -> FloatArray:
    """The chance that the background gives a largest statistic of at least each observed one."""
    background = Hypotheses.background(likelihoods[0])
    paths = [Hypotheses.of(each, Path.of(each, _DISTANCES).parameters) for each in likelihoods]
    n_signals = len(paths) * len(_DISTANCES)
    sizes = np.array([_BACKGROUND_TOYS] + [max(_SIGNAL_TOYS // n_signals, 1)] * n_signals)
    toys = Toys.draw(likelihoods[0], Hypotheses.joined([background, *paths]), sizes)
    statistic = _statistics(likelihoods, toys.observation(likelihoods[0]), progress).max(axis=0)

    order = np.argsort(statistic)
    at_or_above = np.cumsum(toys.weights(background)[order[::-1], 0])[::-1]
    within_toys = np.minimum(observed, statistic[order[-_LAST_TOYS]])
    p_values = at_or_above[np.searchsorted(statistic[order], within_toys - _TIE)]
    beyond_toys = special.log_ndtr(-np.sqrt(observed)) - special.log_ndtr(-np.sqrt(within_toys))
    return np.minimum(p_values * np.exp(beyond_toys), 1)
