"""A unit is taken only from a place that is meant for one, in every format."""

import json
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import uproot
import yaml
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from helpers import DATA, MAY_WARN_OF_ANYTHING, analysis_text, close, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib import (
    read_background,
    read_efficiency,
    read_energies,
    read_halo,
    read_limit,
    read_resolution,
)

FILES = DATA / "faulty_files"
Q = [2, 5, 10, 50]
VALUES = np.array([0.1, 0.5, 0.8, 0.9])
MASSES = [9, 40, 100, 1000]
LIMITS = [1e-46, 2e-48, 4e-48, 3e-47]
CM2 = {"unit": "cm2"}


@pytest.fixture
def file(tmp_path):
    def file(content):
        if "\n" not in content and (FILES / content[:60]).is_file():
            return FILES / content
        (tmp_path / "table.txt").write_text(content, encoding="utf-8")
        return tmp_path / "table.txt"

    return file


def numbers(found):
    if isinstance(found, dmlib.Curve):
        return [*found.q_kev, *found.values]
    if isinstance(found, dmlib.TabulatedHalo):
        return list(found.eta([0, 300]))
    return [*found.mass_gev, *found.sigma_cm2] if hasattr(found, "mass_gev") else list(found)


READ = [
    ("hepdata_percent_in_description.csv", read_efficiency, {}, [*Q, *VALUES]),
    ("hepdata_unrelated_qualifier.csv", read_efficiency, {}, [*Q, *VALUES]),
    ("hepdata_events_in_description.csv", read_limit, {}, MASSES + LIMITS),
    ("hepdata_latex_unit.csv", read_limit, {}, MASSES + LIMITS),
    ("hepdata_number_in_description.csv", read_limit, CM2, MASSES + LIMITS),
    ("hepdata_qualifier_rate_unit.yaml", read_background, {}, [*Q, *VALUES / 365_250]),
    ("hepdata_qualifier_fwhm.yaml", read_resolution, {}, [*Q, *VALUES / 2.354820]),
    ("hepdata_qualifier_kevee.yaml", read_efficiency, {"electron_equivalent": True}, [*Q, *VALUES]),
    ("hepdata_two_curves.csv", read_efficiency, {"column": "all"}, [*Q, *VALUES]),
    ("hepdata_two_curves.yaml", read_efficiency, {"column": "all"}, [*Q, *VALUES]),
    ("hepdata_bins.csv", read_efficiency, {}, [1, 2, 5, 10, 31.5, 50, 0.1, *VALUES, 0.9]),
    ("hepdata_events.json", read_energies, {}, [8.2, 9.5, 12.3, 7.7]),
    ("limit_mev_in_comment.txt", read_limit, {}, [0.15, 0.4, 0.9, 4.4e-33, 2.7e-36, 5.3e-38]),
    ("limit_comma_tab.csv", read_limit, {}, [7, 20, 300, 2.2e-44, 6.1e-46, 1.9e-45]),
    ("limit_first_row_commented.txt", read_limit, CM2, [3, 6, 15, 1.4e-39, 2.8e-41, 7.3e-42]),
    ("limit_with_bands.csv", read_limit, {}, [10, 40, 900, 3.3e-46, 8.8e-48, 1.6e-46]),
    (
        "limit_last_row_typed.txt",
        read_limit,
        {},
        [6.3127, 41.775, 802.16, 1e4, 8.2214e-38, 3.0981e-40, 2.6653e-39, 3.3e-38],
    ),
    ("E [$\\mu$eV]\n1500\n2500\n", read_energies, {}, [1.5e-6, 2.5e-6]),
    ("E_TeV\n1e-9\n2e-9\n", read_energies, {}, [1, 2]),
    ("# time in s, energy in eV\ntime energy\n5 1500\n7 2500\n", read_energies, {}, [1.5, 2.5]),
    ("# energy resolution in eV\n1.5\n2.5\n", read_energies, {}, [1.5, 2.5]),
    ("# a sub-GeV search with 11 events\n1.5\n2.5\n", read_energies, {}, [1.5, 2.5]),
    ("# energy in eV efficiency in %\n1000 5\n2000 7\n", read_efficiency, {}, [1, 2, 0.05, 0.07]),
    ("# E eff\n# [eV] [%]\n1000 5\n2000 7\n", read_efficiency, {}, [1, 2, 0.05, 0.07]),
    ("E low,E high,eff\n1,3,0.5\n3,7,0.7\n", read_efficiency, {}, [1, 2, 5, 7, 0.5, 0.5, 0.7, 0.7]),
    ("1 5\n2 7\n", read_efficiency, {"value_unit": "%"}, [1, 2, 0.05, 0.07]),
    ("1 50\n2 70\n", read_resolution, {"value_unit": "eV"}, [1, 2, 0.05, 0.07]),
    ("1 2.35482\n2 4.70964\n", read_resolution, {"value_unit": "keV FWHM"}, [1, 2, 1, 2]),
    ("100 5\n200 7\n", read_limit, {"unit": "pb", "mass_unit": "MeV"}, [0.1, 0.2, 5e-36, 7e-36]),
    *(
        (
            f"mass,limit [{unit}]\n1,5e-30\n2,7e-30",
            read_limit,
            {},
            [1, 2, 5e-30 * size, 7e-30 * size],
        )
        for unit, size in [("$\\text{cm}^{2}$", 1), ("CM**2", 1), ("FB", 1e-39), ("NB", 1e-33)]
    ),
]


