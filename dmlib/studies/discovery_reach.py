"""The smallest cross section that an experiment can expect to discover."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dmlib.arrays import FloatArray, Numbers, Values
from dmlib.errors import positive, warn
from dmlib.estimators.batches import member
from dmlib.estimators.likelihood.binned_data import in_all_bins, unit_signal
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.estimators.likelihood.toys import asimov, scan_upward
from dmlib.estimators.scan import SignalScan
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.binned.model import DetectorModel, fine_model
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.progress import progress_bar, steps

#: The step of the scan in which the reach lies is divided into this many.
_N_FINE_STEPS = 8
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
        factors = [[_factor_needed(models, signal, significance)] for signal in steps(scan.signals)]
    reach = scan.cross_sections(np.array(factors))
    return member(np.where(np.isnan(reach), np.inf, reach))


def _factor_needed(models: list[DetectorModel], signal: Signal, significance: float) -> float:
    """The factor on a signal for a discovery: infinite if it is unseen, and NaN if mimicked."""
    shape, total = unit_signal(models, signal)
    if not total:
        return np.inf
    events = _events_needed(in_all_bins(models, shape), significance)
    if events == np.inf:
        warn("At some masses no cross section gives a discovery: a background can mimic it.")
        return np.nan
    if events < _FEW_EVENTS:
        warn(
            f"With so little background, fewer than {_FEW_EVENTS} signal events make a discovery. "
            "Asimov's approximation ignores that events come in whole numbers, so the reach is "
            "rough there."
        )
    return max(events, _FEWEST_EVENTS) / total


def _events_needed(likelihood: BinnedLikelihood, significance: float) -> float:
    """The signal events at which Asimov's data set has this significance."""
    stated = np.zeros((1, len(likelihood.parameters.lower)))

    def significance_of(signal_events: FloatArray, is_probe: bool = False) -> FloatArray:
        truth = np.repeat(stated, len(signal_events), axis=0)
        truth[:, 0] = signal_events
        null = likelihood.fit(asimov(likelihood, truth), 0.0, is_probe=is_probe)
        return np.sqrt(np.maximum(null.deviance, 0))

    probe = partial(significance_of, is_probe=True)
    events, reached = scan_upward(likelihood, stated, probe, significance)
    above = int(np.searchsorted(reached, significance))
    if above == len(events) or events[above] > _MOST_EVENTS:
        return np.inf
    finer = np.geomspace(events[max(above - 1, 0)], events[above], _N_FINE_STEPS + 1)
    return float(np.interp(significance, significance_of(finer), finer))
