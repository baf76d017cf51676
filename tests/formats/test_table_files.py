import numpy as np
import openpyxl
import pandas as pd
import pytest
import uproot
from helpers import HALO, MAY_WARN_OF_ANYTHING, close, may_warn
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib.formats import raw_files, table

ENERGIES = [8.2, 9.5, 12.25]


@pytest.fixture
def read(tmp_path):
    def read(content, reader=dmlib.read_energies, **options):
        path = tmp_path / "ge.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "8.2\n9.5\n12.25",
        "8.2 9.5 12.25\n",
        "8.2, 9.5, 12.25\n",
        "8,2;9,5;12,25\n",
        "8,2 9,5 12,25\n",
        "E (keV)\n8.2,9.5,12.25\n",
        "8.2\r9.5\r12.25\r",
        "8.2,\r\n9.5,\r\n,\r\n12.25,\r\n\x1a",
        "  8.2  \n\n\t9.5\n# a comment\n12.25 # the last\n\n",
        "0.82D+01\n9.5d0\n+1.225E1\n",
        "Energy\n8,2\n9,5\n12,25\n",
        '"E (keV)"\n"8,2"\n"9,5"\n"12,25"\n',
        "Run 12, germanium\n\nE (eV)\n8200\n9500\n12250\n",
        "2024 calibration run, after all cuts\nenergy\n8.2\n9.5\n12.25\n",
        "Energies above 500 eV\n8.2\n9.5\n12.25\n",
        "# WIMP mass (GeV): 50\n# resolution [eV] = 30\n8.2\n9.5\n12.25\n",
        "# all values are eV\n8200\n9500\n12250\n",
        "8200 eV\n9500 eV\n12250 eV\n",
        "ErecoilMeV\n0.0082\n0.0095\n0.01225\n",
        "# threshold 500 eV\n8.2\n9.5\n12.25\n",
        "# Energies in MeV\n0.0082\n0.0095\n0.01225\n",
        "# time [s]  E [eV]\n0.1 8200\n0.7 9500\n0.9 12250\n",
        "time (s) E (eV)\n0.1 8200\n0.7 9500\n0.9 12250\n",
        "id,energy_MeV,energy_err\n7,0.0082,1\n9,0.0095,1\n4,0.01225,1\n",
        "time,energy\ns,eV\n5,8200\n6,9500\n8,12250\n",
        "Exposure,140\nid,E\n7,8.2\n9,9.5\n4,12.25\n",
        "sep=;\nZeit;Energie [keV]\n12:00;8,2\n12:05;9,5\n13:00;12,25\n",
        "detector\tE_nr (keVnr)\tnote\nA 1\t8.2\t\nB 2\t9.5\tnear the edge\nA 1\t12.25\n",
        "A,8.2\nB,9.5\nA,12.25\n",
        ",0\n0,8.2\n1,9.5\n2,12.25\n",
        "#,E (eV)\n1,8200\n2,9500\n3,12250\n",
        "1 8.2\n2 9.5\n3 12.25\n",
        'E (eV)\n"8,200.0"\n"9,500.0"\n"12,250.0"\n',
        *(
            "Énergie (keV)\r\n8.2\r\n9.5\r\n12.25\r\n".encode(e)
            for e in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")
        ),
    ],
)
def test_ordinary_files(read, content):
    assert read(content) == close(ENERGIES, 1e-12)


