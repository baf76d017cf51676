import numpy as np
import pytest
from helpers import HALO, ROOT, SIGMA, batches, close, exact
from scipy import optimize

import dmlib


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
