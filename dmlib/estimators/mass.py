"""The WIMP mass from two or more targets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmlib.errors import InputError, NotEstimableError, confidence_level, unknown, warn
from dmlib.estimators.conditional import conditional_mass
from dmlib.estimators.matching import fit_pair
from dmlib.estimators.moments import check_order
from dmlib.estimators.pair_fits import ChiSquare, ClosedForm, Pair, PairFit
from dmlib.estimators.result import ONE_SIGMA, MassEstimate, concatenate
from dmlib.estimators.search import MASS_RANGE_GEV, checked_range
from dmlib.estimators.sums import checked_scatterer, require_different_targets, terms_of
from dmlib.experiment.dataset import Dataset, as_datasets, blocks

METHODS = ("chi2", "moment", "sigma", "conditional")
_BLOCK_EVENTS = 600_000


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
        estimate = _paper_mass(found, method, n, match_cutoffs, interaction, mass_range)
    estimate = replace(estimate, method=method, datasets=tuple(found))
    return estimate if found[0].is_batch else estimate.only()


def _paper_mass(
    datasets: list[Dataset],
    method: str,
    n: int | None,
    match: bool,
    interaction: str,
    mass_range_gev: tuple[float, float],
) -> MassEstimate:
    if len(datasets) != 2:
        raise InputError(
            f"The paper's mass estimators need exactly two datasets, not {len(datasets)}."
            + (' method="conditional" takes any number.' if len(datasets) > 2 else "")
        )
    scatterers = [checked_scatterer(data, interaction) for data in datasets]
    require_different_targets([s.nucleus for s in scatterers])
    # The lighter nucleus is X, so that t rises with the mass.
    order = np.argsort([s.nucleus.mass_gev for s in scatterers])
    pair = Pair(*(scatterers[i] for i in order))
    fit: PairFit
    if method == "chi2":
        fit = ChiSquare(pair, n_max := check_order(2 if n is None else n), mass_range_gev)
        orders = tuple(range(-1, max(n_max, 0) + 1))
    else:
        fit = ClosedForm(pair, None if method == "sigma" else check_order(1 if n is None else n))
        orders = (0, fit.n or 0)

    parts = blocks([datasets[i] for i in order], _BLOCK_EVENTS)
    estimate = concatenate([fit_pair(part, pair, fit, max(orders), match) for _, part in parts])
    estimate = replace(
        estimate, correlations=estimate.correlations[order], cutoffs_kev=estimate.cutoffs_kev[order]
    )
    if not datasets[0].is_batch:
        _explain(estimate, datasets, method, orders, interaction)
    return estimate


def _explain(
    estimate: MassEstimate,
    datasets: list[Dataset],
    method: str,
    orders: tuple[int, ...],
    interaction: str,
) -> None:
    if estimate.n_failed:
        for data in datasets:
            terms_of(data, orders, interaction)  # Raises if a first bin is the cause.
        cause = (
            "the χ² fit has no valid covariance matrix"
            if method == "chi2"
            else "no positive mass makes the two experiments agree"
        )
        lowered = estimate.cutoffs_kev[:, 0] < [data.detector.q_max_kev for data in datasets]
        cause += ", or too few events remain below the matched cut-offs" if lowered.any() else ""
        raise NotEstimableError(f'With these events {cause}. Try method="conditional".')
    if estimate.curve and np.isinf(estimate.curve.statistic).any():
        warn(
            "The paper's covariance matrix is not positive definite at some masses. The χ² fit "
            "leaves those out, which can shorten its interval."
        )
    if estimate.cycled[0]:
        warn("Cut-off matching cycles between sets of events; this is the fit of one of them.")
