"""The steps of an analysis that take the events beyond the stated background as a signal."""

from dataclasses import replace

import numpy as np

from dmlib.analysis.findings import POOR_BELOW, QUOTED_CL, REJECT_BELOW, Findings, settings_of
from dmlib.errors import DmlibError, NotEstimableError, collecting_warnings, warn
from dmlib.estimators.fixed_halo.binned_data import BinnedData
from dmlib.estimators.fixed_halo.counting import conventional_sigma
from dmlib.estimators.fixed_halo.goodness import spectrum_p_values
from dmlib.estimators.fixed_halo.likelihood_fit import fit_conventional
from dmlib.estimators.fixed_halo.signals import Signal
from dmlib.estimators.halo_free.coupling_ratio import estimate_coupling_ratio
from dmlib.estimators.halo_free.halo_shape import reconstruct_halo
from dmlib.estimators.halo_free.label_check import best_label_p_value
from dmlib.estimators.halo_free.region import confidence_region, sigma_lower_limit
from dmlib.estimators.mass import conditional_estimate, estimate_mass
from dmlib.estimators.paper.cautions import beyond_tolerance, scatterer_of
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import ONE_SIGMA, Estimate
from dmlib.experiment.dataset import Dataset, with_detector
from dmlib.physics.form_factors import SI_FORM_FACTORS
from dmlib.physics.structure_functions import SD_FORM_FACTORS
from dmlib.physics.wimp import Interaction, Wimp

#: The table of other assumptions takes longer than all the rest for more experiments than this.
_MOST_FOR_ALTERNATIVES = 6
#: That table tries a mediator that is far lighter than the momentum of any nuclear recoil.
_LIGHT_MEDIATOR_MEV = 0.01
#: A fit that is within this share of an end of the mass range lies at that end.
_AT_EDGE = 0.02
#: A range of masses in GeV that stands for all of them.
_EVERY_MASS_GEV = (1e-2, 1e5)


def conventional_fit(analysis: Findings) -> None:
    """Fit a WIMP in the assumed halo, and keep the fit if it describes every spectrum."""
    inputs = analysis.inputs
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
        warn(f"No conventional fit: {error}")
        if any(data.n_events and not data.detector.background for data in inputs.datasets):
            analysis.spectrum_rejected = True
        else:
            _check_spectra(analysis, Wimp(1))
        return
    analysis.closest_wimp = analysis.interaction.wimp(fit.mass.value, fit.sigma_cm2.value)
    _check_spectra(analysis, analysis.closest_wimp)
    if analysis.spectrum_rejected:
        is_at_edge = np.isclose(fit.mass.value, inputs.mass_range_gev, rtol=_AT_EDGE)
        analysis.fit_at_edge = bool(is_at_edge.any())
        return
    analysis.fit = fit
    # Without a signal, the fit is marked as not to be quoted, and its intervals are always open.
    if not analysis.may_be_background:
        for message in own_warnings:
            warn(message)


def _check_spectra(analysis: Findings, wimp: Wimp) -> None:
    inputs = analysis.inputs
    signal = Signal(wimp, inputs.halo, inputs.rho_gev_cm3)
    p_values = spectrum_p_values(BinnedData(inputs.datasets), signal)
    for result, p_value in zip(analysis.experiments, p_values, strict=True):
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
    datasets = inputs.datasets
    coupling = analysis.interaction
    if len(datasets) < 2:
        return
    mass_range = inputs.mass_range_gev
    mass = analysis.attempt(
        "mass interval", conditional_estimate, datasets, ONE_SIGMA, mass_range, coupling
    )
    if mass is None:
        return
    if not (mass.empty or coupling.is_free):
        # The best mass may lie past the end of the range, which is no disagreement.
        with collecting_warnings([]):
            allowed = conditional_estimate(datasets, 1 - REJECT_BELOW, _EVERY_MASS_GEV, coupling)
        analysis.label_p_value = best_label_p_value(datasets, allowed, coupling)
    if mass.empty or (analysis.label_p_value is not None and analysis.label_p_value < REJECT_BELOW):
        analysis.labels_rejected = True
        analysis.fit = None
        warn(
            "No single WIMP explains how the events are shared between the experiments, under any "
            f"halo (p < {REJECT_BELOW:g}). Check for background, and check the exposures, "
            "efficiencies, units and couplings. Only the upper limits stand."
        )
        return
    analysis.mass = mass
    analysis.mass_90 = conditional_estimate(datasets, QUOTED_CL, mass_range, coupling)
    if coupling.is_free:
        analysis.coupling_ratio = estimate_coupling_ratio(
            datasets,
            coupling.kind,
            mass_range_gev=None if mass_range == MASS_RANGE_GEV else mass_range,
            mediator_mass_mev=inputs.mediator_mass_mev,
        )


