"""The explorer's settings, and the Python that computes their view."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dmlib.errors import InputError, unknown
from dmlib.studies.monte_carlo import Estimator

MAX_LIVE_EVENTS = 5_000_000
#: A study is slow if it has more events or targets than this, or a slow estimator. This many
#: of its experiments are then shown first.
_MOST_QUICK_EVENTS = 1_000_000
_MOST_QUICK_TARGETS = 3
_FIRST_EXPERIMENTS = 20


#: Each estimator's name in the menu, and its call on `batches`.
ESTIMATORS = {
    "conditional": 'dmlib.estimate_mass(batches, "conditional")',
    "paper: χ², matched": 'dmlib.estimate_mass(batches, "chi2")',
    "paper: χ², unmatched": 'dmlib.estimate_mass(batches, "chi2", match_cutoffs=False)',
    "paper: first moment": 'dmlib.estimate_mass(batches, "moment", n=1)',
    "paper: equal couplings": 'dmlib.estimate_mass(batches, "sigma")',
    "conventional, paper's halo": "dmlib.fit_conventional(batches, dmlib.ShiftedMaxwellian()).mass",
    "Eq. 17, true mass": "dmlib.estimate_coupling(batches[-1], wimp.mass_gev).fp2",
    "Eq. 17, reconstructed mass": (
        "dmlib.estimate_coupling(batches[-1], dmlib.estimate_mass(batches[:2])).fp2"
    ),
    "two-sided σ": "dmlib.estimate_cross_section(batches, slow_km_s=150, slow_fraction=0.25)",
}
#: Which experiments an estimator takes, or what it assumes, where its name does not say.
_REMARKS = {
    "Eq. 17, true mass": "The coupling is from {last}.",
    "Eq. 17, reconstructed mass": "The coupling is from {last}, and the mass from {first_two}.",
    "two-sided σ": "It assumes that at most 25% of the WIMPs are slower than 150 km/s.",
}
_SLOW_ESTIMATORS = ("conventional, paper's halo", "two-sided σ")


_SCRIPT = """\
import dmlib
from dmlib import display
from dmlib.display.explorer.ensemble import own_estimate, study_batches
from dmlib.studies.monte_carlo import truth_of

wimp = dmlib.Wimp(mass_gev={mass_gev!r}, sigma_si_cm2={sigma_si_cm2!r})
halo = display.as_halo({halo!r})
low, high, resolution = {q_min_kev!r}, {q_max_kev!r}, {resolution_kev!r}  # keV
n_events, background_events = {n_events!r}, {background_events!r}  # in each detector
detectors = []
for target in {targets!r}:
    detector = dmlib.Detector(target, None, low, high, resolution_kev=resolution)
    detector = dmlib.with_expected_events(detector, wimp, halo, n_events)
    rate = background_events / detector.exposure_kg_day / (high - low)
    detectors.append(detector.replace(background=dmlib.FlatBackground(rate) if rate else None))
batches = study_batches(detectors, wimp, halo, {n_experiments!r}, seed={seed!r})  # as in run_study
ensemble = {call}
summary = dmlib.summarise(ensemble, truth_of(ensemble)(wimp))
mock = [batch[{experiment!r}] for batch in batches]
figure = display.draw_view(mock, ensemble, wimp, halo, {experiment!r})
"""


@dataclass(frozen=True)
class Settings:
    """The value of each control, and which experiment of the batch is on view."""

    targets: list[str] = field(default_factory=lambda: ["Si28", "Ge76"])
    mass_gev: float = 50.0
    sigma_si_cm2: float = 1e-44
    halo: str = "paper"
    q_min_kev: float = 0.0
    q_max_kev: float = 100.0
    n_events: float = 50
    estimator: str = "conditional"
    n_experiments: int = 2000
    seed: int = 1
    experiment: int = 0
    background_events: float = 0
    resolution_kev: float = 0.0
    #: The user's own estimators, by their names in the menu.
    estimators: Mapping[str, Estimator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        own = self.estimators
        if not isinstance(own, Mapping) or not all(map(callable, own.values())):
            raise InputError('estimators gives each function a name, as in {"mine": function}.')
        if taken := [name for name in own if name in ESTIMATORS]:
            raise InputError(
                f'The menu has an estimator "{taken[0]}" already. Choose another name.'
            )
        if self.estimator not in self.menu:
            raise InputError(unknown("estimator", self.estimator, self.menu))

    @property
    def menu(self) -> dict[str, str]:
        """Each estimator's name, and its call."""
        call = "own_estimate(estimators[{!r}], batches, wimp)  # as given to Explorer(estimators=)"
        return ESTIMATORS | {str(name): call.format(name) for name in self.estimators}

    @property
    def remark(self) -> str:
        """A sentence to stand under the results."""
        remark = _REMARKS.get(self.estimator, "")
        return remark.format(last=self.targets[-1], first_two=" and ".join(self.targets[:2]))

    def script(self) -> str:
        """Python that reproduces the view. Every setting enters as a literal."""
        return _SCRIPT.format(call=self.menu[self.estimator], **vars(self))

    @property
    def _n_simulated(self) -> float:
        return len(self.targets) * (self.n_events + self.background_events) * self.n_experiments

    def stages(self) -> list["Settings"]:
        """These settings, after a first look with a few experiments if they are slow."""
        if not self.targets:
            raise InputError("Choose a target.")
        if len(self.targets) < 2 and self.estimator not in ("Eq. 17, true mass", *self.estimators):
            raise InputError("Choose at least two targets: the mass comes from comparing them.")
        if self._n_simulated > MAX_LIVE_EVENTS:
            raise InputError(
                f"That is more than {MAX_LIVE_EVENTS:,} events, too many to redraw live. Lower the "
                "events or the experiments, or copy the Python and run it in a cell."
            )
        is_large = self._n_simulated > _MOST_QUICK_EVENTS or len(self.targets) > _MOST_QUICK_TARGETS
        is_slow = is_large or self.estimator in _SLOW_ESTIMATORS
        if not is_slow or self.n_experiments <= _FIRST_EXPERIMENTS:
            return [self]
        return [replace(self, n_experiments=_FIRST_EXPERIMENTS, experiment=0), self]

    def run(self) -> dict[str, Any]:
        """The script's variables. The explorer runs the code it shows, so the two cannot differ."""
        variables: dict[str, Any] = {"estimators": self.estimators}
        exec(self.script(), variables)
        return variables
