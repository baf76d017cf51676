"""Fits that Newton's method leaves unfinished."""

import numpy as np
import plain_likelihood
import pytest
from likelihood_cases import HALO, TONNE_YEAR, falling_background, germanium, significance

import dmlib
from dmlib.estimators.likelihood import last_resort, newton
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins, unit_signal


@pytest.mark.parametrize("seed", range(4))
def test_scipy_reaches_the_minimum_of_the_plain_twin(seed, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    runs, mass = plain_likelihood.random_runs(seed)
    least, strength = plain_likelihood.Twin(runs).least(mass)
    likelihood = dmlib.Likelihood([run.dataset() for run in runs])
    signal = dmlib.Signal(dmlib.Wimp(mass, strength * plain_likelihood.SIGMA), HALO)
    assert likelihood(signal) == pytest.approx(least, abs=0.02)


@pytest.fixture
def failing_minimisers(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    monkeypatch.setattr(last_resort, "_MOST_RESTARTS", 0)


def test_a_fit_that_finds_no_minimum_gives_no_number(failing_minimisers):
    with pytest.raises(dmlib.NotEstimableError, match=r"did not reach its minimum.*numerical"):
        significance(dmlib.Dataset.from_counts(germanium(100, 0.3), 300))


def test_a_probe_that_finds_no_minimum_refuses_nothing(failing_minimisers):
    data = BinnedData([dmlib.Dataset.from_counts(germanium(100, 0.3), 300)])
    shape, _ = unit_signal(data.models, dmlib.Signal(dmlib.Wimp(20, 1e-44), HALO))
    probe = in_all_bins(data.models, shape).fit(data.counted(data.everyone), 0.0, is_probe=True)
    assert np.isfinite(probe.deviance)


def test_a_background_that_looks_like_the_signal_is_not_refused():
    masses = np.geomspace(4, 60, 25)[8:11]
    limits = dmlib.sigma_upper_limit(falling_background(0.3), masses, HALO, method="likelihood")
    assert np.isfinite(limits).all()


@pytest.mark.slow
def test_thousands_of_tonne_years_are_not_refused():
    """These are the detectors of notebook 11."""

    def run(target, tonne_years, window, efficiency, resolution_kev, leakage):
        flat = dmlib.FlatBackground(leakage / TONNE_YEAR)
        detector = dmlib.Detector(
            target,
            tonne_years * TONNE_YEAR,
            *window,
            efficiency=efficiency,
            resolution_kev=resolution_kev,
            background={"leakage": flat, "neutrinos": dmlib.NeutrinoBackground()},
            background_error={"leakage": 0.1},
            form_factor="helm",
        )
        return dmlib.simulate(detector, dmlib.Wimp(50), HALO, seed=1)

    efficiency = ([2, 5, 10, 60], [0.05, 0.35, 0.5, 0.5])
    xenon = run("Xe", 1400, (2, 60), efficiency, ([0, 2, 10, 60], [0.2, 0.6, 1.3, 3.1]), 2e-3)
    efficiency = ([20, 35, 50, 200], [0.3, 0.7, 0.9, 0.9])
    argon = run("Ar", 7000, (20, 200), efficiency, ([0, 20, 200], [1, 3, 10]), 1e-5)
    masses = np.geomspace(5, 1000, 14)
    limits = dmlib.sigma_upper_limit([xenon, argon], masses, HALO, method="likelihood")
    assert np.isfinite(limits).all()
