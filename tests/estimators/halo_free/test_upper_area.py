"""The cross section from both sides, and σSD/σSI."""

import cross_section_coverage
import numpy as np
import pytest
from helpers import SIGMA, batches, close, exact
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib

ASSUMPTION = {"slow_km_s": 150, "slow_fraction": 0.25}
MIXED = dmlib.Interaction("mixed", nucleon="n")


def pair(**settings):
    return batches(50, 500, None, **{"q_min_kev": 3} | settings)


@settings(max_examples=12)
@given(st.floats(20, 200), st.floats(205, 790), st.floats(0, 0.6), st.sampled_from(["Si", "CsI"]))
def test_every_single_speed_is_bounded_from_above(mass, speed, fraction, target):
    """With so many events that nothing fluctuates, and the slow ones all out of sight."""
    halo = dmlib.HaloMixture(
        [(fraction, dmlib.Stream(5, 1)), (1 - fraction, dmlib.Stream(speed, 1))]
    )
    detector = dmlib.Detector(target, None, 0.3, 60, resolution_kev=0.05)
    data = dmlib.exact_dataset(detector, dmlib.Wimp(mass, SIGMA), halo, n_events=1e7)
    sigma = dmlib.estimate_cross_section(data, slow_km_s=200, slow_fraction=fraction, mass_gev=mass)
    assert sigma.lower < 1.005 * (1 - fraction) * SIGMA and sigma.upper > 0.995 * SIGMA


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4, 8, 112])
def test_the_interval_covers_in_random_set_ups(seed):
    assert cross_section_coverage.row(seed, 400)["coverage_90"] >= 0.88


@pytest.mark.parametrize(
    "events, fraction, lowest, highest", [(500, 0.25, 0.75, 1.65), (5000, 0.1, 0.88, 1.2)]
)
def test_the_width_with_the_mass_unknown(events, fraction, lowest, highest):
    data = batches(50, events, 100, q_min_kev=3)
    sigma = dmlib.estimate_cross_section(data, 0.9, slow_km_s=150, slow_fraction=fraction).median()
    assert lowest < sigma.lower / SIGMA < 1 < sigma.upper / SIGMA < highest
    assert "slower than 150 km/s" in repr(sigma)


def test_only_the_product_of_density_and_cross_section_is_measured():
    usual, dense = (
        dmlib.estimate_cross_section(pair(), **ASSUMPTION, rho_gev_cm3=rho) for rho in (0.3, 0.6)
    )
    assert (usual.lower, usual.upper) == close((2 * dense.lower, 2 * dense.upper))


@pytest.mark.parametrize(
    "data, slow_km_s, cause",
    [
        (pair, 90, "because of the threshold"),
        (lambda: [exact(t, dmlib.Wimp(1e5, SIGMA)) for t in ("Si28", "Ge76")], 150, "the mass"),
    ],
)
def test_an_open_interval_says_why(data, slow_km_s, cause):
    with pytest.warns(dmlib.OpenIntervalWarning, match=cause):
        sigma = dmlib.estimate_cross_section(data(), slow_km_s=slow_km_s, slow_fraction=0.25)
    assert sigma.open_upper and sigma.covers(1e-30) and cause in sigma.note


@pytest.mark.parametrize("mass_gev", [None, 50])
def test_events_that_contradict_the_assumption_give_no_interval(mass_gev):
    with pytest.warns(dmlib.OpenIntervalWarning, match="more slow WIMPs"):
        sigma = dmlib.estimate_cross_section(
            pair(), slow_km_s=500, slow_fraction=0, mass_gev=mass_gev
        )
    assert sigma.empty and not sigma.covers(SIGMA)


@pytest.mark.parametrize(
    "given_, message",
    [
        ({"slow_km_s": 150}, "needs both"),
        ({"max_speed_km_s": 700}, "needs both"),
        ({"slow_km_s": 150, "slow_fraction": 25}, "fraction below 1"),
        ({"slow_km_s": 900, "slow_fraction": 0.1}, "below max_speed_km_s"),
    ],
)
def test_half_an_assumption_or_an_impossible_one_is_refused(given_, message):
    with pytest.raises(dmlib.InputError, match=message):
        dmlib.confidence_region(pair(), **given_)


def test_the_assumption_closes_the_region():
    halo = dmlib.HaloMixture([(0.25, dmlib.Stream(5, 1)), (0.75, dmlib.Stream(300, 1))])
    data = batches(50, 300, 400, halo=halo, q_min_kev=1)
    region = dmlib.confidence_region(data, 0.9, slow_km_s=290, slow_fraction=0.25)
    assert region.contains(50, SIGMA).mean() > 0.88
    assert region.contains(50, 2 * SIGMA).mean() < 0.01 and "290 km/s" in repr(region)


@pytest.mark.slow
@pytest.mark.parametrize(
    "nucleon, targets, sd_share",
    [
        ("n", ("Ge73", "Ge76", "Si28"), 0),
        ("n", ("Xe", "Ar"), 0.5),
        ("n", ("Ge73", "Ge76", "Si28"), 0.999),
        ("p", ("F19", "Ar40", "Xe132"), 0.5),
    ],
)
def test_the_mixed_ratio_and_the_mass_cover(nucleon, targets, sd_share):
    found = cross_section_coverage.mixed_row(nucleon, targets, sd_share, 300, 1, 500)
    # 86% is three Monte Carlo errors below 90%.
    assert found["ratio_coverage_90"] > 0.86 and found["mass_coverage_90"] > 0.86
    assert found["excludes_si"] > 0.95 or len(targets) == 2 or not sd_share


@pytest.mark.parametrize("nucleon, first, ratio", [("p", "F19", 100), ("n", "Ge73", 1e5)])
def test_the_mixed_ratio_of_exact_spectra(nucleon, first, ratio):
    """The WIMP is stated by its couplings, and not through an Interaction."""
    unit = dmlib.Wimp(50, **{f"a_{nucleon}": 1})
    size = np.sqrt(ratio * SIGMA / (unit.sigma_sd_p_cm2 + unit.sigma_sd_n_cm2))
    wimp = dmlib.Wimp(50, SIGMA, **{f"a_{nucleon}": size})
    data = [exact(target, wimp, q_min_kev=2) for target in (first, "Si28", "Ge76")]
    free = dmlib.Interaction("mixed", nucleon=nucleon)
    assert dmlib.estimate_coupling_ratio(data, free).value == close(ratio, 0.02)
    region = dmlib.coupling_ratio_region(data, free)
    assert list(region.contains(50, [0, ratio, 2 * ratio])) == [False, True, False]
    known = dmlib.Interaction("mixed", nucleon=nucleon, ratio=ratio)
    assert dmlib.estimate_cross_section(data, interaction=known, **ASSUMPTION).covers(SIGMA)


def test_targets_without_spin_allow_any_mixture():
    with pytest.warns(dmlib.OpenIntervalWarning, match="no target has a spin"):
        ratio = dmlib.estimate_coupling_ratio(pair(), MIXED)
    assert ratio.interval_text() == "any value" and "cannot tell SD from SI" in repr(ratio)
