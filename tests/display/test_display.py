import csv
import html
import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD_NAME, batches, close, may_warn
from hypothesis import given
from hypothesis import strategies as st

import dmlib
from dmlib import display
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
        ((-0.01, -1.01, 0.99), "0.0 ± 1.0"),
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


def test_a_dot_in_a_figures_name_is_kept(tmp_path):
    for name in ("limit_0.5gev", "limit_0.8gev"):
        display.show_figure(display.new_figure()[0], name, folder=tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"limit_0.5gev", "limit_0.8gev"}


@pytest.mark.slow
@may_warn("is not one interval")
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


def test_a_table_is_saved_with_its_index_and_its_text_stays_text(tmp_path, capsys):
    frame = pd.DataFrame({"x": [1 / 3]}, index=pd.Index(["=1+1"], name="name"))
    display.show_table(frame, "a_0.5", tmp_path)
    display.show_table(display.Table(["y"], [[2.5]]), "b", tmp_path)
    assert (tmp_path / "a_0.5.csv").read_text() == "name,x\n'=1+1,0.333333\n"
    assert (tmp_path / "b.csv").read_text() == "y\n2.5\n" and "0.333" in capsys.readouterr().out
    for table, name in [([1, 2], "c"), (frame, "../c")]:
        with pytest.raises(dmlib.InputError):
            display.show_table(table, name, tmp_path)


def test_a_users_rcparams_come_before_the_style(tmp_path):
    own = {"figure.figsize": (3.4, 2.5), "savefig.dpi": 300, "font.size": 7, "grid.color": "red"}
    with matplotlib.rc_context(own):
        figure, ax = display.new_figure(xlabel="x")
        ax.plot([1, 2], label="line")
        display.show_figure(figure, "f", folder=tmp_path)
    assert matplotlib.image.imread(tmp_path / "f.png").shape[:2] == (750, 1020)
    assert ax.xaxis.label.get_size() == 7 > figure.legends[0].texts[0].get_size()
    assert ax.xaxis.get_gridlines()[0].get_color() == "red"
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert b"/Type3" not in pdf and b"/FontFile2" in pdf


def test_an_index_that_carries_a_meaning_is_saved(tmp_path):
    sizes = pd.DataFrame({"m": [20, 20, 100]}).groupby("m").agg({"m": "size"})
    for frame in (pd.DataFrame({"bias": [2, 1]}, index=[20, 100]), sizes):
        display.show_table(frame, "t", tmp_path)
        assert pd.read_csv(tmp_path / "t.csv").values.tolist() == [[20, 2], [100, 1]]


def test_a_saved_table_needs_a_name(tmp_path):
    with pytest.raises(dmlib.InputError, match="name"):
        display.show_table(pd.DataFrame({"a": [1]}), folder=tmp_path)


def test_most_intervals_being_open_is_drawn_as_an_arrow():
    rows = [
        {"mass_gev": mass}
        | dmlib.summarise(dmlib.Estimate(*np.ones((3, 2)), open_upper=mass > 50), 1)
        for mass in (10, 100)
    ]
    _, ax = display.new_figure()
    display.draw_study(ax, pd.DataFrame(rows), "line", 0)
    assert [arrow.xy for arrow in ax.texts] == [(100, 1)]
