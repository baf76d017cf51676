"""The explorer's settings, and the Python that computes their view."""

from dataclasses import dataclass, field, replace
from typing import Any

from dmlib.errors import InputError, unknown

MAX_LIVE_EVENTS = 5_000_000
#: A study is slow if it has more events or targets than this, or uses the conventional fit. This
#: many of its experiments are then shown first.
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
}


_SCRIPT = """\
import dmlib
from dmlib import display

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
batches = [dmlib.simulate(d, wimp, halo, {n_experiments!r}, seed={seed!r}) for d in detectors]
ensemble = {call}
summary = dmlib.summarise(ensemble, wimp.mass_gev)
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

    def script(self) -> str:
        """Python that reproduces the view. Every setting enters as a literal."""
        if self.estimator not in ESTIMATORS:
            raise InputError(unknown("estimator", self.estimator, ESTIMATORS))
        return _SCRIPT.format(call=ESTIMATORS[self.estimator], **vars(self))

    @property
    def _n_simulated(self) -> float:
        return len(self.targets) * (self.n_events + self.background_events) * self.n_experiments

    def stages(self) -> list["Settings"]:
        """These settings, after a first look with a few experiments if they are slow."""
        if len(self.targets) < 2:
            raise InputError("Choose at least two targets: the mass comes from comparing them.")
        if self._n_simulated > MAX_LIVE_EVENTS:
            raise InputError(
                f"That is more than {MAX_LIVE_EVENTS:,} events, too many to redraw live. Lower the "
                "events or the experiments, or copy the Python and run it in a cell."
            )
        is_large = self._n_simulated > _MOST_QUICK_EVENTS or len(self.targets) > _MOST_QUICK_TARGETS
        is_slow = is_large or self.estimator.startswith("conventional")
        if not is_slow or self.n_experiments <= _FIRST_EXPERIMENTS:
            return [self]
        return [replace(self, n_experiments=_FIRST_EXPERIMENTS, experiment=0), self]

    def run(self) -> dict[str, Any]:
        """The script's variables. The explorer runs the code it shows, so the two cannot differ."""
        variables: dict[str, Any] = {}
        exec(self.script(), variables)
        return variables
