"""WIMP mass and couplings from direct detection data, without assuming a halo.

The method is C.-L. Shan's (arXiv:1103.0481); the conditional intervals are this project's.
Units are in the names. Plots and widgets are in `dmlib.display`, which is not loaded here.
"""

from dmlib.analysis.run import analyze
from dmlib.errors import (
    DataWarning,
    DmlibError,
    DmlibWarning,
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    ReliabilityWarning,
)
from dmlib.estimators.fixed_halo.counting import compatible_range, conventional_sigma
from dmlib.estimators.fixed_halo.likelihood_fit import fit_conventional
from dmlib.estimators.halo_free.halo_shape import pooled_moment, reconstruct_halo
from dmlib.estimators.halo_free.region import confidence_region, sigma_lower_limit
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.paper.moments import velocity_moment
from dmlib.estimators.paper.spin import estimate_an_over_ap, estimate_sd_coupling
from dmlib.estimators.paper.sums import spectrum_sums
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.curves import Curve, ExponentialBackground, FlatBackground
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.simulation import exact_dataset, simulate
from dmlib.experiment.spectrum import expected_events, with_expected_events
from dmlib.formats.analysis_file import Inputs, read_analysis
from dmlib.formats.readers import read_background, read_efficiency, read_energies, read_halo
from dmlib.physics.halos import (
    DarkDisk,
    HaloMixture,
    ShiftedMaxwellian,
    Stream,
    TabulatedHalo,
    TruncatedMaxwellian,
    named_halo,
)
from dmlib.physics.nuclei import Spin, nucleus
from dmlib.physics.rate import kinematic_maximum_kev, recoil_rate
from dmlib.physics.units import CM2_PER_PB
from dmlib.physics.wimp import Wimp
from dmlib.studies.forecast import captured_fraction, information_limit, plan_exposure
from dmlib.studies.monte_carlo import run_study
from dmlib.studies.summary import summarise
from dmlib.version import __version__

__all__ = [
    "CM2_PER_PB",
    "Curve",
    "DarkDisk",
    "DataWarning",
    "Dataset",
    "Detector",
    "DmlibError",
    "DmlibWarning",
    "Estimate",
    "ExponentialBackground",
    "FlatBackground",
    "HaloMixture",
    "InputError",
    "Inputs",
    "MassEstimate",
    "NotEstimableError",
    "OpenIntervalWarning",
    "ReliabilityWarning",
    "ShiftedMaxwellian",
    "Spin",
    "Stream",
    "TabulatedHalo",
    "TruncatedMaxwellian",
    "Wimp",
    "__version__",
    "analyze",
    "captured_fraction",
    "compatible_range",
    "confidence_region",
    "conventional_sigma",
    "estimate_an_over_ap",
    "estimate_coupling",
    "estimate_mass",
    "estimate_sd_coupling",
    "exact_dataset",
    "expected_events",
    "fit_conventional",
    "information_limit",
    "kinematic_maximum_kev",
    "named_halo",
    "nucleus",
    "plan_exposure",
    "pooled_moment",
    "read_analysis",
    "read_background",
    "read_efficiency",
    "read_energies",
    "read_halo",
    "recoil_rate",
    "reconstruct_halo",
    "run_study",
    "sigma_lower_limit",
    "simulate",
    "spectrum_sums",
    "summarise",
    "velocity_moment",
    "with_expected_events",
]
