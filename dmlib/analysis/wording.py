"""The result of an analysis, in sentences that could go in a paper."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from dmlib.analysis.findings import DISCOVERY_BELOW, POOR_BELOW, Findings
from dmlib.arrays import FloatArray
from dmlib.estimators.result import FLAGS, Estimate
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import describe_halo
from dmlib.physics.wimp import Interaction
from dmlib.text import plural, rounded, shortened_list

#: No stated background is known well enough to give a smaller p-value a meaning.
_LEAST_P_VALUE = 1e-10


def scattering(coupling: Interaction, datasets: Sequence[Dataset] = ()) -> str:
    """An interaction in words. For spin-dependent scattering, the structure function too."""
    text = "spin-independent scattering" if coupling.kind == "si" else "spin-dependent scattering"
    if coupling.is_free:
        text += f" with any {coupling.ratio_name}"
    elif coupling.kind == "sd" and 0 in (coupling.proton, coupling.neutron):
        text += f" on {'protons' if coupling.proton else 'neutrons'} alone"
    elif coupling.kind == "si" and coupling.neutron == 1:
        text += ", equal on protons and neutrons"
    else:
        text += f" with {coupling.ratio_name} = {coupling.neutron / coupling.proton:g}"
    if coupling.mediator_mass_mev:
        text += f", through a mediator of {coupling.mediator_mass_mev:g} MeV"
    if coupling.kind == "sd" and datasets:
        names = sorted({data.detector.sd_form_factor.replace("_", "-") for data in datasets})
        text += f", with {' and '.join(names)} structure functions"
    return text


def _cross_section(coupling: Interaction) -> str:
    return f"cross section on the {'proton' if coupling.nucleon == 'p' else 'neutron'}"


def p_value_text(p_value: float) -> str:
    """A p-value to two digits."""
    return f"p < {_LEAST_P_VALUE:g}" if p_value < _LEAST_P_VALUE else f"p = {p_value:.2g}"


def is_null(analysis: Findings) -> bool:
    """Whether the upper limits are the only result to quote."""
    return analysis.limits_only or analysis.withheld or analysis.may_be_background


def has_flags(estimate: Estimate) -> bool:
    """Whether a confidence set is anything but one closed interval."""
    return any(getattr(estimate, flag) for flag in FLAGS)


def statement(analysis: Findings) -> list[str]:
    """The sentences to quote. Their confidence levels do not depend on the events."""
    lines = _significance(analysis) + _failed_checks(analysis)
    if not is_null(analysis):
        lines += _signal(analysis)
    return lines + _limits(analysis) + _missing_spins(analysis)


def _significance(analysis: Findings) -> list[str]:
    if analysis.limits_only:
        return []
    if analysis.background_p_value is None:
        return ["No background was stated, so every event is taken as a WIMP recoil."]
    bare = [
        data.detector.name
        for data in analysis.inputs.datasets
        if data.n_events and not data.detector.background_events
    ]
    verb = "could explain" if analysis.may_be_background else "does not explain"
    opening = f"The stated background alone {verb} the events"
    if analysis.may_be_background and analysis.background_overstated:
        opening = "The events show no excess over the stated background"
    if bare:
        return [f"{opening}, since no background was stated for {shortened_list(bare)}."]
    any_excess = f"{p_value_text(analysis.background_p_value)} for an excess of any shape"
    if (p_value := analysis.discovery_p_value) is None:
        return [f"{opening} ({any_excess})."]
    n_sigma = -ndtri(np.clip(p_value, _LEAST_P_VALUE, 0.5)) + 0.0
    size = f"above {n_sigma:.0f}σ" if p_value < _LEAST_P_VALUE else f"{n_sigma:.1f}σ"
    return [
        f"{opening}: the global significance of a WIMP in the assumed halo is {size} "
        f"({p_value_text(p_value)}; {any_excess})."
    ]


def _failed_checks(analysis: Findings) -> list[str]:
    lines = []
    for data in analysis.inputs.datasets:
        if data.n_events < (outside := data.n_below + data.n_above):
            lines.append(
                f"Check {data.detector.name} first: its window leaves out {outside:,} of "
                f"{plural(outside + data.n_events, 'event')}."
            )
    if analysis.background_overstated:
        lines.append("A check failed: there are far fewer events than the stated background.")
    elif analysis.spectrum_rejected:
        lines.append(
            "A check failed: a WIMP in the assumed halo does not describe the spectra, so the "
            "halo differs or a background has not been stated."
        )
    if analysis.labels_rejected:
        lines.append(
            "A check failed: no single WIMP explains how the experiments share the events."
        )
    elif analysis.label_p_value is not None and analysis.label_p_value < POOR_BELOW:
        lines.append(
            "A single WIMP explains poorly how the experiments share the events "
            f"({p_value_text(analysis.label_p_value)})."
        )
    return lines


def _signal(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    coupling = analysis.interaction
    events = "events" if analysis.background_p_value is None else "excess events"
    premise = f"If the {events} are WIMP recoils ({scattering(coupling, inputs.datasets)}),"
    density = f"(90% confidence, at {inputs.rho_gev_cm3:g} GeV/cm³)"
    lines = []
    if analysis.mass_90 is not None:
        lines.append(f"{premise} {_mass_set(analysis.mass_90)}.")
        if analysis.coupling_ratio is not None:
            ratio = analysis.coupling_ratio.interval_text()
            lines.append(f"{coupling.ratio_name} is {ratio} (68% confidence).")
        if limit := analysis.sigma_lower_limit_cm2:
            scope = "any halo"
            if analysis.mass_90.open_lower:
                # A WIMP below the search range may fit too, with a smaller cross section.
                scope += f" and any mass above {inputs.mass_range_gev[0]:g} GeV"
            lines.append(
                f"For {scope}, its {_cross_section(coupling)} is above {rounded(limit, 2)} cm² "
                f"{density}."
            )
    elif limit := analysis.sigma_lower_limit_at_mass_cm2:
        lines.append(
            f"{premise} then for any halo a WIMP of {inputs.mass_gev:g} GeV has a "
            f"{_cross_section(coupling)} above {rounded(limit, 2)} cm² {density}."
        )
    elif (fit := analysis.fit) is not None:
        text = Estimate.interval_text if has_flags(fit.mass) else Estimate.value_text
        lines.append(
            f"{premise} then under {describe_halo(inputs.halo)} the WIMP's mass is "
            f"{text(fit.mass)} GeV and its {_cross_section(coupling)} is {text(fit.sigma_cm2)} cm² "
            "(68% confidence)."
        )
    if lines and (analysis.least_p_value or 0) > DISCOVERY_BELOW:
        lines.append(
            "The significance is between 3σ and 5σ. A result that is quoted because it passed 3σ "
            "is often an upward fluctuation, and then overstates the cross section."
        )
    return lines


def _mass_set(mass: Estimate) -> str:
    extent = mass.interval_text()
    if extent == "any value":
        text = "the halo-independent 90% interval does not bound the WIMP's mass"
    else:
        text = f"the halo-independent 90% interval for the WIMP's mass is {extent} GeV"
    if mass.value_text() == "not measured":
        return f"{text}, and the best value lies at the end of the mass range"
    return f"{text}, with a best value of {rounded(mass.value, 2)} GeV"


def _quoted_mass(analysis: Findings, masses: FloatArray, limit: FloatArray) -> tuple[int, str]:
    """Where a limit is quoted: at the given mass, or else where it is strongest."""
    if analysis.inputs.mass_gev:
        at = int(np.searchsorted(masses, analysis.inputs.mass_gev))
        if np.isfinite(limit[at]):
            return at, f"at {rounded(masses[at])} GeV"
    at = int(limit.argmin())
    return at, f"at {rounded(masses[at])} GeV, where the limit is strongest"


def _limits(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    masses = analysis.limit_masses_gev
    strongest = np.min([result.upper_limit_cm2 for result in analysis.experiments], axis=0)
    if np.isinf(strongest).all():
        return ["No experiment is sensitive to a WIMP in this mass range, so there is no limit."]

    astrophysics = f"{inputs.rho_gev_cm3:g} GeV/cm³ and {describe_halo(inputs.halo)}"
    lines = []
    if np.isinf(strongest[masses == inputs.mass_gev]).any():
        lines.append(
            f"No experiment is sensitive to a WIMP of the given mass, {inputs.mass_gev:g} GeV."
        )
    if combined := analysis.leading_limit:
        expected = combined.expected
        at, where = _quoted_mass(analysis, expected.mass_gev, combined.upper_limit_cm2)
        low, high = (rounded(edge, 2) for edge in expected.one_sigma_cm2[:, at])
        lines += [
            f"The profile likelihood of {combined.name} excludes a "
            f"{_cross_section(combined.interaction)} above "
            f"{rounded(combined.upper_limit_cm2[at], 2)} cm² {where} (90% confidence), for "
            f"{scattering(combined.interaction, combined.datasets)}, {astrophysics}.",
            f"The background alone would give a median limit of "
            f"{rounded(expected.median_cm2[at], 2)} cm² there, with a 1σ band of {low} to {high} "
            "cm².",
        ]
        if len(combined.datasets) == len(inputs.datasets):
            return lines
    at, where = _quoted_mass(analysis, masses, strongest)
    best = min(analysis.experiments, key=lambda result: result.upper_limit_cm2[at])
    return [
        *lines,
        f"{best.data.detector.name} excludes a {_cross_section(best.limit_interaction)} above "
        f"{rounded(best.upper_limit_cm2[at], 2)} cm² {where} (90% confidence, whatever the "
        f"background), for {scattering(best.limit_interaction, [best.data])}, {astrophysics}.",
    ]


def _missing_spins(analysis: Findings) -> list[str]:
    targets = [data.detector.target for data in analysis.inputs.datasets]
    names = list(dict.fromkeys(name for target in targets for name in target.unknown_spins))
    if analysis.interaction.kind == "si" or not names:
        return []
    return [
        f"These results leave out {shortened_list(names)}, for which no spin is tabulated or "
        "stated."
    ]
