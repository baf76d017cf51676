"""The conditional mass. The coverage tests are a seeded subset of benchmarks/coverage_grid.py."""

import numpy as np
import pytest
import random_sweep
from cases import AR_XE, LIGHT_CASES, MODEL_CASES, REAL_CASES, SI_GE, Case, xenon_with_argon
from helpers import HALO, SIGMA, batches, close, may_warn

import dmlib
from dmlib.estimators.halo_free.label_check import label_p_value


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


SUBSET = [
    Case("ideal", mass_gev=100),
    Case("ideal", mass_gev=25, halo="dark_disk", settings={"q_min_kev": 5}),
    Case("ideal", SI_GE + AR_XE, 10, halo="stream", settings={"q_min_kev": 5}),
    Case("few labels", AR_XE, 10, settings={"q_min_kev": 5}),
    *(case for case in REAL_CASES if case.halo != "stream" and case.name in ("50 flat", "heavy")),
    *(
        case
        for case in REAL_CASES
        if case.halo != "dark_disk"
        and (case.halo == "stream" or case.targets != SI_GE)
        and case.name not in ("50 flat", "heavy", "1 flat", "100 flat, free size")
        and case.events != 2000
    ),
    *(case for case in MODEL_CASES if case.halo in ("standard", "stream")),
    *(case for case in LIGHT_CASES if case.mass_gev in (0.3, 0.5) and case.events == 2000),
]


def check_coverage(case, n=5000):
    found = case.batches(n, seed=1)
    told = {"mediator_mass_mev": case.mediator_mass_mev, "mass_range_gev": case.mass_range_gev}
    for cl, allowed in [(0.6827, 0.025), (0.9, 0.02)]:
        estimate = dmlib.estimate_mass(found, "conditional", cl=cl, **told)
        excess = estimate.covers(case.mass_gev).mean() - cl
        assert excess > -allowed and (excess < allowed or case.name == "heavy")
        assert estimate.empty.mean() < 0.002
    assert np.mean(dmlib.sigma_lower_limit(found, 0.9, **told) < SIGMA) >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("case", SUBSET, ids=lambda case: f"{case.name}, {case.halo}")
@may_warn("few events lie at speeds")
def test_coverage(case):
    check_coverage(case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1012))
@may_warn("few events lie at speeds")
def test_a_random_set_up_covers_or_warns_and_falls_little_short(seed):
    """The worst that the docs admit to is 86%, and three Monte Carlo errors are 1.5 points."""
    found = random_sweep.row(seed, 5000)
    assert found["coverage_90"] >= (0.845 if found["warned"] >= 0.9 else 0.87)


@pytest.mark.slow
@may_warn("few events lie at speeds")
def test_a_light_wimp_with_few_informative_events_falls_a_little_short_and_warns():
    """docs/calibrated-intervals.md reports this case."""
    (case,) = [case for case in LIGHT_CASES if (case.mass_gev, case.events) == (0.5, 100)]
    pair = case.batches(5000, 1)
    found = dmlib.estimate_mass(pair, "conditional", cl=0.9, mass_range_gev=case.mass_range_gev)
    warned = [random_sweep.warns([batch[i] for batch in pair]) for i in range(40)]
    assert found.covers(0.5).mean() >= random_sweep.POOR_COVERAGE and np.mean(warned) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("setup", [(20, (100, 150)), (30, (300, 100))])
def test_xenon_with_argon_mostly_gives_a_closed_interval(setup):
    found = dmlib.estimate_mass(xenon_with_argon(*setup).batches(2000, 1), "conditional")
    assert found.open_upper.mean() <= 0.3 and found.covers(50).mean() >= 0.658


@pytest.mark.slow
def test_the_best_value_lies_in_the_piece_that_the_events_favour():
    """At 0.3 GeV, every set has a second piece at masses that are over ten times too large."""
    (case,) = [case for case in LIGHT_CASES if case.mass_gev == 0.3]
    found = dmlib.estimate_mass(
        case.batches(400, 1), "conditional", mass_range_gev=case.mass_range_gev
    )
    assert found.in_pieces.mean() > 0.9 and np.mean(found.value < 1) > 0.95


@pytest.mark.slow
def test_a_light_wimp_in_a_compound_passes_the_label_check():
    (case,) = [case for case in LIGHT_CASES if (case.mass_gev, case.events) == (0.5, 1000)]
    pair = case.batches(400, 1)
    p_values = np.array([label_p_value([batch[i] for batch in pair], 0.5) for i in range(400)])
    assert np.mean(p_values < 0.05) < 0.075


