"""Run every estimator that the data allow, and check that a WIMP describes them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmlib.analysis.findings import ExperimentResult, Findings
from dmlib.analysis.stored import to_json
from dmlib.analysis.summary import summary
from dmlib.analysis.tolerance import warn_beyond_tolerance
from dmlib.errors import InputError, NotEstimableError, collecting_warnings, warn
from dmlib.estimators.fixed_halo.counting import conventional_sigma
from dmlib.estimators.fixed_halo.goodness import spectrum_p_value
from dmlib.estimators.fixed_halo.likelihood_fit import fit_conventional
from dmlib.estimators.halo_free.goodness import label_p_value
from dmlib.estimators.halo_free.halo_shape import reconstruct_halo
from dmlib.estimators.halo_free.region import confidence_region, sigma_lower_limit
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.requirements import FEW_EVENTS, require_events
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.formats.analysis_file import Inputs, read_analysis
from dmlib.physics.wimp import Wimp
from dmlib.text import plural

#: A model is rejected below this p-value.
REJECT_BELOW = 0.001

T = TypeVar("T")


class Analysis(Findings):
    """The findings, which print as a report and can be stored as JSON."""

    def __repr__(self) -> str:
        return repr(summary(self))

    def _repr_html_(self) -> str:
        return summary(self)._repr_html_()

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


def analyze(source: str | Path | Inputs | Dataset | Sequence[Dataset]) -> Analysis:
    """Analyse an analysis file, or datasets. Warnings are gathered in the result."""
    if isinstance(source, str | Path):
        source = read_analysis(source)
    inputs = source if isinstance(source, Inputs) else Inputs(as_datasets(source))
    datasets = as_datasets(inputs.datasets)
    if datasets[0].is_batch or any(data.multiplicity is not None for data in datasets):
        raise InputError("analyze takes the events of single experiments, as in batch[0].")
    if not any(data.n_events for data in datasets):
        try:
            require_events(datasets[0], 1)
        except NotEstimableError as error:
            raise NotEstimableError(" ".join([*inputs.warnings, str(error)])) from None

    masses = np.geomspace(*inputs.mass_range_gev, 121)
    analysis = Analysis(
        inputs, masses, [ExperimentResult(d) for d in datasets], list(inputs.warnings)
    )
    with collecting_warnings(analysis.warnings):
        if (total := sum(data.n_events for data in datasets)) < FEW_EVENTS:
            warn(
                f"Only {plural(total, 'event')} in all. So few cannot establish a signal, and a "
                "single background event would move every number here."
            )
        _conventional(analysis)
        _model_independent(analysis)
    return analysis


def _conventional(analysis: Analysis) -> None:
    inputs, own_warnings = analysis.inputs, list[str]()
    settings: dict[str, Any] = {
        "rho_gev_cm3": inputs.rho_gev_cm3,
        "mass_range_gev": inputs.mass_range_gev,
    }
    try:
        with collecting_warnings(own_warnings):
            fit = fit_conventional(inputs.datasets, inputs.halo, **settings)
    except NotEstimableError as error:
        warn(f"No conventional fit: {error}")
        clean = (data for data in inputs.datasets if not data.detector.background)
        analysis.spectrum_rejected = any(data.n_events for data in clean)
        return
    analysis.closest_wimp = wimp = Wimp(fit.mass.value, fit.sigma_cm2.value)
    for result in analysis.experiments:
        result.spectrum_p_value = spectrum_p_value(
            result.data, wimp, inputs.halo, inputs.rho_gev_cm3
        )
        if result.spectrum_p_value < REJECT_BELOW:
            analysis.spectrum_rejected = True
            model = (
                "A WIMP with the stated background"
                if result.data.detector.background
                else "A WIMP alone"
            )
            warn(
                f"{model} does not describe the spectrum of {result.data.detector.name} under the "
                f"assumed halo (p < {REJECT_BELOW:g}). The conventional fit is withheld."
            )
    if not analysis.spectrum_rejected:
        analysis.fit = fit
        for message in own_warnings:
            warn(message)


def _model_independent(analysis: Analysis) -> None:
    inputs = analysis.inputs
    usable = [
        result
        for result in analysis.experiments
        if analysis.attempt("model-independent result", getattr, result.data.detector, "nucleus")
    ]
    datasets = [result.data for result in usable]
    analysis.beyond_tolerance = warn_beyond_tolerance(datasets)
    if len(datasets) > 1:
        _conditional(analysis, datasets)
    if analysis.labels_rejected or analysis.withheld:
        return
    if len(datasets) > 1:
        pair = [f(datasets, key=lambda d: d.detector.nucleus.mass_gev) for f in (min, max)]
        pair = datasets[:2] if pair[0] is pair[1] else pair
        analysis.paper_mass = analysis.attempt(
            "χ² mass", estimate_mass, pair, mass_range_gev=inputs.mass_range_gev
        )
    if datasets and inputs.mass_gev is not None:
        analysis.sigma_lower_limit_at_mass_cm2 = analysis.attempt(
            "lower limit",
            sigma_lower_limit,
            datasets,
            mass_gev=inputs.mass_gev,
            rho_gev_cm3=inputs.rho_gev_cm3,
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


def _conditional(analysis: Analysis, datasets: list[Dataset]) -> None:
    inputs = analysis.inputs
    in_range: dict[str, Any] = {"mass_range_gev": inputs.mass_range_gev}
    mass = analysis.attempt("mass interval", estimate_mass, datasets, "conditional", **in_range)
    if mass is None:
        return
    wider = estimate_mass(datasets, "conditional", cl=0.9, **in_range)
    assert mass.curve is not None
    closest = (
        mass.curve.mass_gev[np.abs(mass.curve.statistic).argmin()] if wider.empty else wider.value
    )
    analysis.label_p_value = label_p_value(datasets, closest)
    if analysis.label_p_value < REJECT_BELOW:
        analysis.labels_rejected = True
        if analysis.beyond_tolerance:
            warn("The events fail the halo-free check. Model-independent results are withheld.")
            return
        analysis.fit = None
        warn(
            "No single WIMP explains how the events are shared between the experiments, under any "
            f"halo (p < {REJECT_BELOW:g}). Check for background, and check the exposures, "
            "efficiencies and units. All results are withheld."
        )
        return
    analysis.mass, analysis.mass_90 = mass, wider
    settings: dict[str, Any] = in_range | {"rho_gev_cm3": inputs.rho_gev_cm3}
    analysis.sigma_lower_limit_cm2 = analysis.attempt(
        "lower limit", sigma_lower_limit, datasets, **settings
    )
    analysis.regions = [confidence_region(datasets, cl, **settings) for cl in (mass.cl, 0.9)]
    analysis.halo_shape = reconstruct_halo(datasets, inputs.mass_gev or closest)
