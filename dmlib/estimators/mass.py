"""The WIMP mass from two or more targets."""

from collections.abc import Sequence
from dataclasses import replace

from dmlib.errors import InputError, confidence_level, unknown, warn
from dmlib.estimators.halo_free.coupling_ratio import mass_for_any_ratio
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.paper.mass import paper_mass
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range
from dmlib.estimators.result import ONE_SIGMA, MassEstimate
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.wimp import Interaction

METHODS = ("chi2", "moment", "sigma", "conditional")


def estimate_mass(
    datasets: Sequence[Dataset],
    method: str = "chi2",
    match_cutoffs: bool = True,
    *,
    n: int | None = None,
    cl: float = ONE_SIGMA,
    interaction: str = "si",
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    ratio: float | str | None = None,
    match_thresholds: bool = False,
) -> MassEstimate:
    """The mass in GeV, without assuming a halo.

    Use "conditional" for a set that covers at the level `cl`. It takes two or more datasets, and
    uses all that their detectors state. `ratio` is fn/fp (1 unless given) or, with
    interaction="sd", an/ap (free unless given); "free" leaves it to the events.

    The paper's methods take two datasets and give 1σ intervals that are too short: "moment" equates
    the `n`-th moments (default 1), "sigma" the couplings, and "chi2" fits the couplings and the
    moments up to `n` (default 2). Only they need to match cut-offs or thresholds in speed.
    """
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    found, mass_range = as_datasets(datasets), checked_range(mass_range_gev)
    if n is not None and method in ("sigma", "conditional"):
        raise InputError(f'method="{method}" takes no n.')
    if interaction != "si" and method == "sigma":
        raise InputError('method="sigma" holds for SI scattering only. Use "chi2" or "moment".')
    if method == "conditional":
        if match_thresholds or not match_cutoffs:
            warn(
                'method="conditional" compares like speeds by itself; the match_ options do '
                "nothing."
            )
        coupling = Interaction.of(interaction, ratio)
        estimator = mass_for_any_ratio if coupling.is_free else conditional_mass
        estimate = estimator(found, confidence_level(cl), mass_range, coupling)
    elif abs(confidence_level(cl) - ONE_SIGMA) > 0.001:
        raise InputError('The paper\'s intervals are 1σ. For another cl, use method="conditional".')
    elif ratio is not None:
        raise InputError('The paper\'s methods take no ratio. Use method="conditional".')
    else:
        matching = match_cutoffs, match_thresholds
        estimate = paper_mass(found, method, n, *matching, interaction, mass_range)
    estimate = replace(estimate, method=method, datasets=tuple(found))
    return estimate if found[0].is_batch else estimate.only()
