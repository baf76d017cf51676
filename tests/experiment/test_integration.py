"""Integrals of rates that have narrow features."""

import numpy as np
import pytest
from helpers import close
from scipy import stats

import dmlib


@pytest.mark.parametrize("resolution", [0, 0.5])
@pytest.mark.parametrize("centre, width", [(30.3, 1), (50, 0.1), (70.2, 0.07), (30.3, 0.03)])
def test_a_narrow_line_is_integrated(resolution, centre, width):
    empty = dmlib.Dataset(dmlib.Detector("Xe", 1000, 2, 100, resolution_kev=resolution), [])

    def one_event(q_kev, nucleus):
        return 1e-3 * stats.norm.pdf(q_kev, centre, width)

    assert dmlib.rate_upper_limit(empty, one_event, method="likelihood") == close(2.44, 0.04)
    assert dmlib.rate_upper_limit(empty, one_event) == close(np.log(10), 0.01)


def test_a_narrow_line_in_a_table_is_integrated():
    q = np.r_[0, np.linspace(10.19, 10.55, 101), 200]
    line = dmlib.RecoilBackground(dmlib.Curve(q, 0.1 * stats.norm.pdf(q, 10.37, 0.03)))
    detector = dmlib.Detector("Ge", 1000, 0.1, 100, resolution_kev=0.1, background=line)
    assert detector.background_events == close(100, 0.005)


def test_a_rate_that_does_not_settle_is_warned_of():
    def spikes(q_kev, nucleus):
        return 1.0 * (np.sin(1e7 * q_kev**2) > 0.999)

    with pytest.warns(dmlib.DmlibWarning, match="settle"):
        dmlib.expected_events(dmlib.Detector("Ge76", 1, 2, 50), dmlib.Signal(spikes))
