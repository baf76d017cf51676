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


def scattering(interaction: Interaction, datasets: Sequence[Dataset] = ()) -> str:
    """An interaction in words. For spin-dependent scattering, the structure function too."""
    text = _coupling(interaction)
    if interaction.mediator_mass_mev:
        text += f", through a mediator of {interaction.mediator_mass_mev:g} MeV"
    if interaction.splitting_kev:
        text += f", with a mass splitting of {interaction.splitting_kev:g} keV"
    if interaction.factor:
        text += ", with the given factor on the rate"
    if interaction.kind != "si" and datasets:
        names = sorted({data.detector.sd_form_factor.replace("_", "-") for data in datasets})
        text += f", with {' and '.join(names)} structure functions"
    return text


def _coupling(interaction: Interaction) -> str:
    kind = interaction.kind
    text = "spin-dependent scattering" if kind == "sd" else "spin-independent scattering"
    nucleons = "neutrons" if interaction.nucleon == "n" else "protons"
    if kind == "mixed":
        text += f" plus spin-dependent scattering on {nucleons},"
    if interaction.is_free:
        return f"{text} with any {interaction.ratio_name}"
    if kind == "sd" and not interaction.ratio:
        return f"{text} on {nucleons} alone"
    if kind == "si" and interaction.ratio == 1:
        return f"{text}, equal on protons and neutrons"
    return f"{text} with {interaction.ratio_name} = {interaction.ratio:g}"


def _cross_section(interaction: Interaction) -> str:
    if interaction.kind == "mixed":
        return "spin-independent cross section on the proton"
    return f"cross section on the {'neutron' if interaction.nucleon == 'n' else 'proton'}"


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
    signal = [] if is_null(analysis) else _signal(analysis)
    # Beside a signal, a limit at some other mass would say nothing about it.
    has_mass = analysis.assumed_mass_gev and not _given_mass_is_outside(analysis)
    limits = _limits(analysis) if has_mass or not signal else []
    return (
        _significance(analysis)
        + _failed_checks(analysis)
        + signal
        + limits
        + _missing_spins(analysis)
    )


def _significance(analysis: Findings) -> list[str]:
    if analysis.limits_only:
        return [
            f"{name} has a significant excess over its stated background ({p_value_text(p_value)})."
            for name, p_value in analysis.excesses.items()
        ]
    if (p_value := analysis.quoted_p_value) is None:
        return ["No background was stated, so every event is taken as a WIMP recoil."]
    bare = [
        data.detector.name
        for data in analysis.inputs.datasets
        if data.n_events and not data.detector.background_events
    ]
    verb = "could explain" if analysis.may_be_background else "does not explain"
    opening = f"The stated background alone {verb} the events"
    is_unlike = (
        analysis.background_overstated or analysis.background_rejected or analysis.bare_events
    )
    if analysis.may_be_background and is_unlike:
        opening = "The events show no significant signal over the stated background"
    if bare:
        return [
            f"{opening}, since it is zero or missing for {shortened_list(bare)}. That is no "
            "discovery."
        ]

    n_sigma = -ndtri(np.clip(p_value, _LEAST_P_VALUE, 0.5)) + 0.0
    size = f"above {n_sigma:.0f}σ" if p_value < _LEAST_P_VALUE else f"{n_sigma:.1f}σ"
    size += f" ({p_value_text(p_value)})"
    if analysis.discovery_p_value is None:
        lines = [f"{opening}: the significance of an excess of any shape is {size}."]
    else:
        kinds = ", or ".join(map(scattering, analysis.discovery_interactions))
        lines = [
            f"{opening}: the global significance of a WIMP in the assumed halo is {size}, for "
            f"{kinds}."
        ]
    for name, n_events in analysis.bare_events.items():
        lines.append(
            f"That leaves out {plural(n_events, 'event')} of {name} in bins with no stated "
            "background, since a result that rests on such bins is no discovery."
        )
    return lines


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
            "halo or the interaction differs, or a background has not been stated."
        )
    elif analysis.background_rejected:
        lines.append(
            "A check failed: the events are unlike the stated background, but not in the way of "
            "this WIMP. The halo or the interaction differs, or a background is stated wrongly."
        )
    if analysis.labels_rejected:
        lines.append(
            "A check failed: no single WIMP explains how the experiments share the events, so "
            "the interaction differs, or a background, an exposure or an efficiency is wrong."
        )
    elif analysis.label_p_value is not None and analysis.label_p_value < POOR_BELOW:
        lines.append(
            "A single WIMP explains poorly how the experiments share the events "
            f"({p_value_text(analysis.label_p_value)})."
        )
    if analysis.given_mass_rejected:
        lines.append(
            f"A check failed: the given mass, {given_mass(analysis)}, lies outside the range "
            "that the events allow. The results below do not assume it."
        )
    elif _given_mass_is_outside(analysis):
        lines.append(
            f"The given mass, {given_mass(analysis)}, reaches the 90% interval that the events "
            "allow only through its error. The results below are for the masses that both allow."
        )
    return lines


