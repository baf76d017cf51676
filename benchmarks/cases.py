"""The cases whose coverage is measured, and their simulated experiments."""

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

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
    """Counts are for each experiment.

    A target may come with its window, as in ("Ar40", 15, 150), and then with settings of its own.
    """

    name: str
    targets: tuple = SI_GE
    mass_gev: float = 50
    events: object = 50
    halo: object = "paper"
    background_events: object = 0
    background_scale_kev: float | None = None
    settings: dict = field(default_factory=dict)
    interaction: str = "si"
    ratio: float = 1.0
    mediator_mass_mev: float | None = None
    #: If given, the events are counted in this many bins, even in √Q.
    n_bins: int | None = None
    #: If given, those bins have a tabulated response, and this error on a yield common to all.
    yield_error: float | None = None
    mass_range_gev: tuple = (1, 3000)

    @property
    def wimp(self):
        if self.interaction == "sd":
            return dmlib.Wimp(self.mass_gev, a_p=0.1, a_n=0.1 * self.ratio)
        return dmlib.Wimp(
            self.mass_gev, SIGMA, fn_over_fp=self.ratio, mediator_mass_mev=self.mediator_mass_mev
        )

    def detectors(self):
        found = []
        events = np.broadcast_to(self.events, len(self.targets))
        backgrounds = np.broadcast_to(self.background_events, len(self.targets))
        for target, n, n_background in zip(self.targets, events, backgrounds, strict=True):
            name, *window = [target] if isinstance(target, str) else target
            own_settings = window.pop() if window and isinstance(window[-1], dict) else {}
            settings = self.settings | own_settings
            error = settings.pop("background_error", 0)
            detector = dmlib.Detector(name, None, *window, **settings)
            if self.yield_error:
                detector = tabulated(detector, self._edges(detector), self.yield_error)
            detector = dmlib.with_expected_events(detector, self.wimp, self.halo, float(n))
            if n_background:
                unit = detector.replace(background=self._background(1)).background_events
                background = self._background(n_background / unit)
                detector = detector.replace(background=background, background_error=error)
            found.append(detector)
        return found

    def _edges(self, detector):
        return np.linspace(detector.q_min_kev**0.5, detector.q_max_kev**0.5, self.n_bins + 1) ** 2

    def _background(self, rate):
        scale = self.background_scale_kev
        return dmlib.ExponentialBackground(rate, scale) if scale else dmlib.FlatBackground(rate)

    def batches(self, n_experiments, seed):
        found = [
            dmlib.simulate(d, self.wimp, self.halo, n_experiments, seed) for d in self.detectors()
        ]
        if self.n_bins and not self.yield_error:
            return [binned(batch, self._edges(batch.detector)) for batch in found]
        return found

    def labels(self):
        kinds = {dmlib.TabulatedHalo: "table", dmlib.Stream: "lone_stream"}
        halo = kinds.get(type(self.halo), "cold_stream")
        return {
            "case": self.name,
            "targets": " + ".join(t if isinstance(t, str) else t[0] for t in self.targets),
            "halo": self.halo if isinstance(self.halo, str) else halo,
            "mass_gev": self.mass_gev,
            "threshold_kev": min(getattr(d, "q_min_kev", np.nan) for d in self.detectors()),
            "events_each": "/".join(map(str, np.atleast_1d(self.events))),
        }


def binned(batch, edges_kev):
    """The events of a batch, counted in bins."""
    experiments = np.repeat(np.arange(batch.n_experiments), batch.sizes)
    rows = np.arange(batch.n_experiments + 1)
    counts, _, _ = np.histogram2d(
        experiments, batch.energies_kev.clip(*edges_kev[[0, -1]]), [rows, edges_kev]
    )
    return dmlib.Dataset.from_counts(batch.detector, counts, edges_kev)


