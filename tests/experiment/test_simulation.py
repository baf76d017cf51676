import numpy as np
import pytest
from helpers import HALO, SIGMA, batches, close
from scipy import integrate, stats

import dmlib
from dmlib.experiment.simulation import _draw
from dmlib.experiment.spectrum import signal_spectrum

WIMP = dmlib.Wimp(50, SIGMA)


@pytest.mark.parametrize("target, mass", [("Ge76", 100), ("Xe136", 1), ("CaWO4", 8)])
def test_energies_follow_the_rate(target, mass):
    wimp = dmlib.Wimp(mass, SIGMA)
    (data,) = batches(wimp, 20_000, None, [target])
    q = np.linspace(0, min(100, dmlib.kinematic_maximum_kev(target, mass, HALO)), 200_001)
    events = integrate.cumulative_trapezoid(dmlib.recoil_rate(q, target, wimp, HALO), q, initial=0)
    assert events[-1] * data.detector.exposure_kg_day == close(20_000, 1e-4)
    assert (
        stats.kstest(data.energies_kev, lambda x: np.interp(x, q, events / events[-1])).pvalue
        > 0.001
    )


def test_counts_are_poisson_and_independent_between_detectors():
    first, second = (batch.n_events for batch in batches(n=20_000))
    assert first.mean() == pytest.approx(50, abs=4 * np.sqrt(50 / 20_000))
    assert first.var() == close(50, 4 * np.sqrt(2 / 20_000))
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(20_000)


def test_a_source_with_no_events_uses_the_same_random_numbers_in_every_numpy():
    spectrum = signal_spectrum(dmlib.Detector("Ge", 1), dmlib.Signal(WIMP, HALO))
    rng, twin = np.random.default_rng(1), np.random.default_rng(1)
    sizes, _ = _draw(rng, [spectrum], np.ones(1))
    twin.poisson(spectrum.cells.sum())
    assert sizes == 0 and rng.random() == twin.random()


def test_a_seed_fixes_the_events():
    one, same, other = (batches(n=3, seed=seed)[0].energies_kev for seed in (1, 1, 2))
    assert np.array_equal(one, same) and not np.array_equal(one, other)


@pytest.mark.parametrize("mass, width", [(50, 2.0), (50, 0.01), (3, 1.0)])
def test_resolution_and_efficiency_match_a_quadrature(mass, width):
    wimp = dmlib.Wimp(mass, SIGMA)
    detector = dmlib.Detector(
        "Ge76", 10, 0.5, 50, resolution_kev=width, efficiency=([0, 50], [0.2, 0.7])
    )
    end = dmlib.kinematic_maximum_kev("Ge76", mass, HALO)
    for q in (0.5, 3.0):
        true = np.linspace(max(0, q - 8 * width), min(end, q + 8 * width), 20_001)
        smeared = np.trapezoid(
            dmlib.recoil_rate(true, "Ge76", wimp, HALO) * stats.norm.pdf(q, true, width), true
        )
        assert signal_spectrum(detector, dmlib.Signal(wimp, HALO))(q) == close(
            10 * (0.2 + q / 100) * smeared, 1e-3
        )


@pytest.mark.parametrize(
    "background, events, mean_kev",
    [
        (dmlib.FlatBackground(0.01), 100, 50),
        (dmlib.ExponentialBackground(0.1, 5), 50, 5),
        (dmlib.Curve([0, 100], [0, 0.02]), 100, 200 / 3),
    ],
)
def test_backgrounds(background, events, mean_kev):
    detector = dmlib.Detector("Ge76", 100, background=background, efficiency=0.5)
    batch = dmlib.simulate(detector, dmlib.Wimp(50, 0), HALO, 2000, 1)
    assert detector.background_events == close(events)
    assert (batch.n_events.mean(), batch.energies_kev.mean()) == close((events, mean_kev), 0.013)


