"""Running one of the paper's mass estimators on two datasets."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from dmlib.errors import InputError, NotEstimableError, shortened, warn
from dmlib.estimators.batches import concatenate, member, nan_median
from dmlib.estimators.paper.cautions import check_order, checked_scatterer
from dmlib.estimators.paper.mass_formulas import ChiSquare, ClosedForm, FitTerm, Pair, PairFit
from dmlib.estimators.paper.matching import fit_pair
from dmlib.estimators.paper.sums import terms_of
from dmlib.estimators.paper.thresholds import warn_if_thresholds_matter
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
    *,
    interaction: str,
    n: int | None = None,
    chi2_terms: Iterable[FitTerm] | None = None,
    match_cutoffs: bool = True,
    match_thresholds: bool = False,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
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
        fit = ChiSquare(pair, _fit_terms(n, chi2_terms, interaction), mass_range_gev)
    else:
        fit = ClosedForm(pair, "sigma" if method == "sigma" else check_order(1 if n is None else n))
    lighter_first = [datasets[i] for i in order]

    if match_thresholds:
        from dmlib.estimators.paper.matched_windows import fit_matched

        estimate = fit_matched(lighter_first, pair, fit, mass_range_gev, cutoffs=match_cutoffs)
        if estimate.n_failed and not datasets[0].is_batch:
            raise NotEstimableError(
                'Too few events lie in the matched windows. Try method="conditional".'
            )
        _warn_of_poor_fit(estimate, fit.degrees_of_freedom)
        return estimate
    warn_if_thresholds_matter(datasets, interaction)
    parts = [part for _, part in blocks(lighter_first, _BLOCK_EVENTS)]
    estimate = concatenate([fit_pair(p, pair, fit, match_cutoffs=match_cutoffs) for p in parts])
    assert estimate.correlations is not None and estimate.cutoffs_kev is not None
    estimate = replace(
        estimate, correlations=estimate.correlations[order], cutoffs_kev=estimate.cutoffs_kev[order]
    )
    if not datasets[0].is_batch:
        _explain(member(estimate), datasets, method, fit.orders, interaction)
    if method == "chi2":
        _warn_of_poor_fit(estimate, fit.degrees_of_freedom)
    elif mass_range_gev != MASS_RANGE_GEV:
        warn(f'method="{method}" is a closed form, which mass_range_gev does not limit.')
    return estimate


def _fit_terms(
    n: int | None, given: Iterable[FitTerm] | None, interaction: str
) -> tuple[FitTerm, ...]:
    """The fit functions of the χ²: the user's, or else the paper's up to the moment n."""
    if given is None:
        moments = (-1, *range(1, check_order(2 if n is None else n) + 1))
        return (*moments, "sigma") if interaction == "si" else moments
    if n is not None:
        raise InputError("chi2_terms names every moment of the fit, so leave out n.")
    terms = list(given) if isinstance(given, list | tuple | range | np.ndarray) else []
    words = [term for term in terms if isinstance(term, str)]
    orders = [check_order(term) for term in terms if not isinstance(term, str)]
    if not terms or words not in ([], ["sigma"]) or len(set(orders)) < len(orders):
        raise InputError(
            'chi2_terms lists moments and "sigma", each at most once, as in (1, 2, "sigma"), not '
            f"{shortened(repr(given))}."
        )
    if words and interaction != "si":
        raise InputError('The term "sigma" holds for SI scattering only. Fit moments alone.')
    return (*sorted(orders), "sigma") if words else tuple(sorted(orders))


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
        lowered = np.array([data.detector.q_max_kev for data in datasets]) != estimate.cutoffs_kev
        if lowered.any():
            cause += ", or too few events remain below the matched cut-offs"
        raise NotEstimableError(f'With these events {cause}. Try method="conditional".')
    if estimate.curve and np.isinf(estimate.curve.statistic).any():
        warn(
            "The paper's covariance matrix is not positive definite at some masses. The χ² fit "
            "leaves those out, which can shorten its interval."
        )
    if estimate.cycled:
        warn("Cut-off matching cycles between sets of events; this is the fit of one of them.")


def _warn_of_poor_fit(estimate: MassEstimate, freedom: int) -> None:
    assert estimate.chi2_min is not None
    lowest = nan_median(estimate.chi2_min)
    if special.chdtrc(max(freedom, 1), lowest) < _POOR_FIT_P_VALUE:
        value = (
            f"= {lowest:.0f}" if np.size(estimate.chi2_min) == 1 else "is large in most experiments"
        )
        warn(
            f"The paper's fit is poor: χ²min {value}, for {plural(max(freedom, 1), 'degree')} of "
            "freedom. Its mass and its interval mean little. Thresholds and background are the "
            "usual causes."
        )
