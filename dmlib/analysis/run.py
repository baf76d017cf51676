"""Run every estimator that the data allow, and check that a WIMP describes them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmlib.analysis import limit_steps, signal_steps
from dmlib.analysis.findings import ExperimentResult, Findings
from dmlib.analysis.stored import to_json
from dmlib.analysis.summary import results_table, summary
from dmlib.analysis.wording import statement
from dmlib.errors import InputError, collecting_warnings, warn
from dmlib.estimators.requirements import checked_range
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.formats.analysis_file import Inputs, check_settings, read_analysis
from dmlib.physics.halos import checked_halo
from dmlib.progress import progress_bar, steps
from dmlib.text import Sections, ShownAsTable, Table

#: The paper's bands are given at this many masses, and Yellin's limits at every second one.
_N_MASSES = 121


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
        """The estimates of every method."""
        return results_table(self)

    def to_json(self) -> str:
        """Everything, in the format that docs/reference.md describes."""
        return to_json(self)


def analyze(
    source: str | Path | Inputs | Dataset | Sequence[Dataset], *, progress: bool = True
) -> Analysis:
    """Run every method that the events allow, check the model, and say what to quote.

    Parameters
    ----------
    source : str, Path, Inputs, Dataset or list of Dataset
        An analysis file, or up to 200 datasets. To choose the halo or the couplings in Python,
        pass `Inputs`.
    progress : bool
        Whether work that takes more than a few seconds shows a progress bar.

    Returns
    -------
    Analysis
        It prints as a report, and has `statement`, `plot()` and `to_json()`. Warnings are gathered
        in its `warnings`, and are not printed.

    Examples
    --------
    >>> detector = dmlib.Detector("Ge", 1000, 5, 50, background="unknown")
    >>> analysis = dmlib.analyze(dmlib.Dataset(detector, [6.1, 9.4]))
    >>> print(analysis.statement)  # doctest: +ELLIPSIS
    Ge excludes a cross section on the proton above ... (90% confidence, ...
    """
    inputs = _checked_inputs(read_analysis(source) if isinstance(source, str | Path) else source)
    masses = np.geomspace(*inputs.mass_range_gev, _N_MASSES)
    results = [ExperimentResult(data) for data in inputs.datasets]
    analysis = Analysis(inputs, masses, results, list(inputs.warnings))
    analysis.limit_masses_gev = limit_steps.yellin_masses(analysis)

    # Each step, with the list that its warnings also join.
    plan = [(limit_steps.yellin_limit, list[str]()), (limit_steps.likelihood_limit, [])]
    if analysis.limits_only:
        plan += [(limit_steps.single_excesses, [])]
    else:
        plan += [
            (limit_steps.discovery_test, []),
            (signal_steps.conventional_fit, []),
            (signal_steps.halo_independent_mass, analysis.signal_warnings),
            (signal_steps.given_mass, analysis.signal_warnings),
            (signal_steps.cross_section, analysis.signal_warnings),
            (signal_steps.papers_results, analysis.paper_warnings),
            (signal_steps.other_assumptions, analysis.signal_warnings),
        ]
    with collecting_warnings(analysis.warnings), progress_bar("Analysis", progress):
        _warn_of_mass_outside_range(inputs)
        for step, own_warnings in steps(plan):
            n_earlier = len(analysis.warnings)
            step(analysis)
            own_warnings += analysis.warnings[n_earlier:]
        if inputs.slow_km_s and (analysis.sigma_90 is None or analysis.may_be_background):
            warn(
                "slow_km_s and slow_fraction give no interval here. That needs a signal, elastic "
                "scattering with a known ratio, and a given mass or two targets."
            )
    return analysis


def _checked_inputs(source: Inputs | Dataset | Sequence[Dataset]) -> Inputs:
    inputs = source if isinstance(source, Inputs) else Inputs(as_datasets(source))
    datasets = as_datasets(inputs.datasets)
    check_settings(inputs, len(datasets))
    if datasets[0].is_batch or any(data.is_exact for data in datasets):
        raise InputError("analyze takes the events of single experiments, as in batch[0].")
    mass_range = checked_range(inputs.mass_range_gev)
    return replace(
        inputs, datasets=datasets, halo=checked_halo(inputs.halo), mass_range_gev=mass_range
    )


def _warn_of_mass_outside_range(inputs: Inputs) -> None:
    lightest, heaviest = inputs.mass_range_gev
    if inputs.mass_gev and not lightest <= inputs.mass_gev <= heaviest:
        warn(
            f"The given mass, {inputs.mass_gev:g} GeV, lies outside mass_range_gev ({lightest:g} "
            f"to {heaviest:g} GeV), so no fit or scan over masses includes it. Widen the range."
        )
