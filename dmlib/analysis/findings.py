"""What an analysis found, as plain data."""

from dataclasses import dataclass, field

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.paper.coupling import Coupling
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.formats.analysis_file import Inputs
from dmlib.physics.wimp import Interaction, Wimp

#: A model is rejected below this p-value.
REJECT_BELOW = 0.001
#: Above this p-value, which is 3σ, the stated background could account for the events.
SIGNAL_BELOW = 0.00135


@dataclass
class ExperimentResult:
    """One experiment alone. The band and the curve are σ at each of `Findings.masses_gev`."""

    data: Dataset
    band: Estimate | None = None
    conventional_curve: Estimate | None = None
    coupling: Coupling | None = None
    spectrum_p_value: float | None = None
    #: The 90% upper limit at each of `Findings.limit_masses_gev`, and the coupling that it is for.
    upper_limit_cm2: Values = None
    limit_interaction: Interaction = field(default_factory=Interaction)


@dataclass(repr=False)
class Findings:
    """All results. One is None if it was not computed or was withheld; `warnings` says why."""

    inputs: Inputs
    masses_gev: FloatArray
    experiments: list[ExperimentResult]
    warnings: list[str]
    mass: MassEstimate | None = None
    mass_90: MassEstimate | None = None
    sigma_lower_limit_cm2: float | None = None
    sigma_lower_limit_at_mass_cm2: float | None = None
    regions: list[Region] = field(default_factory=list)
    halo_shape: HaloShape | None = None
    label_p_value: float | None = None
    paper_mass: MassEstimate | None = None
    fit: ConventionalFit | None = None
    #: The conventional fit's WIMP, kept for drawing even when it is rejected.
    closest_wimp: Wimp | None = None
    spectrum_rejected: bool = False
    labels_rejected: bool = False
    #: Whether a background or a resolution is too much for the paper's estimators.
    beyond_tolerance: bool = False
    background_p_value: float | None = None
    limit_masses_gev: Values = None
    coupling_ratio: Estimate | None = None
    #: The conditional mass under other assumptions, or the reason why there is none.
    alternatives: dict[str, MassEstimate | str] = field(default_factory=dict)
    #: Whether a rejected fit lies at an end of the mass range.
    fit_at_edge: bool = False

    @property
    def interaction(self) -> Interaction:
        return Interaction.of(self.inputs.interaction, self.inputs.ratio, self.inputs.nucleon)

    @property
    def withheld(self) -> bool:
        """Whether the checks have left no result standing but the upper limits."""
        failed = self.spectrum_rejected or self.labels_rejected
        return failed and self.fit is None and self.mass is None

    @property
    def limits_only(self) -> bool:
        """Whether there is no event, or a background is unknown."""
        datasets = self.inputs.datasets
        unknown_background = (
            d.detector.background and not d.detector.has_known_background for d in datasets
        )
        return any(unknown_background) or not any(data.n_events for data in datasets)

    @property
    def may_be_background(self) -> bool:
        return self.background_p_value is not None and self.background_p_value > SIGNAL_BELOW
