"""The goodness of a fit, where merged bins could hide a misfit."""

import numpy as np
import pytest

import dmlib


def template(background):
    response = np.outer([0, 1], np.ones(len(background))) / len(background)
    return dmlib.TabulatedDetector("Xe", 1, [2, 30], response, background=background)


def p_value(background, counts):
    return dmlib.Likelihood(dmlib.Dataset.from_counts(template(background), counts)).fit([]).p_value


@pytest.mark.parametrize(
    ("expected", "counts"),
    [
        (2, [42] + [0] * 20),
        (4, [0, 8] * 50),
        (0.9, [0, 0, 0, 4] * 200),
        (0.01, [8] + [1] * 12 + [0] * 1987),
    ],
)
def test_the_right_total_in_the_wrong_bins_is_a_misfit(expected, counts):
    assert p_value(np.full(len(counts), expected), counts) < 1e-4


def test_events_in_the_tail_of_a_falling_background_are_a_misfit():
    falling = dmlib.ExponentialBackground(1.0, 5)
    detector = dmlib.Detector("Ge", 200, 2, 100, background=falling)
    usual = dmlib.simulate(detector, dmlib.Wimp(50, 1e-60), "standard", seed=1).energies_kev
    data = dmlib.Dataset(detector, np.append(usual, np.linspace(65, 95, 15)))
    assert dmlib.Likelihood(data).fit([]).p_value < 1e-6
    assert dmlib.Likelihood(dmlib.Dataset(detector, usual)).fit([]).p_value > 0.01


@pytest.mark.slow
def test_a_true_template_is_seldom_rejected():
    rng = np.random.default_rng(0)
    backgrounds = [rng.exponential(size, 150) for size in np.geomspace(0.02, 10, 200)]
    p_values = np.array([p_value(each, rng.poisson(each)) for each in backgrounds])
    # Two binomial standard deviations above 5%.
    assert np.mean(p_values < 0.05) <= 0.08
    assert p_values.min() > 1e-4
