"""Files as data releases and spreadsheets have them: what they state is converted or refused."""

from collections import Counter

import openpyxl
import pytest
from helpers import DATA, MAY_WARN_OF_ANYTHING, analysis_text, close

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


@pytest.fixture
def file(tmp_path):
    def file(content):
        if (FILES / content[:60]).is_file():
            return FILES / content
        (tmp_path / "table.txt").write_text(content, encoding="utf-8")
        return tmp_path / "table.txt"

    return file


REFUSED = [
    ("histogram_events.csv", read_energies, {}, "histogram"),
    ("hepdata_counts.csv", read_energies, {}, "histogram"),
    ("histogram_events.toml", dmlib.analyze, {}, "histogram"),
    ("E low (keV),E high (keV),N\n1,2,5\n2,4,3\n", read_energies, {}, "histogram"),
    ("E (keV),N\n1,9\n2,5\n4,3\n8,1\n", read_energies, {}, "histogram"),
    ("s2_area.csv", read_energies, {"column": "s2_area_pe"}, "not a unit of energy"),
    ("# signal in PE\n95.5\n120.25\n", read_energies, {}, "not a unit of energy"),
    ("E (keV) x 1000\n1.5\n2.5\n", read_energies, {}, "factor"),
    ("E (keV x 10)\n1.5\n2.5\n", read_energies, {}, "not a unit of energy"),
    ("formulas_beside_raw.xlsx", read_energies, {}, "formulas with no stored value"),
    ("jagged.root", read_energies, {}, "flat column or branch"),
    ("two_tables.txt", read_energies, {}, "second table begins at line 11"),
    ("background_counts_per_bin.csv", read_background, {}, "not a rate per mass, time and energy"),
    ("background_bin_number.csv", read_background, {}, "no energy column"),
    ("background_row_index.txt", read_background, {"column": 3, "unit": "eV"}, "energy_column"),
    ("E (keV),Counts\n1,5\n9,3\n", read_background, {}, "names counts"),
    ("E (keV),rate (1/kg/day)\n1,5\n9,3\n", read_background, {}, "not a rate per"),
    ("E (keV),rate [10^-3 dru]\n1,5\n9,3\n", read_background, {}, "factor"),
    ("E (keV),rate [events/kg/day/(2 keV)]\n1,5\n9,3\n", read_background, {}, "not a rate per"),
    ("E (keV),rate [furlongs]\n1,5\n9,3\n", read_background, {}, "not a rate per"),
    ("# counts per bin\n1 5\n9 3\n", read_background, {}, "not a rate per"),
    ("E (keV),rate (mdru)\n1,5\n9,3\n", read_background, {"rate_unit": "dru"}, "two units"),
    ("efficiency_without_energies.dat", read_efficiency, {}, "no energy column"),
    ("E (keV),efficiency (kg day)\n1,0.5\n9,0.7\n", read_efficiency, {}, "not a plain fraction"),
    ("1 0.5\n9 -0.2\n", read_efficiency, {}, "between 0 and 1"),
    ("halo_count_line.dat", read_halo, {}, "line 1 counts the rows"),
    ("0 4e-6\n3e5 1e-6\n6e5 0\n", read_halo, {}, "km/s"),
    ("5 1e-6\n9 2e-6\n", read_limit, {}, "has no unit"),
    ("pulse height\n1.5\n2.5\n", read_energies, {}, "not a unit of energy"),
    ("Ionization energy (keV)\n1.5\n2.5\n", read_energies, {}, "electron-equivalent"),
    ("E (keV),N\n1,5\n9,3\n", read_background, {}, "names counts"),
    ("# rate in tru\n1 5\n9 3\n", read_background, {}, "not a rate per"),
    ("mass (GeV),efficiency\n1,0.5\n9,0.7\n", read_efficiency, {}, "no energy column"),
    ("E,inefficiency\n1,0.5\n9,0.1\n", read_efficiency, {}, "what is lost"),
    ("E (keV),sigma (PE)\n1,2\n9,3\n", read_resolution, {}, "not a unit of energy"),
    ("v (mph),eta\n0,4e-6\n600,0\n", read_halo, {}, "not a speed"),
    ("v (km/s),eta [10^-3 s/km]\n0,4\n600,0\n", read_halo, {}, "factor"),
    ("log10 mass,limit (pb)\n1,2\n2,1\n", read_limit, {}, "not a mass in GeV"),
    ("mass (amu),limit (pb)\n1,2\n2,1\n", read_limit, {}, "not a mass in GeV"),
]


