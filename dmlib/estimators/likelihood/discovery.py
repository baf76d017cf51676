"""The significance of a WIMP signal over the stated background, from the profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray, IntArray, Numbers, Values, runs
from dmlib.errors import InputError, NotEstimableError, warn
from dmlib.estimators.background_test import warn_of_bare_events, warn_of_recorded_backgrounds
from dmlib.estimators.batches import as_given
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import TYPICAL_SIGNAL, BinnedLikelihood
from dmlib.estimators.likelihood.merging import is_shifted, merge_bins
from dmlib.estimators.likelihood.observation import Observation
from dmlib.estimators.likelihood.toy_groups import toy_groups
from dmlib.estimators.likelihood.toys import Hypotheses, SignalPath, Toys
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range, warn_of_unused_range
from dmlib.estimators.scan import SignalScan
from dmlib.experiment.dataset import Dataset, as_datasets, detectors_of
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.progress import progress_bar, steps

#: The scan's masses are this far apart in ln m.
_MASS_STEP = 0.07
#: A signal is skipped if the fit of another would keep this share of its significance.
_LARGEST_OVERLAP = 0.99
#: First come so many toys of the background. If this many exceed the events, that gives the
#: p-value.
_FIRST_TOYS = 800
_ENOUGH_EXCEEDING = 100
#: That is not tried for a statistic above this, which so many would never exceed.
_LARGEST_ORDINARY = 6.0
#: Otherwise toys come from the background, and from signals at these distances.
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
    best_signal: IntArray


def discovery_p_value(
    datasets: Dataset | Sequence[Dataset],
    halo: HaloLike,
    mass_gev: Numbers | None = None,
    *,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
    progress: bool = True,
) -> Values:
    """The chance that the stated background alone would look as much like a WIMP as these events.

    The statistic is the profile likelihood ratio at zero signal, with every stated uncertainty
    profiled. Its distribution comes from seeded toy experiments, which are drawn from the
    background that best fits the events, and give the p-value to about a tenth of itself. The
    significance in standard deviations is `scipy.stats.norm.isf(p)`.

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
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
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
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    masses = scanned_masses(mass_range_gev) if mass_gev is None else mass_gev
    scan = SignalScan.of_masses(
        detectors_of(found), interaction, masses, halo, RHO_GEV_CM3, found[0].is_batch
    )
    data = BinnedData(found)
    with progress_bar("Discovery", progress):
        if mass_gev is None:
            return as_given(search(data, scan.signals).p_value, found)
        warn_of_unused_range(mass_range_gev)
        scan.warn_of_doubts()
        p_values = [local_p_value(data, signal) for signal in steps(scan.signals)]
    return as_given(scan.shaped(np.array(p_values)), found)


def local_p_value(data: BinnedData, signal: Signal) -> FloatArray:
    """Each experiment's p-value against one signal."""
    if unit_signal(data.models, signal)[1]:
        return search(data, [signal]).p_value
    warn("For some of these signals no detector records a recoil, so the p-value there is 1.")
    return np.ones(data.n_experiments)


def scanned_masses(mass_range_gev: tuple[float, float]) -> FloatArray:
    """The masses over which the global p-value searches."""
    low, high = checked_range(mass_range_gev)
    return np.geomspace(low, high, 2 + int(np.log(high / low) / _MASS_STEP))


def search(data: BinnedData, signals: Sequence[Signal]) -> Discovery:
    """The test of the background against whichever of some signals fits best."""
    if not any(dataset.detector.background for dataset in data.datasets):
        raise InputError("discovery_p_value tests the stated background, and none is stated.")
    for dataset, model in zip(data.datasets, data.models, strict=True):
        warn_of_recorded_backgrounds(dataset)
        warn_of_bare_events(dataset, model)
    units = [unit_signal(data.models, signal) for signal in signals]
    seen = {i: in_all_bins(data.models, shape) for i, (shape, total) in enumerate(units) if total}
    if not seen:
        raise NotEstimableError("No detector records a recoil from a WIMP in this range of masses.")

    in_columns = [data.likelihood(units[i][0]) for i in seen]
    exact = data.for_each(partial(_plain_statistics, in_columns))
    best_signal = np.array(list(seen))[exact.argmax(axis=1)]
    largest = exact.max(axis=1)

    p_value = np.empty(data.n_experiments)
    for group in steps(toy_groups(data)):
        rows, typical = group.rows, group.typical
        while len(rows):
            observed = data.counted(typical)
            searched = sorted({*_distinct(seen, observed), *best_signal[typical]})
            merged = merge_bins([seen[i] for i in searched], observed)
            statistic = _statistics(merged.likelihoods, data.counted(rows, merged.sums)).max(axis=0)
            null = merged.likelihoods[0].fit(merged.observed, 0.0).parameters
            p_value[rows] = _p_values(merged.likelihoods, null, statistic)
            # Those whom these signals and bins do not serve get toys that follow one of them.
            rows = rows[is_shifted(statistic, largest[rows]) & (rows != typical)]
            typical = rows[np.argsort(largest[rows])[-1:]]
    return Discovery(p_value, best_signal)