@pytest.mark.filterwarnings("error::dmlib.DataWarning")
@pytest.mark.parametrize("content, reader, options, expected", READ)
def test_read_rightly(file, content, reader, options, expected):
    assert numbers(reader(file(content), **options)) == close(expected)


@may_warn("halo table integrates")
def test_a_halo_in_other_units(file):
    plain = numbers(read_halo(file("v,eta\n0,4e-3\n300,1e-3\n600,0\n")))
    rows = "0,4e-6\n3e5,1e-6\n6e5,0\n"
    assert numbers(read_halo(file(f"v (m/s),eta (s/m)\n{rows}"))) == close(plain)
    assert numbers(read_halo(file(rows), speed_unit="m/s", value_unit="s/m")) == close(plain)


@pytest.mark.parametrize(
    "content, reader, options, message",
    [
        ("hepdata_qualifier_kevee.yaml", read_efficiency, {}, "electron-equivalent"),
        ("E (keV_ER)\n1.5\n", read_energies, {}, "electron-equivalent"),
        ("hepdata_two_curves.yaml", read_efficiency, {}, '"trigger" or "all"'),
        ("limit_stale_ev_comment.toml", dmlib.analyze, {}, "no unit.*Give unit"),
        ("halo_in_rows.txt", read_halo, {"column": 2}, "table in rows"),
        ("1 5 10\n0.1 0.5 0.8\n", read_efficiency, {"column": 2}, "table in rows"),
        ("region_closed.txt", read_limit, {}, "closed contour"),
        ("bin,n_events\n1,5\n2,9\n", read_energies, {}, "histogram.*from_counts"),
        ("# limit in 1e-45 cm^2\n1 5\n2 7\n", read_limit, CM2, "factor"),
        ('{"energies": [8.2, 9.5]}', read_energies, {}, "not a HEPData table"),
        ("<html>Not Found</html>\n", read_energies, {}, "has content"),
        ("energy\nhigh\nlow\n", read_energies, {}, "has content"),
        ("No events were exported, since the job failed.\n", read_energies, {}, "has content"),
    ],
)
def test_refused_with_the_true_reason(file, content, reader, options, message):
    with pytest.raises(dmlib.InputError, match=message):
        reader(file(content), **options)


@pytest.mark.parametrize(
    "content", ["\n", "# run 7\nE (keV)\n", "time,energy\ns,eV\n", "t [s] E [eV]\n"]
)
def test_only_an_empty_file_or_a_header_means_no_events(file, content):
    with pytest.warns(dmlib.DataWarning, match="holds no events"):
        assert len(read_energies(file(content))) == 0


@pytest.mark.parametrize(
    "content, reader, options, first",
    [
        ("limit_stale_ev_comment.csv", read_limit, CM2, 0.5),
        ("# we wrote the energies down in eV\n1.5\n2.5\n", read_energies, {}, 1.5),
        ("# we calibrated with gammas, in keVee\n1.5\n2.5\n", read_energies, {}, 1.5),
        ("# energies in eV\n1.5\n2.5\n", read_energies, {"unit": "keV"}, 1.5),
        ("# what we show is the FWHM\n1 0.1\n2 0.2\n", read_resolution, {}, 1),
    ],
)
def test_a_unit_that_is_not_applied_but_may_be_meant(file, content, reader, options, first):
    with pytest.warns(dmlib.DataWarning, match="If that is wrong"):
        assert numbers(reader(file(content), **options))[0] == first


