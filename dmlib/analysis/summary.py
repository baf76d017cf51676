"""An analysis in tables: what went in, and what came out."""

from typing import Any

import numpy as np

from dmlib.analysis.advice import advice, assumptions
from dmlib.analysis.findings import QUOTED_CL, ExperimentResult, Findings, round_masses
from dmlib.analysis.wording import p_value_text, statement
from dmlib.arrays import FloatArray
from dmlib.estimators.result import Estimate
from dmlib.estimators.result_text import SYMBOLS
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.binned.response_matrix import nodes_kev
from dmlib.experiment.detector import Detector
from dmlib.experiment.sources import background_sources
from dmlib.text import Sections, Table, limit_text, plural, rounded, with_errors

_BAND_MASSES_GEV = (5, 10, 25, 50, 100, 300, 1000)
#: A table of limits has up to this many masses.
_MOST_SHOWN_MASSES = 8
_DO_NOT_QUOTE = " (do not quote)"


def summary(analysis: Findings) -> Sections:
    """Everything that `dmlib analyze` prints."""
    band_title = "Halo-independent band, by the paper: σ in cm² at each assumed mass"
    hidden = analysis.paper_warnings + (
        analysis.signal_warnings if analysis.may_be_background else []
    )
    found = estimates(analysis)
    papers = [(method, estimate) for method, estimate in found if method.startswith("Paper")]
    of_the_paper: dict[str, Any] = {
        "By the paper's estimators": _estimates_table(papers),
        band_title: band_table(analysis),
        "Warnings of the paper's estimators": analysis.paper_warnings,
    }
    of_a_signal = {
        "Results": _estimates_table([pair for pair in found if pair not in papers]),
        "The conditional mass under other assumptions": alternatives_table(analysis),
        **of_the_paper,
    }
    sections = Sections(
        {
            "Result": statement(analysis),
            "Note": [analysis.inputs.note] if analysis.inputs.note else [],
            "What to quote": advice(analysis),
            "Warnings": [message for message in analysis.warnings if message not in hidden],
            "Profile-likelihood limit: σ in cm², at 90% confidence": likelihood_table(analysis),
            **of_a_signal,
            "Upper limits: σ in cm², at 90% confidence": limits_table(analysis),
            "Inputs": inputs_table(analysis),
            "Read from files": analysis.inputs.readings,
            "Assumptions": assumptions(analysis),
        },
        folded=tuple(of_the_paper),
    )
    # What is not to be quoted stays in the JSON, and in `table()`.
    return sections.without(*of_a_signal) if analysis.may_be_background else sections


def estimates(analysis: Findings) -> list[tuple[str, Estimate]]:
    """Each result, with the method that gave it."""

    def lower_limit(limit: float | None) -> Estimate | None:
        quantity = analysis.interaction.quantity
        if limit is None:
            return None
        return Estimate(limit, limit, np.inf, quantity, QUOTED_CL, open_upper=True)

    found = [
        ("Conditional", analysis.mass),
        ("Conditional", analysis.mass_90),
        ("Conditional", analysis.coupling_ratio),
        ("Conditional, few slow WIMPs", analysis.sigma_90),
        ("Conditional", lower_limit(analysis.sigma_lower_limit_cm2)),
        ("Conditional, given mass", lower_limit(analysis.sigma_lower_limit_at_mass_cm2)),
    ]
    doubt = _DO_NOT_QUOTE if analysis.may_be_background else ""
    caveat = _DO_NOT_QUOTE if analysis.beyond_tolerance and not doubt else ""
    if analysis.paper_mass is not None:
        pair = " + ".join(data.detector.target.name for data in analysis.paper_mass.datasets)
        found.append((f"Paper, χ² ({pair}){caveat}", analysis.paper_mass))
    for result in analysis.experiments:
        if result.coupling is not None:
            given = ", given mass" if analysis.assumed_mass_gev else ""
            method = f"Paper, {result.data.detector.name}{given}{caveat}"
            found += [(method, result.coupling.fp2), (method, result.coupling.sigma_cm2)]
    if analysis.fit is not None:
        found += [("Conventional fit", x) for x in (analysis.fit.mass, analysis.fit.sigma_cm2)]
    return [(method + doubt, estimate) for method, estimate in found if estimate is not None]


def results_table(analysis: Findings) -> Table:
    """The estimates of every method."""
    return _estimates_table(estimates(analysis))


def _estimates_table(found: list[tuple[str, Estimate]]) -> Table:
    rows = []
    for method, estimate in found:
        quantity, value, unit, interval = estimate.row()
        if estimate.upper == np.inf and estimate.value == estimate.lower:
            value = "lower limit"
        rows.append([method, quantity, value, f"{interval} ({estimate.cl:.0%})", unit])
    note = "".join(estimate.note for _, estimate in found)
    return Table(["Method", "Quantity", "Estimate", "Interval", "Unit"], rows, note)


def alternatives_table(analysis: Findings) -> Table:
    """The conditional mass under each other assumption, or the reason why there is none."""
    rows = []
    for label, found in analysis.alternatives.items():
        text = found if isinstance(found, str) else found.interval_text()
        rows.append([label, "none fits" if text == "empty" else text])
    return Table(["Assumption", "Mass in GeV (68%)"], rows)


