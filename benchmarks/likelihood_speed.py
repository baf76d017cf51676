"""The rows of speed.py that time the profile likelihood. They can also be run alone."""

import warnings
from functools import partial

from timing import floors_row, peak_mb, ratio, seconds

# isort: split
import numpy as np
from cases import SIGMA, Case, binned, xenon_with_background
from scipy import stats

import dmlib
from dmlib.display.explorer.settings import Settings
from dmlib.display.figure_tools import to_png
from dmlib.estimators.likelihood.toys import Hypotheses, Toys
from dmlib.text import Table

WIMP = dmlib.Wimp(30, SIGMA)
TONNE_YEAR = 365_250
MASSES_GEV = np.geomspace(8, 1000, 30)


def limit(datasets, masses_gev=MASSES_GEV):
    dmlib.sigma_upper_limit(datasets, masses_gev, "standard", method="likelihood", progress=False)


def limit_rows():
    """Two backgrounds, with errors on their sizes and on the exposure. The toys are included."""
    detector = xenon_with_background(WIMP, 10, 100, True).replace(energy_scale_error=0)

    def events(n_experiments=None, seed=1):
        return dmlib.simulate(detector, dmlib.Wimp(30), "standard", n_experiments, seed)

    yield floors_row("Likelihood limit at 30 masses", partial(limit, events()), 3)

    def in_bins(n_bins):
        return binned(events(1), np.linspace(4, 60, n_bins + 1))

    for label, small, large in [
        ("bins, from 200", in_bins(200), in_bins(2000)),
        ("detectors, from 2", *([events(None, seed) for seed in range(n)] for n in (2, 20))),
        ("experiments in a batch, from 200", events(200), events(2000)),
    ]:
        smaller, larger = (partial(limit, data, MASSES_GEV[::10]) for data in (small, large))
        times = ratio(larger, smaller, 2)
        yield [f"The same, 10 × the {label}", f"{times:.1f} × the time", peak_mb(larger)]


def pyhf_row(n_ours=2000, n_theirs=40, signal_events=20.0):
    """Draw toys and work out t for each, in 30 bins and with three errors."""
    try:
        import pyhf_model
    except ImportError:
        return ["pyhf", "not installed", ""]
    likelihood = pyhf_model.dmlib_likelihood()
    model = pyhf_model.pyhf_model(likelihood.templates[0][0].counts)

    def ours():
        truth = Hypotheses.of(likelihood, np.array([[signal_events, 0, 0, 0]]))
        toys = Toys.draw(likelihood, truth, np.array([n_ours]))
        pyhf_model.dmlib_statistic(likelihood, signal_events, toys.observation(likelihood))

    def theirs():
        truth = np.array(model.config.suggested_init())
        truth[model.config.poi_index] = signal_events
        for toy in model.make_pdf(truth).sample((n_theirs,)):
            pyhf_model.pyhf_statistic(model, signal_events, toy)

    times = ratio(theirs, ours, 3) * n_ours / n_theirs
    return ["A toy experiment in pyhf", f"{times:.0f} × dmlib's time", ""]


def sparse_run(name, tonne_years, seed):
    """81 bins of light, charge and two more observables, as in a search for light WIMPs."""
    q_kev = np.linspace(0.5, 5, 150)
    shares = np.random.default_rng(seed).dirichlet(np.full(27, 2.0))

    def response(light=1.0, charge=1.0):
        seen = 0.2 * stats.poisson.sf(1, 0.3 * light * q_kev**1.5)
        sizes = np.diff(stats.poisson.cdf([4, 8, 13, 28], 6 * charge * q_kev[:, None]), axis=1)
        return (seen[:, None, None] * sizes[:, :, None] * shares).reshape(len(q_kev), 81)

    flat = np.full(81, tonne_years / 81)
    counted = {"pile-up": 7 * flat, "beta": 0.2 * flat, "neutrons": 0.15 * flat}
    detector = dmlib.TabulatedDetector(
        "Xe",
        TONNE_YEAR * tonne_years,
        q_kev,
        response(),
        name=name,
        form_factor="helm",
        background=counted | {"8B": dmlib.NeutrinoBackground("8B")},
        background_error={"pile-up": 0.08, "beta": 1.0, "neutrons": 0.6},
        variations={
            "light": {"response": (response(light=0.8), response(light=1.2))},
            "charge": {"response": (response(charge=0.9), response(charge=1.1))},
            "efficiency": {"response": (0.75 * response(), 1.25 * response())},
        },
    )
    return dmlib.simulate(detector, dmlib.Wimp(6), "standard", seed=seed)


def with_neutrinos(n, sigma_cm2):
    """Runs of xenon and argon in turn, each with three uncertainties of its own."""
    xenon = dmlib.Detector(
        "Xe",
        20 * TONNE_YEAR,
        3,
        60,
        efficiency=0.5,
        resolution_kev=0.6,
        background={
            "leakage": dmlib.FlatBackground(0.01 / TONNE_YEAR),
            "neutrinos": dmlib.NeutrinoBackground(),
        },
        background_error={"leakage": 0.1},
        exposure_error=0.05,
        energy_scale_error=0.03,
    )
    argon = xenon.replace(target="Ar", exposure_kg_day=50 * TONNE_YEAR, q_min_kev=15, q_max_kev=150)
    detectors = [(xenon, argon)[i % 2].replace(name=f"run {i}") for i in range(n)]
    return [dmlib.simulate(d, dmlib.Wimp(50, sigma_cm2), "standard", seed=1) for d in detectors]


def analysis_rows():
    analyze = partial(dmlib.analyze, progress=False)
    runs = [sparse_run("first", 1, 1), sparse_run("second", 2.5, 2)]
    yield floors_row("analyze, two runs of 81 bins", partial(analyze, runs))

    few, many = (partial(analyze, with_neutrinos(n, 0)) for n in (2, 10))
    times = f"{ratio(many, few, 1):.1f} × the time of 2"
    yield ["analyze, 10 experiments with neutrinos", times, peak_mb(many)]

    pair = with_neutrinos(2, 5e-47)
    yield floors_row(
        "Contours for Xe + Ar with neutrinos",
        lambda: dmlib.fit_conventional(pair, "standard").surface(),
    )

    first = xenon_with_background(WIMP, 10, 100, True).replace(energy_scale_error=0)
    detectors = [first, first.replace(target="Ge", background_error=0, exposure_error=0)]
    likelihood = dmlib.Likelihood([dmlib.simulate(d, WIMP, "standard", seed=1) for d in detectors])
    signal = dmlib.Signal(WIMP, "standard")
    yield floors_row("likelihood(signal), with three errors", partial(likelihood, signal), 20)


def conventional_row():
    pair = Case("ideal").batches(5000, seed=1)
    return floors_row(
        "Conventional fit of the mass, 5,000 ideal pairs",
        lambda: dmlib.fit_conventional(pair, "paper").mass,
        repeats=5,
    )


def explorer_row():
    """From the settings to the bytes of the first picture."""
    settings = Settings(estimator="conventional, paper's halo", n_events=1000)

    def work():
        to_png(settings.stages()[0].run()["figure"], 100)

    return [
        "Explorer's first picture, conventional",
        f"{seconds(work, 2):.1f} s",
        peak_mb(work),
    ]


def rows():
    return [*limit_rows(), *analysis_rows(), conventional_row(), explorer_row(), pyhf_row()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dmlib.DmlibWarning)
    print(Table(["Work", "Measured", "Peak MB"], rows()))
