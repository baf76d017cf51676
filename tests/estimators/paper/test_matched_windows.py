"""The running sums of matched windows, against plain sums over the events of each window."""

import numpy as np
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib.estimators.paper.matched_windows import _terms_in
from dmlib.estimators.paper.sums import batch_sums


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([3, 30, 300]), st.booleans())
def test_running_sums_give_the_brackets_of_each_window(seed, n_events, has_efficiency):
    rng = np.random.default_rng(seed)
    efficiency = dmlib.Curve([0, 100], [0.3, 0.9]) if has_efficiency else 1
    detector = dmlib.Detector("Ge76", 1, 2, efficiency=efficiency)
    sizes = rng.poisson(n_events, 6)
    energies = np.minimum(2 + rng.exponential(15, sizes.sum()), 99)
    batch = dmlib.Dataset(detector, energies, np.append(0, np.cumsum(sizes)))
    # One window starts exactly at an event, and one is narrower than the first bin.
    ends = [(2, 100), (2, 60), (min(energies[0], 50), 100), (rng.uniform(2, 9), 10)]
    windows = [detector.replace(q_min_kev=low, q_max_kev=high) for low, high in ends]
    for window, fast in zip(windows, _terms_in(batch, windows, 2, "si"), strict=True):
        inside = np.flatnonzero((window.q_min_kev <= energies) & (energies <= window.q_max_kev))
        own = dmlib.Dataset(window, energies[inside], np.searchsorted(inside, batch.offsets))
        plain = batch_sums(own, 2, "si").terms()
        assert fast.values == close(plain.values)
        assert fast.log_covariance == close(plain.log_covariance, 1e-4)
