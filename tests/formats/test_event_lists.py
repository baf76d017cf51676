"""Totals, repeated columns, remarks and frames: what people leave in the files that they save."""

import warnings

import numpy as np
import openpyxl
import pytest
from helpers import said_by

import dmlib

MASSES = "6 {} 4.1e-43\n15 {} 7.7e-45\n45 {} 9.0e-46\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "f.csv").write_text(text, encoding="utf-8")
        return tmp_path / "f.csv"

    return save


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Sum of events", "Mean", "Summe", "std. dev"])
@pytest.mark.parametrize("layout", ["{0},{1}", "{1};{0}", "{0}\t{1}"])
def test_a_labelled_summary_row_is_refused(saved, label, layout):
    rows = [("event_id", "energy_kev"), (1, 8.2), (2, 9.5), (label, 7.7), (3, 12.3), (4, 5.5)]
    with pytest.raises(dmlib.InputError, match="line 4"):
        dmlib.read_energies(saved("\n".join(layout.format(*row) for row in rows)))


def test_a_total_in_a_workbook_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in [("run", "E (keV)"), ("a", 8.2), ("b", 9.5), (), ("Total", 17.7)]:
        book.active.append(row)
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(dmlib.InputError, match="row 5"):
        dmlib.read_energies(tmp_path / "f.xlsx")


@pytest.mark.parametrize("last, name", [("30.0", "sum"), ("10", "mean"), ("30\n10", "sum")])
def test_a_summary_with_no_label_gets_a_warning(saved, last, name):
    with pytest.warns(dmlib.DataWarning, match=f"line 5 .* {name} of"):
        dmlib.read_energies(saved(f"E (keV)\n8.2\n9.5\n12.3\n{last}"))


def test_ordinary_labels_are_no_summary(saved):
    text = "run,E (keV)\nsummer,8.2\nmin bias,9.5\nmax_2,12.3\nmeanwhile,4.4"
    assert said_by(dmlib.read_energies, saved(text)) == []


@pytest.mark.parametrize(
    "words",
    [
        ("standard", "tight"),
        ("sum", "single"),
        ("Max", "Ann"),
        ("standby", "on"),
        ("total", "total"),
    ],
)
def test_a_column_of_categories_is_no_summary(saved, words):
    rows = [f"{words[i % 2]},{energy}" for i, energy in enumerate([8.2, 9.5, 12.3, 4.4, 6.1])]
    assert said_by(dmlib.read_energies, saved("\n".join(["kind,E (keV)", *rows]))) == []


@pytest.mark.parametrize(
    "label", ["Run 1 Total", "Number of events", "N", "RMS", "Energy average", "Exposure (kg day)"]
)
@pytest.mark.parametrize("ids", ["123", "   "])
def test_any_text_among_the_numbers_of_the_events_is_pointed_out(saved, label, ids):
    rows = [f"{i.strip()},{energy}" for i, energy in zip(ids, [8.2, 9.5, 12.3], strict=True)]
    path = saved("\n".join(["id,E (keV)", *rows, f"{label},7"]))
    with warnings.catch_warnings(), pytest.raises(Exception, match="line 5"):
        warnings.simplefilter("error", dmlib.DataWarning)
        dmlib.read_energies(path)


def test_a_label_in_a_far_column_and_a_remark_only_get_a_warning(saved):
    for remark in ("Average", "max drift time"):
        text = f"E (keV),run,cut,note\n8.2,a,b,\n9.5,a,b,\n7.1,a,b,{remark}"
        with pytest.warns(dmlib.DataWarning, match="line 4"):
            assert len(dmlib.read_energies(saved(text))) == 3


def test_a_value_that_is_out_of_range_is_not_refused(saved):
    with pytest.warns(dmlib.DataWarning, match="line 3"):
        dmlib.read_energies(saved("E (keV),drift (us)\n8.2,10\n9.5,max\n7.1,30"))


def test_a_rounded_total_in_the_first_row_gets_a_warning(saved):
    with pytest.warns(dmlib.DataWarning, match="line 2 .* sum of those below"):
        dmlib.read_energies(saved("E (keV)\n30\n8.23\n9.51\n12.32"))


def test_curves_side_by_side_each_need_their_own_masses(saved):
    path = saved("LZ,,PandaX,\nX,Y,X,Y\n10,1e-46,6,3e-44\n30,6e-48,40,4e-47\n99,3e-47,500,3e-46")
    with pytest.raises(dmlib.InputError, match="Give mass_column"):
        dmlib.read_limit(path, 4, "cm2")
    assert list(dmlib.read_limit(path, 4, "cm2", mass_column=3).mass_gev) == [6, 40, 500]


@pytest.mark.parametrize("masses", [(6, 15, 45), (6.1, 15, 45.3)])
@pytest.mark.parametrize("unit", ["cm2", "pb"])
def test_a_limit_that_repeats_its_masses_is_refused(saved, unit, masses):
    with pytest.raises(dmlib.InputError, match="repeats the masses"):
        dmlib.read_limit(saved("mass limit median\n" + MASSES.format(*masses)), unit=unit)


def test_a_limit_that_is_too_large_for_a_wimp_gets_a_warning(saved):
    with pytest.warns(dmlib.DataWarning, match="too large"):
        dmlib.read_limit(saved("mass limit median\n" + MASSES.format(3.3, 6.1, 8.2)), unit="cm2")


@pytest.mark.parametrize("unit", ["cm2", None])
def test_a_remark_after_the_names_is_a_note(saved, unit):
    text = "m_chi[GeV] observed expected [both in cm^2]\n" + MASSES.format(3.3e-43, 6e-45, 8e-46)
    assert dmlib.read_limit(saved(text), "observed", unit).sigma_cm2[0] == 3.3e-43


@pytest.mark.parametrize(
    "header, is_galactic",
    [
        ("v (km/s),f galactocentric (s/km)", True),
        ("v_gal (km/s),f (s/km)", True),
        ("# Speeds in the rest frame of the Galaxy\nv (km/s),f (s/km)", True),
        ("# frame: halo\nv (km/s),f (s/km)", True),
        ("# Milky Way rest frame\nv (km/s),f (s/km)", True),
        ("# Galactic center frame\nv (km/s),f (s/km)", True),
        ("# relative to the Galactic centre\nv (km/s),f (s/km)", True),
        ("# not boosted to the Earth's frame\nv (km/s),f (s/km)", True),
        ("v_GC (km/s),f (s/km)", True),
        ("vGal (km/s),f (s/km)", True),
        ("v (km/s),f_galaxy (s/km)", True),
        ("# Earth frame (boosted from the Galactic frame)\nv (km/s),f (s/km)", False),
        ("# Galactic dark matter, lab frame\nv (km/s),f (s/km)", False),
        ("# The Galactic halo, seen from the Earth\nv (km/s),f (s/km)", False),
    ],
)
def test_a_halo_in_the_galaxys_frame_gets_a_warning(saved, header, is_galactic):
    v = np.arange(0, 801, 10.0)
    f = 4 / np.sqrt(np.pi) * v**2 / 220**3 * np.exp(-((v / 220) ** 2))
    text = "\n".join([header, *(f"{x},{y:.6g}" for x, y in zip(v, f, strict=True))])
    assert any("boost" in said for said in said_by(dmlib.read_halo, saved(text))) == is_galactic
