"""Changes to the input that may change no result, on seeded random set-ups."""

from functools import cache

import numpy as np
import plain_toys
import pytest
from helpers import SIGMA, close
from likelihood_cases import HALO
from scipy import stats

import dmlib

MASS_GEV = 40
SIGNAL = dmlib.Signal(dmlib.Wimp(MASS_GEV, SIGMA), HALO)
#: Results with no toys differ only by the precision of the fits and of the scans.
EXACT = {"rel": 0.01, "abs": 0}
#: Others may differ by the noise of two sets of toys.
LIMIT_NOISE = {"rel": 0.12, "abs": 0}
SIGNIFICANCE_NOISE = {"abs": 0.25}


@cache
def runs(seed):
    """Two templates that share a signal of about 3σ. Their uncertainties are shared by name."""
    rng = np.random.default_rng(seed)
    detectors = []
    for target in ("Xe", "Ge"):
        plain = plain_toys.template_detector(rng)
        leakage = plain.background["leakage"]
        variations = {f"{target} leakage": {"leakage": (0.9 * leakage, 1.1 * leakage)}}
        errors = {"background_error": 0, "exposure_error": 0, "variations": variations}
        detectors.append(plain.replace(target=target, name=target, **errors))
    wimp = dmlib.Wimp(MASS_GEV, dmlib.discovery_reach(detectors, MASS_GEV, HALO))
    return [dmlib.simulate(detector, wimp, HALO, seed=seed) for detector in detectors]


def bins_shuffled(datasets, rng):
    return [plain_toys.reordered(data, rng.permutation(len(data.bin_counts))) for data in datasets]


def detectors_reversed(datasets, rng):
    return datasets[::-1]


def detector_split_in_two(datasets, rng):
    whole, *others = datasets
    half = whole.detector.replace(exposure_kg_day=whole.detector.exposure_kg_day / 2)
    # NumPy keeps the draws of a RandomState the same in every version.
    first = np.random.RandomState(rng.bit_generator).binomial(whole.bin_counts.astype(int), 0.5)
    halves = [dmlib.Dataset.from_counts(half, n) for n in (first, whole.bin_counts - first)]
    return [*halves, *others]


def idle_detector_added(datasets, rng):
    """Its window lies above every recoil, and it counts its background of one event."""
    idle = dmlib.Detector("Si", 1, 1500, 1600, background=dmlib.FlatBackground(0.01))
    return [dmlib.Dataset.from_counts(idle, 1), *datasets]


def detectors_of(datasets):
    return [data.detector for data in datasets]


def ends(estimate):
    return [estimate.lower, estimate.value, estimate.upper]


def rise_of_the_likelihood(datasets):
    likelihood = dmlib.Likelihood(datasets)
    return likelihood(SIGNAL) - likelihood(dmlib.Signal(dmlib.Wimp(MASS_GEV), HALO))


def strength(datasets):
    return ends(dmlib.Likelihood(datasets).fit(SIGNAL).strengths[0])


def conventional_fit(datasets):
    fit = dmlib.fit_conventional(datasets, HALO, mass_range_gev=(20, 80))
    return [*ends(fit.mass), *ends(fit.sigma_cm2)]


def reach(datasets):
    return dmlib.discovery_reach(detectors_of(datasets), MASS_GEV, HALO)


def limit_and_median(datasets):
    limit = dmlib.Likelihood(datasets).upper_limit(SIGNAL)
    return [limit.observed, limit.expected[2]]


def forecast(datasets):
    detectors = detectors_of(datasets)
    return dmlib.expected_upper_limit(detectors, MASS_GEV, HALO, method="likelihood").median_cm2


def local_significance(datasets):
    return stats.norm.isf(dmlib.discovery_p_value(datasets, HALO, MASS_GEV))


def global_significance(datasets):
    return stats.norm.isf(dmlib.discovery_p_value(datasets, HALO, mass_range_gev=(30, 60)))


TOLERANCES = {
    rise_of_the_likelihood: EXACT,
    strength: EXACT,
    conventional_fit: EXACT,
    reach: EXACT,
    limit_and_median: LIMIT_NOISE,
    forecast: LIMIT_NOISE,
    local_significance: SIGNIFICANCE_NOISE,
    global_significance: SIGNIFICANCE_NOISE,
}


@cache
def unchanged(estimator, seed):
    return estimator(runs(seed))


