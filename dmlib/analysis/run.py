"""Run every estimator that the data allow, and check that a WIMP describes them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmlib.analysis.findings import REJECT_BELOW, ExperimentResult, Findings
from dmlib.analysis.stored import to_json
from dmlib.analysis.summary import results_table, summary
from dmlib.analysis.wording import statement
from dmlib.errors import (
    DmlibError,
    InputError,
    NotEstimableError,
    collecting_warnings,
    positive,
    warn,
)
from dmlib.estimators.fixed_halo.counting import conventional_sigma
from dmlib.estimators.fixed_halo.goodness import spectrum_p_value
from dmlib.estimators.fixed_halo.likelihood_fit import fit_conventional
from dmlib.estimators.fixed_halo.upper_limits import sigma_upper_limit
from dmlib.estimators.halo_free.coupling_ratio import estimate_coupling_ratio, mass_for_any_ratio
from dmlib.estimators.halo_free.goodness import background_p_value, label_p_value
from dmlib.estimators.halo_free.halo_shape import reconstruct_halo
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.halo_free.region import confidence_region, sigma_lower_limit
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.paper.cautions import beyond_tolerance
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.requirements import FEW_EVENTS, MASS_RANGE_GEV, checked_range
from dmlib.estimators.result import ONE_SIGMA, MassEstimate
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.formats.analysis_file import Inputs, check_number_of_experiments, read_analysis
from dmlib.physics.form_factors import SI_FORM_FACTORS
from dmlib.physics.halos import as_halo
from dmlib.physics.structure_functions import SD_FORM_FACTORS
from dmlib.physics.wimp import Interaction
from dmlib.text import Sections, ShownAsTable, Table, plural

#: The table of other assumptions takes longer than all the rest for more experiments than this.
_MAX_FOR_ALTERNATIVES = 6

T = TypeVar("T")


class Analysis(Findings, ShownAsTable):
    """The findings, which print as a report and can be stored as JSON."""

    def __repr__(self) -> str:
        return repr(summary(self))

    def _repr_html_(self) -> str:
        return summary(self)._repr_html_()

    @property
    def statement(self) -> str:
        """The result, with its level and assumptions, in words that could go in a paper."""
        return " ".join(statement(self))

    @property
    def sections(self) -> Sections:
        """The report, of which `.only(title, ...)` and `.without(title, ...)` show a part."""
        return summary(self)

    def table(self) -> Table:
        return results_table(self)

    def to_json(self) -> str:
        return to_json(self)

    def attempt(self, what: str, function: Callable[..., T], *args: Any, **kwargs: Any) -> T | None:
        """Call an estimator. If the data cannot give its result, say why once and go on."""
        try:
            return function(*args, **kwargs)
        except NotEstimableError as error:
            if not any(message.endswith(str(error)) for message in self.warnings):
                warn(f"No {what}: {error}")
            return None


def analyze(
    source: str | Path | Inputs | Dataset | Sequence[Dataset], *, progress: bool = True
) -> Analysis:
    """Analyse an analysis file, or up to 200 datasets. Warnings are gathered in the result.

    An analysis that takes more than a few seconds shows its progress.
    """
    from tqdm import tqdm

    if isinstance(source, str | Path):
        source = read_analysis(source)
    inputs = source if isinstance(source, Inputs) else Inputs(as_datasets(source))
    datasets, mass_range = as_datasets(inputs.datasets), checked_range(inputs.mass_range_gev)
    inputs = replace(
        inputs, datasets=datasets, halo=as_halo(inputs.halo), mass_range_gev=mass_range
    )
    check_number_of_experiments(len(datasets))
    if datasets[0].is_batch or any(data.multiplicity is not None for data in datasets):
        raise InputError("analyze takes the events of single experiments, as in batch[0].")
    if inputs.mass_error_gev is not None and inputs.mass_gev is None:
        raise InputError("mass_error_gev needs mass_gev.")

    masses, results = np.geomspace(*mass_range, 121), [ExperimentResult(d) for d in datasets]
    analysis = Analysis(inputs, masses, results, list(inputs.warnings))
    given = [
        limit.mass_gev[:: 1 + len(limit.mass_gev) // 100]
        for limit in inputs.published_limits.values()
    ]
    given.append(
        np.array([] if inputs.mass_gev is None else [positive("mass_gev", inputs.mass_gev)])
    )
    analysis.limit_masses_gev = np.unique(np.concatenate([masses[::2], *given]))
    steps: list[Callable[[Analysis], None]] = [partial(_upper_limit, result=r) for r in results]
    if not analysis.limits_only:
        steps += [
            _is_there_a_signal,
            _conventional,
            _halo_free,
            _cross_section,
            _paper,
            _alternatives,
        ]
    with collecting_warnings(analysis.warnings):
        for step in tqdm(steps, "Analysis", delay=3, leave=False, disable=not progress):
            step(analysis)
    return analysis


def _settings(analysis: Analysis, *names: str) -> dict[str, Any]:
    """Some of the inputs, with the coupling, as an estimator's keyword arguments."""
    return {
        name: getattr(analysis.inputs, name) for name in (*names, "interaction", "ratio", "nucleon")
    }


