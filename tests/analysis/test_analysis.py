"""The analysis file, and what `dmlib analyze` and `dmlib simulate` make of it."""

import json

import numpy as np
import pytest
from helpers import HALO, ROOT, SIGMA, analysis_text, batches, close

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
        "Model-independent band",
        "Only 3 events",
        "Later experiments exclude",
    ]:
        assert expected in text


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


def test_a_compound_gets_the_rest_of_the_analysis():
    analysis = dmlib.analyze(dmlib.Inputs(batches(30, 200, None, ["CaWO4", "Si28", "Ge76"]), HALO))
    assert any("which nucleus recoiled" in message for message in analysis.warnings)
    assert analysis.experiments[0].band is None and len(analysis.mass.datasets) == 2
    assert analysis.fit.mass.value == close(30, 0.1)


@pytest.mark.parametrize(
    "flaw, words",
    [
        ({"background": dmlib.FlatBackground(1e-6)}, "expected background"),
        ({"resolution_kev": 8}, "resolution"),
    ],
)
def test_flaws_beyond_the_tolerance_change_the_advice(flaw, words):
    analysis = dmlib.analyze(batches(n=None, **flaw))
    assert any(words in message and "tolerate" in message for message in analysis.warnings)
    assert "do not quote" in json.loads(analysis.to_json())["advice"][0]
    assert "Conditional (do not quote)" in repr(analysis)
    assert not dmlib.analyze(batches(n=None, resolution_kev=0.2)).beyond_tolerance


def test_a_stated_background_leaves_the_conventional_fit_standing():
    (si,) = batches(30, 3000, None, ["Si28"], background=dmlib.FlatBackground(1e-5))
    (ge,) = batches(30, 3000, None, ["Ge76"])
    analysis = dmlib.analyze(dmlib.Inputs([si, ge], HALO))
    assert analysis.labels_rejected and analysis.mass is None
    assert analysis.fit.mass.value == pytest.approx(30, abs=4 * analysis.fit.mass.error)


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
