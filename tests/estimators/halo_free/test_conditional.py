"""A seeded subset of benchmarks/coverage_grid.py, and the parts of the conditional method."""

import itertools

import numpy as np
import pytest
from helpers import HALO, SIGMA, batches, close
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import dmlib
from dmlib.analysis import tolerance
from dmlib.estimators.halo_free.exact_tail import exact_tail
from dmlib.estimators.halo_free.goodness import label_p_value

SI_GE, AR_XE = ["Si28", "Ge76"], ["Ar40", "Xe136"]


def check_coverage(pair, mass, may_over_cover=False):
    for cl, allowed in [(0.6827, 0.025), (0.9, 0.02)]:
        estimate = dmlib.estimate_mass(pair, "conditional", cl=cl)
        excess = estimate.covers(mass).mean() - cl
        assert excess > -allowed and (may_over_cover or excess < allowed)
    assert estimate.median().value == close(mass, 0.1)
    assert np.mean(dmlib.sigma_lower_limit(pair, 0.9) < SIGMA) >= 0.88


@pytest.mark.parametrize(
    "targets, mass, halo, threshold, n_events, few_labels",
    [
        (SI_GE, 100, "paper", 0, 50, False),
        (SI_GE, 25, "dark_disk", 5, 50, False),
        (AR_XE, 50, "stream", 0, 50, False),
        (SI_GE + AR_XE, 10, "stream", 5, 50, False),
        (AR_XE, 10, "stream", 5, 50, True),
        (SI_GE, 50, "paper", 5, 10, True),
    ],
)
@pytest.mark.slow
def test_coverage(targets, mass, halo, threshold, n_events, few_labels):
    pair = batches(
        mass, n_events, targets=targets, halo=dmlib.named_halo(halo), q_min_kev=threshold
    )
    check_coverage(pair, mass, few_labels)


@pytest.mark.slow
def test_coverage_with_unlike_detectors():
    wimp = dmlib.Wimp(33, SIGMA)
    detectors = {
        dmlib.Detector("Ar", None, 15, 80, efficiency=([0, 30, 80], [0, 0.9, 0.5])): 30,
        dmlib.Detector("Xe", None, 3, 40, form_factor="helm", efficiency=0.4): 200,
    }
    pair = [dmlib.simulate(d, wimp, HALO, 5000, 1, n_events=n) for d, n in detectors.items()]
    below_100 = dmlib.estimate_mass(pair, "conditional", mass_range_gev=(1, 100))
    assert below_100.covers(33).mean() == pytest.approx(0.683, abs=0.025)
    check_coverage(pair, 33, may_over_cover=True)

    # From about 700 GeV up, argon's threshold lies above xenon's cut-off in speed.
    with pytest.warns(dmlib.ReliabilityWarning, match="cannot be excluded"):
        one = dmlib.estimate_mass([batch[1] for batch in pair], "conditional")
    assert one.pieces_gev[0] == close((below_100.lower[1], below_100.upper[1]), 0.01)
    assert one.pieces_gev[-1][0] > 300 and one.open_upper and "in pieces: " in repr(one)


@pytest.mark.slow
def test_coverage_with_via_lactea(public_data):
    halo = dmlib.read_halo(public_data / "halos" / "gvmin_VL2_shell.txt", average=True)
    check_coverage(batches(50, halo=halo), 50)


@pytest.mark.parametrize(
    "mass, n_events, limit", [(25, 50, 0.32), (50, 50, 0.37), (100, 500, 0.205)]
)
def test_width_bias_and_limit(mass, n_events, limit):
    pair = batches(mass, n_events, 100_000 // n_events)
    assert dmlib.information_limit(
        [b.detector for b in pair], dmlib.Wimp(mass, SIGMA), HALO
    ) == pytest.approx(limit, abs=0.005)
    found = dmlib.summarise(dmlib.estimate_mass(pair, "conditional"), mass)
    assert found["width"] == close(limit, 0.1)
    assert abs(found["bias"]) < 0.05
    assert np.median(dmlib.sigma_lower_limit(pair)) >= 0.70 * SIGMA


def test_the_planned_exposure_reaches_its_precision():
    wimp, halo = dmlib.Wimp(40, SIGMA), dmlib.named_halo("stream")
    plan = dmlib.plan_exposure([dmlib.Detector(t, q_min_kev=3) for t in AR_XE], wimp, halo, 0.15)
    study = dmlib.run_study(plan.detectors, wimp, halo, "conditional", 500, 1)
    assert study.width.item() == close(0.15, 0.05)


def test_the_curve_is_the_formula_and_the_ends_lie_on_it():
    pair = batches(25, n=None)
    mass = dmlib.estimate_mass(pair, "conditional")

    def z(trial):
        """p from the rates themselves, per unit speed, under an arbitrary halo."""
        wimp, halo = dmlib.Wimp(trial, SIGMA), dmlib.ShiftedMaxwellian(5000, 100, 1e5)
        alphas = [
            1e5 / np.sqrt(dmlib.kinematic_maximum_kev(d.detector.target, trial, halo)) for d in pair
        ]
        v = np.concatenate([a * np.sqrt(d.energies_kev) for a, d in zip(alphas, pair, strict=True)])
        x, y = (
            d.detector.exposure_kg_day
            * dmlib.recoil_rate((v / a) ** 2, d.detector.target, wimp, halo)
            / a**2
            * (v < 10 * a)
            for a, d in zip(alphas, pair, strict=True)
        )
        p, from_x = x / (x + y), np.arange(len(v)) < pair[0].n_events
        return v**2 @ (from_x - p) / np.sqrt(v**4 @ (p * (1 - p)))

    assert mass.curve.statistic == pytest.approx([z(m) for m in mass.curve.mass_gev], abs=2e-3)
    assert [z(mass.lower), z(mass.value), z(mass.upper)] == pytest.approx([-1, 0, 1], abs=2e-3)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 2))
