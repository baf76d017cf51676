"""What an analysis says when the stated model cannot describe the events."""

import json

import numpy as np

import dmlib


def germanium(background_events, energies_kev, **settings):
    """Events in 1,000 kg days from 5 to 55 keV, over a flat background."""
    background = dmlib.FlatBackground(background_events / 50_000) if background_events else None
    detector = dmlib.Detector("Ge", 1000, 5, 55, background=background, **settings)
    return dmlib.Dataset(detector, energies_kev)


def test_a_background_far_above_the_events_is_named_as_the_cause():
    analysis = dmlib.analyze(germanium(100, np.linspace(6, 54, 20)), progress=False)
    statement = analysis.statement
    assert "far fewer events than the stated background" in statement
    assert "could explain" not in statement and "halo differs" not in statement
    # The likelihood's limit rests on that background, so Yellin's is quoted in its place.
    assert "whatever the background" in statement and "profile likelihood" not in statement
    stored = json.loads(analysis.to_json())
    assert stored["checks"]["background_overstated"] and not stored["likelihood"]["is_quotable"]
    assert "check its size, its unit and the exposure" in stored["advice"][0]


def test_an_event_that_no_wimp_in_the_range_can_give_leaves_only_limits():
    # An 8 GeV WIMP gives germanium at most 11 keV.
    inputs = dmlib.Inputs([germanium(0, [6, 50])], mass_range_gev=(1, 8))
    analysis = dmlib.analyze(inputs, progress=False)
    assert analysis.fit is None and analysis.withheld
    assert "A check failed" in analysis.statement


def test_events_that_are_harder_than_the_background_give_no_fit_but_keep_the_limit():
    analysis = dmlib.analyze(germanium(10, np.linspace(30, 54, 8)), progress=False)
    assert analysis.fit is None and analysis.may_be_background
    assert "The profile likelihood of Ge excludes" in analysis.statement


def test_too_many_experiments_for_the_likelihood_are_pointed_out():
    datasets = [germanium(1, [], name=f"run {i}") for i in range(21)]
    analysis = dmlib.analyze(datasets, progress=False)
    assert analysis.likelihood is None
    assert any("more than 20 experiments" in message for message in analysis.warnings)
