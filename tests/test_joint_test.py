"""The joint test that notebook 10 writes out, run from the notebook's own cells."""

from dataclasses import dataclass
from functools import cache

import nbformat
import numpy as np
import pytest
from helpers import ROOT, close
from scipy import optimize, special, stats

import dmlib

CODE = {"np": np, "dmlib": dmlib, "special": special, "stats": stats}
for cell in nbformat.read(ROOT / "notebooks" / "10_null_results.ipynb", 4).cells:
    if cell.source.startswith(("class FlatHalo", "def likelihood_ratio")):
        exec(cell.source, CODE)
SILICON, GERMANIUM = (
    dmlib.read_analysis(ROOT / "examples" / f"{name}.toml").datasets[0].detector
    for name in ("cdms_ii_si", "supercdms")
)


@dataclass(frozen=True)
class OneSpeed:
    v_max_km_s: float

    def eta(self, v_km_s):
        return (v_km_s <= self.v_max_km_s) / self.v_max_km_s


def hardest_halo(wimp):
    """The single speed that favours silicon most, and its ratio of events, by `expected_events`."""
    halos = [OneSpeed(v) for v in np.linspace(200, 800, 31)]
    events = np.array(
        [[dmlib.expected_events(d, wimp, h) for h in halos] for d in (SILICON, GERMANIUM)]
    )
    ratios = events[0] / (events[1] + 1e-300)
    return halos[ratios.argmax()], ratios.max()


@pytest.mark.parametrize("mass, ratio, splitting", [(8, 1, 0), (12, -0.7, 0), (6, 1, -50)])
def test_the_largest_ratio_is_that_of_the_hardest_single_speed(mass, ratio, splitting):
    wimp = dmlib.Wimp(mass, 1e-41, fn_over_fp=ratio, splitting_kev=splitting)
    assert CODE["largest_ratio"](SILICON, GERMANIUM, wimp) == close(hardest_halo(wimp)[1], 0.02)


def test_a_claim_that_cannot_be_signal_has_the_p_value_of_its_background():
    assert CODE["joint_p_value"](3, 11, 0.41, 0) == close(stats.poisson.sf(2, 0.41), 0.01)


@pytest.mark.parametrize("r", [0.033, 0.11])
def test_the_p_value_agrees_with_a_numerical_fit_of_every_pair_of_counts(r):
    def misfit(n_x, n_y):
        def cost(mean_y):
            return special.kl_div(n_x, 0.41 + r * mean_y) + special.kl_div(n_y, mean_y)

        best = optimize.minimize_scalar(cost, bounds=(0, 150), options={"xatol": 1e-9})
        return best.fun * (n_x > 0.41 + r * n_y)

    n_x, n_y = np.ogrid[:20, :70]
    is_extreme = np.vectorize(misfit)(n_x, n_y) >= misfit(3, 11)
    chances = [
        np.sum(stats.poisson.pmf(n_x, 0.41 + r * mean) * stats.poisson.pmf(n_y, mean) * is_extreme)
        for mean in np.linspace(0, 40, 161)
    ]
    at_infinite_counts = stats.chi2.sf(2 * misfit(3, 11), 1) / 2
    assert CODE["joint_p_value"](3, 11, 0.41, r) == close(max(*chances, at_infinite_counts), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("null_background", [0, 6])
@pytest.mark.parametrize("mass, ratio, n_signal", [(8, 1, 0.5), (12, 1, 3), (8, -0.7, 10)])
def test_a_true_model_is_rejected_in_at_most_five_per_cent(mass, ratio, n_signal, null_background):
    wimp = dmlib.Wimp(mass, 1e-41, fn_over_fp=ratio)
    halo, _ = hardest_halo(wimp)
    sigma = 1e-41 * n_signal / dmlib.expected_events(SILICON, wimp, halo)
    counts = []
    for detector, events in [(SILICON, 0.41), (GERMANIUM, null_background)]:
        per_rate = detector.replace(background=dmlib.FlatBackground(1)).background_events
        stated = detector.replace(background=dmlib.FlatBackground(events / per_rate))
        true = dmlib.Wimp(mass, sigma, fn_over_fp=ratio)
        counts.append(dmlib.simulate(stated, true, halo, 20_000, seed=1).n_events.tolist())
    r = CODE["largest_ratio"](SILICON, GERMANIUM, wimp)
    p_value = cache(lambda n_x, n_y: CODE["joint_p_value"](n_x, n_y, 0.41, r))
    rate = np.mean(np.array(list(map(p_value, *counts))) < 0.05)
    assert rate <= 0.055
    assert null_background or rate > 0.01
