"""What an analysis found, as plain data."""

from dataclasses import dataclass, field

from dmlib.arrays import FloatArray
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.paper.coupling import Coupling
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.formats.analysis_file import Inputs
from dmlib.physics.wimp import Wimp


@dataclass
class ExperimentResult:
    """One experiment alone. The band and the curve are σ at each of `Findings.masses_gev`."""

    data: Dataset
    band: Estimate | None = None
    conventional_curve: Estimate | None = None
    coupling: Coupling | None = None
    spectrum_p_value: float | None = None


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
    beyond_tolerance: bool = False

    @property
    def withheld(self) -> bool:
        """Whether the checks have left no result standing."""
        failed = self.spectrum_rejected or self.labels_rejected
        return failed and self.fit is None and self.mass is None
