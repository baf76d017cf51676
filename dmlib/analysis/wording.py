"""An analysis in sentences: the result, what to quote, and what was assumed."""

import numpy as np

from dmlib.analysis.findings import Findings
from dmlib.estimators.result import FLAGS, Estimate
from dmlib.physics.halos import describe_halo
from dmlib.physics.wimp import Interaction
from dmlib.text import plural, rounded


def scattering(coupling: Interaction) -> str:
    kind = f"spin-{'in' * (coupling.kind == 'si')}dependent scattering"
    if coupling.is_free:
        return f"{kind} with any {coupling.ratio_name}"
    if coupling.kind == "sd" and 0 in (coupling.proton, coupling.neutron):
        return f"{kind} on {'protons' if coupling.proton else 'neutrons'} alone"
    if coupling == Interaction():
        return f"{kind}, equal on protons and neutrons"
    return f"{kind} with {coupling.ratio_name} = {coupling.neutron / coupling.proton:g}"


def _cross_section(coupling: Interaction) -> str:
    return f"cross section on the {'proton' if coupling.nucleon == 'p' else 'neutron'}"


def p_value_text(p_value: float) -> str:
    return "p < 1e-10" if p_value < 1e-10 else f"p = {p_value:.2g}"


def _signal(analysis: Findings) -> list[str]:
    if (p_value := analysis.background_p_value) is None:
        return []
    verb = "could explain" if analysis.may_be_background else "does not explain"
    bare = [
        d.detector.name
        for d in analysis.inputs.datasets
        if d.n_events and not d.detector.background_events
    ]
    why = f", since none is stated for {', '.join(bare)}" if bare else f" ({p_value_text(p_value)})"
    return [f"The stated background alone {verb} the events{why}."]


def _mass(mass: Estimate, wider: Estimate | None) -> str:
    """The 68% interval if it is closed; otherwise the 90% set, since a bound is quoted at 90%."""
    if wider is None or not any(getattr(mass, flag) for flag in FLAGS):
        return f"{mass.value_text()} GeV (68% confidence)"
    if wider.interval_text() == "any value":
        return "not bounded at 90% confidence"
    return f"{wider.interval_text()} GeV (90% confidence)"


def _limits(analysis: Findings) -> list[str]:
    inputs, seen = (
        analysis.inputs,
        [r for r in analysis.experiments if np.isfinite(r.upper_limit_cm2).any()],
    )
    if not seen:
        return ["No experiment can see a WIMP in this mass range, so there is no limit."]
    best, masses = min(seen, key=lambda r: r.upper_limit_cm2.min()), analysis.limit_masses_gev
    at, which = best.upper_limit_cm2.argmin(), ", its strongest limit"
    if inputs.mass_gev and np.isfinite(
        best.upper_limit_cm2[given := np.searchsorted(masses, inputs.mass_gev)]
    ):
        at, which = given, ""
    return [
        f"{best.data.detector.name} excludes a {_cross_section(best.limit_interaction)} above "
        f"{rounded(best.upper_limit_cm2[at], 2)} cm² at {masses[at]:.3g} GeV{which} (90% "
        f"confidence, whatever the background), for {scattering(best.limit_interaction)}, "
        f"{inputs.rho_gev_cm3:g} GeV/cm³ and {describe_halo(inputs.halo)}."
    ]


def is_null(analysis: Findings) -> bool:
    return analysis.limits_only or analysis.withheld or analysis.may_be_background


def statement(analysis: Findings) -> list[str]:
    inputs, coupling, lines = analysis.inputs, analysis.interaction, _signal(analysis)
    for data in inputs.datasets:
        if data.n_events < (outside := data.n_below + data.n_above):
            lines.append(
                f"Check {data.detector.name} first: its window leaves out {outside:,} of "
                f"{plural(outside + data.n_events, 'event')}."
            )
    if is_null(analysis):
        return lines + _limits(analysis)
    events = "events" if analysis.background_p_value is None else "excess events"
    premise = f"If the {events} are WIMP recoils ({scattering(coupling)}),"
    density = f"(90% confidence, at {inputs.rho_gev_cm3:g} GeV/cm³)"
    if analysis.mass is not None:
        lines.append(
            f"{premise} then for any halo the WIMP's mass is "
            f"{_mass(analysis.mass, analysis.mass_90)}."
        )
        if analysis.coupling_ratio is not None:
            lines.append(
                f"{coupling.ratio_name} is {analysis.coupling_ratio.interval_text()} (68% "
                "confidence)."
            )
        if limit := analysis.sigma_lower_limit_cm2:
            lines.append(
                f"Its {_cross_section(coupling)} is above {rounded(limit, 2)} cm² {density}."
            )
        return lines
    if limit := analysis.sigma_lower_limit_at_mass_cm2:
        lines.append(
            f"{premise} then for any halo a WIMP of {inputs.mass_gev:g} GeV has a "
            f"{_cross_section(coupling)} above {rounded(limit, 2)} cm² {density}."
        )
    elif (fit := analysis.fit) is not None:
        flagged = any(getattr(fit.mass, flag) for flag in FLAGS)
        mass, sigma = (
            x.interval_text() if flagged else x.value_text() for x in (fit.mass, fit.sigma_cm2)
        )
        lines.append(
            f"{premise} then under {describe_halo(inputs.halo)} the WIMP's mass is {mass} GeV and "
            f"its {_cross_section(coupling)} is {sigma} cm² (68% confidence)."
        )
    return lines + _limits(analysis)