@pytest.mark.slow
def test_coverage_with_via_lactea(public_data):
    halo = dmlib.read_halo(public_data / "halos" / "gvmin_VL2_shell.txt", average=True)
    check_coverage(Case("table", halo=halo))


@pytest.mark.slow
@pytest.mark.parametrize("events", [(7, 200), (200, 7)])
def test_three_sigma_holds_with_7_events_against_200(events):
    found = dmlib.estimate_mass(Case("", events=events).batches(20_000, 1), "conditional", cl=0.997)
    assert 1 - found.covers(50).mean() <= 0.004


def test_errors_that_are_not_stated_spoil_the_coverage():
    """So the cases with errors do test that the method uses them."""
    found = Case("", events=500, settings={"exposure_error": 0.1}).batches(500, 1)
    untold = [
        dmlib.Dataset(d.detector.replace(exposure_error=0), d.energies_kev, d.offsets)
        for d in found
    ]
    assert dmlib.estimate_mass(untold, "conditional").covers(50).mean() < 0.55


def test_for_ideal_detectors_it_is_the_test_of_the_labels():
    pair = batches(25, 400, n=None)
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

    # The bins move each weight by up to 3%, which moves z by a few hundredths.
    assert [z(mass.lower), z(mass.value), z(mass.upper)] == pytest.approx([-1, 0, 1], abs=0.06)


def test_masses_far_too_low_stay_excluded():
    found = dmlib.estimate_mass(
        Case("", background_events=20, events=200).batches(200, 1), "conditional"
    )
    assert (
        np.median(found.curve.statistic[found.curve.mass_gev < 5]) < -5
        and not found.open_lower.any()
    )


@may_warn("few events lie at speeds", "mass interval is")
def test_a_set_in_pieces_is_tested_piece_by_piece():
    """A few events on tungsten look like as many on oxygen from a much lighter WIMP."""
    batch = Case("", (("CaWO4", 0.1, 20), ("Ge", 0.1, 20)), 10, 20).batches(200, 1)
    in_pieces = dmlib.estimate_mass(batch, "conditional", cl=0.9).in_pieces
    pair = [data[np.flatnonzero(in_pieces)[0]] for data in batch]
    found = dmlib.estimate_mass(pair, "conditional", cl=0.9)
    (start, end), (next_start, _) = found.pieces_gev[:2]
    assert found.in_pieces and ", or " in repr(found)
    assert found.covers((start + end) / 2) and not found.covers((end + next_start) / 2)


@may_warn("No halo fits")
def test_a_best_mass_past_the_range_gives_a_bound_and_only_disagreement_gives_nothing():
    si, ge = batches(100, 3000, None)
    with pytest.warns(dmlib.OpenIntervalWarning, match="open above"):
        beyond = dmlib.estimate_mass([si, ge], "conditional", mass_range_gev=(1, 30))
    assert beyond.interval_text() == "above 30" and not beyond.empty
    wrong = dmlib.Dataset(
        si.detector.replace(exposure_kg_day=si.detector.exposure_kg_day / 20), si.energies_kev
    )
    with pytest.warns(dmlib.OpenIntervalWarning, match="disagree"):
        assert dmlib.estimate_mass([wrong, ge], "conditional").empty


@pytest.mark.parametrize("halo", ["dark_disk", dmlib.Stream(350, 4)], ids=str)
def test_exact_spectra_of_real_detectors_give_the_true_mass(halo):
    wimp, slope = dmlib.Wimp(30, SIGMA, fn_over_fp=0.4), ([0, 5, 100], [0.1, 0.8, 0.5])
    detectors = [
        dmlib.Detector(
            "NaI", None, 1, acceptance={"Na": slope, "I": 0.3}, resolution_kev=([0, 50], [0.2, 2])
        ),
        dmlib.Detector(
            "Ge", None, 2, 60, efficiency=slope, background=dmlib.ExponentialBackground(1e-4, 8)
        ),
    ]
    pair = [dmlib.exact_dataset(d, wimp, halo, n_events=3000) for d in detectors]
    found = dmlib.estimate_mass(pair, "conditional", ratio=0.4)
    assert abs(found.value - 30) < 0.1 * found.error < 0.6


@may_warn("few events lie at speeds", "mass interval is")
def test_a_set_that_almost_no_event_informs_is_warned_of():
    steep = dmlib.ExponentialBackground(5, scale_kev=3)
    buried = dmlib.Dataset(dmlib.Detector("F19", 1, background=steep), np.geomspace(0.2, 9, 16))
    clean = dmlib.Dataset(dmlib.Detector("I127", 100, 1), [1.1, 1.3, 1.6, 2.4])
    with pytest.warns(dmlib.ReliabilityWarning, match="can under-cover"):
        dmlib.estimate_mass([buried, clean], "conditional")
