"""The fit of many signals at once, against the plain likelihood of each."""

import numpy as np
import pytest
from helpers import SIGMA
from scipy.special import xlogy

import dmlib
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.signal_stack import SignalStack


@pytest.mark.parametrize("n_events", [1, 30, 700])
def test_the_fit_of_a_signal_alone_is_that_of_the_plain_sum(n_events):
    """The lightest mass is unseen, and the next cannot give most of the events."""
    rng = np.random.default_rng(n_events)
    wimp = dmlib.Wimp(rng.uniform(20, 200), SIGMA)
    detectors = [dmlib.Detector(t, None, rng.uniform(1, 5), efficiency=0.6) for t in ("Si", "Ge")]
    batches = [dmlib.simulate(d, wimp, "standard", 12, 1, n_events=n_events) for d in detectors]
    signals = [dmlib.Signal(dmlib.Wimp(mass, SIGMA), "standard") for mass in (0.5, 8, 40, 900)]
    data = BinnedData(batches)
    is_wanted = rng.random((len(signals), 12)) < 0.8
    deviance, _ = SignalStack(data).add_and_fit(signals, is_wanted)

    counts = np.hstack([m.bins.count(b) for m, b in zip(data.models, batches, strict=True)])
    plain = []
    for signal in signals:
        shape = np.hstack([model.signal(signal).counts for model in data.models])
        expected = counts.sum(axis=1, keepdims=True) * shape / (shape.sum() or 1)
        plain.append(2 * np.sum(xlogy(counts, counts) - xlogy(counts, expected), axis=1))
    assert deviance == pytest.approx(np.array(plain)[is_wanted], abs=1e-8)
