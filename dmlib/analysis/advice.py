"""What to quote from an analysis, and what it assumed."""

from dmlib.analysis.findings import Findings
from dmlib.analysis.wording import given_mass, has_flags, scattering
from dmlib.physics.halos import describe_halo


def advice(analysis: Findings) -> list[str]:
    """Which of the results can be quoted, and why."""
    limits = "the upper limits, with their halo"
    if analysis.leading_limit:
        limits = "the profile-likelihood limit, with its expected band and its halo"
    elif analysis.likelihood:
        limits = "Yellin's upper limits, which rest on no model of the background"
    if analysis.limits_only:
        has_events = any(data.n_events for data in analysis.inputs.datasets)
        cause = "a background is unknown" if has_events else "there are no events"
        return [f"Quote {limits}. Since {cause}, nothing else is computed."] + [
            f"Quote the excess of {name} beside them. To measure it, analyse it without the "
            "experiments whose background is unknown."
            for name in analysis.excesses
        ]
    if analysis.withheld and analysis.background_overstated:
        return [
            f"Quote only {limits}. The stated background is far above the events, so check its "
            "size, its unit and the exposure."
        ]
    if analysis.withheld and analysis.fit_at_edge:
        return [
            f"For now, quote only {limits}. The best fit lies at the edge of mass_range_gev, and "
            "is poor there. Widen the range before you attribute the events to background."
        ]
    if analysis.withheld:
        return [
            f"Quote only {limits}. A WIMP alone does not describe these events, so they give no "
            "mass and no cross section. This is not a detection. Background is the usual cause; a "
            "halo or an interaction unlike the assumed one is another."
        ]
    if analysis.background_rejected or (analysis.may_be_background and analysis.bare_events):
        return [
            f"Quote only {limits}. The stated background does not account for all the events, and "
            "they show no significant WIMP either. Check that background, and the interaction."
        ]
    if analysis.may_be_background:
        return [f"Quote {limits}. Do not quote a mass: the background could explain the events."]
    return _advice_on_a_signal(analysis)


def _advice_on_a_signal(analysis: Findings) -> list[str]:
    if analysis.spectrum_rejected:
        lines = [
            "Do not quote the mass or the cross section yet: a WIMP does not describe the spectra "
            "under the assumed halo. They stand only if the cause is the halo, and not the "
            "interaction or a background that has not been stated."
        ]
    elif analysis.sigma_90 is not None and not analysis.sigma_90.empty:
        lines = [
            "Quote the conditional method's 90% intervals, together with the assumption on slow "
            "WIMPs. Only the upper end of σ depends on it."
        ]
    elif analysis.mass_90 is not None:
        lines = [
            "Quote the conditional method's 90% mass interval and its lower limit on σ. They are "
            "halo-independent: the method asks only how the experiments share the events at each "
            "WIMP speed."
        ]
        if has_flags(analysis.mass_90):
            lines.append("Here that interval is open or in pieces. Quote all of it.")
    elif analysis.sigma_lower_limit_at_mass_cm2 is not None:
        lines = ["Quote the lower limit on σ at the given mass: it is halo-independent."]
    else:
        lines = ["A halo-independent mass needs two different targets, and elastic scattering."]
    if analysis.paper_mass is not None or any(result.band for result in analysis.experiments):
        lines.append(
            '"The paper" is C.-L. Shan, arXiv:1103.0481. Its results are for comparison: its 1σ '
            "mass interval under-covers, and its coupling is biased low."
        )
        if analysis.beyond_tolerance:
            lines[-1] += (
                " Here it ignores a background or a resolution that matters, so do not quote it."
            )
    if analysis.fit is not None:
        lines.append("The conventional fit depends on its assumed halo, so quote the two together.")
    lines.append("None of this shows that the events are WIMP recoils, and not another background.")
    return lines


def assumptions(analysis: Findings) -> list[str]:
    """Everything that the results take for granted."""
    inputs = analysis.inputs
    interaction = analysis.interaction
    kind = "inelastic" if interaction.splitting_kev else "elastic"
    of_the_fit = ", the conventional fit and its test" if analysis.closest_wimp else ""
    lightest, heaviest = inputs.mass_range_gev
    lines = [
        f"The WIMP undergoes {kind} {scattering(interaction, inputs.datasets)}.",
        "Cross sections are those at zero momentum transfer."
        if interaction.mediator_mass_mev
        else "It is a contact interaction: the mediator is far heavier than the momentum transfer.",
        f"The local density is {inputs.rho_gev_cm3:g} GeV/cm³; cross sections scale as its "
        "inverse.",
        f"The mass lies between {lightest:g} and {heaviest:g} GeV.",
        "Energies are nuclear recoil energies, unless a quenching is stated. Efficiencies, form "
        "factors and the shapes of backgrounds are exact, as is every setting with no stated "
        "error.",
        f"The upper limits{of_the_fit} assume {describe_halo(inputs.halo)}.",
        "Each experiment's own limit is by Yellin's optimum interval, or by Poisson's method for a "
        "single count. It takes any event as a possible WIMP recoil, and subtracts no background.",
    ]
    if len(analysis.experiments) > 1:
        lines.append(
            "Each of those limits holds at 90% alone, but the strongest of them does not. Where "
            "the statement quotes the strongest, it takes each of the N at the level 0.9^(1/N)."
        )
    if analysis.likelihood:
        lines.append(
            "The profile likelihood includes every stated background and systematic uncertainty, "
            "and takes the background as zero where none is stated. Its limit is two-sided, "
            "calibrated with toy experiments at the fitted backgrounds, and power-constrained at "
            "−1σ (Baxter et al., arXiv:2105.00599)."
        )
    if not analysis.limits_only:
        lines.append(
            "The other methods take every event beyond the stated background as a WIMP recoil. "
            "The halo-independent ones measure only the speeds that the windows reach, so their σ "
            "is at most the true one."
        )
    if analysis.sigma_90 is not None:
        lines.append(analysis.sigma_90.note)
    if inputs.mass_gev is not None:
        lines.append(f"The given mass is {given_mass(analysis)}; upper limits take it as exact.")
        if inputs.mass_error_gev and analysis.sigma_lower_limit_at_mass_cm2 is not None:
            lines.append("The halo-independent bounds on σ are the widest within its 90% error.")
    targets = [result.data.detector.target for result in analysis.experiments if result.band]
    mixed = dict.fromkeys(target.name for target in targets if len(target.components) > 1)
    if mixed and not analysis.may_be_background:
        lines.append(f"The paper's method uses one effective nucleus for {', '.join(mixed)}.")
    return lines
