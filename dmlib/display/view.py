"""One view of the explorer: its settings, the Python that computes it, and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.display.figures import add_legend, new_figure, plain_log_ticks
from dmlib.display.plots import (
    MASS_LABEL,
    SIGMA_LABEL,
    draw_band,
    draw_region,
    draw_spectrum,
    mark_truth,
)
from dmlib.errors import InputError, NotEstimableError, unknown, warn
from dmlib.estimators.coupling import estimate_coupling
from dmlib.estimators.region import confidence_region
from dmlib.estimators.result import Estimate
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import Halo
from dmlib.physics.wimp import Wimp

MAX_LIVE_EVENTS = 5_000_000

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
halo = dmlib.named_halo({halo!r})
window = dict(q_min_kev={q_min_kev!r}, q_max_kev={q_max_kev!r})
detectors = [dmlib.Detector(target, **window) for target in {targets!r}]
study = dict(n_experiments={n_experiments!r}, n_events={n_events!r}, seed={seed!r})
batches = [dmlib.simulate(detector, wimp, halo, **study) for detector in detectors]
ensemble = {call}
summary = dmlib.summarise(ensemble, wimp.mass_gev)
mock = [batch[{experiment!r}] for batch in batches]
figure = display.draw_view(mock, ensemble, wimp, halo)
"""


@dataclass(frozen=True)
class Settings:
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

    def script(self) -> str:
        """Python that reproduces the view. Every setting enters as a literal."""
        if self.estimator not in ESTIMATORS:
            raise InputError(unknown("estimator", self.estimator, ESTIMATORS))
        return _SCRIPT.format(call=ESTIMATORS[self.estimator], **vars(self))

    def run(self) -> dict[str, Any]:
        """The script's variables. The explorer runs the code it shows, so the two cannot differ."""
        if len(self.targets) < 2:
            raise InputError("Choose at least two targets: the mass comes from comparing them.")
        if len(self.targets) * self.n_events * self.n_experiments > MAX_LIVE_EVENTS:
            raise InputError(
                f"That is more than {MAX_LIVE_EVENTS:,} events, too many to redraw live. Lower the "
                "events or the experiments, or copy the Python and run it in a cell."
            )
        variables: dict[str, Any] = {}
        exec(self.script(), variables)
        return variables


def draw_view(mock: Sequence[Dataset], ensemble: Estimate, wimp: Wimp, halo: Halo) -> Figure:
    """One mock experiment's spectra and plane, beside the masses that the whole ensemble finds."""
    # Working out a layout would take longer than the study.
    margins = {"left": 0.06, "right": 0.985, "top": 0.93, "bottom": 0.27, "wspace": 0.31}
    figure, (spectra, plane, masses) = new_figure(1, 3, (10.5, 3.7), margins)
    for data in mock:
        draw_spectrum(spectra, data, wimp, halo, model_label="")
    spectra.set_title("One experiment: events, expectation", fontsize=10)
    _draw_plane(plane, mock, wimp)
    _draw_ensemble(masses, ensemble, wimp.mass_gev)
    add_legend(figure)
    return figure


def _draw_plane(ax: Axes, mock: Sequence[Dataset], wimp: Wimp) -> None:
    mass, sigma = wimp.mass_gev, wimp.sigma_si_cm2
    masses = np.geomspace(max(mass / 8, 1), min(mass * 8, 3000), 40)
    ax.set(
        xscale="log",
        yscale="log",
        xlim=masses[[0, -1]],
        ylim=(sigma / 12, sigma * 8),
        xlabel=MASS_LABEL,
        ylabel=SIGMA_LABEL,
    )
    ax.set_title("The same experiment: bands, region", fontsize=10)
    try:
        for data in mock:
            band = estimate_coupling(data, masses).sigma_cm2
            draw_band(ax, masses, band, f"{data.detector.name} band", data.detector.target)
    except NotEstimableError as error:
        warn(f"No band for this experiment: {error}")
    try:
        draw_region(ax, confidence_region(mock))
    except NotEstimableError as error:
        warn(f"No region for this experiment: {error}")
    mark_truth(ax, mass, sigma)
    plain_log_ticks(ax.yaxis)


def _draw_ensemble(ax: Axes, ensemble: Estimate, mass_gev: float) -> None:
    edges = np.geomspace(mass_gev / 8, mass_gev * 8, 41)
    values, covered = np.clip(ensemble.value, edges[0], edges[-1]), ensemble.covers(mass_gev)
    every, good = (np.histogram(v[~np.isnan(v)], edges)[0] for v in (values, values[covered]))
    ax.stairs(every, edges, fill=True, color="0.8", label="interval misses the truth")
    ax.stairs(good, edges, fill=True, color="0.45", label="interval holds the truth")
    ax.axvline(mass_gev, color="black", linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="Estimated mass (GeV); end bins overflow", ylabel="Experiments")
    ax.set_title(f"All {len(values):,} experiments: {covered.mean():.0%} cover", fontsize=10)
