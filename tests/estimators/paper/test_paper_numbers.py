"""The paper's numbers, and those of a separate implementation of it.

A tolerance on a median is three Monte Carlo errors of a difference, plus the reference's rounding.
"""

import numpy as np
import pytest
from helpers import HALO, SIGMA, batches, close, may_warn

import dmlib


def test_kinematics_and_exposure():
    ends = [dmlib.kinematic_maximum_kev("Ge76", mass, HALO) for mass in (10, 25, 100, 300)]
    assert ends == close([11.84, 52.61, 264.6, 504.9], 5e-4)
    for mass, share in [(25, 0.528), (10, 0.060)]:
        above, every = (
            dmlib.expected_events(dmlib.Detector("Ge76", 1, q), dmlib.Wimp(mass, SIGMA), HALO)
            for q in (5, 0)
        )
        assert above / every == pytest.approx(share, abs=5e-4)
    assert batches(100, n=1)[1].detector.exposure_kg_day == close(12_250, 1e-3)


@pytest.mark.parametrize(
    "q_min, q_max, mass, ratio, k",
    [
        (0, 50, 25, 0.96, 0.996),
        (0, 50, 100, 0.83, 0.859),
        (0, 50, 300, 0.69, 0.707),
        (0, 100, 25, 0.96, 0.996),
        (0, 100, 100, 0.94, 0.966),
        (0, 100, 300, 0.85, 0.869),
        (5, 100, 10, 0.18, 0.166),
        (5, 100, 25, 0.80, 0.800),
        (5, 100, 100, 0.94, 0.946),
    ],
)
def test_median_coupling_and_k(q_min, q_max, mass, ratio, k):
    (batch,) = batches(mass, targets=["Ge76"], q_min_kev=q_min, q_max_kev=q_max)
    found = dmlib.summarise(dmlib.estimate_coupling(batch, mass).sigma_cm2, SIGMA)
    assert 1 + found["bias"] == pytest.approx(
        ratio, abs=0.005 + 3 * np.sqrt(2) * found["bias_error"]
    )
    assert dmlib.captured_fraction(batch.detector, mass, HALO) == pytest.approx(k, abs=6e-4)


@pytest.mark.parametrize(
    "mass, q_min, expected",
    [
        (100, 0, {"mass_lower_gev": 40, "sigma_lower_cm2": 6.9e-45}),
        (100, 5, {"mass_lower_gev": 46, "sigma_lower_cm2": 7.7e-45}),
        (
            25,
            5,
            {
                "mass_lower_gev": 23,
                "mass_upper_gev": 54,
                "sigma_lower_cm2": 7.2e-45,
                "sigma_upper_cm2": 1.09e-44,
            },
        ),
    ],
)
def test_bounds_from_one_experiment(mass, q_min, expected):
    (batch,) = batches(mass, targets=["Ge76"], q_min_kev=q_min)
    masses = np.geomspace(15, 100, 200)[:, None]
    band = dmlib.estimate_coupling(batch, masses).sigma_cm2.median()
    halos = [dmlib.ShiftedMaxwellian(v0, 1.05 * v0) for v0 in (180, 200, 220, 240)]
    curves = [dmlib.conventional_sigma(batch, masses, halo).median() for halo in halos]
    overlap = dmlib.compatible_range(masses, band, curves)
    # Rounding to two digits, the 1% mass step, and shallow crossings of two noisy medians.
    assert {key: getattr(overlap, key) for key in expected} == close(expected, 0.04)


def test_matched_mass_at_100_gev():
    found = dmlib.summarise(dmlib.estimate_mass(batches(100)), 100)
    allowed = 0.005 + 3 * np.sqrt(2) * found["bias_error"]
    assert [found[key] for key in ("median", "lower", "upper")] == close([95, 64, 142], allowed)
    assert found["coverage"] == pytest.approx(
        0.45, abs=0.005 + 3 * np.sqrt(2) * found["coverage_error"]
    )


@pytest.mark.parametrize(
    "mass, match, key, expected, error",
    [
        (100, False, "median", 74, 1.9),
        (50, True, "median", 47, 1.1),
        (50, True, "lower", 33, 0.8),
        (50, True, "upper", 64, 1.7),
    ],
)
def test_other_masses_of_the_separate_implementation(mass, match, key, expected, error):
    """Its values are medians of 400 experiments, with these Monte Carlo errors."""
    found = dmlib.summarise(dmlib.estimate_mass(batches(mass), match_cutoffs=match), mass)
    assert found[key] == pytest.approx(
        expected, abs=3 * np.hypot(error, found["bias_error"] * found[key])
    )


@may_warn("vanishes at")
def test_published_errors():
    def error(estimate):
        return estimate.median().error / estimate.median().value

    assert error(dmlib.estimate_mass(batches(50))) == pytest.approx(0.35, abs=0.025)
    mass = dmlib.estimate_mass(batches(100))
    thirds = batches(100, targets=["Ge76", "Xe136", "Si28", "Ar40"], seed=2)
    # Published to one digit.
    errors = [error(dmlib.estimate_coupling(third, mass).fp2) for third in thirds]
    assert errors == pytest.approx([0.3, 0.3, 0.4, 0.4], abs=0.05)
    assert error(mass) / error(dmlib.estimate_mass(batches(100, 500, 1000))) > 3
