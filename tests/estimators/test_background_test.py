"""Is there a signal, and is it one WIMP?"""

import tracemalloc

import numpy as np
import pytest
from cases import Case
from helpers import HALO, batches, may_warn

import dmlib
from dmlib.estimators.halo_free.label_check import label_p_value


def test_the_label_check_passes_true_models_and_finds_a_wrong_exposure():
    si, ge = batches(25, 500, 60)
    p_values = np.array([label_p_value([si[i], ge[i]], 25) for i in range(60)])
    assert (p_values < 0.05).mean() < 0.15
    wrong = dmlib.Dataset(
        ge.detector.replace(exposure_kg_day=3 * ge.detector.exposure_kg_day), ge[0].energies_kev
    )
    assert dmlib.analyze([si[0], wrong]).labels_rejected


def background_alone(events, error, n):
    background = dmlib.ExponentialBackground(events / 20, 20)
    detectors = [
        dmlib.Detector(t, 1, background=background, background_error=error) for t in ("Si", "Ge")
    ]
    return [dmlib.simulate(d, dmlib.Wimp(50), HALO, n, 1) for d in detectors]


@pytest.mark.parametrize("events, error", [(5, 0), (50, 0), (50, 0.2), (50, np.inf)])
def test_background_alone_gives_uniform_p_values(events, error):
    p_values = dmlib.background_p_value(background_alone(events, error, 10_000))
    assert np.mean(p_values < 0.05) == pytest.approx(0.05, abs=0.01)
    assert np.mean(p_values < 0.00135) < 0.003


@pytest.mark.parametrize("error", [0, np.inf])
def test_a_signal_is_found_even_where_the_size_of_the_background_is_free(error):
    found = Case("", background_events=50, settings={"background_error": error}).batches(200, 1)
    assert np.median(dmlib.background_p_value(found)) < 1e-5


@may_warn("no stated background")
def test_the_edges_of_the_test():
    detector = dmlib.Detector("Ge", 1, 7, background=dmlib.FlatBackground(0.02))
    assert dmlib.background_p_value(dmlib.Dataset(detector, [])) == 1
    assert dmlib.background_p_value(dmlib.Dataset(detector, [7.0])) > 0.01
    bare = dmlib.Dataset(dmlib.Detector("Si", 1), [9.0])
    assert dmlib.background_p_value([dmlib.Dataset(detector, []), bare]) == 0
    with pytest.raises(dmlib.InputError, match="none is stated"):
        dmlib.background_p_value(bare)


@pytest.mark.slow
def test_the_label_check_takes_memory_in_proportion_to_the_experiments():
    def peak_bytes(n):
        datasets = [batch[i] for batch in batches(n=n // 2) for i in range(n // 2)]
        tracemalloc.start()
        label_p_value(datasets, 50)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(80) < 5 * peak_bytes(20)