def _shown_masses(analysis: Findings, masses: FloatArray) -> list[int]:
    """The places of a few round masses. The JSON and the report's figures have them all."""
    shown = np.flatnonzero(np.isin(masses, round_masses(masses[0], masses[-1])))
    shown = shown[:: 1 + (len(shown) - 1) // _MOST_SHOWN_MASSES] if len(shown) else shown
    return sorted({*shown, *np.flatnonzero(masses == analysis.inputs.mass_gev)} or {0})


def likelihood_table(analysis: Findings) -> Table:
    """The combined limit, beside the limits that the background alone would give."""
    observed = "Observed" if analysis.leading_limit else f"Observed{_DO_NOT_QUOTE}"
    rows = []
    if combined := analysis.likelihood:
        expected = combined.expected
        for i in _shown_masses(analysis, expected.mass_gev):
            band = limit_text(*expected.one_sigma_cm2[:, i])
            limit = limit_text(combined.upper_limit_cm2[i])
            if combined.is_power_constrained[i]:
                limit += f" (power-constrained, from {limit_text(combined.unconstrained_cm2[i])})"
            rows.append([expected.mass_gev[i], limit, limit_text(expected.median_cm2[i]), band])
    return Table(["Mass (GeV)", observed, "Expected median", "Expected 1σ band"], rows)


def limits_table(analysis: Findings) -> Table:
    """Each experiment's own limit, which subtracts no background."""
    masses = analysis.limit_masses_gev
    shown = _shown_masses(analysis, masses)
    rows = [
        [
            result.data.detector.name,
            SYMBOLS[result.limit_interaction.quantity],
            *map(limit_text, result.upper_limit_cm2[shown]),
        ]
        for result in analysis.experiments
    ]
    return Table(["Yellin's limit", "Of", *(f"{rounded(masses[i])} GeV" for i in shown)], rows)


def band_table(analysis: Findings) -> Table:
    """Eq. 17 at a few masses. It is left out where the conditional results supersede it."""
    bands = [(r.data.detector.name, r.band) for r in analysis.experiments if r.band is not None]
    header = ["Mass (GeV)", *(name for name, _ in bands)]
    if not bands or analysis.mass is not None:
        return Table(header, [])
    low, high = analysis.inputs.mass_range_gev
    labels = {float(mass): f"{mass}" for mass in _BAND_MASSES_GEV if low <= mass <= high}
    if analysis.fit is not None:
        fitted = float(analysis.fit.mass.value)
        labels[fitted] = f"{rounded(fitted)} (conventional fit)"

    def cell(band: Estimate, mass: float) -> str:
        value = np.exp(np.interp(np.log(mass), np.log(analysis.masses_gev), np.log(band.value)))
        relative = np.divide(band.error, band.value)[0]
        return with_errors(value, value * (1 - relative), value * (1 + relative))

    return Table(header, [[labels[m], *(cell(b, m) for _, b in bands)] for m in sorted(labels)])


def inputs_table(analysis: Findings) -> Table:
    """The settings of each experiment. A row that is empty for all of them is left out."""
    columns = [_settings(result, analysis.interaction.kind) for result in analysis.experiments]
    keys = dict.fromkeys(key for column in columns for key, text in column.items() if text)
    rows = [[key, *(column.get(key, "") for column in columns)] for key in keys]
    return Table(["Experiment", *(data.detector.name for data in analysis.inputs.datasets)], rows)


def _setting_text(setting: object) -> str:
    if isinstance(setting, dict):
        return "; ".join(f"{name}: {_setting_text(entry)}" for name, entry in setting.items())
    return f"{setting:g}" if isinstance(setting, float) else str(setting or "")


def _settings(result: ExperimentResult, kind: str) -> dict[str, str]:
    data = result.data
    detector = data.detector
    settings = {"Target": detector.target.name}
    settings["Exposure (kg day)"] = f"{detector.require_exposure():.6g}"
    if isinstance(detector, Detector):
        unit = "keV" if detector.quenching is None else "keVee"
        settings[f"Window ({unit})"] = f"{detector.q_min_kev:g} to {detector.q_max_kev:g}"
        settings["Quenching"] = _setting_text(detector.quenching)
        settings["Efficiency"] = _setting_text(detector.efficiency)
        settings["Acceptance"] = _setting_text(detector.acceptance)
        settings[f"Resolution ({unit})"] = _setting_text(detector.resolution_kev)
    else:
        lowest, highest = nodes_kev(detector)[[0, -1]]
        settings["Response"] = f"tabulated from {lowest:g} to {highest:g} keV"
    settings["Events in the window"] = f"{data.n_events:,}"
    if data.bin_counts is None:
        settings["Left out: below, above"] = f"{data.n_below:,}, {data.n_above:,}"
    else:
        settings["Events in the window"] += f", in {plural(len(data.bin_counts), 'bin')}"
    settings["Background (events)"] = (
        "unknown" if detector.has_unknown_background else rounded(detector.background_events)
    )
    if isinstance(detector.background, dict):
        settings["Backgrounds"] = ", ".join(detector.background)
    settings["Systematic errors"] = _errors_text(detector)
    settings["Form factor"] = {"si": detector.form_factor, "sd": detector.sd_form_factor}.get(
        kind, " and ".join(detector.form_factors)
    )
    if result.spectrum_p_value is not None:
        settings["Fit to the spectrum"] = p_value_text(result.spectrum_p_value)
    return settings


def _errors_text(detector: BaseDetector) -> str:
    errors = detector.errors
    sizes = {
        "exposure": errors.get("exposure_error"),
        "energy scale": errors.get("energy_scale_error"),
        **detector.background_errors,
    }
    texts = [f"{k} {f'{100 * x:g}%' if x < np.inf else 'free'}" for k, x in sizes.items() if x]
    nuisances = [k for source in background_sources(detector) for k in source.size_errors]
    if any(nuisance.detector is None for nuisance in nuisances):
        texts.append("neutrino fluxes")
    return ", ".join([*texts, *errors.get("variations", ())])
