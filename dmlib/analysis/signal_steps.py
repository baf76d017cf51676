"""The steps of an analysis that take the events beyond the stated background as a signal."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dmlib.analysis.findings import POOR_BELOW, QUOTED_CL, REJECT_BELOW, Findings, settings_of
from dmlib.errors import DmlibError, NotEstimableError, collecting_warnings, warn
from dmlib.estimators.halo_free.checks import scattering_datasets
from dmlib.estimators.halo_free.conflicts import p_value_at_any_mass
from dmlib.estimators.halo_free.count_check import is_too_light
from dmlib.estimators.halo_free.coupling_ratio import estimate_coupling_ratio
from dmlib.estimators.halo_free.halo_shape import reconstruct_halo
from dmlib.estimators.halo_free.mass import conditional_estimate
from dmlib.estimators.halo_free.region import (
    confidence_region,
    estimate_cross_section,
    sigma_lower_limit,
)
from dmlib.estimators.halo_free.upper_area import ASSUMPTION_KEYS
from dmlib.estimators.likelihood.fit import LikelihoodFit
from dmlib.estimators.likelihood.goodness import spectrum_p_values
from dmlib.estimators.likelihood.likelihood import Likelihood
from dmlib.estimators.likelihood.mass_fit import fit_conventional
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.paper.cautions import beyond_tolerance, scatterer_of
from dmlib.estimators.paper.conventional_curve import conventional_sigma
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import ONE_SIGMA, Estimate, masses_across, standard_deviations
from dmlib.experiment.dataset import Dataset, with_detector
from dmlib.physics.form_factors import SI_FORM_FACTORS
from dmlib.physics.structure_functions import SD_FORM_FACTORS
from dmlib.physics.wimp import Interaction
from dmlib.progress import steps

#: The table of other assumptions takes longer than all the rest for more experiments than this.
_MOST_FOR_ALTERNATIVES = 6
#: That table tries a mediator that is far lighter than the momentum of any nuclear recoil.
_LIGHT_MEDIATOR_MEV = 0.01
#: A fit that is within this share of an end of the mass range lies at that end.
_AT_EDGE = 0.02
#: Results at a given mass with an error are worked out at this many masses across that error.
_N_ACROSS_ERROR = 7


def conventional_fit(analysis: Findings) -> None:
    """Fit a WIMP in the assumed halo, and keep the fit if it describes every spectrum."""
    inputs = analysis.inputs
    if analysis.may_be_background:
        with collecting_warnings([]):  # The statement speaks of events that have no background.
            analysis.best_fit = analysis.attempt(
                "fit of the background", Likelihood(inputs.datasets).fit, []
            )
    if analysis.interaction.is_free:
        warn(
            "No conventional fit, and no lower limit on σ: they need a number for "
            f"{analysis.interaction.ratio_name}."
        )
        return
    settings = settings_of(analysis, "rho_gev_cm3", "mass_range_gev")
    own_warnings: list[str] = []
    try:
        with collecting_warnings(own_warnings):
            fit = fit_conventional(inputs.datasets, inputs.halo, **settings)
    except NotEstimableError as error:
        if not analysis.may_be_background:
            warn(f"No conventional fit: {error}")
        if any(data.n_events and not data.detector.background for data in inputs.datasets):
            analysis.spectrum_rejected = True
        elif analysis.best_fit:
            _check_spectra(analysis, analysis.best_fit)
        return
    analysis.closest_wimp = analysis.interaction.wimp(
        float(fit.mass.value), float(fit.sigma_cm2.value)
    )
    _check_spectra(analysis, fit.best_fit)
    if analysis.spectrum_rejected:
        is_at_edge = np.isclose(fit.mass.value, inputs.mass_range_gev, rtol=_AT_EDGE)
        analysis.fit_at_edge = bool(is_at_edge.any())
        return
    analysis.fit = fit
    # Without a signal, the fit is marked as not to be quoted, and its intervals are always open.
    if not analysis.may_be_background:
        analysis.best_fit = fit.best_fit
        for message in own_warnings:
            warn(message)


def _check_spectra(analysis: Findings, fit: LikelihoodFit) -> None:
    for result, p_value in zip(analysis.experiments, spectrum_p_values(fit), strict=True):
        result.spectrum_p_value = p_value
        detector = result.data.detector
        model = "A WIMP with the stated background" if detector.background else "A WIMP alone"
        if p_value < REJECT_BELOW:
            analysis.spectrum_rejected = True
            warn(
                f"{model} does not describe the spectrum of {detector.name} under the assumed "
                f"halo (p < {REJECT_BELOW:g}). The conventional fit is withheld."
            )
        elif p_value < POOR_BELOW:
            warn(f"{model} describes the spectrum of {detector.name} poorly (p = {p_value:.2g}).")


def halo_independent_mass(analysis: Findings) -> None:
    """The conditional mass, which is kept if one WIMP explains how the events are shared."""
    inputs = analysis.inputs
    interaction = analysis.interaction
    if interaction.splitting_kev:
        warn("No halo-independent results: the conditional method needs elastic scattering.")
        return
    datasets = scattering_datasets(inputs.datasets, interaction)
    if len(datasets) < 2:
        return
    mass_range = inputs.mass_range_gev
    mass = analysis.attempt(
        "mass interval", conditional_estimate, datasets, ONE_SIGMA, mass_range, interaction
    )
    if mass is None:
        return
    if not (mass.empty or interaction.is_free):
        analysis.label_p_value = p_value_at_any_mass(datasets, interaction)
    if mass.empty or (analysis.label_p_value is not None and analysis.label_p_value < REJECT_BELOW):
        analysis.labels_rejected = True
        analysis.fit = None
        warn(
            "No single WIMP explains how the events are shared between the experiments, under any "
            f"halo (p < {REJECT_BELOW:g}). Check for background, and check the exposures, "
            "efficiencies, units and the interaction. Only the upper limits stand."
        )
        return
    analysis.mass = mass
    analysis.mass_90 = conditional_estimate(datasets, QUOTED_CL, mass_range, interaction)
    if interaction.is_free:
        analysis.coupling_ratio = estimate_coupling_ratio(
            datasets,
            interaction,
            mass_range_gev=None if mass_range == MASS_RANGE_GEV else mass_range,
        )


def given_mass(analysis: Findings) -> None:
    """Set the given mass aside if the events of a signal exclude it, error and all."""
    mass_gev = analysis.inputs.mass_gev
    is_tested = not (analysis.interaction.splitting_kev or analysis.labels_rejected)
    if mass_gev and is_tested and not _given_masses(analysis):
        analysis.given_mass_rejected = True
        warn(f"The given mass, {mass_gev:g} GeV, lies outside the range that the events allow.")


def cross_section(analysis: Findings) -> None:
    """The halo-independent limits on σ, the joint regions, and the halo itself."""
    inputs = analysis.inputs
    datasets = inputs.datasets
    if analysis.interaction.splitting_kev:
        return
    if analysis.interaction.is_free or analysis.labels_rejected or analysis.withheld:
        return
    if given := analysis.assumed_mass_gev:
        _at_given_mass(analysis)
    if analysis.mass is None:
        return
    settings = settings_of(analysis, "rho_gev_cm3", "mass_range_gev")
    analysis.sigma_lower_limit_cm2 = _lower_limit(analysis, **settings)
    settings |= settings_of(analysis, *ASSUMPTION_KEYS)
    if inputs.slow_km_s and not given:
        analysis.sigma_90 = _two_sided(analysis, **settings)
    analysis.regions = [
        confidence_region(datasets, cl, **settings) for cl in (ONE_SIGMA, QUOTED_CL)
    ]
    if analysis.may_be_background:
        return  # Events that may be background measure no halo, and its fit takes long.
    mass: float | Estimate = given or analysis.mass
    if given and inputs.mass_error_gev:
        mass = Estimate(given, *_ends_of_error(given, inputs.mass_error_gev, 1))
    analysis.halo_shape = reconstruct_halo(datasets, mass, **settings_of(analysis))


def _ends_of_error(mass_gev: float, error_gev: float, n_sigma: float) -> tuple[float, float]:
    """The error is taken as symmetric in ln m, so that it never reaches zero."""
    factor = (1 + error_gev / mass_gev) ** n_sigma
    return mass_gev / factor, mass_gev * factor


def _given_masses(analysis: Findings) -> list[float]:
    """Masses across the 90% error of the given one, but for those that a signal excludes."""
    inputs = analysis.inputs
    assert inputs.mass_gev
    ends = _ends_of_error(
        inputs.mass_gev, inputs.mass_error_gev or 0, standard_deviations(QUOTED_CL)
    )
    masses = np.geomspace(*ends, _N_ACROSS_ERROR if inputs.mass_error_gev else 1)
    if analysis.may_be_background:
        return masses.tolist()
    if (allowed := analysis.mass_90) is not None:
        own = [float(allowed.value), *masses_across(allowed, np.inf, 2)]
        masses = np.union1d(masses, np.clip(own, *ends))
        return masses[allowed.covers(masses)].tolist()
    # One target bounds the mass only from below, by its most energetic events.
    return [
        mass
        for mass in masses.tolist()
        if not is_too_light(inputs.datasets, analysis.interaction, mass, inputs.max_speed_km_s)
    ]


def _at_given_mass(analysis: Findings) -> None:
    """The bounds on σ at the given mass. With an error on that, they are the widest within it."""
    inputs = analysis.inputs
    masses = _given_masses(analysis)
    settings = settings_of(analysis, "rho_gev_cm3")
    limits = [_lower_limit(analysis, mass_gev=mass, **settings) for mass in masses]
    analysis.sigma_lower_limit_at_mass_cm2 = min((x for x in limits if x is not None), default=None)
    if not inputs.slow_km_s:
        return
    settings |= settings_of(analysis, *ASSUMPTION_KEYS)
    intervals = [_two_sided(analysis, mass_gev=mass, **settings) for mass in masses]
    found = [sigma for sigma in intervals if sigma is not None]
    if held := [sigma for sigma in found if not sigma.empty] or found:
        highest = max(held, key=lambda sigma: float(sigma.upper))
        lowest = min(float(sigma.lower) for sigma in held)
        analysis.sigma_90 = replace(highest, value=held[len(held) // 2].value, lower=lowest)


def _two_sided(analysis: Findings, **settings: Any) -> Estimate | None:
    datasets = analysis.inputs.datasets
    return analysis.attempt(
        "interval on σ", estimate_cross_section, datasets, QUOTED_CL, **settings
    )


def _lower_limit(analysis: Findings, **settings: Any) -> float | None:
    limit = analysis.attempt("lower limit", sigma_lower_limit, analysis.inputs.datasets, **settings)
    return None if limit is None else float(limit)


def papers_results(analysis: Findings) -> None:
    """The mass and the couplings by the estimators of Shan 2011, where those apply."""
    inputs = analysis.inputs
    if analysis.interaction != Interaction():
        return
    usable = [
        result
        for result in analysis.experiments
        if analysis.attempt("result by the paper's method", scatterer_of, result.data, "si")
    ]
    datasets = [result.data for result in usable]
    analysis.beyond_tolerance = any(map(beyond_tolerance, datasets))
    if analysis.labels_rejected or analysis.withheld:
        return
    if len(datasets) > 1:
        lightest, *_, heaviest = sorted(datasets, key=lambda data: data.detector.nucleus.mass_gev)
        analysis.paper_mass = analysis.attempt(
            "χ² mass", estimate_mass, [lightest, heaviest], mass_range_gev=inputs.mass_range_gev
        )
    mass = analysis.assumed_mass_gev or analysis.paper_mass
    error = inputs.mass_error_gev if analysis.assumed_mass_gev else None
    rho = inputs.rho_gev_cm3
    for result in usable:
        data = result.data
        band = analysis.attempt("band", estimate_coupling, data, analysis.masses_gev, rho)
        if band is None:
            continue
        result.band = band.sigma_cm2
        result.conventional_curve = analysis.attempt(
            "conventional curve", conventional_sigma, data, analysis.masses_gev, inputs.halo, rho
        )
        if mass is not None:
            result.coupling = estimate_coupling(data, mass, rho, mass_error_gev=error)


def other_assumptions(analysis: Findings) -> None:
    """What the mass becomes if the coupling, the mediator or the form factor is another one."""
    datasets = analysis.inputs.datasets
    interaction = analysis.interaction
    if analysis.mass is None and not analysis.labels_rejected:
        return
    if len(datasets) > _MOST_FOR_ALTERNATIVES:
        warn(
            f"The mass under other assumptions is left out for more than {_MOST_FOR_ALTERNATIVES} "
            "experiments."
        )
        return
    with_kind = partial(replace, interaction, nucleon=None)
    other_form_factor = "The other form factor in each experiment"
    cases = {
        "SI, with fn = fp": with_kind(kind="si", ratio=1),
        "SI, with fn/fp free": with_kind(kind="si", ratio="free"),
        "SD, with an/ap free": with_kind(kind="sd", ratio="free"),
        "A contact interaction": replace(interaction, mediator_mass_mev=None),
        "A very light mediator": replace(interaction, mediator_mass_mev=_LIGHT_MEDIATOR_MEV),
    }
    cases = {label: other for label, other in cases.items() if other != interaction}
    for label, other in steps((cases | {other_form_factor: interaction}).items()):
        try:
            with collecting_warnings([]):
                changed = datasets
                if label == other_form_factor:
                    changed = [_with_other_form_factor(data, interaction.kind) for data in datasets]
                analysis.alternatives[label] = conditional_estimate(
                    changed, ONE_SIGMA, analysis.inputs.mass_range_gev, other
                )
        except DmlibError as error:
            analysis.alternatives[label] = str(error).split(". ")[0]


def _with_other_form_factor(data: Dataset, kind: str) -> Dataset:
    setting = "sd_form_factor" if kind == "sd" else "form_factor"
    names = SD_FORM_FACTORS if kind == "sd" else SI_FORM_FACTORS
    (other,) = set(names) - {getattr(data.detector, setting)}
    return with_detector(data, **{setting: other})
