"""The WIMP mass from two or more targets."""

from collections.abc import Sequence
from dataclasses import replace

from dmlib.errors import InputError, confidence_level, unknown
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.paper.mass import paper_mass
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range
from dmlib.estimators.result import ONE_SIGMA, MassEstimate
from dmlib.experiment.dataset import Dataset, as_datasets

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
) -> MassEstimate:
    """The mass in GeV, without assuming a halo.

    Use "conditional" for an interval that covers at the level `cl`; it takes two or more datasets.
    The paper's methods take two and give 1σ intervals that are too short: "moment" equates the
    `n`-th moments (default 1), "sigma" the couplings, and "chi2" fits the couplings and the
    moments up to `n` (default 2). Only they use `match_cutoffs`.
    """
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    found, mass_range = as_datasets(datasets), checked_range(mass_range_gev)
    if n is not None and method in ("sigma", "conditional"):
        raise InputError(f'method="{method}" takes no n.')
    if interaction != "si" and method in ("sigma", "conditional"):
        raise InputError(f'method="{method}" holds for SI scattering only. Use "chi2" or "moment".')
    if method == "conditional":
        estimate = conditional_mass(found, confidence_level(cl), mass_range)
    elif abs(confidence_level(cl) - ONE_SIGMA) > 0.001:
        raise InputError('The paper\'s intervals are 1σ. For another cl, use method="conditional".')
    else:
        estimate = paper_mass(found, method, n, match_cutoffs, interaction, mass_range)
    estimate = replace(estimate, method=method, datasets=tuple(found))
    return estimate if found[0].is_batch else estimate.only()
