"""A slow, plain twin of the likelihood, written from the formulas in docs/upper-limits.md.

It takes nothing from dmlib but the rate of recoils, and Minuit finds its minima.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from iminuit import Minuit
from scipy import optimize

import dmlib

SIGMA = 1e-44
HALO = "standard"
NEUTRON_SCALE_KEV = 12


@dataclass(frozen=True)
class Run:
    """One detector, with a flat recorded background and a falling one of true recoils."""

    target: str
    exposure: float
    edges: np.ndarray
    #: The stated events of each background, and the errors of those and of the exposure.
    flat: float
    neutrons: float
    errors: tuple
    counts: np.ndarray
    is_list: bool

    @property
    def flat_shares(self):
        return np.diff(self.edges) / np.ptp(self.edges)

    @property
    def neutron_shares(self):
        falls = -np.diff(np.exp(-self.edges / NEUTRON_SCALE_KEV))
        return falls / falls.sum()

    def signal(self, mass):
        """Events in each bin at SIGMA, by Gauss's rule on about 600 steps."""
        n_parts = math.ceil(600 / len(self.counts))
        share = (np.arange(n_parts + 1) / n_parts) ** 3
        ends = self.edges[:-1, None] + np.diff(self.edges)[:, None] * share
        nodes, weights = np.polynomial.legendre.leggauss(3)
        half = np.diff(ends)[..., None] / 2
        q = ends[:, :-1, None] + half * (1 + nodes)
        rate = dmlib.recoil_rate(q, self.target, dmlib.Wimp(mass, SIGMA), HALO)
        return self.exposure * (rate * half * weights).sum(axis=(1, 2))

    def lightest_mass(self):
        def excess(mass):
            return dmlib.kinematic_maximum_kev(self.target, mass, HALO) - self.edges[0]

        return optimize.brentq(excess, 0.1, 100)

    def dataset(self):
        low, high = self.edges[[0, -1]]
        falls = NEUTRON_SCALE_KEV * -np.diff(np.exp(-self.edges[[0, -1]] / NEUTRON_SCALE_KEV))[0]
        neutrons = dmlib.ExponentialBackground(
            self.neutrons / falls / self.exposure, NEUTRON_SCALE_KEV
        )
        detector = dmlib.Detector(
            self.target,
            self.exposure,
            low,
            high,
            background={
                "flat": dmlib.FlatBackground(self.flat / (high - low) / self.exposure),
                "neutrons": dmlib.RecoilBackground(neutrons),
            },
            background_error={"flat": self.errors[0], "neutrons": self.errors[1]},
            exposure_error=self.errors[2],
        )
        if self.is_list:
            middles = (self.edges[1:] + self.edges[:-1]) / 2
            return dmlib.Dataset(detector, np.repeat(middles, self.counts))
        return dmlib.Dataset.from_counts(detector, self.counts, self.edges)


def size_factor(error, theta):
    if error == math.inf:
        return 1 + theta
    if error > 0.5:
        return 1 + error * theta + max(0.8 - error, 0) / 1.2 * max(theta - 1, 0) ** 2
    up, down = math.log(1 + error), math.log(1 - error)
    size = abs(theta) if abs(theta) >= 1 else theta**2 * (15 - 10 * theta**2 + 3 * theta**4) / 8
    return math.exp(min((up - down) / 2 * theta + (up + down) / 2 * size, 300))


