"""The smallest cross section that an experiment can expect to discover."""

from collections.abc import Sequence

import numpy as np

from dmlib.arrays import FloatArray, IntArray, Numbers, Values, runs
from dmlib.errors import positive, warn
from dmlib.estimators.batches import member
from dmlib.estimators.likelihood.binned_data import in_all_bins, unit_signal
from dmlib.estimators.likelihood.expectation import LEAST_EXPECTATION
from dmlib.estimators.likelihood.observation import Counts, Observation
from dmlib.estimators.likelihood.toys import asimov
from dmlib.estimators.scan import SignalScan
from dmlib.estimators.search import first_crossing
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.binned.model import DetectorModel, fine_model
from dmlib.experiment.binned.templates import Template
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.progress import progress_bar, steps

#: So many signals are fitted together, which bounds the memory.
_SIGNALS_AT_A_TIME = 32
#: The median experiment must see at least one event.
_FEWEST_EVENTS = np.log(2)
#: With fewer signal events than this, whole numbers of events matter.
_FEW_EVENTS = 3
#: With more signal events than this, rounding in the likelihood could pass for a significance.
_MOST_EVENTS = 1e12


def discovery_reach(
    detectors: BaseDetector | Sequence[BaseDetector],
    mass_gev: Numbers,
    halo: HaloLike,
    significance: float = 3,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
    progress: bool = True,
) -> Values:
    """The cross section at which the median experiment discovers a WIMP.

    The significance is local, and is that of the profile likelihood ratio for Asimov's data set,
    in which every bin holds its expected count (Cowan et al., arXiv:1007.1727). Every stated
    systematic uncertainty is profiled. One that acts on the signal alone cannot change the result,
    since a discovery tests the hypothesis of no signal.

    Parameters
    ----------
    detectors : Detector, TabulatedDetector or a list of them
        Several are combined.
    mass_gev : float or array_like
        WIMP masses.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    significance : float
        The significance of the discovery, in standard deviations.
    rho_gev_cm3 : float
        The local density of dark matter.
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
        The cross section in cm². It is infinite where no cross section gives that significance.

    Examples
    --------
    >>> xenon = dmlib.Detector("Xe", 365_250, 5, 50, background=dmlib.FlatBackground(2e-6))
    >>> print(f"{dmlib.discovery_reach(xenon, 40, 'standard'):.0e}")
    5e-47
    """
    found = as_detectors(detectors)
    positive("significance", significance)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    scan = SignalScan.of_masses(found, interaction, mass_gev, halo, rho_gev_cm3)
    models = [fine_model(detector, x) for x, detector in enumerate(found)]
    with progress_bar("Discovery reach", progress):
        factors = [
            _factors_needed(models, scan.signals[run], significance)
            for run in steps(runs(len(scan.signals), _SIGNALS_AT_A_TIME))
        ]
    reach = scan.cross_sections(np.concatenate(factors)[:, None])
    return member(np.where(np.isnan(reach), np.inf, reach))


def _factors_needed(
    models: list[DetectorModel], signals: Sequence[Signal], significance: float
) -> FloatArray:
    """The factor on each signal for a discovery: infinite if it is unseen, and NaN if mimicked."""
    shapes, totals = zip(*(unit_signal(models, signal) for signal in signals), strict=True)
    seen = np.flatnonzero(totals)
    factors = np.full(len(signals), np.inf)
    if not len(seen):
        return factors
    events = _events_needed(models, [shapes[i] for i in seen], significance)
    is_mimicked = events > _MOST_EVENTS
    if is_mimicked.any():
        warn("At some masses no cross section gives a discovery: a background can mimic it.")
    if events.min() < _FEW_EVENTS:
        warn(
            f"With so little background, fewer than {_FEW_EVENTS} signal events make a discovery. "
            "Asimov's approximation ignores that events come in whole numbers, so the reach is "
            "rough there."
        )
    events = np.where(is_mimicked, np.nan, np.maximum(events, _FEWEST_EVENTS))
    factors[seen] = events / np.array(totals)[seen]
    return factors


def _events_needed(
    models: list[DetectorModel], shapes: list[list[Template]], significance: float
) -> FloatArray:
    """The events of each signal at which Asimov's data set has this significance.

    Only the background is fitted, so one likelihood serves all the signals, with a row for each.
    """
    likelihood = in_all_bins(models, [Template("signal", np.zeros(m.n_bins)) for m in models])
    fitted = np.zeros((len(shapes), len(likelihood.parameters.lower)))
    backgrounds = [own.events for own in asimov(likelihood, fitted[:1]).counts]
    signals = [
        np.array([template.nominal for template in own]) for own in zip(*shapes, strict=True)
    ]
    tried = np.zeros(len(shapes))
    reached = np.zeros(len(shapes))

    def fit_background(rows: IntArray, is_probe: bool) -> None:
        pairs = zip(backgrounds, signals, strict=True)
        counts = [Counts(b + tried[rows, None] * s[rows]) for b, s in pairs]
        null = likelihood.fit(Observation(counts), 0.0, fitted[rows], is_probe=is_probe)
        fitted[rows] = null.parameters
        reached[rows] = np.sqrt(np.maximum(null.deviance, 0))

    def excess(events: FloatArray) -> FloatArray:
        changed = np.flatnonzero(events != tried)
        tried[:] = events
        if len(changed):
            fit_background(changed, is_probe=True)
        return reached - significance

    # The first guess ignores the uncertainties. The signal's own events add to each bin's variance.
    signal = np.hstack(signals)
    variance = np.hstack(backgrounds) + significance**2 / 4 * signal + LEAST_EXPECTATION
    guess = significance / np.sqrt(np.sum(signal**2 / variance, axis=1))
    events = first_crossing(excess, guess, _MOST_EVENTS, -significance)
    # Unlike a probe, the fit at an answer must reach its minimum.
    answered = np.flatnonzero(events <= _MOST_EVENTS)
    if len(answered):
        fit_background(answered, is_probe=False)
    return events
