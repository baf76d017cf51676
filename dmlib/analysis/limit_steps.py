"""The steps of an analysis that need no signal: upper limits, and tests of the background."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmlib.analysis.findings import (
    QUOTED_CL,
    REJECT_BELOW,
    SIGNAL_BELOW,
    Findings,
    LikelihoodResult,
    round_masses,
)
from dmlib.arrays import FloatArray
from dmlib.errors import warn
from dmlib.estimators.background_test import (
    background_p_value,
    deficit_p_value,
    without_bare_events,
)
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.calibration import POWER_CONSTRAINT
from dmlib.estimators.likelihood.discovery import scanned_masses, search
from dmlib.estimators.likelihood.limits import likelihood_limits
from dmlib.estimators.requirements import FEW_EVENTS
from dmlib.estimators.scan import SignalScan
from dmlib.estimators.yellin.limits import TABLE_LEVELS, yellin_limits
from dmlib.experiment.binned.model import fine_model
from dmlib.experiment.dataset import Dataset, detectors_of, without_background
from dmlib.physics.signal import REFERENCE_CM2
from dmlib.physics.wimp import Interaction
from dmlib.progress import steps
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


def _pure_interactions(interaction: Interaction) -> list[Interaction]:
    """An interaction whose ratio is known; or the cases that are published for a free one."""
    if not interaction.is_free:
        return [interaction]
    if interaction.kind == "si":
        return [replace(interaction, ratio=1)]
    on_each = [
        replace(interaction, kind="sd", ratio=None, nucleon=nucleon)
        for nucleon in interaction.nucleon or "pn"
    ]
    si = replace(interaction, kind="si", ratio=None, nucleon=None)
    return [si, *on_each] if interaction.kind == "mixed" else on_each


def _limit_interaction(analysis: Findings, datasets: Sequence[Dataset]) -> Interaction:
    """A limit needs a ratio of the couplings. If that is free, the targets choose one."""
    cases = _pure_interactions(analysis.interaction)
    if len(cases) == 1 or cases[0].kind == "si":
        return cases[0]
    # The nucleon that carries most of the targets' spin, with each isotope at its abundance.
    isotopes = [pair for data in datasets for pair in data.detector.target.components]
    spins = sum(share * np.abs([n.spin.s_p, n.spin.s_n]) for n, share in isotopes if n.spin)
    return cases[np.argmax(spins)]


def _scan(analysis: Findings, interaction: Interaction, masses: FloatArray) -> SignalScan:
    inputs = analysis.inputs
    detectors = detectors_of(inputs.datasets)
    return SignalScan.of_masses(detectors, interaction, masses, inputs.halo, inputs.rho_gev_cm3)


def yellin_limit(analysis: Findings) -> None:
    """Each experiment's limit, which takes any event as a possible signal."""
    # The strongest of N limits holds at 90% only if each holds at 0.9^(1/N).
    strict_cl = QUOTED_CL ** (1 / len(analysis.experiments))
    strict_method = "optimum_interval" if strict_cl <= TABLE_LEVELS[1] else "maximum_gap"
    quoted = []
    for result in steps(analysis.experiments):
        data = without_background(result.data)
        result.limit_interaction = _limit_interaction(analysis, [data])
        scan = _scan(analysis, result.limit_interaction, analysis.limit_masses_gev)
        factors = yellin_limits(data, scan.signals, QUOTED_CL, "optimum_interval")
        # Warnings name this detector alone. But a scan refuses a lone target that cannot scatter.
        own = replace(scan, detectors=[data.detector]) if np.isfinite(factors).any() else scan
        result.upper_limit_cm2 = own.cross_sections(factors, names_blind_points=False)[:, 0]
        if strict_cl != QUOTED_CL:
            factors = yellin_limits(data, scan.signals, strict_cl, strict_method)
        quoted.append(REFERENCE_CM2 * factors[:, 0])
    analysis.quoted_limits_cm2 = np.array(quoted)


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

    interaction = _limit_interaction(analysis, datasets)
    data = BinnedData(datasets)
    _check_for_a_deficit(analysis, data)
    signals = _scan(analysis, interaction, masses).signals
    limits = analysis.attempt(
        "likelihood limit", likelihood_limits, data, signals, QUOTED_CL, POWER_CONSTRAINT
    )
    if limits and np.isfinite(limits.observed).any():
        analysis.likelihood = LikelihoodResult(
            datasets,
            interaction,
            REFERENCE_CM2 * limits.observed[:, 0],
            band_of(
                masses, REFERENCE_CM2 * limits.expected[..., 0], QUOTED_CL, interaction.quantity
            ),
            REFERENCE_CM2 * limits.unconstrained[:, 0],
        )