def random_runs(seed):
    """One to three detectors, and the true mass."""
    rng = np.random.default_rng(seed)
    targets = rng.choice(["Si28", "Ar40", "Ge76", "Xe132"], rng.integers(1, 4), replace=False)
    thresholds = rng.uniform(1, 8, len(targets))
    grid = np.geomspace(1, 100, 400)
    lightest = min(
        next(m for m in grid if dmlib.kinematic_maximum_kev(target, m, HALO) > threshold)
        for target, threshold in zip(targets, thresholds, strict=True)
    )
    mass = lightest * rng.choice([rng.uniform(1.05, 1.5), 10 ** rng.uniform(0.2, 2)])
    drafts = []
    for target, low in zip(targets, thresholds, strict=True):
        high = rng.uniform(30, 60)
        n_bins = rng.choice([1, rng.integers(2, 9), 1024])
        width = 1e-3 * (high**0.5 - low**0.5)
        root = low**0.5 + width * (1001 ** np.linspace(0, 1, n_bins + 1) - 1)
        edges = root**2 if n_bins == 1024 else np.linspace(low, high, n_bins + 1)
        edges[[0, -1]] = low, high
        errors = [
            float(rng.choice([0, rng.uniform(0, 0.5), rng.uniform(0.5, 2), math.inf])) for _ in "ab"
        ]
        true = 10 ** rng.uniform(-0.3, 2.3, 2)
        stated = [
            size * 10 ** rng.uniform(-3, 3) if error > 0.5 and rng.random() < 0.5 else size
            for size, error in zip(true, errors, strict=True)
        ]
        errors.append(float(rng.choice([0, rng.uniform(0, 0.3)])))
        run = Run(str(target), 1e4, edges, *stated, tuple(errors), np.zeros(n_bins), n_bins == 1024)
        drafts.append((run, true[0] * run.flat_shares + true[1] * run.neutron_shares))
    signals = [run.signal(mass) for run, _ in drafts]
    information = sum(np.sum(s**2 / b) for s, (_, b) in zip(signals, drafts, strict=True))
    significance = rng.choice([0, rng.uniform(1, 10), rng.uniform(3, 10)])
    strength = significance / information**0.5 + significance**2 / 8 / sum(map(np.sum, signals))
    runs = [
        Run(**vars(run) | {"counts": rng.poisson(background + strength * signal)})
        for signal, (run, background) in zip(signals, drafts, strict=True)
    ]
    return runs, float(mass)


class Twin:
    def __init__(self, runs):
        self.runs = runs
        self.signals = cache(lambda mass: [run.signal(mass) for run in runs])
        self.least = cache(self._least)
        self.free = [(x, k) for x, run in enumerate(runs) for k in range(3) if run.errors[k]]

    def cost_function(self, mass):
        """−2 ln L of the signal's events in all, and then of each θ."""
        total = sum(map(np.sum, self.signals(mass))) or 1
        tables = []
        for run, signal in zip(self.runs, self.signals(mass), strict=True):
            sources = [
                run.flat * run.flat_shares,
                run.neutrons * run.neutron_shares,
                signal / total,
            ]
            filled = run.counts > 0
            tables.append(
                (np.sum(sources, axis=1), np.array(sources)[:, filled], run.counts[filled])
            )

        def cost(values):
            factors = [[1.0, 1.0, 1.0] for _ in self.runs]
            result = 0.0
            for (x, k), theta in zip(self.free, values[1:], strict=True):
                error = self.runs[x].errors[k]
                factors[x][k] = max(size_factor(error, theta), 0)
                result += theta**2 if error < math.inf else 0
            for (flat, neutrons, exposure), (sums, in_bins, n) in zip(factors, tables, strict=True):
                sizes = np.array([flat, neutrons * exposure, values[0] * exposure])
                result += 2 * (sizes @ sums - n @ (1 + np.log((sizes @ in_bins + 1e-100) / n)))
            return result

        return cost, total

    def _least(self, mass, strength=None):
        """The least −2 ln L, and the strength there. The strength may be held."""
        cost, total = self.cost_function(mass)
        n_events = sum(run.counts.sum() for run in self.runs)
        start, steps, limits = [n_events / 10 + 1], [n_events**0.5 / 3 + 1], [(0, None)]
        for x, k in self.free:
            run = self.runs[x]
            error = run.errors[k]
            slope = 1 if error == math.inf else error
            size = (run.counts.sum() / 2 + 1) / (run.flat, run.neutrons, 1)[k]
            size = size if error == math.inf else min(size, 1)
            start.append((size - 1) / slope if error > 0.5 else 0)
            steps.append(size / slope / 10 if error > 0.5 else 0.3)
            limits.append((-1 / slope, None) if error > 0.5 else (None, None))
        if strength is not None:
            start[0] = strength * total
        if strength is not None and not self.free:
            return cost(start), strength
        # Minuit works in units of the first steps, since the sizes span many decades.
        steps = np.array(steps)
        minuit = Minuit(lambda scaled: cost(scaled * steps), start / steps)
        minuit.errors = 1
        minuit.limits = [
            (None if low is None else low / step, None)
            for (low, _), step in zip(limits, steps, strict=True)
        ]
        minuit.fixed[0] = strength is not None
        minuit.tol = 0.01
        minuit.strategy = 0
        last = math.inf
        # Minuit can stop early beside a limit, so it goes on until that gains nothing.
        while minuit.migrad(iterate=1).fval < last - 1e-4:
            last = minuit.fval
        return minuit.fval, minuit.values[0] * steps[0] / total

    def least_over_masses(self, masses, strength=None):
        """Brent's method, around each of the four lowest local minima among these masses."""
        values = np.array([self.least(mass, strength)[0] for mass in masses])
        padded = np.pad(values, 1, constant_values=np.inf)
        minima = np.flatnonzero((values <= padded[2:]) & (values <= padded[:-2]))
        least = values.min()
        for i in minima[np.argsort(values[minima])[:4]]:
            found = optimize.minimize_scalar(
                lambda x: self.least(math.exp(x), strength)[0],
                bounds=np.log([masses[max(i - 1, 0)], masses[min(i + 1, len(masses) - 1)]]),
                options={"xatol": 3e-4},
            )
            least = min(least, found.fun)
        return least


