import numpy as np
import plain_likelihood
import pytest
from cases import xenon_with_background
from helpers import HALO, ROOT, SIGMA, batches, close, exact
from likelihood_cases import TONNE_YEAR, germanium
from scipy import optimize

import dmlib

WIMP = dmlib.Wimp(30, SIGMA)


def test_cdms_ii_silicon():
    inputs = dmlib.read_analysis(ROOT / "examples" / "cdms_ii_si.toml")
    fit = dmlib.fit_conventional(inputs.datasets, inputs.halo)
    assert fit.mass.value == close(8.6, 0.05)
    assert fit.sigma_cm2.value == close(1.9e-41, 0.10)
    detector, wimp = inputs.datasets[0].detector, dmlib.Wimp(10, SIGMA)
    seen, every = (
        dmlib.expected_events(d, wimp, inputs.halo)
        for d in (detector, detector.replace(efficiency=1))
    )
    assert 140.2 * seen / every == close(23.7, 0.003)


@pytest.mark.parametrize("background", [None, dmlib.FlatBackground(2e-5)])
def test_fit_matches_a_direct_maximisation(background):
    (data,) = batches(30, 60, None, ["Ge76"], q_min_kev=2, background=background)
    q, exposure = np.linspace(2, 100, 5001), data.detector.exposure_kg_day

    def deviance(log_mass, log_strength):
        wimp = dmlib.Wimp(np.exp(log_mass), SIGMA * np.exp(log_strength))
        signal, events = (
            exposure * dmlib.recoil_rate(x, "Ge76", wimp, HALO) for x in (q, data.energies_kev)
        )
        density = events + exposure * (2e-5 if background else 1e-200)
        return 2 * (np.trapezoid(signal, q) - np.log(density).sum())

    best = optimize.minimize(
        lambda x: deviance(*x), [np.log(30), 0], method="Nelder-Mead", tol=1e-7
    )
    fit = dmlib.fit_conventional(data, HALO)
    assert (fit.mass.value, fit.sigma_cm2.value / SIGMA) == close(np.exp(best.x), 2e-3)
    for mass, sigma in [
        (fit.mass.lower, fit.sigma_cm2.lower),
        (fit.mass.upper, fit.sigma_cm2.upper),
    ]:
        at_mass = optimize.minimize_scalar(lambda s, m=mass: deviance(np.log(m), s), (-0.1, 0.1))
        at_sigma = optimize.minimize_scalar(
            lambda m, s=sigma: deviance(m, np.log(s / SIGMA)), (3.4, 3.5)
        )
        assert (at_mass.fun - best.fun, at_sigma.fun - best.fun) == close((1, 1), 0.03)
    surface = fit.surface()
    i = np.searchsorted(surface.mass_gev, fit.mass.upper)
    expected = (
        deviance(np.log(surface.mass_gev[i]), np.log(surface.sigma_cm2[40] / SIGMA)) - best.fun
    )
    assert surface.rise[i, 40] == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_fit_covers_with_a_compound_resolution_and_background():
    settings = {
        "q_min_kev": 2,
        "resolution_kev": 1.5,
        "background": dmlib.ExponentialBackground(1e-4, 30),
    }
    fit = dmlib.fit_conventional(batches(30, 100, 600, ["NaI"], **settings), HALO)
    assert (fit.mass.covers(30).mean(), fit.sigma_cm2.covers(SIGMA).mean()) == pytest.approx(
        (0.683, 0.683), abs=0.06
    )


def test_a_long_list_is_binned_without_loss():
    (data,) = batches(30, 100_000, None, ["Ge76"])

    def unbinned_cost(mass):
        wimp = dmlib.Wimp(mass, SIGMA)
        rates = dmlib.recoil_rate(data.energies_kev, "Ge76", wimp, HALO)
        return -2 * np.log(rates / dmlib.expected_events(data.detector, wimp, HALO)).sum()

    best = optimize.minimize_scalar(unbinned_cost, bounds=(29.9, 31))
    binned = dmlib.fit_conventional(data, HALO).mass
    assert binned.value == pytest.approx(best.x, abs=0.2 * binned.error)
    assert unbinned_cost(best.x + binned.error) - best.fun == pytest.approx(1, abs=0.2)


