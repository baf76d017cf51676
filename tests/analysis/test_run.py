"""The analysis file, and what `dmlib analyze` and `dmlib simulate` make of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, HALO, ROOT, SIGMA, analysis_text, batches, close

import dmlib


@pytest.fixture
def load(tmp_path):
    (tmp_path / "ge.csv").write_text("3.5\n8.2\n9.5\n")

    def load(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return dmlib.read_analysis(tmp_path / "a.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_letter_case(load, encoding):
    text = (
        analysis_text(name='"Gé"', Form_Factor='"Helm"')
        .replace("format", "FORMAT")
        .replace("[experiment]", "[Experiment]")
    )
    (data,) = load(text.replace("\n", "\r\n"), encoding).datasets
    assert (data.detector.name, data.detector.form_factor, data.n_events) == ("Gé", "helm", 3)


@pytest.mark.parametrize(
    "text, message",
    [
        (
            analysis_text(efficency=1),
            'experiment 1: Unknown key "efficency". Did you mean "efficiency"',
        ),
        (analysis_text(top="mas_gev = 5"), 'Did you mean "mass_gev"'),
        (
            analysis_text('{file = "ge.csv", colum = 1}'),
            'events: Unknown key "colum". Did you mean "column"',
        ),
        (analysis_text('"GE.txt"'), 'GE.txt does not exist. Did you mean "ge.csv"'),
        (
            analysis_text(top="new_key = 1").replace("format = 1", "format = 2"),
            "format 2.*Update dmlib",
        ),
        (analysis_text(top=None), "format: this key is missing"),
        (
            analysis_text().replace("q_min_kev = 2\n", ""),
            "experiment 1, q_min_kev: this key is missing",
        ),
        (analysis_text(exposure_kg_day='"lots"'), "exposure_kg_day: .*number"),
        (analysis_text(exposure_kg_day="true"), "exposure_kg_day: .*number"),
        (analysis_text(exposure_kg_day="52,15"), "not valid TOML.*line 5"),
        (analysis_text('[1, "x"]'), "events 2: .*number"),
        (analysis_text(Target='"Si28"'), "given twice"),
        (analysis_text('{file = "ge.csv", unit = "keVee"}'), "electron-equivalent"),
        (analysis_text(background='{shape = "flat"}'), "either rate_per_kg_day_kev or events"),
        (analysis_text(top="mass_error_gev = 5"), "needs mass_gev"),
        (analysis_text(top='halo = {model = "paper", v_esc_km_s = 500}'), "has no v_esc_km_s"),
    ],
)
def test_mistakes_in_the_file(load, text, message):
    with pytest.raises(dmlib.InputError, match=message):
        load(text)


def test_cdms_on_the_command_line(cli):
    text = " ".join(cli("analyze", ROOT / "examples" / "cdms_ii_si.toml").output.split())
    for expected in [
        "8.6 +",
        "(1.9 +",
        "Halo-independent band",
        "Only 3 events",
        "Later experiments exclude",
    ]:
        assert expected in text


@pytest.mark.slow
def test_simulate_then_analyze_recovers_the_wimp(cli):
    assert (
        cli(
            "simulate", "mock", "--mass-gev", 30, "--sigma-si-cm2", 3e-45, "--n-events", 5000
        ).exit_code
        == 0
    )
    results = json.loads(cli("analyze", "mock/analysis.toml", "--json").stdout)
    assert (results["format"], results["dmlib_version"]) == (1, dmlib.__version__)
    assert len(results["inputs"]["sha256"]) == 2
    found = [
        (results[method]["mass_gev"], 30) for method in ("conditional", "paper", "conventional")
    ]
    found += [(experiment["coupling"]["sigma_cm2"], 3e-45) for experiment in results["experiments"]]
    for estimate, truth in found:
        error = (estimate["upper"] - estimate["lower"]) / 2
        assert abs(estimate["value"] - truth) < 3 * error < 0.15 * truth
    text = cli("analyze", "mock/analysis.toml").output
    assert (
        text.index("Quote the conditional") < text.index("Conditional  ") < text.index("Paper, χ²")
    )


@pytest.mark.parametrize(
    "command, file", [("simulate", "analysis.toml"), ("init", "examples/cdms_ii_si.toml")]
)
def test_nothing_is_overwritten_without_force(cli, tmp_path, command, file):
    mine = tmp_path / "out" / file
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    result = cli(command, "out")
    assert result.exit_code == 1 and "--force" in result.output
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [
        mine
    ] and mine.read_text() == "mine"
    assert cli(command, "out", "--force").exit_code == 0 and mine.read_text() != "mine"


@pytest.mark.slow
def test_a_compound_is_left_out_of_the_papers_results_alone():
    analysis = dmlib.analyze(dmlib.Inputs(batches(30, 200, None, ["CaWO4", "Si28", "Ge76"]), HALO))
    assert any("which nucleus recoiled" in message for message in analysis.warnings)
    assert analysis.experiments[0].band is None and len(analysis.mass.datasets) == 3
    assert analysis.fit.mass.value == close(30, 0.1)


@pytest.mark.slow
def test_a_stated_background_is_tested_first_and_bars_only_the_paper():
    pair = batches(30, 1000, None, background=dmlib.FlatBackground(1e-5), resolution_kev=1)
    analysis = dmlib.analyze(dmlib.Inputs(pair, HALO))
    assert analysis.statement.startswith("The stated background alone does not explain")
    for mass in (analysis.mass, analysis.fit.mass):
        assert mass.value == pytest.approx(30, abs=4 * mass.error)
    assert analysis.beyond_tolerance and "Conditional (do not quote)" not in repr(analysis)
    assert "Paper, Si28 (do not quote)" in repr(analysis)


def test_a_mass_that_the_background_could_explain_is_not_to_be_quoted():
    detectors = [
        dmlib.Detector(t, 1e4, 2, background=dmlib.FlatBackground(3e-5)) for t in ("Si28", "Ge76")
    ]
    analysis = dmlib.analyze([dmlib.simulate(d, dmlib.Wimp(50), HALO, seed=1) for d in detectors])
    results = json.loads(analysis.to_json())
    assert (
        results["checks"]["background_p_value"] > 0.00135
        and "Do not quote a mass" in results["advice"][0]
    )
    assert "could explain" in analysis.statement and "WIMP's mass" not in analysis.statement
    assert all("do not quote" in row[0] for row in analysis.table().rows)


def test_the_file_takes_every_setting_of_a_detector(load, tmp_path):
    (tmp_path / "width.csv").write_text("E (keV),FWHM (eV)\n0,235.482\n100,2354.82\n")
    text = analysis_text(
        top='interaction = "SD"\nratio = "Free"',
        target='"NaI"',
        resolution_kev='"width.csv"',
        acceptance="{ Na = 0.5, I = [[0, 0], [100, 1]] }",
        background='{ shape = "flat", events = 3 }',
        background_error="inf",
        exposure_error=0.1,
        energy_scale_error=0.02,
        sd_form_factor='"shell_model"',
    )
    inputs = load(text)
    detector = inputs.datasets[0].detector
    assert (inputs.interaction, inputs.ratio, detector.sd_form_factor) == (
        "sd",
        "free",
        "shell_model",
    )
    assert [
        detector.resolution_at(50),
        *(detector.efficiency_at(20, e) for e in ("Na", "I")),
    ] == close([0.55, 0.5, 0.2])
    assert detector.errors == {
        "exposure_error": 0.1,
        "background_error": np.inf,
        "energy_scale_error": 0.02,
    }
    assert "ge.csv: event energies from column 1, in keV (no unit is stated)." in inputs.readings
    results = json.loads(dmlib.analyze(inputs).to_json())
    assert results["inputs"]["settings"]["experiment"][0]["background_error"] == "free"
    assert "on protons alone" in results["experiments"][0]["upper_limit_of"]


@pytest.mark.slow
def test_other_couplings_in_the_analysis():
    pair = batches(dmlib.Wimp(50, a_p=0.1, a_n=0.07), 500, None, ["Si", "Ge"])
    wrong = dmlib.analyze(pair)
    assert wrong.alternatives["SD, with an/ap free"].value == close(50, 0.4)
    assert "SI, with fn/fp free" in repr(wrong) and "other form factor" in repr(wrong)
    told = dmlib.analyze(dmlib.Inputs(pair, HALO, interaction="sd", ratio=0.7))
    for mass in (told.mass, told.fit.mass):
        assert mass.value == pytest.approx(50, abs=3 * mass.error)
    assert "an/ap = 0.7" in told.statement and told.paper_mass is None
    free = dmlib.analyze(dmlib.Inputs(pair, interaction="sd"))
    assert "any an/ap" in free.statement and free.coupling_ratio is not None and free.fit is None


def test_an_unknown_background_gives_limits_only():
    analysis = dmlib.analyze(ROOT / "examples" / "supercdms.toml")
    assert "above 1.2e-42 cm² at 8 GeV (90% confidence" in analysis.statement
    assert analysis.fit is None and not analysis.table().rows


def test_a_poor_fit_shows_its_p_value():
    """300 events at the quantiles of a WIMP's spectrum, and 50 more at one energy."""
    detector = dmlib.Detector("Ge76", 1e4, 1, 60)
    q = np.linspace(1, 60, 5000)
    below = np.cumsum(dmlib.recoil_rate(q, "Ge76", dmlib.Wimp(40, 1e-44), "standard"))
    events = np.interp((np.arange(300) + 0.5) / 300, below / below[-1], q)
    good, poor = (dmlib.analyze(dmlib.Dataset(detector, np.r_[events, [4.0] * n])) for n in (0, 50))
    p_value = poor.experiments[0].spectrum_p_value
    assert 0.001 < p_value < 0.05 and f"poorly (p = {p_value:.2g})" in poor.warnings[0]
    assert "poorly" not in repr(good)


