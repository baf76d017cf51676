"""The plain twin of the likelihood's limit, median expected limit and p-value.

Its toy experiments are drawn in all the bins, at one signal strength at a time. Nothing is merged,
pooled, weighted or thinned. They use dmlib's batched fit, which `plain_likelihood` checks.
"""

from dataclasses import dataclass

import numpy as np
import plain_likelihood
from scipy import stats

import dmlib
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins, unit_signal
from dmlib.estimators.likelihood.observation import Counts, Observation

HALO = "standard"
SIGMA = 1e-44
CL = 0.9
#: The twin's own noise is the range between these numbers of binomial standard errors.
NOISE = np.array([-2, 0, 2])
#: The twin seeks a limit between these factors on dmlib's. It gives the last one that it tried.
FACTORS = np.array([0.75, 1, 1.33])
#: Values of t that are this near count as equal.
TIE = 0.005
#: Toys are fitted so many at a time, which is quicker than all at once.
BLOCK = 250


def template_detector(rng):
    """Energy against one or two discriminants, flattened in any order of the axes."""
    q_kev = np.linspace(0.5, 60, 120)
    edges = np.linspace(rng.uniform(2, 5), 50, rng.integers(6, 16))
    response = np.diff(stats.norm.cdf(edges, q_kev[:, None], 0.5 + 0.05 * q_kev[:, None]), axis=1)
    leakage = np.ones(len(edges) - 1)
    neutrons = np.exp(-edges[1:] / 12)
    for n_bands in rng.integers(3, 6, rng.integers(1, 3)):
        bands = np.r_[-np.inf, np.linspace(-0.5, 3, n_bands - 1), np.inf]
        of_recoils = np.diff(stats.norm.cdf(bands))
        response = np.multiply.outer(response, of_recoils)
        neutrons = np.multiply.outer(neutrons, of_recoils)
        leakage = np.multiply.outer(leakage, np.diff(stats.norm.cdf(bands, rng.uniform(1, 3.5))))
    order = np.arange(leakage.size).reshape(leakage.shape)
    order = order.transpose(rng.permutation(leakage.ndim)).ravel()
    return dmlib.TabulatedDetector(
        "Xe",
        1e4,
        q_kev,
        response.reshape(len(q_kev), -1)[:, order],
        background={
            "leakage": 10 ** rng.uniform(1, 3.5) * leakage.ravel()[order] / leakage.sum(),
            "neutrons": 10 ** rng.uniform(-0.5, 1.3) * neutrons.ravel()[order] / neutrons.sum(),
        },
        background_error={"leakage": rng.choice([0, 0.1, np.inf]), "neutrons": rng.uniform(0, 0.5)},
        exposure_error=rng.choice([0, 0.1]),
    )


def detector_with_lines(rng):
    """Germanium, whose background is a low continuum with up to ten lines."""
    q_kev = np.linspace(1, 50, 2000)
    width = rng.uniform(0.08, 0.3)
    centres = rng.uniform(1.2, 15, (rng.integers(2, 11), 1))
    lines = 10 ** rng.uniform(-3, -1.3, centres.shape) * stats.norm.pdf(q_kev, centres, width)
    background = {
        "continuum": dmlib.FlatBackground(10 ** rng.uniform(-5, -3.5)),
        "lines": dmlib.Curve(q_kev, lines.sum(axis=0)),
    }
    errors = {"continuum": rng.choice([0, 0.2]), "lines": rng.choice([0, 0.1, np.inf])}
    return dmlib.Detector(
        "Ge", 1e4, 1, 50, resolution_kev=width, background=background, background_error=errors
    )


def random_set_up(seed):
    """Some datasets and a signal. Templates, lines and the runs of the fit's twin take turns."""
    rng = np.random.default_rng(seed)
    if seed % 3 == 2:
        runs, mass = plain_likelihood.random_runs(seed)
        return [run.dataset() for run in runs], dmlib.Signal(dmlib.Wimp(mass, SIGMA), HALO)
    detector = detector_with_lines(rng) if seed % 3 else template_detector(rng)
    mass = 10 ** rng.uniform(1, 2.5)
    # Plain toys reach about 3σ.
    sigma = rng.choice([0, 1, 1]) * dmlib.discovery_reach(detector, mass, HALO, rng.uniform(1, 2.5))
    data = dmlib.simulate(detector, dmlib.Wimp(mass, sigma), HALO, seed=seed)
    return [data], dmlib.Signal(dmlib.Wimp(mass, SIGMA), HALO)