def test_counting_subtracts_the_background():
    detector = dmlib.Detector("Ge76", 12_250, background=dmlib.FlatBackground(10 / 12_250 / 100))
    found = dmlib.conventional_sigma(dmlib.Dataset(detector, np.linspace(1, 50, 60)), 100, HALO)
    assert (found.value, found.error) == close((SIGMA, SIGMA * np.sqrt(60) / 50), 1e-3)


@pytest.mark.parametrize("mass", [4, 10, 100])
def test_the_fit_of_an_exact_spectrum(mass):
    data = exact("Ge76", dmlib.Wimp(mass, SIGMA), "standard", q_min_kev=2)
    assert dmlib.fit_conventional(data, "standard").mass.value == close(mass, 0.01)


def test_the_interval_of_an_exact_spectrum_is_that_of_a_typical_experiment():
    wimp = dmlib.Wimp(10, SIGMA)
    detector = dmlib.with_expected_events(dmlib.Detector("Ge76", None, 2), wimp, "standard", 50)
    found, typical = (
        dmlib.fit_conventional(data, "standard").mass.median()
        for data in (
            dmlib.exact_dataset(detector, wimp, "standard"),
            dmlib.simulate(detector, wimp, "standard", 500, seed=1),
        )
    )
    assert found.value - found.lower == close(typical.value - typical.lower, 0.25)
    assert found.upper - found.value == close(typical.upper - typical.value, 0.25)


def test_the_interval_on_sigma_holds_every_point_that_fits():
    edges, n = np.array([2, 10, 25, 50.0]), np.array([30, 15, 25])
    fit = dmlib.fit_conventional(dmlib.Dataset.from_counts(germanium(48), n, edges), "standard")
    for mass, sigma in [(5, 2.4e-43), (8, 2.4e-44), (12, 9e-45)]:
        bins = [dmlib.Detector("Ge", 1e4, *edges[i : i + 2]) for i in range(3)]
        mean = np.diff(edges) + [
            dmlib.expected_events(d, dmlib.Wimp(mass, sigma), "standard") for d in bins
        ]
        assert 2 * np.sum(mean - n + n * np.log(n / mean)) < 1
        assert fit.sigma_cm2.covers(sigma) and fit.mass.covers(mass)


def test_a_mass_set_keeps_its_pieces():
    detector = dmlib.Detector("CaWO4", None, 0.1, 20)
    batch = dmlib.simulate(detector, dmlib.Wimp(3, 1e-40), "standard", 60, 1, n_events=8)
    mass = dmlib.fit_conventional(batch, "standard", 0.9).mass
    is_excluded = mass.curve.statistic > 3
    assert mass.in_pieces.any()
    assert not (mass.covers(mass.curve.mass_gev[:, None]) & is_excluded)[1:-1].any()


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


def mass_at_scale(scale, mass_gev=6):
    """The mass whose recoils in xenon are this factor lower: they go as the reduced mass²."""
    reduced = mass_gev * 122.3 / (mass_gev + 122.3) / np.sqrt(scale)
    return reduced * 122.3 / (122.3 - reduced)


@pytest.mark.parametrize("error", [0.05, pytest.param(0.1, marks=pytest.mark.slow)])
def test_near_an_end_point_the_mass_is_as_uncertain_as_the_energy_scale(error):
    detector = dmlib.Detector("Xe", None, 3, 10, energy_scale_error=error)
    data = dmlib.exact_dataset(detector, dmlib.Wimp(6, SIGMA), "standard", n_events=1000)
    mass = dmlib.fit_conventional(data, "standard", mass_range_gev=(5, 7.5)).mass
    assert not mass.in_pieces
    assert mass.lower == close(mass_at_scale(1 + error), 0.005)
    assert mass.upper == close(mass_at_scale(1 - error), 0.005)


