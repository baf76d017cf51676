import csv
import html
import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD_NAME, DATA, ROOT, batches, close
from hypothesis import given
from hypothesis import strategies as st

import dmlib
from dmlib import display
from dmlib.display.explorer import Explorer
from dmlib.display.explorer.settings import ESTIMATORS
from dmlib.display.figure_tools import to_png
from dmlib.text import ShownAsTable, with_errors


@pytest.mark.parametrize(
    "numbers, text",
    [
        ((0.827, 0.708, 0.946), "0.83 ± 0.12"),  # the Particle Data Group's own two examples
        ((0.827, 0.460, 1.194), "0.8 ± 0.4"),
        ((95.2, 64.1, 142.3), "95 +47 -31"),
        ((1.234e-44, 1.1e-44, 1.5e-44), "(1.23 +0.27 -0.13)e-44"),
        ((9.98e-45, 9.6e-45, 1.036e-44), "(1.00 ± 0.04)e-44"),
        ((9.7e-41, 1.7e-41, 1.77e-40), "(1.0 ± 0.8)e-40"),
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


@pytest.mark.slow
@pytest.mark.parametrize("name", [AWKWARD_NAME, r"_$\broken{$"])
def test_a_name_stays_text(name):
    si, ge = batches(n=None)
    analysis = dmlib.analyze([dmlib.Dataset(si.detector.replace(name=name), si.energies_kev), ge])
    assert html.escape(name) in analysis._repr_html_() and "<b>" not in analysis._repr_html_()
    for draw in (
        display.spectra_figure,
        display.plane_figure,
        display.halo_figure,
        display.limits_figure,
    ):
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
    assert Path("figure_1.png").is_file()  # as a script, with no notebook to show it in
    assert to_png(variables["figure"], 100) == bytes(explorer.view.pictures[0].value) != before


@pytest.mark.slow
def test_every_estimator_runs(explorer):
    tables = set()
    for name in ESTIMATORS:
        explorer.controls["estimator"].value = name
        assert not explorer.view.error.value
        tables.add(explorer.view.text.value)
    assert len(tables) == len(ESTIMATORS)


@pytest.mark.slow
def test_an_impossible_setting_explains_itself_and_recovers(explorer):
    explorer.controls["mass_gev"].value, explorer.controls["q_min_kev"].value = 4, 20
    explorer.tabs.selected_index = 1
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
    page.rows.children[0].target.value, page.rows.children[0].exposure.value = "Ge76", "12220"
    assert "energy window" in page.panel.error.value
    page.rows.children[0].q_min.value, page.rows.children[0].q_max.value = "0", "100"
    assert not page.panel.error.value and "Conventional fit" in page.panel.text.value


def test_an_upload_takes_a_background(explorer):
    page = explorer.uploads
    page.add({"ge.txt": (DATA / "worked_example" / "ge76.txt").read_bytes()})
    (row,) = page.rows.children
    row.target.value, row.exposure.value, row.q_max.value = "Ge76", "12220", "100"
    row.q_min.value = "0"
    row.background.value = "4.5"
    assert page.analysis.inputs.datasets[0].detector.background_events == pytest.approx(4.5)
    assert "background=dmlib.FlatBackground(" in page.script
    row.background.value = "Unknown"
    assert page.analysis.fit is None and "background='unknown'" in page.script
    row.background.value = "lots"
    assert "a number of events" in page.panel.error.value


def test_the_form_takes_no_comma_and_speaks_in_its_own_labels(explorer):
    page = explorer.uploads
    page.add({"ge.txt": b"5.5\n9.1\n"})
    (row,) = page.rows.children
    row.target.value, row.exposure.value, row.q_max.value = "Ge76", "100", "50"
    row.q_min.value = "2,5"
    assert page.analysis is None and "decimal point" in page.panel.error.value
    row.q_min.value = "60"
    assert "From (keV)" in page.panel.error.value and "q_min" not in page.panel.error.value


def test_a_second_file_of_the_same_name_is_a_second_experiment(explorer):
    page = explorer.uploads
    for content in (b"5.5\n", b"7.5\n8.5\n", b"7.5\n8.5\n"):
        page.add({"events.txt": content})
    assert [row.name for row in page.rows.children] == ["events.txt", "events (2).txt"]
    assert page.files["events.txt"] == b"5.5\n" and "further experiment" in page.panel.notes.value


def test_the_legend_of_ten_targets_stays_below_the_axes():
    targets = ["F19", "Si28", "Si", "Ar40", "Ar", "Ge76", "Ge", "I127", "Xe136", "Xe"]
    figure = Explorer(targets=targets, n_experiments=20, estimator="conditional").figure
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().y1 < figure.axes[0].get_tightbbox().y0


def test_a_dot_in_a_figures_name_is_kept(tmp_path):
    for name in ("limit_0.5gev", "limit_0.8gev"):
        display.show_figure(display.new_figure()[0], name, folder=tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"limit_0.5gev", "limit_0.8gev"}


def test_take_it_away_follows_the_upload_and_nothing_outlives_an_error(
    explorer, tmp_path, monkeypatch
):
    text = (ROOT / "examples" / "supercdms.toml").read_bytes()
    explorer.tabs.selected_index = 2
    explorer.uploads.add({"mine.toml": text})
    explorer.tabs.selected_index = 3
    explorer.save.click()
    assert "SuperCDMS" in (tmp_path / "explorer_1.json").read_text()
    (tmp_path / "mine.toml").write_bytes(text)
    exec(explorer.code.value, variables := {})
    assert variables["analysis"].inputs.datasets[0].n_events == 11

    monkeypatch.setattr("dmlib.display.explorer.uploads.analyze", lambda *_, **__: 1 / 0)
    explorer.uploads.refresh()
    assert "ZeroDivisionError" in explorer.uploads.panel.error.value
    assert (
        "SuperCDMS" not in explorer.uploads.panel.text.value and "simulate" in explorer.code.value
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", ["conditional", "paper: χ², matched", "conventional, paper's halo"]
)
@pytest.mark.parametrize(
    "settings", [{"mass_gev": 10, "q_min_kev": 10}, {"mass_gev": 1000, "n_events": 5}]
)
def test_hard_views_stay_inside_their_axes(estimator, settings):
    plane = Explorer(n_experiments=50, estimator=estimator, **settings).figure.axes[1]
    (left, right), (bottom, top) = plane.get_xlim(), plane.get_ylim()
    for line in plane.lines:
        x, y = line.get_xydata().T
        assert np.all((left <= x) & (x <= right))
        # The outline of a region that is open above must run off the top, and no other line may.
        is_outline = line.get_linewidth() < 1 and estimator == "conditional"
        assert y.max() > top > y.min() if is_outline else np.all((bottom <= y) & (y <= top))


@pytest.mark.slow
def test_every_result_has_a_plot_and_a_frame():
    import interface

    pair, batch = batches(n=None), batches(n=30)
    results = [r for r in interface.results().values() if isinstance(r, ShownAsTable)] + [
        dmlib.estimate_mass(batch),
        dmlib.estimate_mass(pair, "conditional"),
        dmlib.estimate_coupling(pair[0], [10, 100]),
        dmlib.estimate_coupling(batch[0], np.array([[10], [100]])),
        dmlib.estimate_coupling_ratio(pair),
        dmlib.coupling_ratio_region(pair),
        dmlib.expected_upper_limit(pair[0].detector, [10, 100], "standard", n_experiments=20),
    ]
    assert len(results) > 15
    for result in results:
        figure = result.plot()
        assert to_png(figure) and any(ax.has_data() or ax.artists for ax in figure.axes)
        assert len(result.to_frame().select_dtypes("number").dropna(how="all"))


def test_a_scan_prints_and_tabulates_a_row_for_each_mass():
    (data,) = batches(n=None, targets=["Ge76"])
    scan = dmlib.estimate_coupling(data, [10, 100, 1000]).sigma_cm2
    one = dmlib.estimate_coupling(data, 100).sigma_cm2
    assert scan.table().rows[1] == ["σ (SI) at 100 GeV", *one.row()[1:]]
    assert scan.to_frame().set_index("mass_gev").value[100] == close(one.value)


@pytest.mark.parametrize(
    "cl, text", [(0.997, "99.7%"), (0.9999, "99.99%"), (0.9, "90%"), (0.6827, "68.3%")]
)
def test_a_level_keeps_its_digits(cl, text):
    assert f"{text} interval" in repr(dmlib.Estimate(1, 0, 2, cl=cl))


@pytest.mark.parametrize(
    "given, expected",
    [
        (5, [5]),
        ("Ge76", ["Ge76"]),
        ("[25, 1e2]", [25, 100]),
        ("Si, Ge", ["Si", "Ge"]),
        ((1, 2), [1, 2]),
    ],
)
def test_list_parameters(given, expected):
    assert display.as_list(given) == expected


def test_a_claim_is_judged_only_at_its_own_settings():
    for settings, verdict in [
        ({"n": (50, 50)}, "DIFFERS"),
        ({"n": (200, 50)}, "not comparable"),
        ({"n_experiments": 40}, "not comparable"),
    ]:
        claims = display.Claims(**settings)
        claims.number("x", 1, 2, 0.1)
        assert claims.table().rows[0][3] == verdict


@pytest.mark.parametrize(
    ("n_events", "background", "has_scale"),
    [(3, "unknown", False), (3, dmlib.FlatBackground(1e-3), True), (100, "unknown", True)],
)
def test_marks_of_single_events_alone_have_no_vertical_scale(n_events, background, has_scale):
    detector = dmlib.Detector("Ge", 100, 5, 50, background=background)
    _, ax = display.new_figure()
    display.draw_spectrum(ax, dmlib.Dataset(detector, np.linspace(6, 40, n_events)))
    assert ax.yaxis.get_visible() == has_scale
