import os
import warnings
from functools import partial
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import HALO, SIGMA, close, said_by

import dmlib

DETECTORS = [dmlib.Detector("Si28"), dmlib.Detector("Ge76")]
WIMP = dmlib.Wimp(50, SIGMA)


def study(**options):
    halos = {"paper": HALO, "stream": dmlib.named_halo("stream")}
    estimators = {"paper": "chi2", "own": lambda pair: dmlib.estimate_coupling(pair[0], 50).fp2}
    return dmlib.run_study(DETECTORS, WIMP, halos, estimators, 5200, 7, n_events=20, **options)


# Dask leaves settings in the environment that would slow every later subprocess.
@mock.patch.dict(os.environ)
@pytest.mark.slow
def test_the_number_of_workers_does_not_change_the_numbers():
    alone = study()
    assert len(alone) == 4 and (alone.n_experiments == 5200).all()
    pd.testing.assert_frame_equal(study(n_jobs=2), alone, check_exact=True)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        on_dask = study(n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(on_dask, alone, check_exact=True)


def test_an_own_estimator_with_known_properties():
    """A Poisson count of 400, with √N errors."""

    def count(batches):
        n = batches[0].n_events
        return dmlib.Estimate(n, n - np.sqrt(n), n + np.sqrt(n))

    row = dmlib.run_study(
        DETECTORS[0], WIMP, HALO, count, 4000, 1, n_events=400, truth=lambda _: 400
    ).iloc[0]
    assert row.coverage == pytest.approx(0.683, abs=0.03)
    assert row.coverage_error == close(np.sqrt(0.683 * 0.317 / 4000), 0.03)
    assert row.width == close(0.05, 0.01)
    assert abs(row.bias) < 0.005


def test_summary_counts_failures_as_misses():
    values = np.append(np.random.default_rng(1).normal(10, 1, 9000), np.full(1000, np.nan))
    found = dmlib.summarise(dmlib.Estimate(values, values - 100, values + 100), 10)
    assert (found["n_failed"], found["coverage"]) == (1000, 0.9)
    assert found["bias_error"] == close(np.sqrt(np.pi / 2 / 9000) / 10, 0.3)


def test_an_interrupt_ends_a_study_at_once():
    calls = []

    def interrupted(batches):
        calls.append(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dmlib.run_study(DETECTORS, WIMP, HALO, interrupted, 100_000, n_events=50)
    assert len(calls) == 1


def test_warnings_come_back_from_workers():
    with pytest.warns(dmlib.ReliabilityWarning, match="Xe136 vanishes"):
        dmlib.run_study(
            [DETECTORS[0], dmlib.Detector("Xe136")], WIMP, HALO, "chi2", 10, n_events=50, n_jobs=2
        )


def test_a_bad_estimator_is_named():
    with pytest.raises(dmlib.InputError, match='"mine" must return'):
        dmlib.run_study(DETECTORS, WIMP, HALO, {"mine": len}, 10, n_events=5)


def test_threads_leave_the_warnings_as_they_were():
    before = list(warnings.filters), warnings.showwarning
    with joblib.parallel_config("threading"):
        pd.testing.assert_frame_equal(study(n_jobs=4), study())
    assert (warnings.filters, warnings.showwarning) == before


@pytest.mark.slow
def test_the_multiprocessing_backend():
    call = partial(dmlib.run_study, DETECTORS, WIMP, HALO, "chi2", 3e3, 1, n_events=20)
    with joblib.parallel_config("multiprocessing"):
        pd.testing.assert_frame_equal(call(n_jobs=2), call())
        with pytest.raises(dmlib.InputError, match="cannot send a lambda"):
            study(n_jobs=2)


@pytest.mark.parametrize(
    "targets, wimp",
    [
        (("F19", "Ge73"), dmlib.Wimp(50, a_p=0.1, a_n=0.07)),
        (("Ar40", "Ge72"), dmlib.Wimp(50, 1e-44, fn_over_fp=-0.7)),
    ],
)
def test_a_named_estimator_is_given_the_wimps_interaction(targets, wimp):
    detectors = [dmlib.Detector(target) for target in targets]
    study = dmlib.run_study(detectors, wimp, "paper", "conditional", 500, 1, n_events=100)
    assert study.coverage.item() == pytest.approx(0.683, abs=0.07)


@pytest.mark.parametrize("method, n_events", [("conditional", 4), ("chi2", 8)])
def test_a_study_passes_on_a_warning_that_many_of_its_experiments_earn(method, n_events):
    arguments = ([dmlib.Detector("Si28"), dmlib.Detector("Ge76")], dmlib.Wimp(50, 1e-44), "paper")
    with pytest.warns(dmlib.ReliabilityWarning, match="In many of these experiments"):
        dmlib.run_study(*arguments, method, 50, 1, n_events=n_events)
    assert said_by(dmlib.run_study, *arguments, method, 50, 1, n_events=100) == []


def study_of(estimator):
    wimp = dmlib.Wimp(50, 1e-44)
    return dmlib.run_study(dmlib.Detector("Ge76"), wimp, "paper", estimator, 200, 1, n_events=50)


def test_one_estimator_cannot_spoil_the_events_of_the_next():
    def careless(batches, wimp):
        batches.pop().energies_kev[:] *= 1e-6
        return dmlib.Estimate(*np.ones((3, 200)), "fp2")

    def eq_17(batches):
        return dmlib.estimate_coupling(batches[0], 50).fp2

    assert study_of({"first": careless, "second": eq_17}).bias[1] == study_of(eq_17).bias[0]


def test_a_wimp_that_the_user_has_bound_is_kept():
    def mass_of(batches, wimp):
        return dmlib.Estimate(*np.full((3, 200), wimp.mass_gev), "mass_gev")

    study = study_of({"true": mass_of, "bound": partial(mass_of, wimp=dmlib.Wimp(200))})
    assert list(study["median"]) == [50, 200]


@pytest.mark.parametrize("ends", [(60, 40), (5, 5), (40, np.nan)])
def test_broken_intervals_do_not_pass_for_a_low_coverage(ends):
    arrays = np.outer([50, *ends], np.ones(200))
    with pytest.warns(dmlib.ReliabilityWarning, match="do not hold their own value"):
        study_of(lambda batches: dmlib.Estimate(*arrays, "mass_gev"))
