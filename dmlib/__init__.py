"""WIMP mass and couplings from direct detection data, without assuming a halo.

The method is C.-L. Shan's (arXiv:1103.0481); the conditional intervals are this project's.
Units are in the names. Plots and widgets are in `dmlib.display`, which loads when first used.
"""

import importlib
from typing import Any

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
from dmlib.estimators.background_test import background_p_value
from dmlib.estimators.halo_free.coupling_ratio import coupling_ratio_region, estimate_coupling_ratio
from dmlib.estimators.halo_free.halo_shape import pooled_moment, reconstruct_halo
from dmlib.estimators.halo_free.region import (
    confidence_region,
    estimate_cross_section,
    sigma_lower_limit,
)
from dmlib.estimators.likelihood.discovery import discovery_p_value
from dmlib.estimators.likelihood.likelihood import Likelihood
from dmlib.estimators.likelihood.mass_fit import fit_conventional
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.paper.captured_fraction import captured_fraction
from dmlib.estimators.paper.conventional_curve import compatible_range, conventional_sigma
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.paper.moments import velocity_moment
from dmlib.estimators.paper.spin import estimate_an_over_ap, estimate_sd_coupling
from dmlib.estimators.paper.sums import spectrum_sums
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.estimators.upper_limits import (
    eta_upper_limit,
    rate_upper_limit,
    sigma_upper_limit,
)
from dmlib.experiment.backgrounds import (
    ExponentialBackground,
    FlatBackground,
    NeutrinoBackground,
    RecoilBackground,
)
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.experiment.expectation import exact_dataset, expected_events, with_expected_events
from dmlib.experiment.simulation import simulate
from dmlib.experiment.tabulated_detector import TabulatedDetector
from dmlib.formats.analysis_file import Inputs, read_analysis
from dmlib.formats.curve_files import (
    read_background,
    read_efficiency,
    read_halo,
    read_limit,
    read_resolution,
)
from dmlib.formats.event_lists import read_energies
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
from dmlib.physics.signal import Signal
from dmlib.physics.units import CM2_PER_PB
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.quantities.curves import Curve
from dmlib.studies.discovery_reach import discovery_reach
from dmlib.studies.expected_limit import expected_upper_limit
from dmlib.studies.forecast import information_limit, plan_exposure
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
    "with_expected_events",
]


def __getattr__(name: str) -> Any:
    """These two load matplotlib and pandas, so they wait until they are asked for."""
    if name in ("display", "workbook"):
        return importlib.import_module(f"dmlib.{name}")
    raise AttributeError(f"module 'dmlib' has no attribute {name!r}")
