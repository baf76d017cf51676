"""The WIMP mass from two or more targets."""

from collections.abc import Sequence

from dmlib.errors import InputError, confidence_level, unknown, warn
from dmlib.estimators.paper.mass import paper_mass
from dmlib.estimators.paper.mass_formulas import FitTerm
from dmlib.estimators.paper.scatterer import paper_kind
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range, require_elastic
from dmlib.estimators.result import ONE_SIGMA, MassEstimate, is_same_level, labelled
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
    interaction: str | Interaction = "si",
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    ratio: float | str | None = None,
    match_thresholds: bool = False,
    mediator_mass_mev: float | None = None,
    chi2_terms: Sequence[FitTerm] | None = None,
) -> MassEstimate:
    """The WIMP's mass, from two or more targets and without assuming a halo.

    Use method="conditional" for a confidence set that has its nominal coverage. It takes any number
    of datasets, and includes everything that their detectors state. The other methods are those of
    Shan 2011. They take two lists of recoil energies, and their 1σ intervals under-cover.

    Parameters
    ----------
    datasets : list of Dataset
        The events of detectors with different targets.
    method : {"chi2", "moment", "sigma", "conditional"}
        "moment" equates a moment of the speed distribution in the two experiments, "sigma" equates
        their couplings, and "chi2" fits the couplings and several moments together.
    match_cutoffs : bool
        For the paper's methods: whether to lower one cut-off until both reach the same speed.
    n : int, optional
        The moment for "moment" (1 by default), or the highest one for "chi2" (2 by default).
    cl : float
        The confidence level of the conditional method. The default is one standard deviation.
    interaction : Interaction or {"si", "sd"}
        Spin-independent or spin-dependent scattering.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    ratio : float or "free", optional
        For the conditional method: fn/fp, which is 1 by default; or an/ap, which is free by
        default.
    match_thresholds : bool
        For the paper's methods: whether to match the thresholds in speed as well.
    mediator_mass_mev : float, optional
        For the conditional method: the mass of a light mediator. The default is a contact
        interaction.
    chi2_terms : sequence of int and "sigma", optional
        For "chi2", in place of `n`: the fit functions, as the orders of the moments and "sigma" for
        the coupling. The paper's are (-1, 1, 2, "sigma").

    Returns
    -------
    MassEstimate
        The mass in GeV. Its set may be open at either end, or in pieces; its flags say so.

    Examples
    --------
    >>> wimp = dmlib.Wimp(30, 1e-44)
    >>> detectors = [dmlib.Detector("Si"), dmlib.Detector("Ge")]
    >>> datasets = [dmlib.exact_dataset(d, wimp, "standard", n_events=500) for d in detectors]
    >>> round(dmlib.estimate_mass(datasets, "conditional").value)
    30
    """
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    found = as_datasets(datasets)
    mass_range = checked_range(mass_range_gev)
    if n is not None and method in ("sigma", "conditional"):
        raise InputError(f'method="{method}" takes no n.')
    if chi2_terms is not None and method != "chi2":
        raise InputError(f'method="{method}" takes no chi2_terms.')
    interaction = Interaction.of(interaction, ratio, None, mediator_mass_mev)
    check_interaction(method, interaction)
    if method == "conditional":
        if match_thresholds or not match_cutoffs:
            warn(
                'method="conditional" compares like speeds by itself; the match_ options do '
                "nothing."
            )
        from dmlib.estimators.halo_free.mass import checked_estimate

        return checked_estimate(found, confidence_level(cl), mass_range, interaction)

    if not is_same_level(confidence_level(cl)):
        raise InputError('The paper\'s intervals are 1σ. For another cl, use method="conditional".')
    if ratio is not None:
        raise InputError(
            'The paper\'s methods take no ratio and no mediator. Use method="conditional".'
        )
    estimate = paper_mass(
        found,
        method,
        interaction=interaction.kind,
        n=n,
        chi2_terms=chi2_terms,
        match_cutoffs=match_cutoffs,
        match_thresholds=match_thresholds,
        mass_range_gev=mass_range,
    )
    return labelled(estimate, method, found)


def check_interaction(method: str, interaction: Interaction) -> None:
    """Refuse an interaction that a method of `estimate_mass` cannot take."""
    if method == "conditional":
        require_elastic(interaction)
    elif paper_kind(interaction) != "si" and method == "sigma":
        raise InputError('method="sigma" holds for SI scattering only. Use "chi2" or "moment".')