def test_no_event_lands_where_the_efficiency_is_zero():
    (batch,) = batches(n=4000, targets=["Ge76"], efficiency=([0, 3.01, 3.01, 100], [0, 0, 1, 1]))
    assert batch.energies_kev.min() >= 3.01
    assert batch.offsets[-1] == len(batch.energies_kev)


@pytest.mark.parametrize("n, n_events", [(10**6, 10**6), (10**12, 1e-9), (1, 1e30)])
def test_too_many_events_are_refused_before_any_are_drawn(n, n_events):
    with pytest.raises(dmlib.InputError, match="The limits are"):
        batches(n=n, n_events=n_events)
    with pytest.raises(dmlib.InputError, match="The limits are"):
        dmlib.run_study(dmlib.Detector("Ge76"), WIMP, HALO, "chi2", n, n_events=n_events)


def test_a_varying_resolution_an_acceptance_and_an_energy_scale_match_a_quadrature():
    width = dmlib.Curve([1, 10], [0.3, 1.2])
    detector = dmlib.Detector(
        "NaI", 10, 1, 50, resolution_kev=width, acceptance={"Na": ([0, 50], [1, 0]), "I": 0.25}
    )
    true, sodium = np.linspace(0, 70, 70_001), 22.990 / 149.894
    for q, scale in [(1.0, 1.0), (4.0, 1.0), (30.0, 1.0), (4.0, 1.1)]:
        rate = (1 - q / 50) * sodium * dmlib.recoil_rate(true, "Na", WIMP, HALO)
        rate += 0.25 * (1 - sodium) * dmlib.recoil_rate(true, "I", WIMP, HALO)
        smeared = np.trapezoid(rate * stats.norm.pdf(q, scale * true, scale * width(true)), true)
        assert signal_spectrum(detector, dmlib.Signal(WIMP, HALO), scale)(q) == close(
            10 * smeared, 1e-3
        )


def test_a_batch_draws_each_error_anew():
    (exposure,) = batches(n=4000, n_events=400, targets=["Ge76"], exposure_error=0.1)
    assert (exposure.n_events.mean(), exposure.n_events.std()) == close(
        (400, np.hypot(20, 40)), 0.04
    )
    detector = dmlib.Detector(
        "Ge76", 100, background=dmlib.FlatBackground(0.01), background_error=0.3
    )
    background = dmlib.simulate(detector, dmlib.Wimp(50), HALO, 4000, 1).n_events
    assert (background.mean(), background.std()) == close((100, np.hypot(10, 30)), 0.04)
    (scaled,) = batches(10, 2000, 1000, ["Ge76"], energy_scale_error=0.05)
    means = scaled.total(scaled.energies_kev) / scaled.n_events
    statistical = scaled.energies_kev.std() / np.sqrt(2000)
    assert means.std() == close(np.hypot(0.05 * means.mean(), statistical), 0.08)


def test_a_seed_gives_the_events_that_it_gave_in_release_0_1():
    data = dmlib.simulate(dmlib.Detector("Ge76"), WIMP, HALO, 500, 1, n_events=50)
    assert data.energies_kev[[0, -1]] == close([35.70529514, 4.0794576])


def test_background_is_recorded_where_recoils_are_not():
    late = dmlib.Detector(
        "Ge76",
        100,
        efficiency=([0, 10, 11, 100], [0, 0, 1, 1]),
        background=dmlib.FlatBackground(0.01),
    )
    assert dmlib.simulate(late, dmlib.Wimp(50), HALO, 1000, 1).n_events.mean() == close(100, 0.015)


@pytest.mark.parametrize("edge", [0.307, 0.1, 39.9, 7.7])
def test_single_precision_events_on_an_edge_are_kept(edge):
    for window in [(edge, 100), (0, edge)]:
        assert dmlib.Dataset(dmlib.Detector("Ge", 1, *window), np.float32([edge])).n_events == 1
