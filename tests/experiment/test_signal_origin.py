"""A result says so if its signal comes from recoils at which the model cannot be trusted."""

import pytest
from helpers import SIGMA, said_by

import dmlib

INVERSE_SQUARE = {"factor": lambda q, nucleus: 1 / q**2}
SMEARED = dmlib.Detector("Ge", 1e3, 1, 50, resolution_kev=0.25)
XENON = dmlib.Detector("Xe", 2e5, 10, 240, form_factor="helm")
CALLS = {
    "limit": lambda d, m, i: dmlib.sigma_upper_limit(
        dmlib.Dataset(d, []), m, "standard", interaction=i
    ),
    "rate limit": lambda d, m, i: dmlib.rate_upper_limit(
        dmlib.Dataset(d, []), dmlib.Signal(i.wimp(m, SIGMA), "standard")
    ),
    "fit": lambda d, m, i: dmlib.Likelihood(dmlib.Dataset(d, [])).fit(
        dmlib.Signal(i.wimp(m, SIGMA), "standard")
    ),
    "events": lambda d, m, i: dmlib.expected_events(d, i.wimp(m, SIGMA), "standard"),
    "simulate": lambda d, m, i: dmlib.simulate(d, i.wimp(m, SIGMA), "standard", n_events=3),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "detector, mass, how, doubt",
    [
        (SMEARED, 10, INVERSE_SQUARE, "far below the threshold"),
        (SMEARED, 10, {"mediator_mass_mev": 0.01}, "far below the threshold"),
        (dmlib.Detector("Ge", 1e3), 10, INVERSE_SQUARE, "towards zero energy"),
        (dmlib.Detector("Ge", 1e3), 10, {"factor": lambda q, n: 1 / q}, "towards zero energy"),
        (dmlib.Detector("Ge", 1e3), 10, {"mediator_mass_mev": 0.01}, "towards zero energy"),
        (XENON, 800, {"splitting_kev": 310}, "first zero of the form factor"),
        (XENON.replace(q_min_kev=100), 800, {}, "first zero of the form factor"),
    ],
)
def test_each_doubt(call, detector, mass, how, doubt):
    assert any(doubt in text for text in said_by(call, detector, mass, dmlib.Interaction(**how)))


@pytest.mark.parametrize(
    "detector, mass, how",
    [
        (SMEARED, 10, {}),
        (SMEARED, 3, {}),
        (SMEARED, 10, {"mediator_mass_mev": 10}),
        (SMEARED.replace(resolution_kev=0), 10, INVERSE_SQUARE),
        (dmlib.Detector("Ge", 1e3), 0.1, {}),
        (XENON, 800, {}),
        (XENON, 800, {"splitting_kev": 100}),
    ],
)
def test_an_ordinary_signal_raises_none(detector, mass, how):
    assert said_by(CALLS["limit"], detector, mass, dmlib.Interaction(**how)) == []
