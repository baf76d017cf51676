"""Running one of the paper's mass estimators on two datasets."""

from dataclasses import replace

import numpy as np
from scipy import special

from dmlib.errors import InputError, NotEstimableError, warn
from dmlib.estimators.batches import concatenate, nan_median
from dmlib.estimators.paper.cautions import check_order, checked_scatterer
from dmlib.estimators.paper.mass_formulas import ChiSquare, ClosedForm, Pair, PairFit
from dmlib.estimators.paper.matching import fit_pair
from dmlib.estimators.paper.sums import terms_of
from dmlib.estimators.paper.thresholds import fit_matched, warn_if_thresholds_matter
from dmlib.estimators.requirements import MASS_RANGE_GEV, require_different_targets
from dmlib.estimators.result import MassEstimate
from dmlib.experiment.dataset import Dataset, blocks
from dmlib.text import plural

#: Experiments are fitted together until they have this many events, to stay in cache.
_BLOCK_EVENTS = 600_000
#: Below this p-value of χ²min, the fit is called poor.
_POOR_FIT_P_VALUE = 0.001


def paper_mass(
    datasets: list[Dataset],
    method: str,
    n: int | None,
    match: bool,
    match_thresholds: bool,
    interaction: str,
    mass_range_gev: tuple[float, float],
) -> MassEstimate:
    """The mass as a batch, by the paper's method "chi2", "moment" or "sigma"."""
    if len(datasets) != 2:
        raise InputError(
            f"The paper's mass estimators need exactly two datasets, not {len(datasets)}."
            + (' method="conditional" takes any number.' if len(datasets) > 2 else "")
        )
    scatterers = [checked_scatterer(data, interaction) for data in datasets]
    require_different_targets(
        [s.nucleus.name for s in scatterers], [s.nucleus.mass_gev for s in scatterers]
    )
    # The lighter nucleus is X, so that t rises with the mass.
    order = np.argsort([s.nucleus.mass_gev for s in scatterers])
    pair = Pair(*(scatterers[i] for i in order))
    fit: PairFit
    if method == "chi2":
        n_max = check_order(2 if n is None else n)
        fit = ChiSquare(pair, n_max, mass_range_gev)
        orders = tuple(range(-1, max(n_max, 0) + 1))
    else:
        fit = ClosedForm(pair, None if method == "sigma" else check_order(1 if n is None else n))
        orders = (0, fit.n or 0)

    if match_thresholds:
        estimate = fit_matched(
            [datasets[i] for i in order], pair, fit, max(orders), match, mass_range_gev
        )
        if estimate.n_failed and not datasets[0].is_batch:
            raise NotEstimableError(
                'Too few events lie in the matched windows. Try method="conditional".'
            )
        _warn_of_poor_fit(estimate, len(orders) - 1 - (interaction == "sd"))
        return estimate
    warn_if_thresholds_matter(datasets, interaction)
    parts = blocks([datasets[i] for i in order], _BLOCK_EVENTS)
    estimate = concatenate([fit_pair(part, pair, fit, max(orders), match) for _, part in parts])
    estimate = replace(
        estimate, correlations=estimate.correlations[order], cutoffs_kev=estimate.cutoffs_kev[order]
    )
    if not datasets[0].is_batch:
        _explain(estimate, datasets, method, orders, interaction)
    if method == "chi2":
        _warn_of_poor_fit(estimate, len(orders) - 1 - (interaction == "sd"))
    elif mass_range_gev != MASS_RANGE_GEV:
        warn(f'method="{method}" is a closed form, which mass_range_gev does not limit.')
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
        if lowered.any():
            cause += ", or too few events remain below the matched cut-offs"
        raise NotEstimableError(f'With these events {cause}. Try method="conditional".')
    if estimate.curve and np.isinf(estimate.curve.statistic).any():
        warn(
            "The paper's covariance matrix is not positive definite at some masses. The χ² fit "
            "leaves those out, which can shorten its interval."
        )
    if estimate.cycled[0]:
        warn("Cut-off matching cycles between sets of events; this is the fit of one of them.")


def _warn_of_poor_fit(estimate: MassEstimate, freedom: int) -> None:
    lowest = nan_median(estimate.chi2_min)
    if special.chdtrc(max(freedom, 1), lowest) < _POOR_FIT_P_VALUE:
        value = f"= {lowest:.0f}" if len(estimate.chi2_min) == 1 else "is large in most experiments"
        warn(
            f"The paper's fit is poor: χ²min {value}, for {plural(max(freedom, 1), 'degree')} of "
            "freedom. Its mass and its interval mean little. Thresholds and background are the "
            "usual causes."
        )
