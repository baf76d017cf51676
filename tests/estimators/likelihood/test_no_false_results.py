"""Ordinary inputs that could give a false discovery, a false limit or a false interval."""

import math

import numpy as np
import plain_likelihood
import pytest
from helpers import SIGMA, close
from scipy import optimize, stats

import dmlib
from dmlib.errors import collecting_warnings
from dmlib.estimators.likelihood import newton

HALO = "standard"


def germanium(background_events, error=0.0):
    flat = dmlib.FlatBackground(background_events / 48e4)
    return dmlib.Detector("Ge", 1e4, 2, 50, background=flat, background_error=error)


def significance(data, mass=20):
    return stats.norm.isf(dmlib.discovery_p_value(data, HALO, mass))


def with_sideband(background, error, counts):
    """The signal falls into the first of two bins."""
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [5, 10, 20], [[1, 0]] * 3, background=background, background_error=error
    )
    return dmlib.Dataset.from_counts(detector, counts)


@pytest.mark.parametrize("stated, error, n", [(100, 1, 500), (100, 2, 500), (10, 2, 55)])
def test_an_excess_over_a_loose_background(stated, error, n):
    def deviance(k):
        return 2 * (k * stated - n + n * np.log(n / (k * stated))) + ((k - 1) / error) ** 2

    plain = np.sqrt(optimize.minimize_scalar(deviance, bounds=(1, n / stated)).fun)
    found = significance(dmlib.Dataset.from_counts(germanium(stated, error), n))
    assert found == pytest.approx(plain, abs=0.1)


def test_a_slightly_larger_error_gives_no_jump_in_the_significance():
    tight, loose = (dmlib.Dataset.from_counts(germanium(100, e), 300) for e in (0.5, 0.51))
    assert significance(loose) == pytest.approx(significance(tight), abs=0.15)


@pytest.mark.parametrize("stated", [20, 1000, 1e6])
def test_a_background_that_is_overstated_acts_as_a_free_one(stated):
    loose, free = (dmlib.Dataset(germanium(stated, e), [3.0, 40]) for e in (1, math.inf))
    assert significance(loose, 10) == pytest.approx(significance(free, 10), abs=0.2)
    assert significance(loose, 10) < 2


def test_toys_follow_the_fitted_background():
    """The sideband fixes the background at 20 ± 1.4, whatever loose size was stated."""
    limits = [
        dmlib.sigma_upper_limit(
            with_sideband(stated, error, [14, 200]), 50, HALO, method="likelihood"
        )
        for stated, error in [([100, 1000], 1.0), ([20, 200], math.inf)]
    ]
    assert limits[0] == close(limits[1], 0.1)


def test_the_interval_on_sigma_holds_every_point_that_fits():
    edges, n = np.array([2, 10, 25, 50.0]), np.array([30, 15, 25])
    fit = dmlib.fit_conventional(dmlib.Dataset.from_counts(germanium(48), n, edges), HALO)
    for mass, sigma in [(5, 2.4e-43), (8, 2.4e-44), (12, 9e-45)]:
        bins = [dmlib.Detector("Ge", 1e4, *edges[i : i + 2]) for i in range(3)]
        mean = np.diff(edges) + [
            dmlib.expected_events(d, dmlib.Wimp(mass, sigma), HALO) for d in bins
        ]
        assert 2 * np.sum(mean - n + n * np.log(n / mean)) < 1
        assert fit.sigma_cm2.covers(sigma) and fit.mass.covers(mass)


def test_a_mass_set_keeps_its_pieces():
    detector = dmlib.Detector("CaWO4", None, 0.1, 20)
    batch = dmlib.simulate(detector, dmlib.Wimp(3, 1e-40), HALO, 60, 1, n_events=8)
    mass = dmlib.fit_conventional(batch, HALO, 0.9).mass
    is_excluded = mass.curve.statistic > 3
    assert mass.in_pieces.any()
    assert not (mass.covers(mass.curve.mass_gev[:, None]) & is_excluded)[1:-1].any()