def _upper_limit(analysis: Analysis, result: ExperimentResult) -> None:
    data, inputs, settings = result.data, analysis.inputs, _settings(analysis, "rho_gev_cm3")
    if analysis.interaction.is_free:
        # A limit needs a ratio. These are the ones that experiments publish.
        settings["ratio"] = None
        if inputs.interaction == "sd" and not inputs.nucleon:
            spins = [(n.spin.s_p, n.spin.s_n) for n, _ in data.detector.target.with_spin if n.spin]
            settings["nucleon"] = "pn"[np.abs(spins).max(axis=0).argmax()]
    result.limit_interaction = Interaction.known(
        inputs.interaction, settings["ratio"], settings["nucleon"]
    )
    # That the limit leaves out a stated background is said among the assumptions.
    bare = copy.copy(data)
    bare.detector = data.detector.replace(background="unknown", background_error=0)
    said: list[str] = []
    with collecting_warnings(said):
        result.upper_limit_cm2 = sigma_upper_limit(
            bare, analysis.limit_masses_gev, inputs.halo, **settings
        )
    # Where there is no limit, its table says so.
    analysis.warnings += [
        text for text in said if "sets no limit" not in text and text not in analysis.warnings
    ]


def _is_there_a_signal(analysis: Analysis) -> None:
    datasets = analysis.inputs.datasets
    if (total := sum(data.n_events for data in datasets)) < FEW_EVENTS:
        warn(
            f"Only {plural(total, 'event')} in all. So few cannot establish a signal, and a "
            "single background event would move every number here."
        )
    if any(data.detector.background for data in datasets):
        analysis.background_p_value = background_p_value(datasets)


def _conventional(analysis: Analysis) -> None:
    inputs, own_warnings = analysis.inputs, list[str]()
    if analysis.interaction.is_free:
        warn(
            "No conventional fit, and no lower limit on σ: they need a number for "
            f"{analysis.interaction.ratio_name}."
        )
        return
    try:
        with collecting_warnings(own_warnings):
            fit = fit_conventional(
                inputs.datasets, inputs.halo, **_settings(analysis, "rho_gev_cm3", "mass_range_gev")
            )
    except NotEstimableError as error:
        warn(f"No conventional fit: {error}")
        clean = (data for data in inputs.datasets if not data.detector.background)
        analysis.spectrum_rejected = any(data.n_events for data in clean)
        return
    analysis.closest_wimp = wimp = analysis.interaction.wimp(fit.mass.value, fit.sigma_cm2.value)
    for result in analysis.experiments:
        detector = result.data.detector
        result.spectrum_p_value = p_value = spectrum_p_value(
            result.data, wimp, inputs.halo, inputs.rho_gev_cm3
        )
        model = "A WIMP with the stated background" if detector.background else "A WIMP alone"
        # Its stated errors, which the fit leaves out, could be the whole cause.
        exactly = ", and with its stated errors taken as zero" * bool(detector.errors)
        if p_value < REJECT_BELOW:
            analysis.spectrum_rejected = True
            warn(
                f"{model} does not describe the spectrum of {detector.name} under the assumed "
                f"halo{exactly} (p < {REJECT_BELOW:g}). The conventional fit is withheld."
            )
        elif p_value < 0.05:
            warn(f"{model} describes the spectrum of {detector.name} poorly (p = {p_value:.2g}).")
    if analysis.spectrum_rejected:
        analysis.fit_at_edge = bool(
            np.isclose(fit.mass.value, inputs.mass_range_gev, rtol=0.02).any()
        )
        return
    analysis.fit = fit
    for message in own_warnings:
        warn(message)


def _mass(
    analysis: Analysis, datasets: list[Dataset], coupling: Interaction, cl: float = ONE_SIGMA
) -> MassEstimate:
    estimator = mass_for_any_ratio if coupling.is_free else conditional_mass
    found = estimator(datasets, cl, analysis.inputs.mass_range_gev, coupling)
    return replace(found, method="conditional", datasets=tuple(datasets)).only()