def test_the_likelihood_follows_the_energy_scale_between_its_usual_steps():
    detector = dmlib.Detector("Xe", None, 3, 10, energy_scale_error=0.1)
    data = dmlib.exact_dataset(detector, dmlib.Wimp(6, SIGMA), "standard", n_events=1000)
    other = dmlib.Signal(dmlib.Wimp(mass_at_scale(1.05), SIGMA), "standard")
    fit = dmlib.Likelihood(data).fit(other)
    (pull,) = fit.pulls.values()
    assert pull.value == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_scale_that_hides_the_signal_leaves_nothing_to_fit():
    """The floor under the variations has the shape of a heavier WIMP's spectrum."""
    detector = dmlib.Detector("Xe", None, 3, energy_scale_error=0.05)
    batch = dmlib.simulate(detector, dmlib.Wimp(6, SIGMA), "standard", 60, seed=1, n_events=300)
    mass = dmlib.fit_conventional(batch[:8], "standard", mass_range_gev=(5, 7.5)).mass
    assert np.all(mass.upper - mass.lower == close(mass_at_scale(0.95) - mass_at_scale(1.05), 0.3))


def test_a_fit_that_reaches_the_threshold_of_an_uncertain_scale_is_not_refused():
    (run,), _ = plain_likelihood.random_runs(57)
    detector = run.dataset().detector.replace(energy_scale_error=0.05)
    data = dmlib.Dataset.from_counts(detector, run.counts, run.edges)
    uncertain, exact = (
        dmlib.fit_conventional(d, "standard").sigma_cm2 for d in (data, run.dataset())
    )
    assert uncertain.lower == close(exact.lower, 0.1)


@pytest.mark.slow
def test_no_fit_to_background_predicts_more_events_than_were_seen():
    background = dmlib.FlatBackground(30 / 56 / TONNE_YEAR)
    xenon = dmlib.Detector("Xe", TONNE_YEAR, 4, 60, efficiency=0.5, background=background)
    batch = dmlib.simulate(xenon, dmlib.Wimp(50), "standard", 2000, 40)
    fit = dmlib.fit_conventional(batch, "standard")
    best = zip(fit.mass.value, fit.sigma_cm2.value, batch.n_events, strict=True)
    shares = [
        dmlib.expected_events(xenon, dmlib.Wimp(mass, sigma), "standard") / n_events
        for mass, sigma, n_events in best
        if sigma > 0
    ]
    assert len(shares) > 500 and max(shares) < 1


@pytest.mark.slow
def test_the_fit_covers_with_stated_errors():
    """The events are counted in 20 bins, which is far quicker to fit than their list."""
    xenon = xenon_with_background(WIMP, 300, 100, True)
    batch = dmlib.simulate(xenon, WIMP, "standard", 2000, 1)
    edges = np.geomspace(xenon.q_min_kev, xenon.q_max_kev, 21)
    counts = [np.histogram(batch[i].energies_kev, edges)[0] for i in range(2000)]
    fit = dmlib.fit_conventional(dmlib.Dataset.from_counts(xenon, counts, edges), "standard")
    assert fit.mass.covers(30).mean() == pytest.approx(0.683, abs=0.03)
    assert fit.sigma_cm2.covers(SIGMA).mean() == pytest.approx(0.683, abs=0.03)


def test_a_fit_does_not_follow_a_later_change_in_the_users_factor():
    (data,) = batches(50, 300, None, ["Ge76"], q_min_kev=2)
    power = 0
    interaction = dmlib.Interaction(factor=lambda q_kev, nucleus: (q_kev / 10) ** power)
    fit = dmlib.fit_conventional(data, HALO, interaction=interaction)
    power = 2
    plain = dmlib.fit_conventional(data, HALO)
    assert fit.best_fit.strengths[0].value == close(1, 0.01)
    assert fit.sigma_cm2.upper == close(plain.sigma_cm2.upper, 1e-3)
    assert fit.surface().rise == pytest.approx(plain.surface().rise, rel=1e-3, abs=0.01)
