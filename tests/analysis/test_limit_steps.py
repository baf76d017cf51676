"""What an analysis says at a mass that the user gives."""

import numpy as np
import pytest

import dmlib


def no_events(target, exposure_kg_day, q_min_kev):
    return dmlib.Dataset(dmlib.Detector(target, exposure_kg_day, q_min_kev, 50), [])


def analysed(datasets, **settings):
    return dmlib.analyze(dmlib.Inputs(datasets, **settings), progress=False)


def test_the_limit_comes_from_the_experiment_that_is_best_at_that_mass():
    # Xenon is far the stronger at 50 GeV. At 3 GeV its recoils end below 1 keV.
    datasets = [no_events("Xe", 1e5, 5), no_events("Si", 10, 0.5)]
    assert analysed(datasets).statement.startswith("Xe excludes")
    statement = analysed(datasets, mass_gev=3).statement
    assert statement.startswith("Si excludes") and " at 3 GeV (90%" in statement
    assert "No experiment is sensitive" not in statement


def test_a_mass_that_no_experiment_sees_is_said_to_have_no_limit():
    statement = analysed([no_events("Xe", 1e5, 5)], mass_gev=3).statement
    assert "No experiment is sensitive to a WIMP of the given mass, 3 GeV." in statement
    assert "where the limit is strongest" in statement


def test_a_heavy_mass_is_written_out():
    assert " at 2000 GeV (90%" in analysed([no_events("Xe", 1e5, 5)], mass_gev=2000).statement


@pytest.mark.parametrize("error", [-3, np.nan, "5"])
def test_an_impossible_error_of_the_mass_is_refused(error):
    with pytest.raises(dmlib.InputError, match="mass_error_gev must be"):
        analysed([no_events("Xe", 1e5, 5)], mass_gev=30, mass_error_gev=error)


@pytest.mark.parametrize(("mass_gev", "is_outside"), [(5, True), (10, False), (200, True)])
def test_a_mass_outside_the_search_range_is_warned_of(mass_gev, is_outside):
    found = analysed([no_events("Si", 10, 0.5)], mass_gev=mass_gev, mass_range_gev=(10, 100))
    assert any("outside mass_range_gev" in text for text in found.warnings) == is_outside


def test_a_lower_limit_names_the_lightest_mass_searched_if_lighter_ones_may_fit():
    wimp = dmlib.Wimp(50, 1e-44)
    datasets = [
        dmlib.simulate(dmlib.Detector(target, None, 2), wimp, "standard", seed=seed, n_events=100)
        for seed, target in enumerate(["Si28", "Ge76"])
    ]
    assert "For any halo, its cross section" in analysed(datasets).statement
    above_the_truth = analysed(datasets, mass_range_gev=(100, 1000))
    assert "For any halo and any mass above 100 GeV, its cross" in above_the_truth.statement
