# The public names. Type checkers and editors read this file, and so does `__init__.py`.

from . import display as display
from . import physics as physics
from . import workbook as workbook
from .analysis.run import analyze
from .errors import (
    DataWarning,
    DmlibError,
    DmlibWarning,
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    ReliabilityWarning,
)
from .estimators.background_test import background_p_value
from .estimators.halo_free.coupling_ratio import coupling_ratio_region, estimate_coupling_ratio
from .estimators.halo_free.halo_shape import pooled_moment, reconstruct_halo
from .estimators.halo_free.region import (
    confidence_region,
    estimate_cross_section,
    sigma_lower_limit,
)
from .estimators.likelihood.discovery import discovery_p_value
from .estimators.likelihood.likelihood import Likelihood
from .estimators.likelihood.mass_fit import fit_conventional
from .estimators.mass import estimate_mass
from .estimators.paper.captured_fraction import captured_fraction
from .estimators.paper.conventional_curve import compatible_range, conventional_sigma
from .estimators.paper.coupling import estimate_coupling
from .estimators.paper.moments import velocity_moment
from .estimators.paper.spin import estimate_an_over_ap, estimate_sd_coupling
from .estimators.paper.sums import spectrum_sums
from .estimators.result import Estimate, MassEstimate
from .estimators.upper_limits import (
    eta_upper_limit,
    rate_upper_limit,
    sigma_upper_limit,
)
from .experiment.backgrounds import (
    ExponentialBackground,
    FlatBackground,
    NeutrinoBackground,
    RecoilBackground,
)
from .experiment.binned.tabulated_detector import TabulatedDetector
from .experiment.dataset import Dataset
from .experiment.detector import Detector
from .experiment.expectation import exact_dataset, expected_events, with_expected_events
from .experiment.simulation import simulate
from .formats.analysis_file import Inputs, read_analysis
from .formats.curve_files import (
    read_background,
    read_efficiency,
    read_halo,
    read_limit,
    read_resolution,
)
from .formats.event_lists import read_energies
from .physics.halos import (
    DarkDisk,
    HaloMixture,
    ShiftedMaxwellian,
    Stream,
    TabulatedHalo,
    TruncatedMaxwellian,
    named_halo,
)
from .physics.nuclei import Spin, nucleus, vmin_km_s
from .physics.rate import form_factor2, kinematic_maximum_kev, recoil_rate
from .physics.signal import Signal
from .physics.units import CM2_PER_PB
from .physics.wimp import Interaction, Wimp
from .quantities.curves import Curve
from .studies.discovery_reach import discovery_reach
from .studies.expected_limit import expected_upper_limit
from .studies.forecast import information_limit, plan_exposure
from .studies.monte_carlo import run_study
from .studies.summary import summarise
from .version import __version__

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
    "Interaction",
    "Likelihood",
    "MassEstimate",
    "NeutrinoBackground",
    "NotEstimableError",
    "OpenIntervalWarning",
    "RecoilBackground",
    "ReliabilityWarning",
    "ShiftedMaxwellian",
    "Signal",
    "Spin",
    "Stream",
    "TabulatedDetector",
    "TabulatedHalo",
    "TruncatedMaxwellian",
    "Wimp",
    "__version__",
    "analyze",
    "background_p_value",
    "captured_fraction",
    "compatible_range",
    "confidence_region",
    "conventional_sigma",
    "coupling_ratio_region",
    "discovery_p_value",
    "discovery_reach",
    "estimate_an_over_ap",
    "estimate_coupling",
    "estimate_coupling_ratio",
    "estimate_cross_section",
    "estimate_mass",
    "estimate_sd_coupling",
    "eta_upper_limit",
    "exact_dataset",
    "expected_events",
    "expected_upper_limit",
    "fit_conventional",
    "form_factor2",
    "information_limit",
    "kinematic_maximum_kev",
    "named_halo",
    "nucleus",
    "plan_exposure",
    "pooled_moment",
    "rate_upper_limit",
    "read_analysis",
    "read_background",
    "read_efficiency",
    "read_energies",
    "read_halo",
    "read_limit",
    "read_resolution",
    "recoil_rate",
    "reconstruct_halo",
    "run_study",
    "sigma_lower_limit",
    "sigma_upper_limit",
    "simulate",
    "spectrum_sums",
    "summarise",
    "velocity_moment",
    "vmin_km_s",
    "with_expected_events",
]
