"""The steps of an analysis that need no signal: upper limits, and tests of the background."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmlib.analysis.findings import (
    QUOTED_CL,
    REJECT_BELOW,
    ExperimentResult,
    Findings,
    LikelihoodResult,
    round_masses,
)
from dmlib.arrays import FloatArray
from dmlib.errors import warn
from dmlib.estimators.background_test import background_p_value
from dmlib.estimators.fixed_halo.binned_data import BinnedData
from dmlib.estimators.fixed_halo.discovery import scanned_masses, search
from dmlib.estimators.fixed_halo.goodness import spectrum_p_values
from dmlib.estimators.fixed_halo.likelihood_limits import POWER_CONSTRAINT, LikelihoodLimits
from dmlib.estimators.fixed_halo.signals import REFERENCE_CM2, Signal, wimp_signals
from dmlib.estimators.fixed_halo.upper_limits import warn_of_resolution_tail
from dmlib.estimators.fixed_halo.yellin_limits import yellin_limits
from dmlib.estimators.requirements import FEW_EVENTS
from dmlib.experiment.dataset import Dataset, without_background
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.studies.expected_limit import band_of
from dmlib.text import plural, rounded

#: Yellin's limit is also given at up to this many masses of its experiment's published limit.
_MOST_PUBLISHED_MASSES = 100
#: The likelihood's limit is given at this many masses, from the lightest that gives any event.
_N_LIKELIHOOD_MASSES = 28
#: Its toy experiments would take minutes for more experiments than this.
_MOST_FOR_LIKELIHOOD = 20


def yellin_masses(analysis: Findings) -> FloatArray:
    """The masses of Yellin's limits: a grid, round ones, and those that the inputs name."""
    inputs = analysis.inputs
    given = [inputs.mass_gev] if inputs.mass_gev else []
    masses: list[Any] = [analysis.masses_gev[::2], round_masses(*inputs.mass_range_gev), given]
    for key, limit in inputs.published_limits.items():
        if isinstance(key, int):
            masses.append(limit.mass_gev[:: 1 + len(limit.mass_gev) // _MOST_PUBLISHED_MASSES])
    return np.unique(np.concatenate(masses))


def _limit_interaction(analysis: Findings, datasets: Sequence[Dataset]) -> Interaction:
    """A limit needs a ratio of the couplings. If that is free, it is the one that is published."""
    coupling = analysis.interaction
    if not coupling.is_free:
        return coupling
    nucleon = analysis.inputs.nucleon
    if coupling.kind == "sd" and not nucleon:
        # The nucleon that carries most of the targets' spin, with each isotope at its abundance.
        isotopes = [pair for data in datasets for pair in data.detector.target.with_spin]
        spins = sum(share * np.abs([n.spin.s_p, n.spin.s_n]) for n, share in isotopes)
        nucleon = "pn"[np.argmax(spins)]
    return Interaction.of(coupling.kind, None, nucleon, coupling.mediator_mass_mev)


def yellin_limit(analysis: Findings, result: ExperimentResult) -> None:
    """One experiment's limit, which takes any event as a possible signal."""
    inputs = analysis.inputs
    masses = analysis.limit_masses_gev
    data = without_background(result.data)
    result.limit_interaction = _limit_interaction(analysis, [data])
    signals = wimp_signals(result.limit_interaction, masses, inputs.halo, inputs.rho_gev_cm3)
    factors = yellin_limits(data, signals, QUOTED_CL, "optimum_interval")[:, 0]
    result.upper_limit_cm2 = REFERENCE_CM2 * factors
    # Where there is no limit at all, its table says so, and no warning is needed.
    warn_of_resolution_tail([data.detector], signals, masses, factors)


def likelihood_limit(analysis: Findings) -> None:
    """The combined limit and its expected band, if any background is known."""
    inputs = analysis.inputs
    used = [r for r in analysis.experiments if not r.data.detector.has_unknown_background]
    datasets = [result.data for result in used]
    if not any(data.detector.background for data in datasets):
        return
    if len(datasets) > _MOST_FOR_LIKELIHOOD:
        warn(
            f"The likelihood's limit and significance are left out for more than "
            f"{_MOST_FOR_LIKELIHOOD} experiments. Call sigma_upper_limit and discovery_p_value."
        )
        return
    is_seen = np.isfinite([result.upper_limit_cm2 for result in used]).any(axis=0)
    if not is_seen.any():
        return
    lightest, heaviest = np.clip(
        analysis.limit_masses_gev[is_seen][[0, -1]], *inputs.mass_range_gev
    )
    masses = _likelihood_masses(lightest, heaviest, inputs.mass_gev)

    coupling = _limit_interaction(analysis, datasets)
    data = BinnedData(datasets)
    limit_on = LikelihoodLimits(data, QUOTED_CL, POWER_CONSTRAINT)
    signals = wimp_signals(coupling, masses, inputs.halo, inputs.rho_gev_cm3)
    limits = [limit_on(signal) for signal in signals]
    quantiles = REFERENCE_CM2 * np.hstack([limit.expected for limit in limits])
    analysis.likelihood = LikelihoodResult(
        datasets,
        coupling,
        REFERENCE_CM2 * np.concatenate([limit.observed for limit in limits]),
        band_of(masses, quantiles, QUOTED_CL, coupling.quantity),
    )
    _check_for_a_deficit(analysis, data)


def _likelihood_masses(lightest: float, heaviest: float, given: float | None) -> FloatArray:
    """A grid that is finest at low masses, where a limit is steepest; and every round mass."""
    steps = np.linspace(0, 1, _N_LIKELIHOOD_MASSES)
    grid = lightest * (heaviest / lightest) ** ((steps + steps**2) / 2)
    wanted = np.append(round_masses(lightest, heaviest), [given] if given else [])
    nearest = np.abs(np.log(grid[:, None] / wanted)).argmin(axis=0)
    return np.union1d(np.delete(grid, nearest), [lightest, *wanted, heaviest])


def _check_for_a_deficit(analysis: Findings, data: BinnedData) -> None:
    """A background that is stated too high makes the likelihood's limit too strong."""
    no_signal = Signal(Wimp(1), analysis.inputs.halo, analysis.inputs.rho_gev_cm3)
    for dataset, p_value in zip(data.datasets, spectrum_p_values(data, no_signal), strict=True):
        detector = dataset.detector
        is_free = np.inf in detector.background_errors.values()
        if p_value < REJECT_BELOW and dataset.n_events < detector.background_events and not is_free:
            analysis.background_overstated = True
            warn(
                f"{detector.name} has {plural(dataset.n_events, 'event')}, and its stated "
                f"background of {rounded(detector.background_events)} does not describe them "
                f"(p < {REJECT_BELOW:g}). The likelihood's limit rests on that background, so do "
                "not quote it."
            )


def significance(analysis: Findings) -> None:
    """Test the stated background: against a WIMP in the assumed halo, and against any excess."""
    inputs = analysis.inputs
    if (total := sum(data.n_events for data in inputs.datasets)) < FEW_EVENTS:
        warn(
            f"Only {plural(total, 'event')} in all. So few cannot establish a signal, and a "
            "single background event would move every number here."
        )
    if any(data.detector.background for data in inputs.datasets):
        analysis.background_p_value = background_p_value(inputs.datasets)
    if analysis.likelihood is None:
        return
    masses = scanned_masses(inputs.mass_range_gev)
    signals = wimp_signals(analysis.likelihood.interaction, masses, inputs.halo, inputs.rho_gev_cm3)
    found = analysis.attempt("significance", search, BinnedData(inputs.datasets), signals, False)
    if found:
        analysis.discovery_p_value = found.p_value.item()
        analysis.discovery_mass_gev = masses[found.best_signal].item()