def test_a_fit_that_finds_no_minimum_gives_no_number(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    with pytest.raises(dmlib.NotEstimableError, match="did not reach its minimum"):
        significance(dmlib.Dataset.from_counts(germanium(100, 0.3), 300))


def test_a_free_background_of_zero_is_refused():
    with pytest.raises(dmlib.InputError, match="no shape to fit"):
        backgrounds = {"n": dmlib.FlatBackground(1e-5), "er": dmlib.FlatBackground(0)}
        detector = germanium(1).replace(background=backgrounds, background_error={"er": math.inf})
        significance(dmlib.Dataset(detector, [5, 9]))


def test_an_event_in_a_bin_with_no_background_is_no_discovery():
    q_kev = np.geomspace(1, 40, 40)[:, None]
    response = np.diff(stats.norm.cdf([2, 4, 11, 24, 40], q_kev, 1 + 0.2 * q_kev), axis=1)
    detector = dmlib.TabulatedDetector("Xe", 3e5, q_kev[:, 0], response, background=[40, 25, 6, 0])
    data = dmlib.Dataset.from_counts(detector, [41, 23, 6, 1])
    for call in (lambda: significance(data), lambda: dmlib.background_p_value(data)):
        with pytest.warns(dmlib.DmlibWarning, match="no stated background"):
            call()
    analysis = dmlib.analyze(data)
    assert analysis.may_be_background and "is no discovery" in analysis.statement


@pytest.mark.parametrize("resolution", [0, 0.5])
@pytest.mark.parametrize("centre, width", [(30.3, 1), (50, 0.1), (70.2, 0.07), (30.3, 0.03)])
def test_a_narrow_line_is_integrated(resolution, centre, width):
    empty = dmlib.Dataset(dmlib.Detector("Xe", 1000, 2, 100, resolution_kev=resolution), [])

    def one_event(q_kev, nucleus):
        return 1e-3 * stats.norm.pdf(q_kev, centre, width)

    assert dmlib.rate_upper_limit(empty, one_event, method="likelihood") == close(2.44, 0.04)
    assert dmlib.rate_upper_limit(empty, one_event) == close(np.log(10), 0.01)


def test_a_narrow_line_in_a_table_is_integrated():
    q = np.r_[0, np.linspace(10.19, 10.55, 101), 200]
    line = dmlib.RecoilBackground(dmlib.Curve(q, 0.1 * stats.norm.pdf(q, 10.37, 0.03)))
    detector = dmlib.Detector("Ge", 1000, 0.1, 100, resolution_kev=0.1, background=line)
    assert detector.background_events == close(100, 0.005)


def test_a_rate_that_does_not_settle_is_warned_of():
    def spikes(q_kev, nucleus):
        return 1.0 * (np.sin(1e7 * q_kev**2) > 0.999)

    with pytest.warns(dmlib.DmlibWarning, match="settle"):
        dmlib.expected_events(dmlib.Detector("Ge76", 1, 2, 50), dmlib.Signal(spikes))


def test_a_response_that_starts_far_from_zero_is_warned_of():
    with pytest.warns(dmlib.DmlibWarning, match="zero below that"):
        dmlib.TabulatedDetector("Ge", 1000, [3, 5, 7], [[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]])


def test_an_identity_response_gives_the_limit_of_counts_in_those_bins():
    edges = np.linspace(2, 50, 25)
    counts = np.random.default_rng(1).poisson(2, 24)
    with pytest.warns(dmlib.DmlibWarning, match="centres of bins from 2 to 50 keV"):
        identity = dmlib.TabulatedDetector(
            "Ge", 1e4, edges[1:] - 1, np.eye(24), background=np.full(24, 2.0)
        )
    tabulated, plain = (
        dmlib.sigma_upper_limit(data, [6, 10, 50], HALO, method="likelihood")
        for data in (
            dmlib.Dataset.from_counts(identity, counts),
            dmlib.Dataset.from_counts(germanium(48), counts, edges),
        )
    )
    assert tabulated == close(plain, 0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_diagonal_response_records_each_bin_with_its_own_efficiency(seed):
    rng = np.random.default_rng(seed)
    n_bins = rng.integers(2, 30)
    edges = rng.choice([0, rng.uniform(0.5, 5)]) + rng.uniform(0.3, 4) * np.arange(n_bins + 1)
    efficiency = rng.uniform(0, 1, n_bins)
    wimp = dmlib.Wimp(rng.uniform(8, 40), SIGMA)
    detector = dmlib.TabulatedDetector("Ge", 1, (edges[1:] + edges[:-1]) / 2, np.diag(efficiency))
    q_kev = np.linspace(edges[:-1], edges[1:], 400)
    plain = efficiency * np.trapezoid(dmlib.recoil_rate(q_kev, "Ge", wimp, HALO), q_kev, axis=0)
    found = dmlib.exact_dataset(detector.replace(exposure_kg_day=2), wimp, HALO).bin_counts
    assert found == pytest.approx(2 * plain, rel=0.003, abs=1e-5 * plain.max())


@pytest.mark.parametrize("q_kev", [[2, 30], np.geomspace(1.3, 40, 8), [2.5, 3.5, 5, 8, 15, 35]])
def test_a_diagonal_response_whose_energies_fix_no_bins_is_linear_between_them(q_kev):
    wimp = dmlib.Wimp(8, SIGMA)
    with pytest.warns(dmlib.DmlibWarning, match="zero below that"):
        diagonal = dmlib.TabulatedDetector("Ge", 1, q_kev, np.eye(len(q_kev)))
    plain = dmlib.expected_events(dmlib.Detector("Ge", 1, q_kev[0], q_kev[-1]), wimp, HALO)
    assert dmlib.expected_events(diagonal, wimp, HALO) == close(plain, 0.001)


@pytest.mark.parametrize("cl", [0.68, 0.9, 0.95])
@pytest.mark.parametrize(
    "background, errors",
    [
        (0, {"exposure_error": 0.01}),
        (0, {"energy_scale_error": 0.02}),
        (0.3, {"background_error": 0.1}),
        (0.5, {"exposure_error": 0.02}),
    ],
)
def test_a_small_error_excludes_no_signal_that_often_gives_no_event(background, errors, cl):
    detector = germanium(background).replace(**errors)
    limit = dmlib.sigma_upper_limit(
        dmlib.Dataset.from_counts(detector, 0), 50, HALO, cl, "likelihood"
    )
    events = dmlib.expected_events(detector, dmlib.Wimp(50, limit), HALO)
    assert stats.poisson.pmf(0, events + background) < 1.01 * (1 - cl)


def test_nor_does_it_if_all_the_background_lies_beyond_the_signal():
    beyond = dmlib.Curve([2, 30, 30.1, 50], [0, 0, 1e-4, 1e-4])
    detector = germanium(0).replace(background=beyond, exposure_error=0.03)
    data = dmlib.Dataset(detector, np.linspace(31, 49, 20))
    limit = dmlib.sigma_upper_limit(data, 8, HALO, method="likelihood")
    assert np.exp(-dmlib.expected_events(detector, dmlib.Wimp(8, limit), HALO)) < 0.101


def test_a_flux_error_in_per_cent_is_warned_of():
    with pytest.warns(dmlib.DmlibWarning, match="400%"):
        dmlib.NeutrinoBackground("8B", {"8B": 4})


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_events_get_no_warning_from_the_fit(seed):
    data = dmlib.Dataset(germanium(100, 0.3), np.random.default_rng(seed).uniform(2, 50, 80))
    with collecting_warnings(said := []):
        significance(data)
        dmlib.Likelihood(data).upper_limit(dmlib.Signal(dmlib.Wimp(20, SIGMA), HALO))
    assert said == []


@pytest.mark.slow
def test_a_strong_signal_with_an_uncertain_energy_scale_is_fitted_at_every_mass():
    """At a hopeless mass, the fit pulls the scale far beyond its tables."""
    errors = {"exposure_error": 0.04, "background_error": 0.15, "energy_scale_error": 0.03}
    settings = {"resolution_kev": 3, "background": dmlib.FlatBackground(3e-10), **errors}
    detectors = [
        dmlib.Detector("Xe", 4e6, 4, 90, **settings),
        dmlib.Detector("Ar", 6e7, 20, 200, **settings),
    ]
    data = [dmlib.simulate(d, dmlib.Wimp(50, 6e-47), "paper", seed=1) for d in detectors]
    analysis = dmlib.analyze(dmlib.Inputs(data, "paper"))
    assert analysis.fit.mass.value == close(50, 0.3) and analysis.discovery_p_value < 1e-10


def lightest_mass(target, threshold_kev):
    return optimize.brentq(
        lambda mass: dmlib.kinematic_maximum_kev(target, mass, HALO) - threshold_kev, 0.1, 100
    )


@pytest.mark.parametrize(
    "target, threshold_kev, error", [("Ge76", 2, 0.05), ("Si28", 0.5, 0.1), ("Xe132", 5, 0.01)]
)
def test_no_limit_is_set_on_a_wimp_that_the_energy_scale_could_hide(target, threshold_kev, error):
    flat = dmlib.FlatBackground(1e-5)
    detector = dmlib.Detector(
        target, 1e4, threshold_kev, 50, background=flat, energy_scale_error=error
    )
    data = dmlib.Dataset(detector, [8, 11, 20, 33, 41])
    seen, surely_seen = (lightest_mass(target, threshold_kev / s) for s in (1, 1 - error))
    masses = [1.0003 * seen, (seen + surely_seen) / 2, 0.999 * surely_seen, 1.02 * surely_seen]
    with pytest.warns(dmlib.DmlibWarning, match="any size could be hidden"):
        limits = dmlib.sigma_upper_limit(data, masses, HALO, method="likelihood")
    assert np.isfinite(limits).tolist() == [False, False, False, True]


def test_the_sentence_quotes_no_likelihood_limit_where_the_energy_scale_could_hide_the_wimp():
    data = dmlib.Dataset(germanium(5).replace(energy_scale_error=0.1), [5, 11, 20, 33, 41])
    given = dmlib.analyze(dmlib.Inputs([data], mass_gev=3.35), progress=False)
    assert "sets no limit at the given mass, 3.35 GeV" in given.statement
    only_hidden = dmlib.analyze(dmlib.Inputs([data], mass_range_gev=(3.3, 3.35)), progress=False)
    assert "profile likelihood" not in only_hidden.statement
    assert any("could be hidden" in warning for warning in only_hidden.warnings)


def test_a_second_detector_sets_the_limit_that_the_first_could_hide():
    hiding = dmlib.Dataset(dmlib.Detector("Ge76", 1e4, 2, 50, energy_scale_error=0.05), [])
    seeing = dmlib.Dataset(dmlib.Detector("Si28", 1, 1, 50), [])
    mass = 1.001 * lightest_mass("Ge76", 2)
    limit = dmlib.sigma_upper_limit([hiding, seeing], mass, HALO, method="likelihood")
    events = dmlib.expected_events(seeing.detector, dmlib.Wimp(mass, limit), HALO)
    assert events == close(2.44, 0.1)  # Feldman and Cousins, for no events on no background.


def test_a_fit_that_reaches_the_threshold_of_an_uncertain_scale_is_not_refused():
    (run,), _ = plain_likelihood.random_runs(57)
    detector = run.dataset().detector.replace(energy_scale_error=0.05)
    data = dmlib.Dataset.from_counts(detector, run.counts, run.edges)
    uncertain, exact = (dmlib.fit_conventional(d, HALO).sigma_cm2 for d in (data, run.dataset()))
    assert uncertain.lower == close(exact.lower, 0.1)


@pytest.mark.parametrize("seed", range(6))
def test_the_band_beside_a_strong_signal_is_that_of_the_fitted_background(seed):
    rng = np.random.default_rng(seed)
    error = rng.uniform(0.1, 0.4)
    detector = germanium(48, error).replace(
        exposure_error=rng.uniform(0.03, 0.2), energy_scale_error=rng.choice([0, 0.03])
    )
    wimp = dmlib.Wimp(20, SIGMA)
    strength = 10 ** rng.uniform(2, 3.3) / dmlib.expected_events(detector, wimp, HALO)
    data = dmlib.simulate(detector, dmlib.Wimp(20, strength * SIGMA), HALO, seed=seed)
    band = SIGMA * dmlib.Likelihood(data).upper_limit(dmlib.Signal(wimp, HALO)).expected

    def deviance(theta):
        fitted = 48 * (1 + error) ** theta
        return 2 * (fitted - data.n_events * np.log(fitted)) + theta**2

    factor = (1 + error) ** optimize.minimize_scalar(deviance, bounds=(0, 40)).x
    raised = detector.replace(background=dmlib.FlatBackground(1e-4 * factor))
    forecast = dmlib.expected_upper_limit(raised, 20, HALO, method="likelihood")
    assert band[2:4] == close(np.hstack([forecast.median_cm2, forecast.one_sigma_cm2[1]]), 0.25)
