"""The rows of speed.py that time the profile likelihood. They can also be run alone."""

import warnings
from functools import partial

from timing import floor, peak_mb, ratio

# isort: split
import numpy as np
from cases import SIGMA, binned, xenon_with_background

import dmlib
from dmlib.estimators.likelihood.toys import Hypotheses, Toys
from dmlib.text import Table

WIMP = dmlib.Wimp(30, SIGMA)
MASSES_GEV = np.geomspace(8, 1000, 30)


def limit(datasets, masses_gev=MASSES_GEV):
    dmlib.sigma_upper_limit(datasets, masses_gev, "standard", method="likelihood", progress=False)


def limit_rows():
    """Two backgrounds, with errors on their sizes and on the exposure. The toys are included."""
    detector = xenon_with_background(WIMP, 10, 100, True).replace(energy_scale_error=0)

    def events(n_experiments=None, seed=1):
        return dmlib.simulate(detector, dmlib.Wimp(30), "standard", n_experiments, seed)

    work = partial(limit, events())
    floors = ratio(work, floor, 3)
    yield ["Likelihood limit at 30 masses", f"{floors:.0f} floors", "400 floors", peak_mb(work)]

    def in_bins(n_bins):
        return binned(events(1), np.linspace(4, 60, n_bins + 1))

    for label, small, large in [
        ("bins, from 200", in_bins(200), in_bins(2000)),
        ("detectors, from 2", *([events(None, seed) for seed in range(n)] for n in (2, 20))),
        ("experiments in a batch, from 200", events(200), events(2000)),
    ]:
        smaller, larger = (partial(limit, data, MASSES_GEV[::10]) for data in (small, large))
        times = ratio(larger, smaller, 2)
        yield [f"The same, 10 × the {label}", f"{times:.1f} × the time", "12 ×", peak_mb(larger)]


def pyhf_row(n_ours=2000, n_theirs=40, signal_events=20.0):
    """Draw toys and work out t for each, in 30 bins and with three errors."""
    try:
        import pyhf_model
    except ImportError:
        return ["pyhf", "not installed", "", ""]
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
    return ["A toy experiment in pyhf", f"{times:.0f} × dmlib's time", "100 ×", ""]


def rows():
    return [*limit_rows(), pyhf_row()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dmlib.DmlibWarning)
    print(Table(["Work", "Measured", "Target", "Peak MB"], rows()))
