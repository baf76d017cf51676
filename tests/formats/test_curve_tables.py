"""The layouts of public releases, with invented numbers. No column or unit is guessed quietly."""

import shutil

import pytest
from helpers import DATA, analysis_text, close, may_warn

import dmlib
from dmlib import read_background, read_efficiency, read_limit
from dmlib.errors import collecting_warnings

FILES = DATA / "faulty_files"


@pytest.mark.parametrize(
    "name, reader, options, cause",
    [
        ("template_3d.txt", read_background, {"column": 4}, "several rows at each energy"),
        ("rate_against_time.csv", read_background, {"column": 2}, "has no energy column"),
        ("limit_dmtools.m", read_limit, {"unit": "cm2"}, "DMTools.*data_values_rescale"),
        ("quenching.toml", dmlib.read_analysis, {}, "yields lie between 0 and 1"),
    ],
)
@may_warn("has no unit")
def test_refused_with_the_cause(name, reader, options, cause):
    with pytest.raises(dmlib.InputError, match=cause):
        reader(FILES / name, **options)


@pytest.mark.parametrize(
    "name, reader, options, doubt, answer",
    [
        (
            "efficiency_two_axes.txt",
            read_efficiency,
            {"column": 3},
            "column 2 may hold the energy",
            {"energy_column": 2},
        ),
        (
            "binned_projection.txt",
            read_background,
            {"column": "Neutrons", "electron_equivalent": True},
            "events in each bin",
            {"rate_unit": "dru"},
        ),
    ],
)
def test_a_guess_is_warned_of_until_it_is_settled(name, reader, options, doubt, answer):
    with pytest.warns(dmlib.DataWarning, match=doubt):
        reader(FILES / name, **options)
    with collecting_warnings(said := []):
        reader(FILES / name, **options, **answer)
    assert said == []


@pytest.mark.parametrize(
    "name, column, masses, sigmas",
    [
        ("limit_with_sigma_bands.csv", "upper_limit_cm2", [5, 10, 30], [5e-44, 7e-46, 4e-47]),
        ("limit_comment_header.csv", 2, [7, 20, 100], [3.1e-44, 8.2e-47, 1.4e-46]),
        ("hepdata_wrapped_description.csv", None, [6, 25, 200], [4e-45, 3e-47, 9e-47]),
        ("hepdata_hidden_errors.json", 5, [10, 30, 100], [4e-46, 8e-47, 2e-46]),
    ],
)
def test_limits_that_are_read_without_a_warning(name, column, masses, sigmas):
    with collecting_warnings(said := []):
        limit = read_limit(FILES / name, column)
    assert (limit.mass_gev, limit.sigma_cm2, said) == (close(masses), close(sigmas), [])


def test_a_tab_before_each_comma():
    assert read_efficiency(FILES / "efficiency_tab_comma.csv").values == close([0.07, 0.52, 0.88])


def test_a_missing_value_is_left_out_in_every_form_of_hepdata(tmp_path):
    (yaml := tmp_path / "t.yaml").write_text(
        "independent_variables:\n- header: {name: mass, units: GeV}\n"
        "  values: [{value: 6}, {value: 25}, {value: 200}]\n"
        "dependent_variables:\n- header: {name: limit, units: cm^2}\n"
        "  values: [{value: '-'}, {value: 3e-47}, {value: 9e-47}]\n"
    )
    for path in (FILES / "hepdata_missing_value.csv", yaml):
        with pytest.warns(dmlib.DataWarning, match="is left out"):
            limit = read_limit(path)
        assert (limit.mass_gev, limit.sigma_cm2) == (close([25, 200]), close([3e-47, 9e-47]))


def test_an_open_last_bin():
    with pytest.warns(dmlib.DataWarning, match="line 6 is left out.*no upper edge"):
        curve = read_efficiency(FILES / "hepdata_open_last_bin.csv")
    assert (curve.q_kev[-1], curve(12)) == (16, close(0.85))


@pytest.mark.parametrize(
    "text", ["1 0.2\n5 0.2\n5 0.7\n9 0.7\n", "E (keV),y\n1,0.2\n5,0.7\n", "1,0.5\n2,0.6\n3,0.7\n"]
)
@pytest.mark.parametrize("reader", [read_efficiency, read_background])
def test_two_ordinary_columns_get_no_warning(tmp_path, text, reader):
    (path := tmp_path / "a.txt").write_text(text)
    with collecting_warnings(said := []):
        assert reader(path, 2).values[-1] == 0.7
    assert said == []


def edited(tmp_path, name, old, new):
    for path in FILES.glob(f"{name}.*"):
        shutil.copy(path, tmp_path)
    path = tmp_path / f"{name}.toml"
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize("setting", ['{ file = "counts.txt", column = 2 }', '"counts.txt"'])
def test_counts_from_a_file(tmp_path, setting):
    path = edited(tmp_path, "counts", '{ file = "counts.txt", column = 2 }', setting)
    assert list(dmlib.read_analysis(path).datasets[0].bin_counts) == [31, 22, 17, 9]
    (tmp_path / "counts.txt").write_text("5.5 9\n4.5 17\n3.5 22\n2.5 31\n")
    with pytest.raises(dmlib.InputError, match="must rise"):
        dmlib.read_analysis(path)


def test_a_yield_is_called_a_yield(tmp_path):
    setting = '{ file = "quenching.csv", value_unit = "%" }'
    inputs = dmlib.read_analysis(edited(tmp_path, "quenching", '"quenching.csv"', setting))
    assert inputs.datasets[0].detector.quenching(10) == close(0.126)
    assert 'yields from column "qf"' in inputs.readings[-1]


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: f"```toml\n{text}```\n", "Markdown fence"),
        (lambda text: text.replace("target =", "target\xa0="), "non-breaking space"),
    ],
)
def test_what_a_web_page_leaves_in_an_analysis_file_is_named(tmp_path, damage, cause):
    (path := tmp_path / "a.toml").write_text(damage(analysis_text("[5]")), encoding="utf-8")
    with pytest.raises(dmlib.InputError, match=cause):
        dmlib.read_analysis(path)
