"""The report that `dmlib analyze --report` writes."""

import csv
import html
import json
import re

import pandas as pd
import pytest
from helpers import AWKWARD_NAME, ROOT, analysis_text, contents

import dmlib


@pytest.mark.slow
def test_report(cli, tmp_path):
    cli("simulate", "mock")
    file = tmp_path / "mock" / "analysis.toml"
    file.write_text(file.read_text().replace('name = "Si28"', f'name = "{AWKWARD_NAME}"'))
    assert cli("analyze", file, "--report", "out").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert html.escape(AWKWARD_NAME) in page and "<b>" not in page and "<script" not in page
    assert [source[:15] for source in re.findall(r'src="([^"]*)"', page)] == ["data:image/png;"] * 5
    assert all(title in page for title in ("What to quote", "Results", "Inputs", "Assumptions"))
    assert str(tmp_path) not in page and "CDMS" not in page
    assert (
        json.loads((tmp_path / "out" / "results.json").read_text())["experiments"][0]["name"]
        == AWKWARD_NAME
    )
    with (tmp_path / "out" / "figures" / "your_data_spectra.csv").open() as numbers:
        assert next(csv.DictReader(numbers))["experiment"] == AWKWARD_NAME

    before = contents(tmp_path / "out")
    file.write_text("format = 1")
    assert cli("analyze", file, "--report", "out").exit_code == 1
    assert contents(tmp_path / "out") == before
    cli("analyze", ROOT / "examples" / "cdms_ii_si.toml", "--report", "out")
    assert not list((tmp_path / "out" / "figures").glob("*halo*"))


@pytest.mark.slow
def test_the_report_of_a_null_result_draws_no_signal(tmp_path):
    detector = dmlib.Detector("Xe", 1000, 5, 45, background=dmlib.FlatBackground(5e-4))
    analysis = dmlib.analyze(dmlib.Dataset.from_counts(detector, [7, 15], [5, 15, 45]))
    page = dmlib.display.write_report(analysis, tmp_path).read_text()
    assert analysis.fit is not None and page.count("<img") == 2
    assert "Profile-likelihood limit" in page and "Mass and cross section" not in page
    assert "notebook" not in page.lower()


@pytest.mark.slow
def test_lise_is_reported_as_background(cli, tmp_path, public_data):
    events, efficiency = (
        f"'{public_data / 'cresst' / name}'" for name in ("Lise_AR.dat", "Lise_eff_AR_O.dat")
    )
    settings = {"target": '"CaWO4"', "exposure_kg_day": 52.15, "q_min_kev": 0.307, "q_max_kev": 40}
    (tmp_path / "lise.toml").write_text(analysis_text(events, efficiency=efficiency, **settings))
    assert cli("analyze", "lise.toml", "--report", "out").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "A WIMP alone does not describe" in page and "not a detection" in page
    assert len(pd.read_csv(tmp_path / "out" / "figures" / "your_data_limits.csv")) > 50
    assert "which nucleus recoiled" in page and page.count("<img") == 2
    assert pd.read_csv(tmp_path / "out" / "figures" / "your_data_spectra.csv").events.sum() == 1949
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    assert results["conventional"] is None and results["conditional"]["mass_gev"] is None