def compare(seed, tolerance=0.03):
    """How far dmlib's least −2 ln L is from the twin's, and the ends that are off by `tolerance`.

    An end is right if the twin's profile passes the level between 3% below it and 3% above it.
    """
    runs, mass = random_runs(seed)
    twin = Twin(runs)
    datasets = [run.dataset() for run in runs]
    likelihood = dmlib.Likelihood(datasets)

    def dmlib_cost(mass, strength):
        return likelihood(dmlib.Signal(dmlib.Wimp(mass, SIGMA * strength), HALO))

    checked, wrong = [], []

    def check(name, end, side, rise):
        checked.append(name)
        inner, outer = rise(end * (1 - side * tolerance)), rise(end * (1 + side * tolerance))
        # Minuit leaves −2 ln L uncertain by about 0.002.
        if inner > 1.002 or outer < 0.998:
            wrong.append(f"{name} {end:.4g}: {inner:.3f} to {outer:.3f}")

    (fitted,) = likelihood.fit(dmlib.Signal(dmlib.Wimp(mass, SIGMA), HALO)).strengths
    least = twin.least(mass)[0]
    gaps = [dmlib_cost(mass, fitted.value) - least]
    for end, side in ((fitted.lower, -1), (fitted.upper, +1)):
        if end > 0:
            check("strength", end, side, lambda s: twin.least(mass, s)[0] - least)
    null = twin.least(mass, 0.0)[0]
    if (fitted.lower == 0) != (null - least < 1) and abs(null - least - 1) > 0.01:
        wrong.append("zero strength")

    # Just above a detector's lightest mass, the profile can have a minimum only 0.1% wide.
    masses = np.geomspace(1, 3000, 100)
    for run in runs:
        masses = np.append(masses, run.lightest_mass() * (1 + np.geomspace(3e-4, 0.06, 10)))
    masses = np.sort(masses).tolist()
    lowest = twin.least_over_masses(masses)
    try:
        fit = dmlib.fit_conventional(datasets, HALO)
    except dmlib.NotEstimableError:
        return {"gap": max(*map(abs, gaps), null - lowest), "ends": len(checked), "wrong": wrong}
    gaps.append(dmlib_cost(fit.mass.value, fit.sigma_cm2.value / SIGMA) - lowest)
    ends = [end for piece in fit.mass.piece_list() for end in (piece.lower, piece.upper)]
    for end, side in zip(ends, [-1, 1] * len(ends), strict=False):
        if 1 < end < 3000 and sum(abs(other / end - 1) < tolerance for other in ends) == 1:
            check("mass", end, side, lambda m: twin.least(m)[0] - lowest)
    near = [m for m in sorted({*masses, *ends, fit.mass.value}) if twin.least(m)[0] < lowest + 2]
    sigma = fit.sigma_cm2
    for end, side in ((sigma.lower, -1), (sigma.upper, +1)):
        if 0 < end < math.inf:
            check("σ", end / SIGMA, side, lambda s: twin.least_over_masses(near, s) - lowest)
    for m in masses:
        value, strength = twin.least(m)
        is_at_an_end = any(abs(m / end - 1) < tolerance for end in ends)
        is_seen = sum(map(np.sum, twin.signals(m))) > 0 and not is_at_an_end
        if (
            value < lowest + 0.9
            and is_seen
            and not (fit.mass.covers(m) and sigma.covers(SIGMA * strength))
        ):
            wrong.append(f"the sets lack {m:.3g} GeV")
    return {"gap": max(map(abs, gaps)), "ends": len(checked), "wrong": wrong}