def _halo_free(analysis: Analysis) -> None:
    inputs, coupling, datasets = analysis.inputs, analysis.interaction, analysis.inputs.datasets
    if len(datasets) < 2:
        return
    if (mass := analysis.attempt("mass interval", _mass, analysis, datasets, coupling)) is None:
        return
    if not (mass.empty or coupling.is_free):
        # The best mass may lie past the range's end, which is no disagreement.
        with collecting_warnings([]):
            best = (
                conditional_mass(datasets, 0.5, (1e-3, 1e6), coupling).value[0]
                if mass.lower == mass.upper
                else mass.value
            )
        analysis.label_p_value = label_p_value(datasets, best, coupling)
    if mass.empty or (analysis.label_p_value is not None and analysis.label_p_value < REJECT_BELOW):
        analysis.labels_rejected, analysis.fit = True, None
        warn(
            "No single WIMP explains how the events are shared between the experiments, under any "
            f"halo (p < {REJECT_BELOW:g}). Check for background, and check the exposures, "
            "efficiencies, units and couplings. Only the upper limits stand."
        )
        return
    analysis.mass, analysis.mass_90 = mass, _mass(analysis, datasets, coupling, 0.9)
    if coupling.is_free:
        limited = None if inputs.mass_range_gev == MASS_RANGE_GEV else inputs.mass_range_gev
        analysis.coupling_ratio = estimate_coupling_ratio(
            datasets, coupling.kind, mass_range_gev=limited
        )


def _cross_section(analysis: Analysis) -> None:
    inputs, datasets = analysis.inputs, analysis.inputs.datasets
    if analysis.interaction.is_free or analysis.labels_rejected or analysis.withheld:
        return
    if inputs.mass_gev is not None:
        at_mass = _settings(analysis, "rho_gev_cm3", "mass_gev")
        analysis.sigma_lower_limit_at_mass_cm2 = analysis.attempt(
            "lower limit", sigma_lower_limit, datasets, **at_mass
        )
    if analysis.mass is not None:
        settings = _settings(analysis, "rho_gev_cm3", "mass_range_gev")
        analysis.sigma_lower_limit_cm2 = analysis.attempt(
            "lower limit", sigma_lower_limit, datasets, **settings
        )
        analysis.regions = [confidence_region(datasets, cl, **settings) for cl in (ONE_SIGMA, 0.9)]
        analysis.halo_shape = reconstruct_halo(
            datasets, inputs.mass_gev or analysis.mass.value, **_settings(analysis)
        )


def _paper(analysis: Analysis) -> None:
    inputs = analysis.inputs
    if analysis.interaction != Interaction():
        return
    usable = [
        result
        for result in analysis.experiments
        if analysis.attempt(
            "result by the paper's method", getattr, result.data.detector, "nucleus"
        )
    ]
    datasets = [result.data for result in usable]
    analysis.beyond_tolerance = any(map(beyond_tolerance, datasets))
    if analysis.labels_rejected or analysis.withheld:
        return
    if len(datasets) > 1:
        pair = [f(datasets, key=lambda d: d.detector.nucleus.mass_gev) for f in (min, max)]
        pair = datasets[:2] if pair[0] is pair[1] else pair
        analysis.paper_mass = analysis.attempt(
            "χ² mass", estimate_mass, pair, mass_range_gev=inputs.mass_range_gev
        )
    mass = inputs.mass_gev or analysis.paper_mass
    for result in usable:
        data, rho = result.data, inputs.rho_gev_cm3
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


def _alternatives(analysis: Analysis) -> None:
    """What the mass becomes if the coupling or the form factor is not the one assumed."""
    datasets, coupling = analysis.inputs.datasets, analysis.interaction
    if analysis.mass is None and not analysis.labels_rejected:
        return
    if len(datasets) > _MAX_FOR_ALTERNATIVES:
        warn(
            f"The mass under other assumptions is left out for more than {_MAX_FOR_ALTERNATIVES} "
            "experiments."
        )
        return
    setting, names = (
        ("form_factor", SI_FORM_FACTORS)
        if coupling.kind == "si"
        else ("sd_form_factor", SD_FORM_FACTORS)
    )

    def swapped(data: Dataset) -> Dataset:
        other = copy.copy(data)
        other.detector = data.detector.replace(
            **{setting: names[getattr(data.detector, setting) == names[0]]}
        )
        return other

    cases = {
        "SI, with fn = fp": (Interaction(), False),
        "SI, with fn/fp free": (Interaction.of("si", "free"), False),
        "SD, with an/ap free": (Interaction.of("sd", "free"), False),
        "The other form factor in each experiment": (coupling, True),
    }
    for label, (other, swap) in cases.items():
        if other == coupling and not swap:
            continue
        try:
            with collecting_warnings([]):
                analysis.alternatives[label] = _mass(
                    analysis, list(map(swapped, datasets)) if swap else datasets, other
                )
        except DmlibError as error:
            analysis.alternatives[label] = str(error).split(". ")[0]