@pytest.mark.parametrize("content, reader, options, message", REFUSED)
def test_refused_with_the_cause(file, content, reader, options, message):
    with pytest.raises(dmlib.InputError, match=message):
        reader(file(content), **options)


YEAR = 365.25
READ = [
    ("numbers_with_decimal_comma.xlsx", read_energies, {"decimal": ","}, [5.125, 6.375, 12.625]),
    ("newline_in_cell.csv", read_energies, {}, [8.25, 12.5, 3.75, 41.125, 19.5, 6.4]),
    ("percent_format.xlsx", read_efficiency, {}, [0.5, 0.9]),
    ("efficiency_sigma_band.csv", read_efficiency, {"column": 2}, [0.1, 0.5, 0.8, 0.9]),
    ("hepdata_binned_pct.csv", read_efficiency, {}, [0.1, 0.1, 0.5, 0.8, 0.8]),
    ("hepdata.yaml", read_efficiency, {}, [0.1, 0.5, 0.8]),
    (
        "hepdata_two_blocks.csv",
        read_efficiency,
        {"column": "Total efficiency"},
        [0.1, 0.5, 0.8, 0.9],
    ),
    ("E (keV),Efficiency (90% CL)\n1,0.5\n9,0.7\n", read_efficiency, {}, [0.5, 0.7]),
    ("# efficiency in %\n1 0.5\n9 0.7\n", read_efficiency, {}, [0.005, 0.007]),
    ("background_mdru.csv", read_background, {}, [0.035, 0.009, 0.002]),
    ("E (keV),8B\n1,5\n9,3\n", read_background, {}, [5, 3]),
    ("E (keV),rate (kg^-1 h^-1 eV^-1)\n1,5\n9,3\n", read_background, {}, [120e3, 72e3]),
    ("E (keV),Events / (t y keV)\n1,5\n9,3\n", read_background, {}, [5e-3 / YEAR, 3e-3 / YEAR]),
    ("E (keV),rate_per_kg_day_kev\n1,5\n9,3\n", read_background, {}, [5, 3]),
    (
        "# exposure 100 kg day\n1 5\n9 3\n",
        read_background,
        {"unit": "keV", "rate_unit": "counts per g per day per MeV"},
        [5, 3],
    ),
    ("E (keV),rate (cpd/kg/keV)\n1,5\n9,3\n", read_background, {}, [5, 3]),
    ("E (eV)\n1500 # run 1\n2500\n# all in eV, above 500 eV\n", read_energies, {}, [1.5, 2.5]),
    ("1.5   #\n2.5\n", read_energies, {}, [1.5, 2.5]),
    ("E (keV),sigma (%)\n1,50\n10,20\n", read_resolution, {}, [0.5, 2]),
    ("E (eV),sigma\n1000,50\n9000,200\n", read_resolution, {}, [0.05, 0.2]),
]


@pytest.mark.filterwarnings("error::dmlib.DataWarning")
@pytest.mark.parametrize("content, reader, options, expected", READ)
def test_read_rightly(file, content, reader, options, expected):
    found = reader(file(content), **options)
    assert getattr(found, "values", found) == close(expected)
    if content.startswith("hepdata"):
        assert found([2, 5, 10]) == close([0.1, 0.5, 0.8])


def test_a_rates_unit_in_a_comment():
    (data,) = dmlib.read_analysis(FILES / "background_unit_in_comment.toml").datasets
    assert data.detector.background_events == close(0.184, 0.003)


def test_a_published_limit(file):
    found = read_limit(file("mass [MeV],limit [pb]\n500,2\n900,1\n"))
    assert [*found.mass_gev, *found.sigma_cm2] == close([0.5, 0.9, 2e-36, 1e-36])


def test_slight_faults_are_mended_with_a_warning(file):
    with pytest.warns(dmlib.DataWarning, match="steps slightly back"):
        assert len(read_efficiency(file("digitised_backstep.dat")).values) == 6
    with pytest.warns(dmlib.DataWarning, match="is read as 0"):
        assert read_efficiency(file("digitised_negative.dat")).values[-1] == 0
    with pytest.warns(dmlib.DataWarning, match="is read as 0"):
        assert read_halo(file("halo_roundoff.txt")).eta(750) == 0
    with pytest.warns(dmlib.DataWarning, match="column 2 is taken as the energies"):
        read_energies(file("histogram_no_header.txt"))
    with pytest.warns(dmlib.DataWarning, match="may count the rows"):
        read_energies(file("3\n8.2\n9.5\n12.25\n"))