def _given_mass_is_outside(analysis: Findings) -> bool:
    given = analysis.inputs.mass_gev
    if not given or analysis.mass_90 is None or is_null(analysis):
        return False
    return not analysis.mass_90.covers(given)


def given_mass(analysis: Findings) -> str:
    """The mass of the inputs, with its error and its unit."""
    error = analysis.inputs.mass_error_gev
    return f"{analysis.inputs.mass_gev:g}" + (f" ± {error:g} GeV" if error else " GeV")


def _signal(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    interaction = analysis.interaction
    events = "events" if analysis.background_p_value is None else "excess events"
    premise = f"If the {events} are WIMP recoils ({scattering(interaction, inputs.datasets)}),"
    density = f"(90% confidence, at {inputs.rho_gev_cm3:g} GeV/cm³)"
    lines = []
    if analysis.mass_90 is not None:
        lines.append(f"{premise} {_mass_set(analysis.mass_90)}.")
        if analysis.coupling_ratio is not None:
            ratio = analysis.coupling_ratio.interval_text()
            lines.append(f"{interaction.ratio_name} is {ratio} (68% confidence).")
        if analysis.sigma_90 is None and (limit := analysis.sigma_lower_limit_cm2):
            scope = "any halo"
            if analysis.mass_90.open_lower:
                # A WIMP below the search range may fit too, with a smaller cross section.
                scope += f" and any mass above {inputs.mass_range_gev[0]:g} GeV"
            lines.append(
                f"For {scope}, its {_cross_section(interaction)} is above {rounded(limit, 2)} cm² "
                f"{density}."
            )
    elif analysis.sigma_90 is not None and analysis.sigma_90.empty:
        lines.append(f"{premise} then no cross section fits at {given_mass(analysis)}.")
    elif analysis.sigma_90 is not None:
        lines.append(f"{premise} then they bound the WIMP's cross section.")
    elif limit := analysis.sigma_lower_limit_at_mass_cm2:
        lines.append(
            f"{premise} then for any halo a WIMP of {given_mass(analysis)} has a "
            f"{_cross_section(interaction)} above {rounded(limit, 2)} cm² {density}."
        )
    elif (fit := analysis.fit) is not None:
        lines.append(
            f"{premise} then under {describe_halo(inputs.halo)} the WIMP's mass is "
            f"{_quoted(fit.mass)} GeV and its {_cross_section(interaction)} is "
            f"{_quoted(fit.sigma_cm2)} cm² (68% confidence)."
        )
    if (sigma := analysis.sigma_90) is not None:
        scope = "For any mass"
        if analysis.assumed_mass_gev:
            scope = f"For a mass of {given_mass(analysis)}"
        elif analysis.mass_90 and analysis.mass_90.open_lower:
            scope += f" above {inputs.mass_range_gev[0]:g} GeV"
        if not sigma.empty:
            extent = sigma.interval_text()
            lines.append(f"{scope}, its {_cross_section(interaction)} is {extent} cm² {density}.")
        lines.append(sigma.note)
    if lines and (analysis.quoted_p_value or 0) > DISCOVERY_BELOW:
        lines.append(
            "A result that is quoted because it has only just become significant is often an "
            "upward fluctuation, and then overstates the cross section."
        )
    return lines


def _quoted(estimate: Estimate) -> str:
    return estimate.interval_text() if has_flags(estimate) else estimate.value_text()


def _mass_set(mass: Estimate) -> str:
    extent = mass.interval_text()
    if extent == "any value":
        text = "the halo-independent 90% interval does not bound the WIMP's mass"
    else:
        text = f"the halo-independent 90% interval for the WIMP's mass is {extent} GeV"
    if mass.open_lower or mass.open_upper:
        return text
    return f"{text}, with a best value of {rounded(mass.value, 2)} GeV"


def _quoted_mass(analysis: Findings, masses: FloatArray, limit: FloatArray) -> tuple[int, str]:
    """Where a limit is quoted: at the given mass, or else where it is strongest.

    That choice costs no confidence, since a limit can be false only at the WIMP's true mass.
    """
    if analysis.inputs.mass_gev:
        at = int(np.searchsorted(masses, analysis.inputs.mass_gev))
        if np.isfinite(limit[at]):
            return at, f"at {rounded(masses[at])} GeV"
    at = int(limit.argmin())
    return at, f"at {rounded(masses[at])} GeV, where the limit is strongest"


def _limits(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    masses = analysis.limit_masses_gev
    strongest = analysis.quoted_limits_cm2.min(axis=0)
    if np.isinf(strongest).all():
        return ["No experiment is sensitive to a WIMP in this mass range, so there is no limit."]

    astrophysics = f"{inputs.rho_gev_cm3:g} GeV/cm³ and {describe_halo(inputs.halo)}"
    lines = []
    is_unseen = np.isinf(strongest[masses == inputs.mass_gev]).any()
    if is_unseen:
        lines.append(
            f"No experiment is sensitive to a WIMP of the given mass, {inputs.mass_gev:g} GeV."
        )
    if combined := analysis.leading_limit:
        expected = combined.expected
        at, where = _quoted_mass(analysis, expected.mass_gev, combined.upper_limit_cm2)
        low, high = (rounded(edge, 2) for edge in expected.one_sigma_cm2[:, at])
        if inputs.mass_gev and not is_unseen and expected.mass_gev[at] != inputs.mass_gev:
            lines.append(
                f"The profile likelihood sets no limit at the given mass, {inputs.mass_gev:g} GeV."
            )
        lines += [
            f"The profile likelihood of {combined.name} excludes a "
            f"{_cross_section(combined.interaction)} above "
            f"{rounded(combined.upper_limit_cm2[at], 2)} cm² {where} (90% confidence), for "
            f"{scattering(combined.interaction, combined.datasets)}, {astrophysics}.",
            f"The background alone would give a median limit of "
            f"{rounded(expected.median_cm2[at], 2)} cm² there, with a 1σ band of {low} to {high} "
            "cm².",
        ]
        if combined.is_power_constrained[at]:
            lines.append(
                "The events fell below that band, and the power constraint sets the limit."
            )
        if len(combined.datasets) == len(inputs.datasets):
            return lines
    at, where = _quoted_mass(analysis, masses, strongest)
    best = analysis.experiments[analysis.quoted_limits_cm2[:, at].argmin()]
    choice = ""
    if len(analysis.experiments) > 1:
        choice = f", and allowing for the choice among {len(analysis.experiments)} experiments"
    return [
        *lines,
        f"{best.data.detector.name} excludes a {_cross_section(best.limit_interaction)} above "
        f"{rounded(strongest[at], 2)} cm² {where} (90% confidence, whatever the "
        f"background{choice}), for {scattering(best.limit_interaction, [best.data])}, "
        f"{astrophysics}.",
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
