"""Every halo-independent call says so if no halo fits all the experiments."""

import numpy as np
import pytest
from helpers import SIGMA, batches, said_by

import dmlib

SLOW = {"slow_km_s": 250, "slow_fraction": 0.5}
CALLS = {
    "lower limit at a mass": lambda data: dmlib.sigma_lower_limit(data, mass_gev=30),
    "lower limit": dmlib.sigma_lower_limit,
    "σ at a mass": lambda data: dmlib.estimate_cross_section(data, mass_gev=30, **SLOW),
    "σ": lambda data: dmlib.estimate_cross_section(data, **SLOW),
    "region": dmlib.confidence_region,
    "mass": lambda data: dmlib.estimate_mass(data, "conditional"),
    "moment": lambda data: dmlib.pooled_moment(data, 30, 1),
    "halo": lambda data: dmlib.reconstruct_halo(data, 30),
    "halo for a set of masses": lambda data: dmlib.reconstruct_halo(
        data, dmlib.Estimate(30, 25, 35)
    ),
}


def pair(exposure_factor, n=None):
    """Silicon and germanium, whose exposure is stated this many times too large."""
    si, ge = batches(30, 150, n, q_min_kev=1)
    stated = ge.detector.replace(exposure_kg_day=exposure_factor * ge.detector.exposure_kg_day)
    return [si, dmlib.Dataset(stated, ge.energies_kev, ge.offsets if n else None)]


def conflicts(call, data):
    return [message for message in said_by(call, data) if "No halo fits" in message]


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_exposure_is_a_conflict_and_the_true_one_is_not(name):
    assert len(conflicts(CALLS[name], pair(30))) == 1
    assert not conflicts(CALLS[name], pair(1))


def test_a_null_result_where_every_halo_needs_hundreds_of_events():
    detector = dmlib.Detector("Ge", None, 5, 50)
    germanium = dmlib.simulate(detector, dmlib.Wimp(30, SIGMA), "standard", seed=1, n_events=30)
    xenon = dmlib.Dataset(dmlib.Detector("Xe", 10 * germanium.detector.exposure_kg_day, 2, 50), [])
    assert conflicts(CALLS["σ at a mass"], [germanium, xenon])


def test_a_batch_is_checked_too():
    assert conflicts(CALLS["mass"], pair(30, n=10)) and not conflicts(CALLS["mass"], pair(1, n=10))


def test_a_bounded_moment_prints_its_bound_alone_at_the_level_that_was_asked_for():
    data = dmlib.Dataset(dmlib.Detector("Ge", 300, 4, 60), [4.6, 5.1, 5.9, 6.4])
    at_90, at_68 = (dmlib.reconstruct_halo(data, 10, cl).moments[1] for cl in (0.9, 0.6827))
    assert at_90.row()[1] == "only bounded" and "90% interval" in repr(at_90)
    assert at_90.error / at_68.error == pytest.approx(1.645, abs=1e-3) and np.isfinite(at_90.value)