def reordered(data, order):
    """The dataset of a `TabulatedDetector`, with its bins in another order."""
    detector = data.detector
    other = detector.replace(
        response=detector.response[:, order],
        background={name: counts[order] for name, counts in detector.background.items()},
        variations={
            name: {source: np.asarray(pair)[..., order] for source, pair in tables.items()}
            for name, tables in detector.variations.items()
        },
    )
    return dmlib.Dataset.from_counts(other, data.bin_counts[order])


class PlainToys:
    """The tests of one signal. Each result comes with the ends of its range of noise."""

    def __init__(self, datasets, signal, n_toys):
        data = BinnedData(datasets)
        shape, self.total = unit_signal(data.models, signal)
        self.likelihood = in_all_bins(data.models, shape)
        self.observed = data.counted(data.everyone)
        self.n_toys = n_toys
        self.rng = np.random.default_rng(0)
        self.background = self.drawn_at(0.0)

    def drawn_at(self, events):
        """Toys of the model that best fits the observed counts with so many signal events."""
        fitted = self.likelihood.fit(self.observed, events).parameters
        counts = [
            Counts(1.0 * self.rng.poisson(expected[0], (self.n_toys, expected.size)))
            for expected in self.likelihood.expected(fitted)
        ]
        measured = self.rng.normal(fitted, 1, (self.n_toys, fitted.size))
        return Observation(counts, measured * self.likelihood.parameters.is_constrained)

    def statistic(self, experiments, events):
        """t at each of these numbers of signal events, and the number that fits best."""
        t, best_events = [], []
        for start in range(0, len(experiments), BLOCK):
            block = experiments.take(slice(start, start + BLOCK))
            best = self.likelihood.fit(block)
            t.append([self.likelihood.fit(block, s).deviance - best.deviance for s in events])
            best_events.append(best.signal_events)
        return np.maximum(np.hstack(t), 0), np.hstack(best_events)

    def critical_values(self, events):
        (t,), _ = self.statistic(self.drawn_at(events), [events])
        return np.quantile(t, CL + NOISE * np.sqrt(CL * (1 - CL) / self.n_toys))

    def median_limit(self, experiments, near):
        """The factor on the signal at which half of these experiments exclude it."""
        events = near * self.total * FACTORS
        t, best_events = self.statistic(experiments, events)
        roots = np.sqrt(t) * np.sign(events[:, None] - best_events)
        halves = 0.5 - NOISE * 0.5 / np.sqrt(self.n_toys)
        critical = np.transpose([self.critical_values(s) for s in events])
        excess = np.quantile(roots, halves, axis=1) - np.sqrt(critical + TIE)
        limits = [np.interp(0, np.maximum.accumulate(row), events) for row in excess]
        return np.maximum(limits, self.least_limit()) / self.total

    def least_limit(self):
        """The floor that docs/upper-limits.md states for almost no background."""
        null = self.likelihood.fit(self.observed, 0.0).parameters
        shares = np.hstack([own[0].counts for own in self.likelihood.templates])
        background = np.hstack(self.likelihood.expected(null))
        return np.maximum(-np.log(1 - CL) * shares - background, 0).sum()

    def significance(self):
        (of_toys,), _ = self.statistic(self.background, [0.0])
        (observed,), _ = self.statistic(self.observed, [0.0])
        test = stats.binomtest(int(np.sum(of_toys >= observed - TIE)), self.n_toys)
        low, high = test.proportion_ci(0.95)
        return significance(np.array([high, test.statistic, low]))


def significance(p_value):
    """In standard deviations. A deficit counts as zero."""
    return np.maximum(stats.norm.isf(p_value), 0)


def results(datasets, signal):
    """dmlib's significance, and the logarithms of its limit and of its median expected limit."""
    likelihood = dmlib.Likelihood(datasets)
    limit = likelihood.upper_limit(signal)
    found = significance(likelihood.discovery_p_value(signal))
    return np.array([found, np.log(limit.unconstrained), np.log(limit.expected[2])])


@dataclass(frozen=True)
class Comparison:
    """Each field has an entry for each of the `results`."""

    ours: np.ndarray
    twin: np.ndarray
    #: How far dmlib's result lies outside the twin's range of noise.
    beyond_noise: np.ndarray


def compare(datasets, signal, n_toys=2000):
    ours = results(datasets, signal)
    plain = PlainToys(datasets, signal, n_toys)
    low, twin, high = np.transpose(
        [
            plain.significance(),
            np.log(plain.median_limit(plain.observed, np.exp(ours[1]))),
            np.log(plain.median_limit(plain.background, np.exp(ours[2]))),
        ]
    )
    return Comparison(ours, twin, np.abs(ours - np.clip(ours, low, high)))
