"""An analysis in tables: what went in, and what came out."""

from dataclasses import replace

import numpy as np

from dmlib.analysis.findings import ExperimentResult, Findings
from dmlib.analysis.wording import advice, assumptions, p_value_text, statement
from dmlib.estimators.result import SYMBOLS, Estimate
from dmlib.text import Sections, Table, rounded, with_errors

_BAND_MASSES_GEV = (5, 10, 25, 50, 100, 300, 1000)


def summary(analysis: Findings) -> Sections:
    """Everything that `dmlib analyze` prints."""
    return Sections(
        {
            "Result": statement(analysis),
            "Note": [analysis.inputs.note] if analysis.inputs.note else [],
            "What to quote": advice(analysis),
            "Warnings": analysis.warnings,
            "Results": results_table(analysis),
            "The conditional mass under other assumptions": alternatives_table(analysis),
            "Upper limits: σ in cm², at 90% confidence": limits_table(analysis),
            "Model-independent band, by the paper: σ in cm² at each assumed mass": band_table(
                analysis
            ),
            "Inputs": inputs_table(analysis),
            "Read from files": analysis.inputs.readings,
            "Assumptions": assumptions(analysis),
        }
    )


def estimates(analysis: Findings) -> list[tuple[str, Estimate]]:
    """Each result, with the method that gave it."""
    found: list[tuple[str, Estimate | None]] = [
        ("Conditional", estimate)
        for estimate in (analysis.mass, analysis.mass_90, analysis.coupling_ratio)
    ]
    for method, limit in (
        ("Conditional", analysis.sigma_lower_limit_cm2),
        ("Conditional, given mass", analysis.sigma_lower_limit_at_mass_cm2),
    ):
        if limit is not None:
            found.append(
                (
                    method,
                    Estimate(
                        limit, limit, np.inf, analysis.interaction.quantity, 0.9, open_upper=True
                    ),
                )
            )
    flaw = " (do not quote)" * (analysis.beyond_tolerance and not analysis.may_be_background)
    if analysis.paper_mass is not None:
        pair = " + ".join(data.detector.target.name for data in analysis.paper_mass.datasets)
        found.append((f"Paper, χ² ({pair}){flaw}", analysis.paper_mass))
    for result in analysis.experiments:
        if result.coupling is not None:
            given = ", given mass" if analysis.inputs.mass_gev else ""
            method = f"Paper, {result.data.detector.name}{given}{flaw}"
            found += [(method, result.coupling.fp2), (method, result.coupling.sigma_cm2)]
    if analysis.fit is not None:
        found += [("Conventional fit", x) for x in (analysis.fit.mass, analysis.fit.sigma_cm2)]
    doubt = " (do not quote)" * analysis.may_be_background
    return [(method + doubt, estimate) for method, estimate in found if estimate is not None]


def results_table(analysis: Findings) -> Table:
    rows = []
    for method, estimate in estimates(analysis):
        quantity, value, unit, interval = estimate.row()
        value = (
            "lower limit"
            if estimate.upper == np.inf and estimate.value == estimate.lower
            else value
        )
        rows.append([method, quantity, value, f"{interval} ({estimate.cl:.0%})", unit])
    return Table(["Method", "Quantity", "Estimate", "Interval", "Unit"], rows)


def alternatives_table(analysis: Findings) -> Table:
    rows = [
        [
            label,
            found
            if isinstance(found, str)
            else found.interval_text().replace("empty", "none fits"),
        ]
        for label, found in analysis.alternatives.items()
    ]
    return Table(["Assumption", "Mass in GeV (68%)"], rows)


def limits_table(analysis: Findings) -> Table:
    """A few of the masses. The JSON and the report have them all."""
    masses, results = analysis.limit_masses_gev, analysis.experiments
    wanted = np.geomspace(*analysis.inputs.mass_range_gev, 7)
    shown = {
        *np.abs(np.log(masses[:, None] / wanted)).argmin(axis=0),
        results[0].upper_limit_cm2.argmin(),
    }
    rows = [
        [
            result.data.detector.name,
            SYMBOLS[result.limit_interaction.quantity],
            *(
                rounded(x) if np.isfinite(x) else "not seen"
                for x in result.upper_limit_cm2[sorted(shown)]
            ),
        ]
        for result in results
    ]
    return Table(["Experiment", "Of", *(f"{rounded(masses[i])} GeV" for i in sorted(shown))], rows)


def band_table(analysis: Findings) -> Table:
    """Eq. 17 at a few masses. It is left out where the conditional results supersede it."""
    bands = [(r.data.detector.name, r.band) for r in analysis.experiments if r.band is not None]
    low, high = analysis.inputs.mass_range_gev
    masses = {float(m): f"{m}" for m in _BAND_MASSES_GEV if low <= m <= high}
    if analysis.fit is not None:
        masses[analysis.fit.mass.value] = f"{analysis.fit.mass.value:.3g} (conventional fit)"

    def cell(band: Estimate, mass: float) -> str:
        value = np.exp(np.interp(np.log(mass), np.log(analysis.masses_gev), np.log(band.value)))
        relative = band.error[0] / band.value[0]
        return with_errors(value, value * (1 - relative), value * (1 + relative))

    rows = [[masses[m], *(cell(band, m) for _, band in bands)] for m in sorted(masses)]
    table = Table(["Mass (GeV)", *(name for name, _ in bands)], rows)
    return table if bands and analysis.mass is None else replace(table, rows=[])


def inputs_table(analysis: Findings) -> Table:
    def text(setting: object) -> str:
        return f"{setting:g}" if isinstance(setting, float) else str(setting)

    def settings(result: ExperimentResult) -> dict[str, str]:
        data, detector = result.data, result.data.detector
        is_unknown = detector.background and not detector.has_known_background
        errors = (
            f"{name[:-6].replace('_', ' ')} {f'{100 * x:g}%' if x < np.inf else 'free'}"
            for name, x in detector.errors.items()
        )
        return {
            "Target": detector.target.name,
            "Exposure (kg day)": f"{detector.require_exposure():.6g}",
            "Window (keV)": f"{detector.q_min_kev:g} to {detector.q_max_kev:g}",
            "Events in the window": f"{data.n_events:,}",
            "Left out: below, above": f"{data.n_below:,}, {data.n_above:,}",
            "Efficiency": text(detector.efficiency),
            "Acceptance": "; ".join(
                f"{k}: {text(v)}" for k, v in (detector.acceptance or {}).items()
            ),
            "Background (events)": "unknown" if is_unknown else rounded(detector.background_events),
            "Resolution (keV)": text(detector.resolution_kev),
            "Systematic errors": ", ".join(errors),
            "Form factor": detector.form_factors[analysis.interaction.kind == "sd"],
            "Fit to the spectrum": ""
            if result.spectrum_p_value is None
            else p_value_text(result.spectrum_p_value),
        }

    columns = [settings(result) for result in analysis.experiments]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    names = (data.detector.name for data in analysis.inputs.datasets)
    return Table(["Experiment", *names], [row for row in rows if any(row[1:])])
