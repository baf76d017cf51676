"""An analysis in words and tables: what went in, what came out, and what to quote."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmlib.analysis.findings import Findings
from dmlib.estimators.result import FLAGS, Estimate
from dmlib.experiment.curves import Curve
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.text import Table, rounded, safe_html, with_errors

_BAND_MASSES_GEV = (5, 10, 25, 50, 100, 300, 1000)


@dataclass(frozen=True, repr=False)
class Sections:
    """Headed parts, each a table or a list of paragraphs. Empty parts are not shown."""

    parts: dict[str, Table | Sequence[str]]

    def __repr__(self) -> str:
        def body(part: Table | Sequence[str]) -> str:
            if isinstance(part, Table):
                return repr(part)
            return "\n".join(
                textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in part
            )

        return "\n\n".join(
            f"{title}\n{'=' * len(title)}\n{body(part)}" for title, part in self._shown()
        )

    def _repr_html_(self) -> str:
        def body(part: Table | Sequence[str]) -> str:
            if isinstance(part, Table):
                return part._repr_html_()
            return f"<ul>{''.join(f'<li>{safe_html(text)}</li>' for text in part)}</ul>"

        return "".join(f"<h3>{safe_html(title)}</h3>{body(part)}" for title, part in self._shown())

    def _shown(self) -> list[tuple[str, Table | Sequence[str]]]:
        return [(t, p) for t, p in self.parts.items() if (p.rows if isinstance(p, Table) else p)]


def summary(analysis: Findings) -> Sections:
    """Everything that `dmlib analyze` prints."""
    return Sections(
        {
            "Note": [analysis.inputs.note] if analysis.inputs.note else [],
            "What to quote": advice(analysis),
            "Results": results_table(analysis),
            "Model-independent band: σ in cm² at each assumed mass": band_table(analysis),
            "Warnings": analysis.warnings,
            "Inputs": inputs_table(analysis.inputs.datasets),
            "Assumptions": assumptions(analysis),
        }
    )


def advice(analysis: Findings) -> list[str]:
    if analysis.withheld:
        return [
            "Nothing. A WIMP alone does not describe these events, so they give no mass and no "
            "cross section. This is not a detection. Background is the usual cause; a halo "
            "unlike the assumed one is another."
        ]
    if analysis.beyond_tolerance:
        lines = [
            "The background or the resolution is beyond what the model-independent results "
            "tolerate, so do not quote them. The conventional fit models both."
        ]
    elif analysis.mass is not None:
        lines = [
            "Quote the conditional mass interval and the lower limit on σ: they keep their "
            "confidence level for any halo."
        ]
        if any(getattr(analysis.mass, flag) for flag in FLAGS):
            lines.append("Here that set is open, in pieces or empty. Quote it as such.")
    elif analysis.sigma_lower_limit_at_mass_cm2 is not None:
        lines = ["Quote the lower limit on σ at the given mass: it holds for any halo."]
    else:
        lines = ["A mass that holds for any halo needs two different single-element targets."]
    if analysis.spectrum_rejected:
        lines.append(
            "Caution: a WIMP alone does not describe the spectra under the assumed halo. These "
            "results stand only if the cause is the halo, and not a background."
        )
    if analysis.paper_mass is not None:
        lines.append(
            "The paper's results are for comparison: its 1σ mass interval holds the truth less "
            "often than 68%, far less for a heavy WIMP, and its coupling is biased low."
        )
    if analysis.fit is not None:
        lines.append(
            "The conventional fit is only as good as its assumed halo; quote the two together."
        )
    return [
        *lines,
        "None of this is evidence of a detection: the events are assumed to be WIMP recoils.",
    ]


def results_table(analysis: Findings) -> Table:
    rows = []

    def add(method: str, estimate: Estimate | None) -> None:
        if estimate is not None:
            quantity, value, unit, interval = estimate.row()
            rows.append([method, quantity, value, f"{interval} ({100 * estimate.cl:.0f}%)", unit])

    add("Conditional", analysis.mass)
    add("Conditional", analysis.mass_90)
    for method, limit in (
        ("Conditional", analysis.sigma_lower_limit_cm2),
        ("Conditional, given mass", analysis.sigma_lower_limit_at_mass_cm2),
    ):
        if limit is not None:
            rows.append([method, "σ (SI)", "lower limit", f"above {rounded(limit)} (90%)", "cm²"])
    if analysis.paper_mass is not None:
        pair = " + ".join(data.detector.target.name for data in analysis.paper_mass.datasets)
        add(f"Paper, χ² ({pair})", analysis.paper_mass)
    for result in analysis.experiments:
        if result.coupling is not None:
            given = ", given mass" if analysis.inputs.mass_gev else ""
            for estimate in (result.coupling.fp2, result.coupling.sigma_cm2):
                add(f"Paper, {result.data.detector.name}{given}", estimate)
    if analysis.beyond_tolerance:
        rows = [[f"{method} (do not quote)", *rest] for method, *rest in rows]
    if analysis.fit is not None:
        add("Conventional fit", analysis.fit.mass)
        add("Conventional fit", analysis.fit.sigma_cm2)
    return Table(["Method", "Quantity", "Estimate", "Interval", "Unit"], rows)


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


def inputs_table(datasets: Sequence[Dataset]) -> Table:
    def settings(data: Dataset) -> dict[str, str]:
        detector: Detector = data.detector
        efficiency = detector.efficiency
        return {
            "Target": detector.target.name,
            "Exposure (kg day)": f"{detector.require_exposure():.6g}",
            "Window (keV)": f"{detector.q_min_kev:g} to {detector.q_max_kev:g}",
            "Events in the window": f"{data.n_events:,}",
            "Left out: below, above": f"{data.n_below:,}, {data.n_above:,}",
            "Efficiency": repr(efficiency) if isinstance(efficiency, Curve) else f"{efficiency:g}",
            "Background (events)": rounded(detector.background_events),
            "Resolution (keV)": f"{detector.resolution_kev:g}",
            "Form factor": detector.form_factor,
        }

    columns = [settings(data) for data in datasets]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    return Table(["Experiment", *(data.detector.name for data in datasets)], rows)


def assumptions(analysis: Findings) -> list[str]:
    inputs = analysis.inputs
    lines = [
        "Elastic spin-independent scattering, equal on protons and neutrons.",
        f"A local density of {inputs.rho_gev_cm3:g} GeV/cm³; cross sections scale as its inverse.",
        f"A mass between {inputs.mass_range_gev[0]:g} and {inputs.mass_range_gev[1]:g} GeV.",
        "Energies are nuclear recoil energies. Exposures, efficiencies and form factors are exact.",
        "The model-independent methods take every event as a WIMP recoil, measured exactly. They "
        "see only the speeds that the windows reach, so their σ is at most the true one.",
        f"The conventional fit, and the test of the spectra, assume {inputs.halo!r}.",
    ]
    if inputs.mass_gev is not None:
        error = f" ± {inputs.mass_error_gev:g}" if inputs.mass_error_gev else ""
        lines.append(
            f"The given mass is {inputs.mass_gev:g}{error} GeV; the limit takes it as exact."
        )
    targets = [data.detector.target for data in inputs.datasets]
    if mixed := [t.name for t in targets if len(t.components) > 1 and not t.is_compound]:
        lines.append(
            f"The model-independent methods use one effective nucleus for {', '.join(mixed)}."
        )
    return lines
