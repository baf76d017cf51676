"""What `analyze` does with a given mass, and with an excess, when the events disagree."""

import json

import pytest
from helpers import SIGMA, batches, close

import dmlib

SLOW = {"slow_km_s": 200, "slow_fraction": 0.15}
PAIR = batches(30, 200, None, ("Si", "Ge"), "standard", q_min_kev=2, q_max_kev=60)


def test_nothing_is_quoted_at_a_given_mass_that_the_events_reject():
    analysis = dmlib.analyze(dmlib.Inputs(PAIR, mass_gev=100, mass_error_gev=5, **SLOW))
    assert "100 ± 5 GeV, lies outside" in analysis.statement
    assert analysis.statement.count("100") == 1 and "given mass," not in repr(analysis.table())
    assert analysis.sigma_90.covers(SIGMA) and analysis.sigma_lower_limit_at_mass_cm2 is None
    assert analysis.halo_shape.mass_gev == analysis.mass.value
    assert json.loads(analysis.to_json())["checks"]["given_mass_rejected"]


def test_a_given_mass_whose_error_reaches_the_interval_stands():
    analysis = dmlib.analyze(dmlib.Inputs(PAIR, mass_gev=60, mass_error_gev=40, **SLOW))
    assert not analysis.given_mass_rejected and analysis.sigma_90.covers(SIGMA)
    assert analysis.warnings == analysis.paper_warnings
    assert "only through its error" in analysis.statement and "excludes" not in analysis.statement


@pytest.mark.parametrize(
    "mass_gev, said", [(5, "5 GeV, lies outside"), (300, "no cross section fits at 300 GeV")]
)
def test_one_target_can_contradict_a_given_mass(mass_gev, said):
    analysis = dmlib.analyze(dmlib.Inputs(PAIR[1:], mass_gev=mass_gev, **SLOW))
    assert said in analysis.statement and "they bound" not in analysis.statement


def test_the_error_of_a_given_mass_widens_the_bounds_on_sigma():
    germanium = PAIR[1:]
    analysis = dmlib.analyze(dmlib.Inputs(germanium, mass_gev=30, mass_error_gev=6, **SLOW))
    lighter, heavier = (
        dmlib.estimate_cross_section(germanium, 0.9, mass_gev=30 * 1.2**z, **SLOW)
        for z in (-1.645, 1.645)
    )
    exact = dmlib.estimate_cross_section(germanium, 0.9, mass_gev=30, **SLOW)
    assert analysis.sigma_90.lower == close(min(lighter.lower, heavier.lower), 1e-3)
    assert 1 <= analysis.sigma_90.upper / max(lighter.upper, heavier.upper, exact.upper) < 1.1
    assert analysis.sigma_90.error > exact.error and "30 ± 6 GeV" in analysis.statement


@pytest.mark.parametrize("n_events, is_named", [(20, True), (4, False)])
def test_an_excess_is_named_beside_an_unknown_background(n_events, is_named):
    three_events = dmlib.FlatBackground(3 / 50 / 100)
    known = dmlib.Dataset.from_counts(
        dmlib.Detector("Ge", 100, 5, 55, background=three_events), n_events
    )
    unknown = dmlib.Dataset(dmlib.Detector("Si", 100, 5, 55, background="unknown"), [6.1])
    statement = dmlib.analyze([unknown, known]).statement
    assert statement.startswith("Ge has a significant excess") == is_named