def tabulated(detector, edges_kev, yield_error):
    """A detector's resolution as a response matrix, with a variation of the yield."""
    q = np.linspace(0.1, 1.3 * edges_kev[-1] ** 0.5, 300)[:, None] ** 2

    def response(scale):
        return np.diff(ndtr((edges_kev / scale - q) / detector.resolution_at(q)), axis=1)

    variations = {"yield": {"response": (response(1 - yield_error), response(1 + yield_error))}}
    return dmlib.TabulatedDetector(
        detector.target, 1, q[:, 0], response(1), variations=variations if yield_error else None
    )


def xenon_with_background(wimp, signal_events, background_events, has_errors):
    """A xenon detector with flat and falling backgrounds, which expects these numbers of events."""
    errors = {"exposure_error": 0.1, "energy_scale_error": 0.05} if has_errors else {}
    detector = dmlib.Detector("Xe", None, 4, 60, **errors)
    detector = dmlib.with_expected_events(detector, wimp, "standard", signal_events)
    if not background_events:
        return detector
    per_kg_day = background_events / detector.exposure_kg_day
    falling = dmlib.ExponentialBackground(0.3 * per_kg_day * np.exp(4 / 8) / 8, 8)
    return detector.replace(
        background={
            "radon": dmlib.FlatBackground(0.7 * per_kg_day / 56),
            "neutrons": dmlib.RecoilBackground(falling),
        },
        background_error={"radon": 0.1, "neutrons": 0.3} if has_errors else 0,
    )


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

NEUTRINOS = {"background": dmlib.NeutrinoBackground(), "form_factor": "helm"}
LOW_WINDOWS = (("Xe", 0.5, 10), ("Si", 0.5, 20))
QUENCHED = (
    ("Ge", 0.5, 30, {"quenching": "lindhard"}),
    ("NaI", 1, 30, {"quenching": {"Na": 0.3, "I": 0.09}}),
)
SMEARED = {"q_min_kev": 2, "resolution_kev": root_resolution(0.3)}
MODEL_CASES = [
    Case("neutrinos", LOW_WINDOWS, 6, 100, "standard", settings=NEUTRINOS),
    Case(
        "neutrinos, energy scale +-5%",
        LOW_WINDOWS,
        6,
        100,
        "standard",
        settings=NEUTRINOS | {"energy_scale_error": 0.05},
    ),
    *(
        case
        for halo in HALOS
        for case in (
            Case("quenched", QUENCHED, 30, 200, halo),
            Case("15 bins", events=100, halo=halo, settings={"q_min_kev": 2}, n_bins=15),
            Case(
                "tabulated, yield +-5%",
                SI_GE,
                30,
                200,
                halo,
                settings=SMEARED,
                n_bins=30,
                yield_error=0.05,
            ),
            Case(
                "mediator 10 MeV",
                SI_GE,
                30,
                200,
                halo,
                settings={"q_min_kev": 2},
                mediator_mass_mev=10,
            ),
            Case(
                "mediator 50 MeV",
                SI_GE,
                30,
                200,
                halo,
                settings={"q_min_kev": 2},
                mediator_mass_mev=50,
            ),
        )
    ),
]

CAWO4_SI = (
    ("CaWO4", 0.03, 5, {"resolution_kev": 0.005}),
    ("Si", 0.01, 5, {"resolution_kev": 0.0015}),
)
LIGHT_CASES = [
    Case("light", CAWO4_SI, mass, events, "standard", mass_range_gev=(0.05, 3000))
    for mass, events in [
        *itertools.product([0.3, 0.4, 0.5, 0.7, 1, 2], [2000]),
        (0.5, 1000),
        (0.5, 100),
        (1, 100),
    ]
]


def xenon_with_argon(argon_threshold_kev, events, mass_gev=50, halo="paper"):
    return Case(
        f"argon from {argon_threshold_kev} keV",
        (("Xe132", 5, 50), ("Ar40", argon_threshold_kev, 200)),
        mass_gev,
        events,
        halo,
        background_events=(10, 3),
        settings={"resolution_kev": root_resolution(0.6)},
    )


HEAVY_CASES = [
    xenon_with_argon(*setup, mass, halo)
    for setup in [(20, (100, 150)), (30, (300, 100))]
    for mass in (50, 150, 500, 2500)
    for halo in ("paper", "stream", dmlib.Stream(600))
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