def cross_section(analysis: Findings) -> None:
    """The halo-independent lower limits on σ, the joint regions, and the halo itself."""
    inputs = analysis.inputs
    datasets = inputs.datasets
    if analysis.interaction.is_free or analysis.labels_rejected or analysis.withheld:
        return
    if inputs.mass_gev is not None:
        at_mass = settings_of(analysis, "rho_gev_cm3", "mass_gev")
        analysis.sigma_lower_limit_at_mass_cm2 = analysis.attempt(
            "lower limit", sigma_lower_limit, datasets, **at_mass
        )
    if analysis.mass is None:
        return
    settings = settings_of(analysis, "rho_gev_cm3", "mass_range_gev")
    analysis.sigma_lower_limit_cm2 = analysis.attempt(
        "lower limit", sigma_lower_limit, datasets, **settings
    )
    analysis.regions = [
        confidence_region(datasets, cl, **settings) for cl in (ONE_SIGMA, QUOTED_CL)
    ]
    mass: float | Estimate = inputs.mass_gev or analysis.mass
    if inputs.mass_gev and inputs.mass_error_gev:
        # An error that is symmetric in ln m never reaches zero.
        factor = 1 + inputs.mass_error_gev / inputs.mass_gev
        mass = Estimate(inputs.mass_gev, inputs.mass_gev / factor, inputs.mass_gev * factor)
    analysis.halo_shape = reconstruct_halo(datasets, mass, **settings_of(analysis))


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
    mass = inputs.mass_gev or analysis.paper_mass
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
            result.coupling = estimate_coupling(
                data, mass, rho, mass_error_gev=inputs.mass_error_gev
            )


def other_assumptions(analysis: Findings) -> None:
    """What the mass becomes if the coupling, the mediator or the form factor is another one."""
    datasets = analysis.inputs.datasets
    coupling = analysis.interaction
    if analysis.mass is None and not analysis.labels_rejected:
        return
    if len(datasets) > _MOST_FOR_ALTERNATIVES:
        warn(
            f"The mass under other assumptions is left out for more than {_MOST_FOR_ALTERNATIVES} "
            "experiments."
        )
        return
    mediator = coupling.mediator_mass_mev
    other_form_factor = "The other form factor in each experiment"
    cases = {
        "SI, with fn = fp": Interaction.of("si", None, None, mediator),
        "SI, with fn/fp free": Interaction.of("si", "free", None, mediator),
        "SD, with an/ap free": Interaction.of("sd", "free", None, mediator),
        "A contact interaction": replace(coupling, mediator_mass_mev=None),
        "A very light mediator": replace(coupling, mediator_mass_mev=_LIGHT_MEDIATOR_MEV),
    }
    cases = {label: other for label, other in cases.items() if other != coupling}
    for label, other in (cases | {other_form_factor: coupling}).items():
        try:
            with collecting_warnings([]):
                changed = datasets
                if label == other_form_factor:
                    changed = [_with_other_form_factor(data, coupling.kind) for data in datasets]
                analysis.alternatives[label] = conditional_estimate(
                    changed, ONE_SIGMA, analysis.inputs.mass_range_gev, other
                )
        except DmlibError as error:
            analysis.alternatives[label] = str(error).split(". ")[0]


def _with_other_form_factor(data: Dataset, kind: str) -> Dataset:
    setting = "form_factor" if kind == "si" else "sd_form_factor"
    names = SI_FORM_FACTORS if kind == "si" else SD_FORM_FACTORS
    (other,) = set(names) - {getattr(data.detector, setting)}
    return with_detector(data, **{setting: other})
