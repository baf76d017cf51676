"""fn/fp and an/ap. The coverage tests are a seeded subset of benchmarks/coverage_grid.py."""

import numpy as np
import pytest
from cases import F_GE, RATIO_CASES, SD, Case
from helpers import HALO, SIGMA, batches, close, may_warn

import dmlib
from dmlib.errors import collecting_warnings

SUBSET = [
    RATIO_CASES[0],
    Case("threshold", F_GE, 10, settings={"q_min_kev": 5}, **SD),
    *RATIO_CASES[-3:],
]


@pytest.mark.slow
@pytest.mark.parametrize("case", SUBSET, ids=lambda case: " + ".join(case.targets))
def test_coverage(case):
    """With 1,000 experiments, three Monte Carlo errors are 4.4 points."""
    found, kind = case.batches(1000, 1), case.interaction
    joint = dmlib.coupling_ratio_region(found, kind).contains(case.mass_gev, case.ratio)
    assert joint.mean() == pytest.approx(0.683, abs=0.044)
    assert dmlib.estimate_coupling_ratio(found, kind).covers(case.ratio).mean() > 0.639
    mass = dmlib.estimate_mass(found, "conditional", interaction=kind, ratio="free")
    assert mass.covers(case.mass_gev).mean() > 0.639


def spectra(targets, wimp, **settings):
    return [
        dmlib.exact_dataset(dmlib.Detector(t, **settings), wimp, HALO, n_events=500)
        for t in targets
    ]


def test_two_targets_leave_the_two_solutions_of_the_closed_form():
    """F19 and Ge73 have the same ratio of rates at an/ap = 0.7 and at one other value."""
    rho = (0.478 - 0.002 * 0.7) / (0.031 + 0.439 * 0.7)
    other = -(0.478 + rho * 0.031) / (-0.002 + rho * 0.439)
    pair = spectra(F_GE, dmlib.Wimp(10, a_p=0.1, a_n=0.07), q_min_kev=2)
    with pytest.warns(dmlib.OpenIntervalWarning, match="Quote all of it"):
        found = dmlib.estimate_coupling_ratio(pair, "sd")
    assert [(p.lower + p.upper) / 2 for p in found.piece_list()] == pytest.approx(
        [other, 0.7], abs=0.02
    )
    assert found.covers(0.7) and found.covers(other) and not found.covers(0)
    assert found.value == pytest.approx(0.7, abs=0.01)


def test_a_third_target_removes_the_wrong_solution():
    trio = spectra(
        ["Si28", "Ge76", "Xe132"], dmlib.Wimp(30, SIGMA, fn_over_fp=-0.6), q_min_kev=2, q_max_kev=60
    )
    found = dmlib.estimate_coupling_ratio(trio)
    assert not found.in_pieces and found.value == pytest.approx(-0.6, abs=0.003)
    region = dmlib.coupling_ratio_region(trio)
    assert region.contains(30, -0.6) and not region.contains(60, -0.6) and "fn/fp" in repr(region)


@may_warn("is not one interval")
def test_a_set_may_pass_through_infinity():
    found = dmlib.estimate_coupling_ratio(spectra(["Ge73", "Xe129"], dmlib.Wimp(30, a_n=0.1)), "sd")
    assert found.open_lower and found.open_upper and found.covers(np.inf) and found.covers(-1e6)
    assert found.interval_text().startswith("below") and "or above" in found.interval_text()


@pytest.mark.parametrize(
    "targets, wimp, right",
    [
        (["Si", "Ge"], dmlib.Wimp(50, a_p=0.1, a_n=0.07), {"interaction": "sd", "ratio": 0.7}),
        (["Ar40", "Ge72"], dmlib.Wimp(50, SIGMA, fn_over_fp=-0.7), {"ratio": -0.7}),
    ],
)
def test_the_mass_needs_the_right_coupling_or_a_free_one(targets, wimp, right):
    pair = spectra(targets, wimp)
    assert not dmlib.estimate_mass(pair, "conditional", cl=0.9).covers(50)
    assert dmlib.estimate_mass(pair, "conditional", **right).value == close(50, 0.01)
    assert dmlib.estimate_mass(pair, "conditional", **right | {"ratio": "free"}).covers(50)


@pytest.mark.parametrize("interaction", ["si", dmlib.Interaction("mixed", nucleon="n")], ids=str)
def test_a_detector_with_almost_no_exposure_changes_no_ratio(interaction):
    wimp = dmlib.Interaction("mixed", nucleon="n", ratio=3e3).wimp(40, 1e-45)
    data = batches(wimp, 100, None, ("Ge73", "Ge76", "Si28"), q_min_kev=1)
    idle = dmlib.Dataset(dmlib.Detector("He3", 1, 1, 100), [])
    with collecting_warnings(said := []):
        alone, beside = (
            dmlib.estimate_coupling_ratio(d, interaction) for d in (data, [*data, idle])
        )
    assert beside.row() == alone.row() and any("He3 is left out" in text for text in said)
