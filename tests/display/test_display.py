import csv
import html
import io
import re

import matplotlib
import pandas as pd
import pytest
from helpers import AWKWARD_NAME, DATA, batches
from hypothesis import given
from hypothesis import strategies as st

import dmlib
from dmlib import display
from dmlib.display.explorer import Explorer
from dmlib.display.explorer.settings import ESTIMATORS
from dmlib.display.figures import to_png
from dmlib.text import with_errors


@pytest.mark.parametrize(
    "numbers, text",
    [
        ((0.827, 0.708, 0.946), "0.83 ± 0.12"),  # the Particle Data Group's own two examples
        ((0.827, 0.460, 1.194), "0.8 ± 0.4"),
        ((95.2, 64.1, 142.3), "95 +47 -31"),
        ((1.234e-44, 1.1e-44, 1.5e-44), "(1.23 +0.27 -0.13)e-44"),
        ((1234, 734, 1834), "1200 +600 -500"),
    ],
)
def test_rounding(numbers, text):
    assert with_errors(*numbers) == text


@given(st.floats(1, 10), st.floats(1e-5, 0.9), st.integers(-48, 8))
def test_rounding_stays_within_the_error(mantissa, relative, power):
    value = mantissa * 10.0**power
    text = with_errors(value, value * (1 - relative), value * (1 + relative))
    centre, error, exponent = re.match(r"\(?(\S+) [±+] ?([\d.]+).*?(e-?\d+)?$", text).groups("")
    assert abs(float(centre + exponent) - value) < 0.15 * relative * value
    assert abs(float(error + exponent) / (relative * value) - 1) < 0.15


@pytest.mark.parametrize("name", [AWKWARD_NAME, r"_$\broken{$"])
def test_a_name_stays_text(name):
    si, ge = batches(n=None)
    analysis = dmlib.analyze([dmlib.Dataset(si.detector.replace(name=name), si.energies_kev), ge])
    assert html.escape(name) in analysis._repr_html_() and "<b>" not in analysis._repr_html_()
    for draw in (display.spectra_figure, display.plane_figure, display.halo_figure):
        figure, svg = draw(analysis)[0], io.StringIO()
        to_png(figure)
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert any(
            name in html.unescape(text)
            for text in re.findall(r"<text[^>]*>([^<]*)<", svg.getvalue())
        )


def test_csv_cells_are_not_formulas(tmp_path):
    display.write_csv(
        pd.DataFrame({"name": [AWKWARD_NAME, "=1+1", "a,b"], "x": -1.5}), tmp_path / "t.csv"
    )
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[1:] == [[AWKWARD_NAME, "-1.5"], ["'=1+1", "-1.5"], ["a,b", "-1.5"]]


@pytest.fixture
def explorer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Explorer(n_experiments=100)


def test_the_copied_python_redraws_the_view(explorer):
    explorer.controls["halo"].value = "stream"
    before = bytes(explorer.view.pictures[0].value)
    explorer.another.click()
    variables = {}
    exec(explorer.code.value, variables)
    assert to_png(variables["figure"], 100) == bytes(explorer.view.pictures[0].value) != before


def test_every_estimator_runs(explorer):
    tables = set()
    for name in ESTIMATORS:
        explorer.controls["estimator"].value = name
        assert not explorer.view.error.value
        tables.add(explorer.view.text.value)
    assert len(tables) == len(ESTIMATORS)


def test_an_impossible_setting_explains_itself_and_recovers(explorer):
    explorer.controls["mass_gev"].value, explorer.controls["q_min_kev"].value = 4, 20
    assert "Lower the threshold" in explorer.view.error.value
    assert not explorer.view.pictures[0].value and "Exposure" not in explorer.plan.text.value
    explorer.controls["mass_gev"].value = 100
    assert not explorer.view.error.value and "Exposure" in explorer.plan.text.value


def test_saving_twice_keeps_both_figures(explorer, tmp_path):
    explorer.save.click()
    explorer.save.click()
    assert sorted(p.name for p in tmp_path.iterdir()) == [
        f"explorer_{i}.{s}" for i in (1, 2) for s in ("pdf", "png")
    ]


def test_an_upload_waits_for_its_exposure(explorer):
    page = explorer.uploads
    page.add({"ge.txt": (DATA / "worked_example" / "ge76.txt").read_bytes()})
    assert "read 70 events" in page.panel.error.value
    page.rows.children[0].target.value, page.rows.children[0].exposure.value = "Ge76", 12220
    assert "energy window" in page.panel.error.value
    page.rows.children[0].q_max.value = 100
    assert not page.panel.error.value and "Conventional fit" in page.panel.text.value
