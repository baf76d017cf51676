"""The conditional mass, for a known or a free ratio of the couplings."""

from dmlib.estimators.halo_free.conflicts import check_model
from dmlib.estimators.halo_free.coupling_ratio import mass_for_any_ratio
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.result import MassEstimate, labelled
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


def checked_estimate(
    datasets: list[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    """`conditional_estimate`, with a warning if no halo fits all the experiments."""
    estimate = conditional_estimate(datasets, cl, mass_range_gev, interaction)
    if not interaction.is_free:  # The scan over the ratio has that test within it.
        check_model(datasets, interaction, estimate)
    return estimate


def conditional_estimate(
    datasets: list[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    """The mass by the conditional method, from arguments that have been checked."""
    estimator = mass_for_any_ratio if interaction.is_free else conditional_mass
    return labelled(estimator(datasets, cl, mass_range_gev, interaction), "conditional", datasets)