@pytest.mark.filterwarnings("ignore:.*mass interval is open")
@pytest.mark.parametrize(
    "change", [bins_shuffled, detectors_reversed, detector_split_in_two, idle_detector_added]
)
@pytest.mark.parametrize("seed, estimator", list(enumerate(TOLERANCES)))
def test_the_likelihood_ignores_how_the_same_events_are_arranged(seed, estimator, change):
    found = estimator(change(runs(seed), np.random.default_rng(seed)))
    assert found == pytest.approx(unchanged(estimator, seed), **TOLERANCES[estimator])


@pytest.mark.parametrize("change", [bins_shuffled, detectors_reversed])
def test_the_goodness_of_fit_ignores_the_order_of_bins_and_detectors(change):
    changed = change(runs(0), np.random.default_rng(0))
    first, second = (dmlib.Likelihood(each).fit(SIGNAL).p_value for each in (runs(0), changed))
    # Two sets of 1,000 toys differ by up to 0.022 in one standard deviation.
    assert second == pytest.approx(first, abs=0.07)


def test_the_order_of_signals_changes_nothing():
    likelihood = dmlib.Likelihood(runs(1))
    signals = [dmlib.Signal(dmlib.Wimp(mass, SIGMA), HALO) for mass in (10, 40, 400)]
    forward, backward = (likelihood.fit(signals[::step]).strengths[::step] for step in (1, -1))
    for first, second in zip(forward, backward, strict=True):
        assert ends(second) == pytest.approx(ends(first), abs=0.01 * first.upper)
    forward, backward = (likelihood.discovery_p_value(signals[::step]) for step in (1, -1))
    assert stats.norm.isf(backward) == pytest.approx(stats.norm.isf(forward), **SIGNIFICANCE_NOISE)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_size_at_which_a_signal_is_stated_changes_nothing(factor):
    likelihood = dmlib.Likelihood(runs(2))
    scaled = dmlib.Signal(dmlib.Wimp(MASS_GEV, factor * SIGMA), HALO)
    assert factor * likelihood.fit(scaled).strengths[0].upper == close(strength(runs(2))[2], 1e-3)
    assert likelihood.discovery_p_value(scaled) == close(likelihood.discovery_p_value(SIGNAL), 0.01)
    listed = dmlib.Dataset(dmlib.Detector("Ge", 1000, 5, 50), [6.1, 9.4, 30])
    for data, method in [(runs(2), "likelihood"), (listed, "optimum_interval")]:
        limits = [dmlib.rate_upper_limit(data, each, method=method) for each in (SIGNAL, scaled)]
        assert factor * limits[1] == close(limits[0], 0.01)


@pytest.mark.slow
def test_a_mass_has_the_same_result_alone_and_in_a_grid():
    datasets = runs(3)
    detectors = detectors_of(datasets)
    listed = dmlib.Dataset(dmlib.Detector("Ge", 1000, 5, 50), [6.1, 9.4, 30])
    how = {"halo": HALO, "method": "likelihood"}
    for result, tolerance in [
        (lambda m: dmlib.sigma_upper_limit(listed, m, HALO), EXACT),
        (lambda m: dmlib.discovery_reach(detectors, m, HALO), EXACT),
        (lambda m: dmlib.discovery_p_value(datasets, HALO, m), EXACT),
        (lambda m: dmlib.sigma_upper_limit(datasets, m, **how), LIMIT_NOISE),
        (lambda m: dmlib.expected_upper_limit(detectors, m, **how).median_cm2, LIMIT_NOISE),
    ]:
        assert result([33, 40, 50])[1] == pytest.approx(result([40])[0], **tolerance)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda pair: dmlib.estimate_mass(pair),
        lambda pair: dmlib.estimate_mass(pair, "conditional"),
        lambda pair: dmlib.pooled_moment(pair, 25, 1),
    ],
    ids=["χ² mass", "conditional mass", "moment"],
)
def test_the_halo_independent_results_ignore_the_order_of_detectors(estimator):
    wimp = dmlib.Wimp(25, SIGMA)
    pair = [
        dmlib.simulate(dmlib.Detector(target), wimp, HALO, seed=1, n_events=300)
        for target in ("Si28", "Ge76")
    ]
    assert ends(estimator(pair[::-1])) == pytest.approx(ends(estimator(pair)), **EXACT)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_bins_changes_no_test_of_the_background(seed):
    shuffled = bins_shuffled(runs(seed), np.random.default_rng(seed))
    assert dmlib.background_p_value(shuffled) == close(dmlib.background_p_value(runs(seed)))
