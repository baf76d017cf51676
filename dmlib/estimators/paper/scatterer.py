"""The one nucleus that the paper's formulas take a detector to be made of."""

from dataclasses import dataclass
from functools import cached_property

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, NotEstimableError
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.detector import Detector
from dmlib.physics.form_factors import first_zero_kev, mean_form_factor2, sd_form_factor2
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.targets import only_isotope_with_spin
from dmlib.physics.wimp import Interaction


def beyond_the_paper(detector: BaseDetector, reason: str) -> NotEstimableError:
    """The error for an experiment that the paper's formulas cannot describe."""
    return NotEstimableError(
        f"{detector.name} {reason}, but the paper's estimators need the nuclear recoil energy of "
        'each event. Use the conditional method: estimate_mass(datasets, "conditional"), '
        "sigma_lower_limit, pooled_moment or estimate_coupling_ratio."
    )


def paper_kind(interaction: str | Interaction) -> str:
    """The interaction's kind, or an error if the paper's formulas do not describe it."""
    given = Interaction.of(interaction)
    if given.splitting_kev:
        raise InputError("The paper's estimators need v_min ∝ √Q, so they take no splitting_kev.")
    # The formulas for SD scattering hold for any an/ap.
    has_ratio = given.kind == "mixed" or (given.kind == "si" and given.ratio != 1)
    if has_ratio or given.mediator_mass_mev or given.factor:
        raise InputError(
            "The paper's methods take no ratio, no mediator and no factor. Use the conditional "
            'method, as in method="conditional".'
        )
    return given.kind


@dataclass(frozen=True)
class Scatterer:
    """The nucleus that recoils in a detector under one interaction, "si" or "sd"."""

    detector: Detector
    interaction: str = "si"

    def __post_init__(self) -> None:
        if not isinstance(self.detector, Detector):
            raise beyond_the_paper(self.detector, "has a tabulated response")
        if self.detector.quenching is not None:
            raise beyond_the_paper(self.detector, "measures quenched energies")

    @cached_property
    def _component(self) -> tuple[Nucleus, float]:
        target = self.detector.target
        mean = target.nucleus
        return (mean, 1.0) if self.interaction == "si" else only_isotope_with_spin(target)

    @property
    def nucleus(self) -> Nucleus:
        """For SI scattering, the mean isotope. For SD, the one isotope that has a spin."""
        return self._component[0]

    @property
    def exposure_kg_day(self) -> float:
        """The exposure of that nucleus alone."""
        return self.detector.require_exposure() * self._component[1]

    def form_factor2(self, q_kev: Values) -> FloatArray:
        """F² at these recoil energies."""
        if self.interaction == "sd":
            return sd_form_factor2(q_kev, self.nucleus)
        return mean_form_factor2(q_kev, self.detector.target, self.detector.form_factor)

    @property
    def first_zero_kev(self) -> float:
        """The lowest energy at which F² vanishes."""
        name = "sd" if self.interaction == "sd" else self.detector.form_factor
        return first_zero_kev(self.nucleus, name)
