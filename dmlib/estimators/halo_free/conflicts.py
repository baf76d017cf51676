"""The warnings that every halo-independent result needs, above all that no halo fits."""

from collections.abc import Sequence

import numpy as np

from dmlib.errors import NotEstimableError, collecting_warnings, warn
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import scattering_datasets
from dmlib.estimators.halo_free.label_check import best_label_p_value, label_p_value
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.result import Estimate
from dmlib.experiment.binned.model import fine_model
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.physics.halos import named_halo
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.wimp import Interaction
from dmlib.text import rounded

#: The experiments are in conflict below this p-value.
CONFLICT_BELOW = 0.001
#: A range of masses in GeV that stands for all of them.
_EVERY_MASS_GEV = (1e-2, 1e5)
#: A batch's first few experiments are checked, and more of them if a p-value is suspect. Two
#: conflicts among so few are no chance.
_N_FIRST = 2
_SUSPECT_BELOW = 0.05
_N_SAMPLED = 8
#: A signal is far from linear in the energy scale if a shift of 1σ leaves less than this share of
#: it. With fewer events than this, their own scatter hides that.
_LEAST_SHARE_LEFT = 0.5
_MANY_EVENTS = 20


def p_value_at_any_mass(datasets: Sequence[Dataset], interaction: Interaction) -> float:
    """Whether a WIMP of any mass explains how single experiments share their events."""
    # The best mass may lie past the end of the user's range, which is no disagreement.
    with collecting_warnings([]):
        allowed = conditional_mass(datasets, 1 - CONFLICT_BELOW, _EVERY_MASS_GEV, interaction)
    mass = allowed.experiment(0)
    return 0.0 if mass.empty else best_label_p_value(datasets, mass, interaction)


def check_model(
    datasets: Sequence[Dataset], interaction: Interaction, mass: float | Estimate
) -> None:
    """Warn of a doubtful model and of a conflict, for a given `mass` or for a fitted one."""
    # A result that assumes no halo has no signal of its own, so a typical one stands in.
    mass_gev = tuning.TYPICAL_MASS_GEV if isinstance(mass, Estimate) else mass
    typical = Signal(interaction.wimp(mass_gev, REFERENCE_CM2), named_halo("standard"))
    warn_of_origin([data.detector for data in datasets], typical)
    warn_of_conflict(datasets, interaction, mass)
    best_gev = float(mass.median().value) if isinstance(mass, Estimate) else mass
    if 0 < best_gev < np.inf:
        best = Signal(interaction.wimp(best_gev, REFERENCE_CM2), typical.halo)
        _warn_of_steep_scale(datasets, best)


def _warn_of_steep_scale(datasets: Sequence[Dataset], signal: Signal) -> None:
    for data in datasets:
        has_scale_error = "energy_scale_error" in data.detector.errors
        if has_scale_error and np.median(data.counts) >= _MANY_EVENTS:
            template = fine_model(data.detector).signal(signal)
            if template.fewest_events < _LEAST_SHARE_LEFT * template.counts.sum():
                warn(
                    f"In {data.detector.name}, a shift of 1σ in the energy scale can halve the "
                    "signal. The conditional method takes that error to first order, so its sets "
                    "can under-cover, and it can find a conflict where there is none."
                )


def warn_of_conflict(
    datasets: Sequence[Dataset], interaction: Interaction, mass: float | Estimate
) -> None:
    """Warn if no halo fits all the experiments: at a given `mass`, or at any if it was fitted."""
    scattering = scattering_datasets(datasets, interaction)
    if len(scattering) < 2:
        return

    def p_value(i: int) -> float:
        own = [data[i] if data.is_batch else data for data in scattering]
        if not any(data.n_events for data in own):
            return 1.0
        if not isinstance(mass, Estimate):
            return label_p_value(own, mass, interaction)
        best = mass.flag("value").ravel()[i]
        if best > 0 and (at_best := label_p_value(own, best, interaction)) >= CONFLICT_BELOW:
            return at_best
        try:
            return p_value_at_any_mass(own, interaction)
        except NotEstimableError:
            return 1.0

    sampled = range(min(datasets[0].n_experiments, _N_SAMPLED))
    p_values = list(map(p_value, sampled[:_N_FIRST]))
    if min(p_values) < _SUSPECT_BELOW:
        p_values += map(p_value, sampled[_N_FIRST:])
    if sum(p < CONFLICT_BELOW for p in p_values) >= min(len(sampled), 2):
        where = "any mass" if isinstance(mass, Estimate) else f"{rounded(mass)} GeV"
        which = ", in many experiments of this batch" if datasets[0].is_batch else ""
        warn(
            f"No halo fits all the experiments at {where} (p < {CONFLICT_BELOW:g}{which}), so a "
            "result that pools them does not hold. Check for background, and check the exposures, "
            "the efficiencies and the interaction."
        )
