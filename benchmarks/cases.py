"""The cases whose coverage is measured, and their simulated experiments."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

import dmlib

SIGMA = 1e-44
SI_GE, AR_XE = ("Si28", "Ge76"), ("Ar40", "Xe136")
HALOS = ("paper", "dark_disk", "stream")
COLD_STREAM = dmlib.HaloMixture([(0.5, dmlib.named_halo("paper")), (0.5, dmlib.Stream(400, 5))])


def root_resolution(factor):
    """factor × √(Q keV)."""
    root = np.linspace(0, 15, 151)
    return dmlib.Curve(root**2, factor * root)


@dataclass(frozen=True)
class Case:
    """Counts are for each experiment. A target may come with its window: ("Ar40", 15, 150)."""

    name: str
    targets: tuple = SI_GE
    mass_gev: float = 50
    events: object = 50
    halo: object = "paper"
    background_events: float = 0
    background_scale_kev: float | None = None
    settings: dict = field(default_factory=dict)
    interaction: str = "si"
    ratio: float = 1.0

    @property
    def wimp(self):
        if self.interaction == "sd":
            return dmlib.Wimp(self.mass_gev, a_p=0.1, a_n=0.1 * self.ratio)
        return dmlib.Wimp(self.mass_gev, SIGMA, fn_over_fp=self.ratio)

    def detectors(self):
        settings, found = dict(self.settings), []
        error = settings.pop("background_error", 0)
        for target, n in zip(
            self.targets, np.broadcast_to(self.events, len(self.targets)), strict=True
        ):
            name, *window = [target] if isinstance(target, str) else target
            detector = dmlib.Detector(name, None, *window, **settings)
            detector = dmlib.with_expected_events(detector, self.wimp, self.halo, float(n))
            if self.background_events:
                unit = detector.replace(background=self._background(1)).background_events
                background = self._background(self.background_events / unit)
                detector = detector.replace(background=background, background_error=error)
            found.append(detector)
        return found

    def _background(self, rate):
        scale = self.background_scale_kev
        return dmlib.ExponentialBackground(rate, scale) if scale else dmlib.FlatBackground(rate)

    def batches(self, n_experiments, seed):
        return [
            dmlib.simulate(d, self.wimp, self.halo, n_experiments, seed) for d in self.detectors()
        ]

    def labels(self):
        return {
            "case": self.name,
            "targets": " + ".join(t if isinstance(t, str) else t[0] for t in self.targets),
            "halo": self.halo
            if isinstance(self.halo, str)
            else "table"
            if "Tab" in repr(self.halo)
            else "cold_stream",
            "mass_gev": self.mass_gev,
            "threshold_kev": min(d.q_min_kev for d in self.detectors()),
            "events_each": "/".join(map(str, np.atleast_1d(self.events))),
        }


def ideal_cases(table=None):
    sets = [SI_GE, AR_XE, SI_GE + AR_XE]
    rows = list(itertools.product(sets, [10, 25, 50, 100], HALOS, [0, 5], [50]))
    rows += itertools.product(sets, [50], ["paper"], [0, 5], [10, 500])
    rows.append((SI_GE, 100, "paper", 0, 500))
    rows += itertools.product(sets, [50], [table] if table else [], [0, 5], [50])
    return [Case("ideal", t, m, n, halo, settings={"q_min_kev": q}) for t, m, halo, q, n in rows]


ERRORS = {"background_error": 0.2, "exposure_error": 0.1}
SI_GE_CASES = [
    Case("5 flat", background_events=5),
    Case("50 flat", background_events=50),
    Case("50 falling", background_events=50, background_scale_kev=10),
    Case("resolution 0.5 sqrt(Q)", settings={"resolution_kev": root_resolution(0.5)}),
    Case("100 flat +-20%, exposure +-10%", events=500, background_events=100, settings=ERRORS),
    Case("10 flat", events=10, background_events=10),
    Case("1 flat", mass_gev=25, events=5, background_events=1),
    Case("energy scale +-5%", settings={"energy_scale_error": 0.05}),
    Case("energy scale +-5%", events=2000, settings={"energy_scale_error": 0.05, "q_min_kev": 5}),
    Case("10 flat, free size", background_events=10, settings={"background_error": math.inf}),
    Case(
        "100 flat, free size",
        events=500,
        background_events=100,
        settings={"background_error": math.inf},
    ),
    Case("heavy", mass_gev=500),
]
REAL_CASES = [
    *(replace(case, halo=halo) for case in SI_GE_CASES for halo in HALOS),
    Case(
        "10 flat, resolution 0.6 sqrt(Q)",
        (("Ar40", 15, 150), ("Xe132", 5, 50)),
        background_events=10,
        settings={"resolution_kev": root_resolution(0.6)},
    ),
    Case("compound, 10 flat", ("NaI", "Si28"), 50, 50, "dark_disk", 10, settings={"q_min_kev": 2}),
    Case("compound", ("CaWO4", "Ge76"), settings={"q_min_kev": 1}),
    Case("compound, 10 flat", ("CaWO4", "Ge76"), 20, 50, "stream", 10, settings={"q_min_kev": 1}),
    Case("cold stream", mass_gev=25, events=5000, halo=COLD_STREAM),
    Case("unequal", events=(7, 200)),
    Case("unequal", events=(200, 7)),
]

WINDOW = {"q_min_kev": 2, "q_max_kev": 60}
THREE, F_GE, SD = ("Si28", "Ge76", "Xe132"), ("F19", "Ge73"), {"interaction": "sd", "ratio": 0.7}
RATIO_CASES = [
    Case("5 flat", THREE, 30, 100, "paper", 5, settings=WINDOW, ratio=-0.6),
    Case("5 flat", THREE, 30, 100, "stream", 5, settings=WINDOW),
    Case("ideal", F_GE, settings=WINDOW, **SD),
    Case("5 flat", (*F_GE, "I127"), 50, 50, "stream", 5, settings=WINDOW, **SD),
    *(
        Case("ideal", F_GE, mass, 50, halo, settings={"q_min_kev": threshold}, **SD)
        for mass, threshold, halo in itertools.product([10, 25, 100], [0, 5], HALOS)
    ),
    *(
        Case(
            "shell model",
            ("C3F8", "Xe"),
            halo=halo,
            settings=WINDOW | {"sd_form_factor": "shell_model"},
            **SD,
        )
        for halo in HALOS
    ),
    Case("ideal", ("Si", "Ge"), **SD),
    Case("ideal", ("Ar40", "Ge72"), ratio=-0.7),
]
