import html
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import AWKWARD_NAME, DATA, ROOT, SIGMA, analysis_text, counting

import dmlib
from dmlib.display.explorer import Explorer
from dmlib.display.explorer.settings import ESTIMATORS
from dmlib.display.figure_tools import to_png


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
        "SuperCDMS" not in explorer.uploads.panel.text.value
        and "study_batches" in explorer.code.value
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
        # The outline of an open region must run off the axes, and no other line may.
        is_outline = line.get_linewidth() < 1 and estimator == "conditional"
        assert is_outline or np.all((left <= x) & (x <= right))
        assert y.max() > top > y.min() if is_outline else np.all((bottom <= y) & (y <= top))


@pytest.mark.parametrize(
    "name, function",
    [
        ("Eq. 17, true mass", lambda b, wimp: dmlib.estimate_coupling(b[1], wimp.mass_gev).fp2),
        (
            "Eq. 17, reconstructed mass",
            lambda b: dmlib.estimate_coupling(b[1], dmlib.estimate_mass(b)).fp2,
        ),
        (AWKWARD_NAME, counting),
    ],
)
def test_the_coverage_and_the_bias_are_those_of_run_study(name, function):
    explorer = Explorer(estimators={AWKWARD_NAME: counting}, estimator=name, n_experiments=2600)
    detectors = [dmlib.Detector("Si28"), dmlib.Detector("Ge76")]
    wimp = dmlib.Wimp(50, SIGMA)
    study = dmlib.run_study(detectors, wimp, "paper", function, 2600, 1, n_events=50).iloc[0]
    bias, _, coverage, *_ = explorer.table().rows[0]
    assert bias.startswith(f"{study.bias:+.1%}") and coverage.startswith(f"{study.coverage:.1%}")


@pytest.mark.parametrize("estimators", [counting, {"a": "chi2"}, {"conditional": counting}])
def test_estimators_that_cannot_join_the_menu_are_refused(estimators):
    with pytest.raises(dmlib.InputError):
        Explorer(estimators=estimators)


def test_a_fault_in_an_own_estimator_is_shown():
    assert "must return a dmlib.Estimate" in Explorer(estimators={"a": len}).view.error.value


def test_a_sliders_box_takes_no_comma(explorer):
    slider, box = explorer.children[0].children[3].children
    box.value = "2.5"
    assert explorer.settings.q_min_kev == 2.5 and not explorer.children[1].value
    for text in ("2,5", "99", ""):
        box.value = text
        assert (slider.value, box.value) == (2.5, "2.5")
        assert "Threshold" in explorer.children[1].value


def test_the_papers_fit_gives_each_note_once():
    explorer = Explorer(estimator="paper: χ², matched", background_events=10, n_experiments=20)
    assert explorer.view.notes.value.count("background of Si28") == 1


def test_an_open_region_runs_off_the_top_though_it_starts_far_below_the_true_value():
    settings = {"mass_gev": 3.16, "q_min_kev": 30, "resolution_kev": 5, "n_experiments": 20}
    plane = Explorer(**settings).figure.axes[1]
    assert min(patch.get_xy()[:, 1].max() for patch in plane.patches) > plane.get_ylim()[1]


@pytest.mark.parametrize(
    "box, text", [("background", "-1"), ("efficiency", "80"), ("q_max", "inf"), ("exposure", "0")]
)
def test_a_bad_value_in_the_form_names_its_file_and_its_box(explorer, box, text):
    explorer.uploads.add({"ge.txt": b"5.5\n9.1\n"})
    (row,) = explorer.uploads.rows.children
    getattr(row, box).value = text
    for name, good in {"exposure": "100", "q_min": "1", "q_max": "50", "target": "Ge"}.items():
        if name != box:
            getattr(row, name).value = good
    assert f'ge.txt: "{getattr(row, box).description}"' in html.unescape(
        explorer.uploads.panel.error.value
    )


def test_an_uploaded_analysis_finds_a_file_that_it_names_in_a_folder(explorer):
    page = explorer.uploads
    text = analysis_text('"a/events.csv"', background='"unknown"')
    page.add({"analysis.toml": text.encode()})
    assert "a/events.csv" in page.panel.error.value
    assert tempfile.gettempdir() not in page.panel.error.value
    page.add({"events.csv": b"5.5\n9.1\n"})
    assert page.analysis.inputs.datasets[0].n_events == 2
    page.add({"analysis.toml": (text + analysis_text('"b/events.csv"', None)).encode()})
    assert page.analysis is None and "more than one folder" in page.panel.error.value


def test_the_targets_keep_their_order():
    assert Explorer(targets=["Ge76", "Si28"], n_experiments=20).settings.targets == ["Ge76", "Si28"]