@pytest.mark.parametrize(
    "content, message",
    [
        ("E (keV)\n8,2\n9,5\n12,3,5\n", r'ge.csv, line 4: "12,3,5" is not an energy.*"E \(keV\)"'),
        ("8.2x\n9.5\n12.25\n", 'line 1: "8.2x"'),
        ("about 8.2\n9.5\n12.25\n", "line 1"),
        ("E (eV)\nabout 8200\n9500\n12250\n", "line 2"),
        ("８.2\n9.5\n12.25\n", "line 1"),
        ('E\n""\n9.5\n12.25\n', "line 2: the cell is empty"),
        ("nan\n9.5\n12.25\n", 'line 1: "nan"'),
        ("8.2\n#N/A\n12.25\n", 'line 2: "#N/A"'),
        ("8.2\n1e999\n", "line 2"),
        ("8.2\n1_0\n9.5\n", "line 2"),
        ("8.2\n9.5\n12,3\n13.1\n", "line 3.*decimal mark"),
        ("8.2\n9.5\n7.1\nTotal: 3\n", "line 4"),
        ("id,E\n1,8.2\n2,\n3,9.5\n", "line 3: the cell is empty"),
        ("id,E\n1,8.2\n2,9,5\n3,9.5\n", "line 3.*3 values"),
        ("E\n8.2\nE\n9.5\n7.0\n", 'line 3: "E"'),
        ("1.1 2.2 3.3\n4.4 5.5 6.6\n7.7\n", "line 3"),
        ("8.2,0.1\n9.5,0.2\n", "cannot tell which column"),
        ("E1,E2\n8.2,0.1\n9.5,0.2\n", '"E1" or "E2"'),
        ("time\n8.2\n9.5\n", "cannot tell which column"),
        ("1,8\n2,9\n3,12\n", "line 1.*decimal comma, or two columns"),
        ("E (eV)\n8,200\n950\n", "line 2.*decimals or thousands"),
        ("energy,counts\n1.5,30\n2.5,12\n", "histogram"),
        ("E (keVee)\n8.2\n", "electron-equivalent"),
        ("# energies in keV_ee\n8.2\n", "quenching"),
        ("8.2,keVee\n9.5,keVee\n", "electron-equivalent"),
        ("8.2 keV\n9500 eV\n", "line 2: the unit changes"),
        ("E (eV);t\n8.200;1,5\n9.500;2,5\n", "decimals or thousands"),
        ("log_energy\n1.2\n", "logarithm"),
        ("S1\n12.2\n13.5\n", "cannot tell which column"),
        ("E (ADC)\n8.2\n", "not a unit of energy"),
        ("energy_mev\n8.2\n", "meV or MeV"),
        (b"\x01\x02\x00\xff" * 9, "not a text file"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as .xlsx"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(dmlib.InputError, match=message):
        read(content)


def test_a_guess_is_never_silent(read):
    with pytest.warns(dmlib.DataWarning, match="line 1.*decimal comma"):
        assert read("8,2\n9,5\n12,25\n") == close(ENERGIES)
    with pytest.warns(dmlib.DataWarning, match="holds no events"):
        assert len(read("E (keV)\n")) == 0


@may_warn("may be counts")
def test_options(read):
    table = "a,b (eV)\n1.5,8200\n2.5,9500\n"
    for column in (2, "b", "B (ev)"):
        assert read(table, column=column) == close([8.2, 9.5])
    assert read(table, column=1, unit="MeV") == close([1500, 2500])
    assert read("E (eV)\n8,200\n950\n", decimal=",") == close([0.0082, 0.95])
    assert read('E (eV)\n"8,200"\n950\n', decimal=".") == close([8.2, 0.95])
    assert read("1,8\n2,9\n3,12\n", decimal=".") == close([8, 9, 12])
    assert read("E (eV)\n307\n")[0] == 0.307
    for options, message in [
        ({"column": 2, "unit": "keV"}, "header says eV"),
        ({"column": 0}, "1 to 2"),
        ({"column": "c"}, "Valid names"),
    ]:
        with pytest.raises(dmlib.InputError, match=message):
            read(table, **options)


@settings(max_examples=400)
# A drawn energy may happen to be the sum of the others.
@pytest.mark.filterwarnings("ignore:.* is read as an event, but its energy is")
@given(
    energies=st.lists(st.floats(0.01, 500), min_size=1, max_size=12),
    separator=st.sampled_from([",", ";", "\t", " ", "   ", ", "]),
    comma=st.booleans(),
    unit=st.sampled_from([("keV", 1), ("eV", 1e3), ("MeV", 1e-3)]),
    header=st.sampled_from(["E ({})", "energy_{}", "Recoil [{}]"]),
    digits=st.sampled_from(["{:.8f}", "{:.7e}", "{:.7E}"]),
    fortran=st.booleans(),
    place=st.sampled_from([None, 0, 1]),
    above=st.sampled_from([[], ["Données du détecteur 2"], ["# run 7, after cuts", ""]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
)
def test_any_form_reads_back(
    tmp_path_factory,
    energies,
    separator,
    comma,
    unit,
    header,
    digits,
    fortran,
    place,
    above,
    encoding,
    ending,
):
    cells = [digits.format(q * unit[1]).replace("E", "D" if fortran else "E") for q in energies]
    cells = [cell.replace(".", ",") if comma and "," not in separator else cell for cell in cells]
    rows = [[header.format(unit[0])], *([cell] for cell in cells)]
    if place is not None:
        for i, row in enumerate(rows):
            row.insert(place, str(37 * i) if i else "time")
    path = tmp_path_factory.getbasetemp() / "events.txt"
    path.write_bytes(ending.join([*above, *map(separator.join, rows), ""]).encode(encoding))
    assert dmlib.read_energies(path) == pytest.approx(energies, rel=1e-6, abs=1e-5)


@settings(max_examples=400)
@given(st.text('0123456789.,;-eE#" \t\n\n\nkV()', max_size=30) | st.binary(max_size=20))
@MAY_WARN_OF_ANYTHING
def test_any_bytes_give_energies_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    try:
        assert np.isfinite(dmlib.read_energies(path)).all()
    except dmlib.InputError as error:
        assert "noise.txt" in str(error)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "events.xlsx"
    for row in [
        ["Run 7"],
        [],
        [None, "id", "E (eV)"],
        [None, 4, 8200],
        [None, 9, "9500"],
        [None, 2, 12250.0],
    ]:
        book.active.append(row)
    book.create_sheet("empty")
    book.create_sheet("Read me", 0).append(["Events after cuts"])
    book.save(path)
    assert dmlib.read_energies(path) == close(ENERGIES)
    for row in [[1.5], ["=A1*2"], [2.5]]:
        book["empty"].append(row)
    book.save(path)
    assert dmlib.read_energies(path, sheet="sheet") == close(ENERGIES)
    with pytest.raises(dmlib.InputError, match="2 sheets"):
        dmlib.read_energies(path)
    with pytest.raises(dmlib.InputError, match="row 2"):
        dmlib.read_energies(path, sheet="empty")


@may_warn("a histogram's counts")
def test_numpy_files(tmp_path):
    path = tmp_path / "events.npy"
    records = np.rec.fromarrays([[4, 9, 2], 1000 * np.array(ENERGIES)], names="id,E_eV")
    for array, column in [
        (ENERGIES, None),
        (records, None),
        (np.transpose([[4, 9, 2], ENERGIES]), 2),
    ]:
        np.save(path, array)
        assert dmlib.read_energies(path, column) == close(ENERGIES)
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(dmlib.InputError, match="objects"):
        dmlib.read_energies(path)


@may_warn("despite its name")
def test_root_trees(tmp_path):
    path = tmp_path / "events.root"
    with uproot.recreate(path) as file:
        number, pair = np.dtype("f8"), np.dtype(("f8", (2,)))
        file.mktree("events", {"time": number, "energy_eV": number, "pulse": pair})
        file["events"].extend(
            {
                "time": np.array([4.0, 9, 2]),
                "energy_eV": 1000 * np.array(ENERGIES),
                "pulse": np.ones((3, 2)),
            }
        )
    assert dmlib.read_energies(path) == close(ENERGIES)
    assert dmlib.read_energies(path, "time", tree="events") == close([4, 9, 2])
    with pytest.raises(dmlib.InputError, match="not numbers"):
        dmlib.read_energies(path, "pulse")
    with uproot.recreate(path) as file:
        file["events"] = {"id": np.array([4, 9, 2]), "E": np.array(ENERGIES)}
    assert dmlib.read_energies(path) == close(ENERGIES)


def test_python_objects():
    detector, frame = dmlib.Detector("Ge76", 1), pd.DataFrame({"E (eV)": [8200, 9500, 12250]})
    for events in (
        ENERGIES,
        tuple(ENERGIES),
        np.array(ENERGIES)[:, None],
        pd.Series(ENERGIES),
        frame,
        frame["E (eV)"],
    ):
        assert dmlib.Dataset(detector, events).energies_kev == close(ENERGIES)
    with pytest.raises(dmlib.InputError, match="electron-equivalent"):
        dmlib.Dataset(detector, pd.Series(ENERGIES, name="E_keVee"))


@pytest.mark.parametrize(
    "content",
    [
        "1 0.2\n10 0.5\n",
        "10 0.5\n1 0.2\n",
        "eff (%);E (eV)\n20;1000\n50;10000\n",
        "E,efficiency,efficiency error\n1,0.2,0.1\n10,0.5,0.1\n",
    ],
)
def test_efficiency_tables(read, content):
    assert read(content, dmlib.read_efficiency)([1, 4, 10]) == close([0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    "content, message",
    [("1 20\n10 50\n", "line 1.*per cent"), ("1 .2\n9 .3\n5 .4\n", "line 3.*order")],
)
def test_doubtful_efficiency_tables(read, content, message):
    with pytest.raises(dmlib.InputError, match=message):
        read(content, dmlib.read_efficiency)


@pytest.mark.parametrize(
    "kind, header", [("eta", ""), ("f1", ""), ("eta", "v (km/s),eta\n"), ("f1", "v,f1 (s/km)\n")]
)
def test_halo_tables(read, kind, header):
    rows = "".join(f"{v},{getattr(HALO, kind)(v):.8e}\n" for v in range(0, 701, 2))
    assert read(header + rows, dmlib.read_halo).eta([50, 400]) == close(HALO.eta([50, 400]), 1e-3)


def test_large_files_are_refused_unread(tmp_path, read):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(raw_files.MAX_FILE_BYTES + 1)
    with pytest.raises(dmlib.InputError, match="the limit is 100 MB"):
        dmlib.read_energies(tmp_path / "huge.csv")
    with pytest.raises(dmlib.InputError, match="5,000,000 lines"):
        read("1\n" * (table.MAX_ROWS + 2000))


def test_cresst_files_load_unedited(public_data):
    folder = public_data / "cresst"
    for name, count in [("Lise_AR.dat", 1949), ("C3P1_DetA_full.dat", 1256)]:
        energies = dmlib.read_energies(folder / name)
        assert len(energies) == count and np.array_equal(energies, np.loadtxt(folder / name))
    for name in ("Lise_eff_AR_O.dat", "C3P1_DetA_eff_AR_O.dat"):
        curve = dmlib.read_efficiency(folder / name)
        assert np.array_equal([curve.q_kev, curve.values], np.loadtxt(folder / name).T)
