"""The smallest cross section that an experiment can expect to discover."""

from collections.abc import Sequence

import numpy as np

from dmlib.arrays import FloatArray, Numbers, Values
from dmlib.errors import positive, warn
from dmlib.estimators.fixed_halo.binned_data import (
    fine_model,
    merged_bins,
    merged_likelihood,
    unit_signal,
)
from dmlib.estimators.fixed_halo.likelihood import Likelihood
from dmlib.estimators.fixed_halo.signals import REFERENCE_CM2, wimp_signals
from dmlib.estimators.fixed_halo.toys import observation_of, scan_upward
from dmlib.estimators.fixed_halo.upper_limits import warn_of_no_sensitivity
from dmlib.estimators.requirements import positive_points
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.physics.halos import HaloLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.progress import with_progress

#: Bins in each detector. A WIMP can be so like the neutrinos that fine differences decide.
_N_BINS = 150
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
    interaction: str | None = None,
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
        The cross section in cm². It is infinite where no cross section gives that significance.

    Examples
    --------
    >>> xenon = dmlib.Detector("Xe", 365_250, 5, 50, background=dmlib.FlatBackground(2e-6))
    >>> print(f"{dmlib.discovery_reach(xenon, 40, 'standard'):.0e}")
    5e-47
    """
    found = as_detectors(detectors)
    positive("significance", significance)
    coupling = Interaction.known(interaction, ratio, nucleon, mediator_mass_mev)
    masses = positive_points("mass_gev", mass_gev, "GeV")
    signals = wimp_signals(coupling, masses, halo, rho_gev_cm3)
    models = [fine_model(detector, x) for x, detector in enumerate(found)]
    reach = np.full(masses.size, np.inf)
    totals = np.zeros(masses.size)
    for i, signal in enumerate(with_progress(signals, "Discovery reach", progress)):
        templates, totals[i] = unit_signal(models, signal)
        if not totals[i]:
            continue
        starts = [merged_bins(m, [t], _N_BINS) for m, t in zip(models, templates, strict=True)]
        events = _events_needed(merged_likelihood(models, templates, starts), significance)
        if events < _FEW_EVENTS:
            warn(
                f"With so little background, fewer than {_FEW_EVENTS} signal events make a "
                "discovery. Asimov's approximation ignores that events come in whole numbers, so "
                "the reach is rough there."
            )
        if events == np.inf:
            warn("At some masses no cross section gives a discovery: a background can mimic it.")
        reach[i] = REFERENCE_CM2 * max(events, _FEWEST_EVENTS) / totals[i]
    warn_of_no_sensitivity(found, signals, masses.ravel(), np.where(totals > 0, 1, np.inf))
    return reach.reshape(masses.shape) if masses.ndim else reach.item()


def _events_needed(likelihood: Likelihood, significance: float) -> float:
    """The signal events at which Asimov's data set has this significance."""

    def significance_of(signal_events: FloatArray) -> FloatArray:
        truth = np.zeros((len(signal_events), len(likelihood.parameters.lower)))
        truth[:, 0] = signal_events
        null = likelihood.fit(observation_of(likelihood.expected(truth)), 0.0)
        return np.sqrt(np.maximum(null.deviance, 0))

    events, reached = scan_upward(likelihood, significance_of, significance)
    above = int(np.searchsorted(reached, significance))
    if above == len(events) or events[above] > _MOST_EVENTS:
        return np.inf
    finer = np.geomspace(events[max(above - 1, 0)], events[above], _N_FINE_STEPS + 1)
    return float(np.interp(significance, significance_of(finer), finer))
