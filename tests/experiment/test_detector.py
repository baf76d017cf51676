"""The settings of a `Detector`, and what a user sees of it."""

import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import SIGMA, close, may_warn
from scipy import integrate, optimize

import dmlib


def test_the_signature_of_a_detector_can_be_read():
    assert len(str(inspect.signature(dmlib.Detector))) < 800


WIMP = dmlib.Wimp(30, SIGMA)
RESPONSE = [[0.5, 0.0], [0.4, 0.4], [0.0, 0.8]]


def test_a_table_of_the_yield_moves_the_window_to_the_recoil_energies_that_it_implies():
    quenched = dmlib.Detector("Ge", 100, 1, 10, quenching=([0, 100], [0.1, 0.3]))
    ends = [optimize.brentq(lambda q, e=e: (0.1 + 0.002 * q) * q - e, 0, 100) for e in (1, 10)]
    per_kg_day, _ = integrate.quad(lambda q: dmlib.recoil_rate(q, "Ge", WIMP, "standard"), *ends)
    assert dmlib.expected_events(quenched, WIMP, "standard") == close(100 * per_kg_day, 1e-3)


@pytest.mark.parametrize(
    "quenching, message",
    [
        (([5, 20], [0.2, 0.3]), "covers 5 to 20 keV"),
        (([0, 10, 11, 500], [0.9, 0.9, 0.1, 0.1]), "falls as the recoil energy rises, from 10 keV"),
        (25, "above 0 and up to 1, not 25"),
        ("lindhart", 'Did you mean "lindhard"'),
    ],
)
def test_an_impossible_yield_is_refused(quenching, message):
    with pytest.raises(dmlib.InputError, match=message):
        dmlib.Detector("Ge", 100, 1, 10, quenching=quenching)


def test_bins_that_span_part_of_the_window_expect_only_its_signal():
    with pytest.warns(dmlib.DataWarning, match="narrowed"):
        data = dmlib.Dataset.from_counts(dmlib.Detector("Ge", 100, 1, 50), [0, 0], [2, 5, 10])
    events = dmlib.expected_events(dmlib.Detector("Ge", 100, 2, 10), WIMP, "standard")
    limit = dmlib.sigma_upper_limit(data, 30, "standard", method="poisson")
    assert limit == close(SIGMA * np.log(10) / events, 1e-3)


@may_warn("taken as zero below that")
def test_a_tabulated_detector_records_true_recoils_through_its_response():
    neutrons = dmlib.RecoilBackground(dmlib.FlatBackground(1e-4))
    background = {"cathode": [3, 1.5], "neutrons": neutrons}
    detector = dmlib.TabulatedDetector("Xe", 1000, [2, 10, 30], RESPONSE, background=background)
    # The efficiency rises from 0.5 to 0.8 over 8 keV, and stays there for 20 keV.
    events = 4.5 + 1000 * 1e-4 * (0.65 * 8 + 0.8 * 20)
    assert detector.background_events == close(events)
    assert detector.replace(exposure_kg_day=2000).background_events == close(2 * events)


@may_warn("taken as zero below that")
def test_a_detector_prints_only_the_settings_that_were_given():
    assert str(dmlib.Detector("Ge76")) == "Detector('Ge76', None, 0, 100)"
    efficiency = (np.linspace(0, 100, 5000), np.full(5000, 0.5))
    neutrinos = dmlib.NeutrinoBackground("8B")
    assert str(dmlib.Detector("Xe", 100, 2, 50, efficiency=efficiency, background=neutrinos)) == (
        "Detector('Xe', 100, 2, 50, efficiency=table of 5,000 rows, 0 to 100 keV, "
        "background=NeutrinoBackground(sources=['8B'], errors=None))"
    )
    tabulated = dmlib.TabulatedDetector("Xe", 1000, [2, 10, 30], RESPONSE, exposure_error=0.1)
    assert str(tabulated) == (
        "TabulatedDetector('Xe', 1000, 2 to 30 keV into 2 bins, exposure_error=0.1)"
    )


def test_the_unit_in_the_name_of_a_column_of_energies():
    detector = dmlib.Detector("Ge", 1, 1, 50)
    table = pd.DataFrame({"E (eV)": [2000.0, 3000.0]})
    assert dmlib.Dataset(detector, table).energies_kev.tolist() == [2, 3]
    with pytest.raises(dmlib.InputError, match=r"meV or MeV. Write the one that is meant"):
        dmlib.Dataset(detector, pd.Series([0.002], name="E (mev)"))