def test_a_unit_in_the_format_of_a_cell(tmp_path):
    assert read_energies(FILES / "unit_in_cell_format.xlsx")[0] == close(0.82)
    book = openpyxl.Workbook()
    for row, unit in enumerate(["eV", "keV"], 1):
        book.active.cell(row, 1, 820).number_format = f'0" {unit}"'
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(dmlib.InputError, match="row 2: the unit changes"):
        read_energies(tmp_path / "a.xlsx")


def hepdata_forms(description="A table."):
    """Two curves with errors, against bins in eV: as CSV, YAML and the two kinds of JSON."""
    bins = [{"low": 1000, "high": 3000}, {"low": 3000, "high": 7000}]
    curves = {"trigger": [40, 90], "all": [10, 50]}
    cells = {
        cut: [{"value": value, "errors": [{"symerror": 1, "label": "stat"}]} for value in values]
        for cut, values in curves.items()
    }
    submitted = {
        "independent_variables": [{"header": {"name": "Energy", "units": "eV"}, "values": bins}],
        "dependent_variables": [
            {
                "header": {"name": "Efficiency", "units": "%"},
                "qualifiers": [{"name": "Cut", "value": cut}],
                "values": cells[cut],
            }
            for cut in curves
        ],
    }
    served = {
        "description": description,
        "headers": [
            {"name": "Energy [eV]", "colspan": 1},
            {"name": "Efficiency [%]", "colspan": 2},
        ],
        "qualifiers": {"Cut": [{"value": cut, "group": i} for i, cut in enumerate(curves)]},
        "values": [{"x": [bins[i]], "y": [cells[cut][i] for cut in curves]} for i in (0, 1)],
    }
    header = "Energy [eV],Energy [eV] LOW,Energy [eV] HIGH,Efficiency [%],stat +,stat -"
    blocks = [
        f"#: Cut,,,{cut}\n{header}\n2000,1000,3000,{first},1,-1\n5000,3000,7000,{second},1,-1\n"
        for cut, (first, second) in curves.items()
    ]
    as_csv = f"#: name: Table 1\n#: description: {description}\n#: data_file: t.yaml\n"
    return [as_csv + "\n".join(blocks), yaml.dump(submitted), *map(json.dumps, (submitted, served))]


@pytest.mark.parametrize("text", hepdata_forms(), ids=["CSV", "YAML", "JSON", "served JSON"])
@pytest.mark.parametrize("column", ["all", 5, 7])
def test_every_form_of_a_hepdata_table_gives_the_same(file, text, column):
    assert numbers(read_efficiency(file(text), column)) == close([1, 2, 5, 7, 0.1, 0.1, 0.5, 0.5])


UNITS = ["eV", "MeV", "GeV", "keVee", "%", "$50\\%$", "pb", "cm^2", "mdru", "FWHM", "m/s", "(eV)"]
WORDS = ["energy", "mass", "limit", "efficiency", "rate", "events", "in", "of", "the", "units", ","]
#: Two words such as "mass reaches" cannot be told from a header, so the verbs have a subject.
PROSE = st.builds(
    lambda verb, others, place: " ".join([*others[:place], verb, *others[place:]]),
    st.sampled_from(["was", "it reaches", "we find", "see", "this excludes"]),
    st.lists(st.sampled_from([*UNITS, *WORDS, "5.5", "1e-45", "2,5", ";", '"']), max_size=12),
    st.integers(0, 12),
)
VALID = [
    (read_energies, "1500.5\n2500\n", {}),
    (read_energies, "id;E (eV)\n7;1500,5\n9;2500\n", {}),
    (read_efficiency, "1 0.5\n2 0.7\n", {}),
    (read_efficiency, "# E [eV], eff [%]\n1000,5.5\n2000,7.5\n", {}),
    (read_background, "energy,rate\n1,5\n2,7\n", {}),
    (read_resolution, "1\t0.1\n2\t0.2\n", {}),
    (read_limit, "1 5e-40\n2 7e-40\n", CM2),
    (read_limit, "# masses in MeV\n# limits in pb\n100 5\n200 7\n", {}),
    (read_halo, "0 4e-3\n300 1e-3\n600 0\n", {}),
    *((read_efficiency, form, {"column": "all"}) for form in (0, 3)),
]


