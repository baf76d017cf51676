"""The steps of an analysis that need no signal: upper limits, and tests of the background."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from dmlib.analysis.findings import (
    QUOTED_CL,
    REJECT_BELOW,
    ExperimentResult,
    Findings,
    LikelihoodResult,
    round_masses,
    settings_of,
)
from dmlib.arrays import FloatArray
from dmlib.errors import collecting_warnings, warn
from dmlib.estimators.background_test import background_p_value
from dmlib.estimators.fixed_halo.binned_data import BinnedData
from dmlib.estimators.fixed_halo.discovery import scanned_masses, search
from dmlib.estimators.fixed_halo.goodness import spectrum_p_values
from dmlib.estimators.fixed_halo.likelihood_limits import POWER_CONSTRAINT, LikelihoodLimits
from dmlib.estimators.fixed_halo.signals import REFERENCE_CM2, Signal, wimp_signals
from dmlib.estimators.fixed_halo.upper_limits import sigma_upper_limit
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


def _limit_settings(analysis: Findings, datasets: Sequence[Dataset]) -> dict:
    """A limit needs a ratio of the couplings. If that is free, it is the one that is published."""
    settings = settings_of(analysis)
    if analysis.interaction.is_free:
        settings["ratio"] = None
        if settings["interaction"] == "sd" and not settings["nucleon"]:
            nuclei = [n for data in datasets for n, _ in data.detector.target.with_spin]
            # The nucleon that carries the spin of the commonest isotope that has one.
            shares = [share for data in datasets for _, share in data.detector.target.with_spin]
            spins = np.abs([(n.spin.s_p, n.spin.s_n) for n in nuclei])
            settings["nucleon"] = "pn"[np.argmax(np.dot(shares, spins))]
    return settings


@contextmanager
def _quiet_about_blind_masses() -> Iterator[None]:
    """Where there is no limit, its table says so. Every other warning is passed on."""
    messages: list[str] = []
    with collecting_warnings(messages):
        yield
    for message in messages:
        if "sets no limit" not in message:
            warn(message)


def yellin_limit(analysis: Findings, result: ExperimentResult) -> None:
    """One experiment's limit, which takes any event as a possible signal."""
    inputs = analysis.inputs
    settings = _limit_settings(analysis, [result.data])
    result.limit_interaction = Interaction.known(*settings.values())
    with _quiet_about_blind_masses():
        result.upper_limit_cm2 = sigma_upper_limit(
            without_background(result.data),
            analysis.limit_masses_gev,
            inputs.halo,
            rho_gev_cm3=inputs.rho_gev_cm3,
            progress=False,
            **settings,
        )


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

    coupling = Interaction.known(*_limit_settings(analysis, datasets).values())
    data = BinnedData(datasets)
    limit_on = LikelihoodLimits(data, QUOTED_CL, POWER_CONSTRAINT)
    detectors = [dataset.detector for dataset in datasets]
    signals = wimp_signals(coupling, masses, inputs.halo, inputs.rho_gev_cm3)
    limits = [limit_on(signal.rates(detectors)) for signal in signals]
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
