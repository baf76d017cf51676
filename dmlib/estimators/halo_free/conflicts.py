"""The warning that no halo fits all the experiments, which every halo-independent result needs."""

from collections.abc import Sequence

from dmlib.errors import NotEstimableError, collecting_warnings, warn
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import scattering_datasets
from dmlib.estimators.halo_free.label_check import best_label_p_value, label_p_value
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.result import Estimate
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
#: This many of a batch's first experiments are checked. Two conflicts among them are no chance.
_N_SAMPLED = 8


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
    """Warn of doubtful recoils and of a conflict, for a given `mass` or for a fitted one."""
    # A result that assumes no halo has no signal of its own, so a typical one stands in.
    mass_gev = tuning.TYPICAL_MASS_GEV if isinstance(mass, Estimate) else mass
    typical = Signal(interaction.wimp(mass_gev, REFERENCE_CM2), named_halo("standard"))
    warn_of_origin([data.detector for data in datasets], typical)
    warn_of_conflict(datasets, interaction, mass)


def warn_of_conflict(
    datasets: Sequence[Dataset], interaction: Interaction, mass: float | Estimate
) -> None:
    """Warn if no halo fits all the experiments: at a given `mass`, or at any if it was fitted."""
    scattering = scattering_datasets(datasets, interaction)
    if len(scattering) < 2:
        return

    def is_in_conflict(i: int) -> bool:
        own = [data[i] if data.is_batch else data for data in scattering]
        if not any(data.n_events for data in own):
            return False
        if not isinstance(mass, Estimate):
            return label_p_value(own, mass, interaction) < CONFLICT_BELOW
        best = mass.flag("value").ravel()[i]
        if best > 0 and label_p_value(own, best, interaction) >= CONFLICT_BELOW:
            return False
        try:
            return p_value_at_any_mass(own, interaction) < CONFLICT_BELOW
        except NotEstimableError:
            return False

    n_sampled = min(datasets[0].n_experiments, _N_SAMPLED)
    if sum(map(is_in_conflict, range(n_sampled))) >= min(n_sampled, 2):
        where = "any mass" if isinstance(mass, Estimate) else f"{rounded(mass)} GeV"
        which = ", in many experiments of this batch" if datasets[0].is_batch else ""
        warn(
            f"No halo fits all the experiments at {where} (p < {CONFLICT_BELOW:g}{which}), so a "
            "result that pools them does not hold. Check for background, and check the exposures, "
            "the efficiencies and the interaction."
        )