@settings(max_examples=600)
@given(
    st.sampled_from(VALID), st.lists(st.tuples(st.integers(0, 5), PROSE), min_size=1, max_size=3)
)
@MAY_WARN_OF_ANYTHING
def test_prose_never_changes_the_numbers(tmp_path_factory, valid, comments):
    reader, text, options = valid
    if isinstance(text, int):
        texts = hepdata_forms()[text], hepdata_forms(comments[0][1])[text]
    else:
        lines = text.splitlines()
        for place, prose in comments:
            lines.insert(place, f"# {prose}")
        texts = text, "\n".join(lines)
    path = tmp_path_factory.getbasetemp() / "prose.txt"
    found = []
    for each in texts:
        path.write_text(each, encoding="utf-8")
        found.append(numbers(reader(path, **options)))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    "comment", ["reaches eV", "eV reached", "excludes mass", "(eV) reaches", ", reaches eV"]
)
@may_warn("is not used")
def test_a_comment_with_a_word_for_each_column_is_not_always_a_header(file, comment):
    assert numbers(read_limit(file(f"# {comment}\n1 5e-40\n2 7e-40\n"), **CM2)) == close(
        [1, 2, 5e-40, 7e-40]
    )


def test_a_unit_in_what_may_be_a_header_is_warned_of(file):
    with pytest.warns(dmlib.DataWarning, match="is not used"):
        assert read_efficiency(file("# eV yield\n1 0.5\n2 0.7\n")).q_kev == close([1, 2])


def test_tables_and_quantities_from_python():
    detector = dmlib.Detector("Ge", 1, 1, 10)
    for events in (Table({"E": [2000.0, 3000]}, units=["eV"]), QTable({"E": [2e-9, 3e-9] * u.TeV})):
        assert dmlib.Dataset(detector, events).energies_kev == close([2, 3])
    assert dmlib.Dataset(detector, ([2, 3] * u.keV).to("J")).energies_kev == close([2, 3])
    frame = pd.DataFrame({"E (eV)": [1000, 10_000], "eff (%)": [0.2, 0.5]})
    with pytest.warns(dmlib.DataWarning, match="taken as they are"):
        assert numbers(dmlib.Curve(frame["E (eV)"], frame["eff (%)"])) == [1, 10, 0.2, 0.5]
    with pytest.raises(dmlib.InputError, match="masked"):
        dmlib.Curve([1, 10], MaskedColumn([0.2, 0.5], mask=[False, True]))

    widths = dmlib.Curve([1, 10], [50, 200] * u.eV)
    assert detector.replace(resolution_kev=widths).resolution_at(10) == close(0.2)
    rates = dmlib.Curve([1, 10], [365_250, 365_250] / (u.t * u.yr * u.keV))
    assert detector.replace(background=rates).background_events == close(9)
    for setting, table in [
        ("efficiency", widths),
        ("background", widths),
        ("resolution_kev", rates),
    ]:
        with pytest.raises(dmlib.InputError, match="but holds"):
            detector.replace(**{setting: table})


def test_a_root_file_is_not_opened_for_each_branch(tmp_path, monkeypatch):
    branches = {f"b{i}": np.ones(3) for i in range(40)} | {"energy": np.array([1.5, 2.5, 3.5])}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("events", dict.fromkeys(branches, "f8")).extend(branches)
    opened = []
    monkeypatch.setattr(
        uproot, "open", lambda path, real=uproot.open: opened.append(path) or real(path)
    )
    assert read_energies(tmp_path / "a.root") == close([1.5, 2.5, 3.5]) and len(opened) <= 2


@pytest.mark.parametrize("key", ["background", "halo", "acceptance", "published_limit", "spins"])
def test_a_list_in_place_of_a_table_is_explained_in_plain_words(file, key):
    text = (
        analysis_text("[5]", "halo = [1, 2]")
        if key == "halo"
        else analysis_text("[5]", **{key: "[1, 2]"})
    )
    with pytest.raises(dmlib.InputError, match=f"{key}: expected a table of keys"):
        dmlib.read_analysis(file(text))


def test_a_column_in_per_cent_is_no_background_rate():
    with pytest.raises(dmlib.InputError, match="is not a rate per mass, time and energy"):
        read_background(FILES / "hepdata_binned_pct.csv")


@pytest.mark.slow
def test_a_text_file_at_the_size_limit_would_fit_in_3_gb(file):
    """3 GB is 30 times the limit of 100 MB. Memory grows no faster than the file does."""
    header = "E (keV)," + ",".join(f"c{i}" for i in range(9)) + "\n"
    path = file(header + (",".join(["12.345"] * 10) + "\n") * 150_000)
    tracemalloc.start()
    energies = read_energies(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(energies) == 150_000 and peak < 20 * path.stat().st_size