def _distinct(likelihoods: dict[int, BinnedLikelihood], observed: Observation) -> list[int]:
    """The signals that the events can tell from those before them.

    In units of each bin's noise, a signal is a vector, of which the uncertainties can absorb a
    part. The cosine between the parts that are left is the share of one signal's significance that
    a fit of the other keeps.
    """
    first = next(iter(likelihoods.values()))
    null = first.fit(observed, 0.0).parameters
    background = np.hstack(first.expected(null))[0]
    slopes = first.slopes(null)
    constraints = np.diag(1.0 * first.parameters.is_constrained[1:])
    kept: dict[int, FloatArray] = {}
    for i, likelihood in likelihoods.items():
        signal = np.concatenate([own[0].counts for own in likelihood.templates])
        noise = np.sqrt(background + TYPICAL_SIGNAL * signal)
        absorbers = np.hstack([slopes / noise, constraints]).T
        whole = np.append(signal / noise, np.zeros(len(constraints)))
        left = whole - absorbers @ np.linalg.lstsq(absorbers, whole)[0]
        direction = left / (np.linalg.norm(left) + np.finfo(float).tiny)
        if all(direction @ other < _LARGEST_OVERLAP for other in kept.values()):
            kept[i] = direction
    return list(kept)


def _plain_statistics(likelihoods: Sequence[BinnedLikelihood], events: Observation) -> FloatArray:
    """−2 ln L at zero signal, above its least value, with no shortcut: experiments × signals."""
    null = likelihoods[0].fit(events, 0.0)
    fits = [
        each.fit(events, None, each.first_guess(events, null.parameters)) for each in likelihoods
    ]
    rises = np.transpose([null.deviance - fit.deviance for fit in fits])
    return np.where(rises > _TIE, rises, 0)


def _statistics(likelihoods: Sequence[BinnedLikelihood], observation: Observation) -> FloatArray:
    """The same for many toys, which have a column for each bin: signals × experiments."""
    statistics = np.zeros((len(likelihoods), len(observation)))
    for rows in steps(runs(len(observation), _EXPERIMENTS_AT_A_TIME)):
        block = observation.take(rows)
        null = likelihoods[0].fit(block, 0.0)
        expected = likelihoods[0].expected(null.parameters)
        excess = [own.events / mean - 1 for own, mean in zip(block.counts, expected, strict=True)]
        for statistic, likelihood in zip(statistics[:, rows], steps(likelihoods), strict=True):
            signals = [
                likelihood.counts_of(own[0], null.parameters) for own in likelihood.templates
            ]
            # Where the likelihood falls as a signal is added, the best fit has none.
            rising = np.flatnonzero(sum(map(np.vecdot, signals, excess)) > 0)
            if len(rising):
                some = block.take(rising)
                start = likelihood.first_guess(some, null.parameters[rising])
                statistic[rising] = (
                    null.deviance[rising] - likelihood.fit(some, None, start).deviance
                )
    return np.maximum(statistics, 0)


def _p_values(
    likelihoods: Sequence[BinnedLikelihood], null: FloatArray, observed: FloatArray
) -> FloatArray:
    """The chance that the background gives a largest statistic of at least each observed one."""

    def largest_statistic(toys: Toys) -> FloatArray:
        return _statistics(likelihoods, toys.observation(likelihoods[0])).max(axis=0)

    if observed.max() <= _TIE:
        return np.ones(len(observed))
    background = Hypotheses.of(likelihoods[0], null)
    if observed.max() < _LARGEST_ORDINARY:
        first = largest_statistic(Toys.draw(likelihoods[0], background, np.array([_FIRST_TOYS])))
        n_exceeding = _FIRST_TOYS - np.searchsorted(np.sort(first), observed - _TIE)
        if n_exceeding.min() >= _ENOUGH_EXCEEDING:
            return n_exceeding / _FIRST_TOYS

    paths = [
        Hypotheses.of(each, SignalPath.of(each, null, _DISTANCES).parameters)
        for each in likelihoods
    ]
    n_signals = len(paths) * len(_DISTANCES)
    sizes = np.array([_BACKGROUND_TOYS] + [max(_SIGNAL_TOYS // n_signals, 1)] * n_signals)
    toys = Toys.draw(likelihoods[0], Hypotheses.joined([background, *paths]), sizes)
    statistic = largest_statistic(toys)

    order = np.argsort(statistic)
    at_or_above = np.cumsum(toys.weights(background)[order[::-1], 0])[::-1]
    within_toys = np.minimum(observed, statistic[order[-_LAST_TOYS]])
    p_values = at_or_above[np.searchsorted(statistic[order], within_toys - _TIE)]
    beyond_toys = special.log_ndtr(-np.sqrt(observed)) - special.log_ndtr(-np.sqrt(within_toys))
    return np.minimum(p_values * np.exp(beyond_toys), 1)