@pytest.mark.parametrize(
    "content, reader, message",
    [
        ("850.5\n325.5\n# energies in eV\n", read_energies, "line 3: the unit"),
        ("850.5 # eV\n325.5\n", read_energies, "line 1: the unit"),
        ("E,rate\n1,35\n5,9\n# rate in mdru\n", read_background, "line 4: the unit"),
        ("# rate multiplied by 1000\nE,rate\n1,35\n5,9\n", read_background, "factor"),
        ("E,n\n1.5,3\n2.5,7\n4.5,1\n", read_energies, "histogram's counts"),
    ],
)
def test_what_is_stated_but_not_used_gets_a_warning(file, content, reader, message):
    with pytest.warns(dmlib.DataWarning, match=message):
        reader(file(content))


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("rows", [[["=1+1"], [2.5], [3.5]], [["E"], ["=1+1"], ["=2+2"]]])
def test_bare_formulas_are_never_skipped(tmp_path, rows):
    book = workbook(path := tmp_path / "a.xlsx", rows)
    book.create_sheet("raw").append([100])
    book["raw"].sheet_state = "hidden"
    book.save(path)
    with pytest.raises(dmlib.InputError, match="formulas with no stored value"):
        read_energies(path)


def test_rows_hidden_by_a_filter(tmp_path):
    book = workbook(path := tmp_path / "a.xlsx", [["E"], [1.5], [2.5], [3.5]])
    book.active.row_dimensions[3].hidden = True
    book.save(path)
    with pytest.warns(dmlib.DataWarning, match="1 hidden row"):
        assert len(read_energies(path)) == 3


HUGE = {
    "digits": lambda: "1" * 20_000 + "x\n",
    "spaces": lambda: "1.5" + " " * 100_000 + "#?\n2.5\n",
    "names": lambda: ",".join(f"n{i}" for i in range(20_000)) + "\n" + "1,2\n" * 50_000,
    "columns": lambda: (",".join(["1.5"] * 300_000) + "\n") * 3,
    "row": lambda: "1.5," * 6_000_000,
    "yaml": lambda: "independent_variables: " + "[" * 3000 + "]" * 3000,
    "toml nested": lambda: "a = " + "[" * 3000 + "]" * 3000,
    "toml blank lines": lambda: "x" + "\n" * 200_000,
    "toml key": lambda: "a." * 30_000 + "a = 1",
    "toml integer": lambda: "format = " + "1" * 5000,
    "toml large integer": lambda: analysis_text("[5]", exposure_kg_day="9" * 400),
    "toml range": lambda: analysis_text("[5]", "mass_range_gev = [0, 100]"),
    "toml experiments": lambda: analysis_text("[5]") + analysis_text("[5]", None) * 2000,
}


@pytest.mark.parametrize("name", HUGE)
def test_input_past_any_sensible_size_gets_a_short_message(tmp_path, name):
    (path := tmp_path / "huge").write_text(HUGE[name]())
    with pytest.raises(dmlib.InputError) as error:
        (dmlib.analyze if name.startswith("toml") else read_energies)(path)
    assert len(str(error.value)) < 500


def test_a_very_long_file_name_is_not_quoted_whole(tmp_path):
    with pytest.raises(dmlib.InputError, match="cannot be read") as error:
        read_energies(tmp_path / ("x" * 50_000))
    assert len(str(error.value)) < 4000


def test_a_workbook_with_cells_in_the_last_column(tmp_path):
    book = workbook(path := tmp_path / "a.xlsx", [[1.5]] * 500)
    for row in range(1, 501):
        book.active[f"XFD{row}"] = 1
    book.save(path)
    with pytest.raises(dmlib.InputError, match="column 16,384"):
        read_energies(path)


@MAY_WARN_OF_ANYTHING
def test_a_short_fuzz_run_ends_in_no_traceback(tmp_path):
    from fuzz_readers import fuzz

    outcomes = Counter(
        outcome for outcome, _, _ in fuzz(tmp_path, seed=1, n_files=150, longest=300)
    )
    assert outcomes["read"] > 20 and outcomes["refused"] > 20
