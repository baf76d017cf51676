"""Nothing in the quoted sentence is chosen after seeing the events."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import SIGMA, analysis_text, batches, close

import dmlib

HALO = "standard"


def germanium(background_events, **settings):
    flat = dmlib.FlatBackground(background_events / 48e4)
    return dmlib.Detector("Ge", 1e4, 2, 50, background=flat, **settings)


def test_the_strongest_of_several_limits_pays_for_the_choice():
    detector = dmlib.Detector("Ge", 1000, 5, 50, background="unknown")
    runs = [dmlib.Dataset(detector.replace(name=f"run {i}"), []) for i in range(5)]
    analysis = dmlib.analyze(dmlib.Inputs(runs, mass_gev=50))
    per_cm2 = dmlib.expected_events(detector, dmlib.Wimp(50, SIGMA), HALO) / SIGMA
    # With no event, a limit at the level c is −ln(1 − c) events.
    quoted = float(re.search(r"above (\S+) cm²", analysis.statement)[1])
    assert quoted == close(-np.log(1 - 0.9**0.2) / per_cm2, 0.04)
    assert "choice among 5" in analysis.statement


def test_a_signal_on_a_slightly_overstated_background_is_no_deficit():
    events = dmlib.simulate(germanium(800), dmlib.Wimp(10, 9e-44), HALO, seed=1).energies_kev
    analysis = dmlib.analyze(dmlib.Dataset(germanium(1000, background_error=0.2), events))
    assert not analysis.background_overstated and "check failed" not in analysis.statement
    assert "excludes" not in analysis.statement


@pytest.mark.slow
def test_a_signal_on_neutrons_is_found_with_a_free_ratio():
    settings = {"background": dmlib.FlatBackground(4e-5), "sd_form_factor": "shell_model"}
    detectors = [
        dmlib.Detector("Xe", 3e4, 5, 50, **settings),
        dmlib.Detector("C3F8", 1e3, 3, 50, **settings),
    ]
    wimp = dmlib.Interaction(nucleon="n").wimp(30, 5e-40)
    data = [dmlib.simulate(detector, wimp, HALO, seed=1) for detector in detectors]
    analysis = dmlib.analyze(dmlib.Inputs(data, interaction="sd"))
    assert analysis.discovery_p_value < 1e-6 and "neutrons" in analysis.statement.split(". ")[0]


def test_the_sentence_has_one_significance_and_names_the_interaction():
    rng = np.random.default_rng(2)
    events = np.r_[rng.uniform(2, 50, 100), rng.uniform(35, 50, 60)]
    analysis = dmlib.analyze(dmlib.Dataset(germanium(100), events))
    assert len(re.findall(r"significance[^.]*? (?:is|above) [\d.]+σ", analysis.statement)) == 1
    assert "for spin-independent scattering" in analysis.statement
    assert "check failed" in analysis.statement and "interaction differs" in analysis.statement
    assert "quote only yellin" in json.loads(analysis.to_json())["advice"][0].lower()


def test_a_null_result_leaves_out_what_is_not_to_be_quoted():
    detectors = [germanium(30, background_error=0.2), germanium(30).replace(target="Si")]
    analysis = dmlib.analyze([dmlib.simulate(d, dmlib.Wimp(50), HALO, seed=1) for d in detectors])
    assert analysis.may_be_background and "any value" not in repr(analysis)
    assert len(analysis.sections.parts["Warnings"]) <= 2


def test_a_nucleon_alone_and_a_splitting_in_the_analysis_file(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(analysis_text("[]", 'nucleon = "n"\nsplitting_kev = 20', target='"Ge73"'))
    analysis = dmlib.analyze(path)
    interaction = dmlib.Interaction("sd", nucleon="n", splitting_kev=20)
    assert analysis.interaction == interaction and "splitting of 20 keV" in analysis.statement
    (data,) = analysis.inputs.datasets
    limit = analysis.experiments[0].upper_limit_cm2
    wimp = interaction.wimp(analysis.limit_masses_gev[limit.argmin()], limit.min())
    assert dmlib.expected_events(data.detector, wimp, HALO) == close(np.log(10), 0.01)
    assert dmlib.analyze(dmlib.Inputs([data], nucleon="n")).interaction.kind == "sd"


@pytest.mark.slow
def test_the_sentence_gives_both_ends_of_sigma_with_the_assumption(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(analysis_text("[]", "slow_km_s = 150\nslow_fraction = 0.25"))
    inputs = dmlib.read_analysis(path)
    assert any("give no interval" in text for text in dmlib.analyze(inputs).warnings)

    pair = batches(50, 500, None, q_min_kev=3)
    analysis = dmlib.analyze(replace(inputs, datasets=pair))
    sigma = dmlib.estimate_cross_section(pair, 0.9, slow_km_s=150, slow_fraction=0.25)
    assert f"is {sigma.interval_text()} cm²" in analysis.statement and not sigma.open_upper
    assert "at most 25% of the WIMPs are slower than 150 km/s" in analysis.statement
    stored = json.loads(analysis.to_json())["conditional"]
    assert stored["sigma_90_cm2"]["upper"] == close(sigma.upper)
    assert np.isfinite(analysis.regions[1].sigma_upper_cm2).any()


@pytest.mark.slow
def test_a_mixed_interaction_in_the_analysis_file(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(analysis_text("[]", 'interaction = "mixed"\nnucleon = "n"'))
    wimp = dmlib.Interaction("mixed", nucleon="n", ratio=2e4).wimp(50, SIGMA)
    trio = batches(wimp, 300, None, ("Ge73", "Ge76", "Si28"), q_min_kev=3)
    analysis = dmlib.analyze(replace(dmlib.read_analysis(path), datasets=trio))
    assert "σSD/σSI is" in analysis.statement
    assert analysis.coupling_ratio.value == close(2e4, 0.5)