def _likelihood_masses(lightest: float, heaviest: float, given: float | None) -> FloatArray:
    """A grid that is finest at low masses, where a limit is steepest; and every round mass."""
    steps = np.linspace(0, 1, _N_LIKELIHOOD_MASSES)
    grid = lightest * (heaviest / lightest) ** ((steps + steps**2) / 2)
    wanted = np.append(round_masses(lightest, heaviest), [given] if given else [])
    nearest = np.abs(np.log(grid[:, None] / wanted)).argmin(axis=0)
    return np.union1d(np.delete(grid, nearest), [lightest, *wanted, heaviest])


def _check_for_a_deficit(analysis: Findings, data: BinnedData) -> None:
    """A background that is stated too high makes the likelihood's limit too strong."""
    for dataset, model in zip(data.datasets, data.models, strict=True):
        detector = dataset.detector
        if deficit_p_value(dataset, model) < REJECT_BELOW / len(data.datasets):
            analysis.background_overstated = True
            warn(
                f"{detector.name} has {plural(dataset.n_events, 'event')}, far fewer than its "
                f"stated background of {rounded(detector.background_events)} "
                f"(p < {REJECT_BELOW:g}). The likelihood's limit rests on that background, so do "
                "not quote it."
            )


def discovery_test(analysis: Findings) -> None:
    """Test the stated background: against a WIMP in the assumed halo, and against any excess."""
    inputs = analysis.inputs
    if (total := sum(data.n_events for data in inputs.datasets)) < FEW_EVENTS:
        warn(
            f"Only {plural(total, 'event')} in all. So few cannot establish a signal, and a "
            "single background event would move every number here."
        )
    if not any(data.detector.background for data in inputs.datasets):
        return
    datasets = [_with_stated_background(analysis, data) for data in inputs.datasets]
    analysis.background_p_value = float(background_p_value(datasets))
    if analysis.likelihood is None:
        return
    masses = scanned_masses(inputs.mass_range_gev)
    cases = _pure_interactions(analysis.interaction)
    if not any(data.detector.target.has_spin for data in datasets):
        cases = cases[:1]
    analysis.discovery_interactions = cases
    signals = [signal for case in cases for signal in _scan(analysis, case, masses).signals]
    if found := analysis.attempt("significance", search, BinnedData(datasets), signals):
        analysis.discovery_p_value = found.p_value.item()
        analysis.discovery_mass_gev = masses[found.best_signal % len(masses)].item()


def single_excesses(analysis: Findings) -> None:
    """Test each stated background alone, since an unknown one elsewhere rules out a joint test."""
    known = [data for data in analysis.inputs.datasets if not data.detector.has_unknown_background]
    stated = [data for data in known if data.detector.background_events]
    for data in stated:
        p_value = float(background_p_value(_with_stated_background(analysis, data)))
        if len(stated) * p_value < SIGNAL_BELOW:
            analysis.excesses[data.detector.name] = len(stated) * p_value


def _with_stated_background(analysis: Findings, data: Dataset) -> Dataset:
    """The events in the bins that have a background. A detector with none at all keeps them all."""
    if not data.detector.background_events:
        return data
    kept = without_bare_events(data, fine_model(data.detector, data=data))
    if n_bare := data.n_events - kept.n_events:
        analysis.bare_events[data.detector.name] = int(n_bare)
    return kept