def advice(analysis: Findings) -> list[str]:
    if analysis.limits_only:
        cause = (
            "a background is unknown"
            if any(d.n_events for d in analysis.inputs.datasets)
            else "there are no events"
        )
        return [
            f"Quote the upper limits, with their halo. Since {cause}, nothing else is computed."
        ]
    if analysis.withheld and analysis.fit_at_edge:
        return [
            "Nothing yet but the upper limits. The best fit lies at the edge of mass_range_gev, "
            "and is poor there. Widen the range before you put the events down to background."
        ]
    if analysis.withheld:
        return [
            "Only the upper limits. A WIMP alone does not describe these events, so they give no "
            "mass and no cross section. This is not a detection. Background is the usual cause; a "
            "halo or a coupling unlike the assumed one is another."
        ]
    if analysis.may_be_background:
        return [
            "Quote the upper limits. Do not quote a mass: the background alone could explain the "
            "events."
        ]
    if analysis.mass is not None:
        lines = [
            "Quote the conditional mass interval and the lower limit on σ: they keep their "
            'confidence level for any halo. "Conditional" is dmlib\'s halo-free method, which asks '
            "how the experiments share the events at each speed."
        ]
        if any(getattr(analysis.mass, flag) for flag in FLAGS):
            lines.append(
                "Here that set is open or in pieces. Quote all of it, and no central value."
            )
    elif analysis.sigma_lower_limit_at_mass_cm2 is not None:
        lines = ["Quote the lower limit on σ at the given mass: it holds for any halo."]
    else:
        lines = ["A mass that holds for any halo needs two different targets."]
    if analysis.spectrum_rejected:
        lines.append(
            "Caution: a WIMP does not describe the spectra under the assumed halo. These results "
            "stand only if the cause is the halo or a stated error, and not an unstated background."
        )
    if analysis.paper_mass is not None or any(r.band for r in analysis.experiments):
        lines.append(
            '"The paper" is C.-L. Shan, arXiv:1103.0481. Its results are for comparison: its 1σ '
            "mass interval holds the truth less often than 68%, and its coupling is biased low."
            + " Here it ignores a background or a resolution that matters, so do not quote it."
            * analysis.beyond_tolerance
        )
    if analysis.fit is not None:
        lines.append(
            "The conventional fit is only as good as its assumed halo; quote the two together."
        )
    return [
        *lines,
        "None of this shows that the events are WIMP recoils, and not some other background.",
    ]


def assumptions(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    lines = [
        f"Elastic {scattering(analysis.interaction)}.",
        f"A local density of {inputs.rho_gev_cm3:g} GeV/cm³; cross sections scale as its inverse.",
        f"A mass between {inputs.mass_range_gev[0]:g} and {inputs.mass_range_gev[1]:g} GeV.",
        "Energies are nuclear recoil energies. Efficiencies, form factors and the shapes of "
        "backgrounds are exact, and so is every setting that has no stated error.",
        f"The upper limits, the conventional fit and its test assume {describe_halo(inputs.halo)}.",
        "The upper limits are by Yellin's optimum interval. They take any event as a possible WIMP "
        "recoil, and subtract no background.",
    ]
    if not analysis.limits_only:
        lines.append(
            "The other methods take every event beyond the stated background as a WIMP recoil. "
            "Without a halo they see only the speeds that the windows reach, so their σ is at most "
            "the true one."
        )
    if inputs.mass_gev is not None:
        error = f" ± {inputs.mass_error_gev:g}" if inputs.mass_error_gev else ""
        lines.append(
            f"The given mass is {inputs.mass_gev:g}{error} GeV; the limits take it as exact."
        )
    targets = [r.data.detector.target for r in analysis.experiments if r.band]
    if mixed := dict.fromkeys(t.name for t in targets if len(t.components) > 1):
        lines.append(f"The paper's method uses one effective nucleus for {', '.join(mixed)}.")
    return lines
