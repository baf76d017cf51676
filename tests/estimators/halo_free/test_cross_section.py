"""The lower limit on σ, the region, and the halo's shape."""

import numpy as np
import pytest
from cases import Case
from helpers import HALO, SIGMA, batches, close, exact, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import dmlib


def test_the_lower_limit_holds_with_three_events_of_known_mass():
    limits = dmlib.sigma_lower_limit(batches(25, 3, targets=["Ge76"]), mass_gev=25)
    assert np.mean(limits > SIGMA) < 0.1


@may_warn("No halo fits")
def test_a_limit_from_events_that_fit_no_mass_says_so():
    (si,) = batches(30, 300, None, ["Si28"])
    si = dmlib.Dataset(
        si.detector.replace(exposure_kg_day=si.detector.exposure_kg_day / 30), si.energies_kev
    )
    with pytest.warns(dmlib.OpenIntervalWarning, match="poor fit"):
        dmlib.sigma_lower_limit([si, *batches(30, 300, None, ["Ge76"])])


@pytest.mark.parametrize("halo", ["paper", "dark_disk"])
def test_the_region_covers_and_claims_no_upper_edge(halo):
    region = dmlib.confidence_region(batches(25, n=2000, halo=halo), cl=0.9)
    assert 0.88 < region.contains(25, SIGMA).mean() < 0.96
    assert region.contains(25, SIGMA / 2).mean() < 0.05
    assert np.array_equal(region.contains(25, 1e3 * SIGMA), region.contains(25, 10 * SIGMA))
    assert "above" in repr(dmlib.confidence_region(batches(25, n=None, halo=halo)))


@given(st.floats(30, 900), st.floats(0, 2), st.sampled_from(["Ge76", "CaWO4"]))
@settings(max_examples=15)
def test_no_single_speed_makes_the_limit_err_upward(speed, resolution, target):
    detector = dmlib.Detector(target, None, 0, 60, resolution_kev=resolution)
    data = dmlib.exact_dataset(
        detector, dmlib.Wimp(40, SIGMA), dmlib.Stream(speed, speed / 50), n_events=1e5
    )
    assert dmlib.sigma_lower_limit(data, mass_gev=40) < SIGMA


@pytest.mark.parametrize("error", [0, 0.3, np.inf])
def test_the_limit_subtracts_a_background(error):
    case = Case("", ("Ge76",), 25, 100, background_events=100, settings={"background_error": error})
    limits = dmlib.sigma_lower_limit(case.batches(1000, 1), mass_gev=25)
    assert np.mean(limits < SIGMA) > 0.88 and np.median(limits) > 0.7 * SIGMA


@pytest.mark.parametrize("nucleon", ["p", "n"])
def test_sd_limits(nucleon):
    wimp = dmlib.Wimp(30, a_p=0.1, a_n=0.07)
    pair = [exact(t, wimp, sd_form_factor="shell_model") for t in ("F19", "Xe")]
    limit = dmlib.sigma_lower_limit(pair, interaction="sd", ratio=0.7, nucleon=nucleon)
    assert 0.9 < limit / getattr(wimp, f"sigma_sd_{nucleon}_cm2") < 1
    with pytest.raises(dmlib.InputError, match="needs a number for an/ap"):
        dmlib.sigma_lower_limit(pair, interaction="sd")


def test_the_halo_and_its_moments():
    stream = dmlib.named_halo("stream")
    shape = dmlib.reconstruct_halo(batches(25, 200_000, None, halo=stream), 25)
    v = np.array([100, 250, 330, 480])
    found = np.interp(v, (shape.edges_km_s[1:] + shape.edges_km_s[:-1]) / 2, shape.rho_sigma_eta)
    assert found == close(0.3 * SIGMA * stream.eta(v), 0.06)
    assert (np.diff(shape.rho_sigma_eta) <= 0).all()
    assert shape.reach_km_s[1] == pytest.approx((0, 700 * np.sqrt(100 / 52.61)), rel=1e-3)
    mean = (0.8 * integrate.quad(lambda u: u * HALO.f1(u), 0, 700)[0] + 0.2 * 401) / (
        0.8 * 0.9959 + 0.2
    )
    assert shape.moments[1].value == close(mean, 0.01)


def test_a_moment_is_only_bounded_above():
    halo, v = dmlib.named_halo("dark_disk"), np.linspace(0, 700, 7001)
    truth = 2 * np.trapezoid(v * halo.eta(v), v) / np.trapezoid(halo.eta(v), v)
    found = dmlib.pooled_moment(batches(25, n=1000, halo=halo), 25, 1)
    assert found.covers(truth).mean() > 0.683 and "below" in repr(found)


@pytest.mark.slow
def test_the_band_of_the_halo_covers_at_each_speed():
    found, v = (
        Case("", mass_gev=30, background_events=10).batches(100, 1),
        np.array([150, 300, 450]),
    )
    truth, held = 0.3 * SIGMA * HALO.eta(v), []
    for i in range(100):
        shape = dmlib.reconstruct_halo([batch[i] for batch in found], 30)
        middles = (shape.edges_km_s[1:] + shape.edges_km_s[:-1]) / 2
        held.append(
            (np.interp(v, middles, shape.lower) < truth)
            & (truth < np.interp(v, middles, shape.upper))
        )
    assert 0.62 < np.mean(held) < 0.88


def test_the_region_covers_when_one_error_moves_both_the_mass_and_sigma():
    """With the sign of `shift_per_z` reversed, it covers 77%."""
    wimp = dmlib.Wimp(30, SIGMA)
    silicon = dmlib.Detector("Si28", exposure_error=0.2)
    pair = [
        dmlib.simulate(silicon, wimp, HALO, 600, 1, n_events=3000),
        dmlib.simulate(dmlib.Detector("Ge76"), wimp, HALO, 600, 1, n_events=1000),
    ]
    assert 0.86 < dmlib.confidence_region(pair, 0.9).contains(30, SIGMA).mean() < 0.94


@pytest.mark.slow
def test_the_band_of_the_halo_covers_at_the_fitted_mass():
    batch = Case("", mass_gev=30, events=100).batches(60, 1)
    v = np.array([150, 300, 450])
    truth = 0.3 * SIGMA * HALO.eta(v)
    held = []
    for i in range(60):
        pair = [data[i] for data in batch]
        shape = dmlib.reconstruct_halo(pair, dmlib.estimate_mass(pair, "conditional"))
        lower = np.interp(v, shape.middles_km_s, shape.lower, right=0)
        upper = np.interp(v, shape.middles_km_s, shape.upper)
        held.append((lower < truth) & (truth < upper))
    assert (np.mean(held, axis=0) > 0.65).all()
