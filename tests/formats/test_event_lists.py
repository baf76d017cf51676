"""Totals, repeated columns, remarks and frames: what people leave in the files that they save."""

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


@pytest.mark.parametrize("unit", ["cm2", "pb"])
def test_a_limit_that_repeats_its_masses_is_refused(saved, unit):
    with pytest.raises(dmlib.InputError, match="repeats the masses"):
        dmlib.read_limit(saved("mass limit median\n" + MASSES.format(6, 15, 45)), unit=unit)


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
        ("# The Galactic halo, seen from the Earth\nv (km/s),f (s/km)", False),
    ],
)
def test_a_halo_in_the_galaxys_frame_gets_a_warning(saved, header, is_galactic):
    v = np.arange(0, 801, 10.0)
    f = 4 / np.sqrt(np.pi) * v**2 / 220**3 * np.exp(-((v / 220) ** 2))
    text = "\n".join([header, *(f"{x},{y:.6g}" for x, y in zip(v, f, strict=True))])
    assert any("boost" in said for said in said_by(dmlib.read_halo, saved(text))) == is_galactic