def test_exact_tail_matches_enumeration(seed, n_events, n_others):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(n_others + 1), n_events).T
    jumps = np.vstack([np.zeros(n_events), rng.normal(size=(n_others, n_events))])
    labels, events = (
        np.array(list(itertools.product(range(n_others + 1), repeat=n_events))),
        np.arange(n_events),
    )
    probability, total = chances[labels, events].prod(axis=1), jumps[labels, events].sum(axis=1)
    mean = probability @ total
    # Each jump may be rounded by half a lattice step, in the sum and in its mean.
    step = (
        3.5 * np.sqrt(probability @ (total - mean) ** 2) + 1.5 * np.ptp(jumps, axis=0).max()
    ) / 128
    low, high = (
        probability[abs(total - mean) >= abs(mean) + s * n_events * step].sum() for s in (1, -1)
    )
    found = exact_tail(np.zeros(n_events, int), chances[1:], jumps[1:], 1)[0]
    assert low - 1e-4 <= found <= high + 1e-4


@pytest.mark.parametrize(
    "flag, words", [("open_upper", "open above"), ("in_pieces", "in pieces"), ("empty", "is empty")]
)
def test_odd_sets_are_reported_as_such(flag, words):
    pair = batches(300, n=200)
    i = np.flatnonzero(getattr(dmlib.estimate_mass(pair, "conditional"), flag))[0]
    with pytest.warns(dmlib.OpenIntervalWarning, match=words):
        mass = dmlib.estimate_mass([batch[i] for batch in pair], "conditional")
    assert flag.removesuffix("_upper").replace("_", " ") in repr(mass)
    accepted = np.abs(mass.curve.statistic) <= 1
    assert {
        "open_upper": accepted[-1],
        "in_pieces": not accepted.all(),
        "empty": not accepted.any(),
    }[flag]


def test_the_region_covers_mass_and_sigma_k():
    region = dmlib.confidence_region(batches(25, n=2000), cl=0.9)
    assert region.contains(25, 0.9959 * SIGMA).mean() == pytest.approx(0.9, abs=0.025)


def test_the_lower_limit_holds_with_three_events_of_known_mass():
    limits = dmlib.sigma_lower_limit(batches(25, 3, targets=["Ge76"]), mass_gev=25)
    assert np.mean(limits > SIGMA) < 0.1


def test_a_limit_from_events_that_fit_no_mass_says_so():
    (si,) = batches(30, 300, None, ["Si28"], background=dmlib.FlatBackground(1e-5))
    with pytest.warns(dmlib.OpenIntervalWarning, match="poor fit"):
        dmlib.sigma_lower_limit([si, *batches(30, 300, None, ["Ge76"])])


def test_the_halo_and_its_moments():
    stream = dmlib.named_halo("stream")
    shape = dmlib.reconstruct_halo(batches(25, 200_000, None, halo=stream), 25)
    v = np.array([100, 250, 380, 450])
    found = shape.rho_sigma_eta[np.searchsorted(shape.edges_km_s, v) - 1]
    assert found == close(0.3 * SIGMA * stream.eta(v), 0.06)
    assert (np.diff(shape.rho_sigma_eta) <= 0).all()
    assert shape.reach_km_s[1] == pytest.approx((0, 700 * np.sqrt(100 / 52.61)), rel=1e-3)
    mean = (0.8 * integrate.quad(lambda u: u * HALO.f1(u), 0, 700)[0] + 0.2 * 401) / (
        0.8 * 0.9959 + 0.2
    )
    assert shape.moments[1].value == pytest.approx(mean, abs=4 * shape.moments[1].error)


def test_the_label_check_passes_true_models_and_finds_a_wrong_exposure():
    si, ge = batches(25, 500, 100)
    p_values = np.array([label_p_value([si[i], ge[i]], 25) for i in range(100)])
    assert (p_values < 0.05).mean() < 0.15
    wrong = dmlib.Dataset(
        ge.detector.replace(exposure_kg_day=3 * ge.detector.exposure_kg_day), ge[0].energies_kev
    )
    assert dmlib.analyze([si[0], wrong]).labels_rejected


@pytest.mark.parametrize("mass, threshold", [(10, 5), (100, 0)])
@pytest.mark.parametrize("flaw", ["background", "resolution_kev"])
def test_the_tolerances_scale_to_500_events(flaw, mass, threshold):
    flawed = []
    for clean in batches(mass, 500, 20, q_min_kev=threshold):
        detector, height = clean.detector, np.median(clean.energies_kev) - threshold
        rate = tolerance.tolerated_background_events(500) / (
            detector.exposure_kg_day * (100 - threshold)
        )
        limits = {
            "background": dmlib.FlatBackground(rate),
            "resolution_kev": tolerance.tolerated_resolution_kev(500, height),
        }
        flawed.append(
            dmlib.simulate(
                detector.replace(**{flaw: limits[flaw]}), dmlib.Wimp(mass, SIGMA), HALO, 2000, 1
            )
        )
    # Five points, as notebook 07 allows, and two Monte Carlo errors.
    assert dmlib.estimate_mass(flawed, "conditional").covers(mass).mean() > 0.683 - 0.05 - 0.02
