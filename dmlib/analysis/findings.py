"""What an analysis found, as plain data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from dmlib.arrays import BoolArray, FloatArray
from dmlib.errors import NotEstimableError, warn
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.sigma_bounds import Region
from dmlib.estimators.likelihood.fit import LikelihoodFit
from dmlib.estimators.likelihood.mass_fit import ConventionalFit
from dmlib.estimators.paper.coupling import Coupling
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.formats.analysis_file import INTERACTION_KEYS, Inputs
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.studies.expected_limit import ExpectedLimit

#: A model is rejected below the first p-value, and is called poor below the second.
REJECT_BELOW = 0.001
POOR_BELOW = 0.05
#: Above this p-value, which is 3σ, the stated background could account for the events.
SIGNAL_BELOW = 0.00135
#: Below this one, which is 5σ, having been selected for its significance hardly biases a result.
DISCOVERY_BELOW = 2.87e-7
#: The level of every limit, and of the mass set that is to be quoted.
QUOTED_CL = 0.9

T = TypeVar("T")


@dataclass(frozen=True)
class LikelihoodResult:
    """The profile-likelihood limit in cm² of the experiments whose background is not unknown."""

    datasets: list[Dataset]
    interaction: Interaction
    upper_limit_cm2: FloatArray
    #: The masses of the limit, and the limits that the background alone would give there.
    expected: ExpectedLimit
    #: What the limit would be without the power constraint.
    unconstrained_cm2: FloatArray

    @property
    def is_power_constrained(self) -> BoolArray:
        """At each mass, whether the power constraint has set the limit."""
        return self.unconstrained_cm2 < self.upper_limit_cm2

    @property
    def name(self) -> str:
        """The names of its experiments."""
        return " + ".join(data.detector.name for data in self.datasets)


@dataclass
class ExperimentResult:
    """One experiment alone. The band and the curve are σ at each of `Findings.masses_gev`."""

    data: Dataset
    band: Estimate | None = None
    conventional_curve: Estimate | None = None
    coupling: Coupling | None = None
    spectrum_p_value: float | None = None
    #: The 90% upper limit at each of `Findings.limit_masses_gev`, and the coupling that it is for.
    upper_limit_cm2: FloatArray = field(default_factory=lambda: np.empty(0))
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
    limit_masses_gev: FloatArray = field(default_factory=lambda: np.empty(0))
    coupling_ratio: Estimate | None = None
    #: The conditional mass under other assumptions, or the reason why there is none.
    alternatives: dict[str, MassEstimate | str] = field(default_factory=dict)
    #: Whether a rejected fit lies at an end of the mass range.
    fit_at_edge: bool = False
    likelihood: LikelihoodResult | None = None
    #: The global p-value of the profile likelihood, and the mass at which a WIMP fits best.
    discovery_p_value: float | None = None
    discovery_mass_gev: float | None = None
    #: Whether an experiment has far fewer events than its stated background.
    background_overstated: bool = False
    #: The interactions that the significance was searched over.
    discovery_interactions: list[Interaction] = field(default_factory=list)
    #: For each experiment that has any, its events in bins whose stated background is zero. The
    #: p-values leave them out.
    bare_events: dict[str, int] = field(default_factory=dict)
    #: The pulls and the fitted counts: of the conventional fit or, with no signal, of the
    #: background.
    best_fit: LikelihoodFit | None = None
    #: Yellin's limits as experiments × masses, at a level at which the strongest holds at 90%.
    quoted_limits_cm2: FloatArray = field(default_factory=lambda: np.empty(0))
    #: σ from both sides at 90%, if the slow WIMPs are bounded. It is at the given mass, if any.
    sigma_90: Estimate | None = None
    #: Those of the warnings that concern the measurement of a signal, and the paper's estimators.
    signal_warnings: list[str] = field(default_factory=list)
    paper_warnings: list[str] = field(default_factory=list)
    #: Whether the given mass, with its error, lies outside the 90% interval of a signal, or is too
    #: light to give its events. Nothing is then worked out at that mass, but for the limits.
    given_mass_rejected: bool = False
    #: If a background is unknown, the p-value of each other experiment that has a 3σ excess.
    excesses: dict[str, float] = field(default_factory=dict)

    @property
    def interaction(self) -> Interaction:
        """How the WIMP is assumed to scatter."""
        return Interaction.of(*(getattr(self.inputs, key) for key in INTERACTION_KEYS))

    @property
    def assumed_mass_gev(self) -> float | None:
        """The given mass, unless the events reject it."""
        return None if self.given_mass_rejected else self.inputs.mass_gev

    @property
    def withheld(self) -> bool:
        """Whether the checks have left no result standing but the upper limits."""
        failed = self.spectrum_rejected or self.labels_rejected
        return failed and self.fit is None and self.mass is None

    @property
    def limits_only(self) -> bool:
        """Whether there is no event, or a background is unknown."""
        datasets = self.inputs.datasets
        is_unknown = any(data.detector.has_unknown_background for data in datasets)
        return is_unknown or not any(data.n_events for data in datasets)

    @property
    def least_p_value(self) -> float | None:
        """The smaller p-value of the two tests of the stated background."""
        p_values = (self.background_p_value, self.discovery_p_value)
        return min((p for p in p_values if p is not None), default=None)

    @property
    def quoted_p_value(self) -> float | None:
        """That of a WIMP, if there is one. The events have no say in which test is quoted."""
        return self.background_p_value if self.discovery_p_value is None else self.discovery_p_value

    @property
    def may_be_background(self) -> bool:
        """Whether the quoted test leaves the stated background standing, at 3σ."""
        return self.quoted_p_value is not None and self.quoted_p_value > SIGNAL_BELOW

    @property
    def background_rejected(self) -> bool:
        """Whether the events are unlike the stated background, in a way that is no WIMP's."""
        p_value = self.background_p_value
        return self.may_be_background and p_value is not None and p_value < REJECT_BELOW

    @property
    def leading_limit(self) -> LikelihoodResult | None:
        """The likelihood's limit, unless the model on which it rests has been rejected."""
        of_background = self.background_overstated or self.background_rejected
        failed = of_background or self.spectrum_rejected or self.labels_rejected
        return None if failed else self.likelihood

    def attempt(self, what: str, function: Callable[..., T], *args: Any, **kwargs: Any) -> T | None:
        """Call `function(*args, **kwargs)`. If the data cannot give `what`, say why and go on."""
        try:
            return function(*args, **kwargs)
        except NotEstimableError as error:
            if not any(message.endswith(str(error)) for message in self.warnings):
                warn(f"No {what}: {error}")
            return None


def settings_of(analysis: Findings, *names: str) -> dict[str, Any]:
    """Some of the inputs, with the interaction, as an estimator's keyword arguments."""
    settings = {name: getattr(analysis.inputs, name) for name in names}
    return settings | {"interaction": analysis.interaction}


def round_masses(lightest_gev: float, heaviest_gev: float) -> FloatArray:
    """The masses in a range that are 1, 2 or 5 times a power of ten."""
    powers = range(math.floor(math.log10(lightest_gev)), math.ceil(math.log10(heaviest_gev)) + 1)
    masses = np.array([float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)])
    return masses[(lightest_gev <= masses) & (masses <= heaviest_gev)]