def test_a_fit_at_the_edge_of_the_range_is_not_blamed_on_background():
    inputs = dmlib.read_analysis(DATA / "faulty_files" / "light_wimp" / "analysis.toml")
    assert "edge of mass_range_gev" in json.loads(dmlib.analyze(inputs).to_json())["advice"][0]
    assert dmlib.analyze(replace(inputs, mass_range_gev=(0.1, 10))).fit.mass.value == close(
        0.5, 0.25
    )


def test_an_event_list_in_place_of_an_analysis_file_gets_one_to_start_from(cli, tmp_path):
    (tmp_path / "events.csv").write_text("E (keV)\n3.5\n8.2\n")
    result = cli("analyze", "events.csv")
    assert result.exit_code == 1 and "not an analysis file" in result.output
    (tmp_path / "a.toml").write_text(result.output[result.output.index("format = 1") :])
    assert dmlib.read_analysis(tmp_path / "a.toml").datasets[0].n_events == 2


def test_a_line_is_not_passed_off_as_a_wimp():
    events = np.random.default_rng(1).normal(10.4, 0.3, 300)
    analysis = dmlib.analyze(dmlib.Dataset(dmlib.Detector("Ge", 100, 2), events))
    assert analysis.fit is None and analysis.experiments[0].band is None
    assert "A WIMP alone does not describe" in repr(analysis) and "Results\n" not in repr(analysis)


def test_a_known_mass_gives_a_limit_from_one_target(load):
    events = batches(50, 400, None, ["Ge76"], q_min_kev=2)[0]
    text = analysis_text(
        events.energies_kev.tolist(),
        "mass_gev = 50\nmass_error_gev = 2.5",
        exposure_kg_day=events.detector.exposure_kg_day,
    )
    analysis = dmlib.analyze(load(text))
    assert 0.75 * SIGMA < analysis.sigma_lower_limit_at_mass_cm2 < 1.05 * SIGMA
    assert analysis.experiments[0].coupling.sigma_cm2.value == close(SIGMA, 0.2)
