"""A background of free size beside another. Its stated size means nothing."""

import numpy as np
import pytest
from helpers import close, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib

EDGES_KEV = np.linspace(5, 55, 13)


def detector(flat_events, soft_events, free, scale_kev=4):
    soft = soft_events / (1000 * scale_kev * np.exp(-5 / scale_kev))
    background = {
        "flat": dmlib.FlatBackground(flat_events / 50_000),
        "soft": dmlib.ExponentialBackground(soft, scale_kev),
    }
    errors = dict.fromkeys(free, np.inf)
    return dmlib.Detector("Ge", 1000, 5, 55, background=background, background_error=errors)


def p_values(batch, stated):
    """Those of the list of events, and those of their counts in bins."""
    owners = np.repeat(np.arange(batch.n_experiments), batch.n_events)
    every_owner = np.arange(batch.n_experiments + 1)
    counts, *_ = np.histogram2d(owners, batch.energies_kev, [every_owner, EDGES_KEV])
    as_list = dmlib.Dataset(stated, batch.energies_kev, batch.offsets)
    in_bins = dmlib.Dataset.from_counts(stated, counts, EDGES_KEV)
    return np.array([dmlib.background_p_value(data) for data in (as_list, in_bins)])


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@settings(max_examples=30)
@given(
    flat=powers_of_ten(-1, 2.5),
    soft=powers_of_ten(-1, 2.5),
    misstated=powers_of_ten(-3, 3),
    scale_kev=st.floats(1, 12),
    free=st.sampled_from([["flat"], ["soft"], ["flat", "soft"]]),
)
@may_warn("background of free size")
def test_background_alone_is_not_taken_for_an_excess(flat, soft, misstated, scale_kev, free):
    events = {"flat": flat, "soft": soft}
    true = detector(*events.values(), free, scale_kev)
    events[free[0]] *= misstated
    batch = dmlib.simulate(true, dmlib.Wimp(30), "standard", 2000, seed=1)
    found = p_values(batch, detector(*events.values(), free, scale_kev))
    # The nominal rates, and three standard deviations of 2,000 experiments.
    assert np.mean(found < 0.05, axis=1).max() < 0.05 + 0.015
    assert np.mean(found < 0.00135, axis=1).max() < 0.00135 + 0.0025


def test_a_signal_is_found_whatever_size_is_stated():
    true = detector(200, 2, ["flat"])
    per_cm2 = dmlib.expected_events(true, dmlib.Wimp(15, 1e-44), "standard") / 1e-44
    batch = dmlib.simulate(true, dmlib.Wimp(15, 60 / per_cm2), "standard", 200, seed=1)
    with pytest.warns(dmlib.DmlibWarning, match="free size beside others"):
        low, right, high = (p_values(batch, detector(n, 2, ["flat"])) for n in (1, 200, 5000))
    assert np.all(np.median(right, axis=1) < 1e-5)
    assert low == close(right) and high == close(right)


def test_an_analysis_of_background_alone_quotes_no_signal():
    data = dmlib.simulate(detector(50, 0, []), dmlib.Wimp(30), "standard", seed=1)
    stated = detector(50, 500, ["soft"])
    assert dmlib.analyze(dmlib.Dataset(stated, data.energies_kev), progress=False).may_be_background
