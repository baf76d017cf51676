"""Each mistake gets a message that names its cause, in Python and on the command line."""

import numpy as np
import pytest
from helpers import HALO, analysis_text, batches, may_warn

import dmlib

GE, SI = dmlib.Detector("Ge76", 1e4), dmlib.Detector("Si28", 1e4)
EVENTS = [1.0, 3.0, 4.5, 8.0, 20.0]


def data(detector=GE, events=EVENTS, **changes):
    return dmlib.Dataset(detector.replace(**changes), events)


CASES = {
    "one entry for each element": lambda: dmlib.Detector("NaI", acceptance={"Na": 1}),
    "0.05 for 5%": lambda: GE.replace(exposure_error=5),
    "background_error needs a background": lambda: GE.replace(background_error=0.1),
    "upper limits and nothing else": lambda: dmlib.estimate_coupling(
        data(background="unknown"), 50
    ),
    "For several, call this once for each": lambda: dmlib.simulate(
        [GE, SI], dmlib.Wimp(50, 1e-44), HALO
    ),
    "A Detector has no events": lambda: dmlib.estimate_mass([GE, SI]),
    "Expected a halo": lambda: dmlib.fit_conventional(data(), dmlib.TruncatedMaxwellian),
    "between 1e-6 and 1e12": lambda: dmlib.fit_conventional(
        data(), HALO, mass_range_gev=(1e-20, 9)
    ),
    "from 0.68 to 0.99": lambda: dmlib.sigma_upper_limit(data(), 50, HALO, 0.999),
    "has no events": lambda: dmlib.estimate_coupling(data(events=[]), 50),
    "Si28 has no events": lambda: dmlib.estimate_mass(
        [data(SI, []), data(events=[])], "conditional"
    ),
    "only 1 event": lambda: dmlib.estimate_mass([data(SI), data(events=[3])]),
    r"Only 1 event lies in the first bin \(7 to 17": lambda: dmlib.estimate_coupling(
        data(q_min_kev=7), 50
    ),
    "exactly 0 keV": lambda: data(events=[0, 1]),
    "identical in mass": lambda: dmlib.estimate_mass([data(), data()]),
    "targets are identical": lambda: dmlib.estimate_mass([data(), data()], "conditional"),
    "Ge76 has no nuclear spin": lambda: dmlib.estimate_sd_coupling(data(), 50),
    "no spin-dependent": lambda: dmlib.simulate(GE, dmlib.Wimp(50, a_p=1), HALO),
    "No spin is tabulated for Rb85": lambda: dmlib.estimate_sd_coupling(data(target="Rb85"), 50),
    "several isotopes with spin": lambda: dmlib.estimate_sd_coupling(data(target="Xe"), 50),
    "exposure_kg_day must be positive, not -3": lambda: dmlib.Detector("Ge76", -3),
    "has no exposure": lambda: dmlib.Dataset(dmlib.Detector("Ge76"), EVENTS),
    'Unknown isotope "Ge760"': lambda: dmlib.Detector("Ge760"),
    'Unknown isotope or material "Qq12"': lambda: dmlib.Detector("Qq12"),
    "which nucleus recoiled": lambda: dmlib.estimate_coupling(data(target="CaWO4"), 50),
    "NaI is a compound": lambda: dmlib.estimate_mass([data(), data(target="NaI")]),
    "add up to 1": lambda: dmlib.Detector({"Ge76": 88, "Ge74": 12}),
    "must be above q_min_kev": lambda: dmlib.Detector("Ge76", 1, 50, 10),
    "up to 1, not 80": lambda: GE.replace(efficiency=80),
    "covers 5 to 50 keV": lambda: GE.replace(efficiency=([5, 50], [1, 1])),
    "efficiency is zero": lambda: data(efficiency=([0, 2, 100], [0, 0, 1])),
    "index 1 is nan": lambda: data(events=[1, np.nan]),
    "not a file name": lambda: data(events="ge.csv"),
    "mass_gev must be positive": lambda: dmlib.estimate_coupling(data(), -5),
    'Did you mean "conditional"': lambda: dmlib.estimate_mass([data(), data(SI)], "conditonal"),
    "0.9 for 90%": lambda: dmlib.estimate_mass([data(), data(SI)], "conditional", cl=90),
    "intervals are 1σ": lambda: dmlib.estimate_mass([data(), data(SI)], cl=0.9),
    "batches of one size": lambda: dmlib.estimate_mass([data(), batches(n=3)[0]]),
    r"masses\[:, None\]": lambda: dmlib.estimate_coupling(batches(n=3)[0], [10, 20]),
    "gives at most": lambda: batches(3, q_min_kev=20),
    "say nothing about the mass": lambda: dmlib.estimate_mass(
        [data(q_max_kev=5), data(SI, [90, 95], q_min_kev=80)], "conditional"
    ),
}


@pytest.mark.parametrize("message", CASES)
@may_warn("has only", "outside the window")
def test_errors(message):
    with pytest.raises(dmlib.DmlibError, match=message):
        CASES[message]()


@may_warn("has only")
def test_warnings():
    with pytest.warns(dmlib.DataWarning, match="picobarns"):
        dmlib.Wimp(50, 1e-8)
    with pytest.warns(dmlib.DataWarning, match=r"3 of 5 events outside .* \(2 below, 1 above\)"):
        assert data(q_min_kev=4, q_max_kev=10).n_events == 2
    with pytest.warns(dmlib.ReliabilityWarning, match="vanishes at 93.9 keV"):
        dmlib.estimate_coupling(data(target="Xe136"), 50)


@may_warn("has only")
def test_with_no_threshold_the_coupling_does_not_need_the_first_bin():
    assert dmlib.estimate_coupling(data(events=[20, 30, 40]), 50).fp2.error > 0


@pytest.mark.parametrize(
    "text, status, message",
    [
        (analysis_text([]), 0, "there are no events"),
        (analysis_text([5]), 0, "only 1 event"),
        (analysis_text([0, 5], q_min_kev=0), 1, "exactly 0 keV"),
        (analysis_text([1, 5, 6, 500]), 0, "2 of 4 events outside the window"),
        (analysis_text([500]), 0, "Check Ge76 first: its window leaves out 1 of 1 event"),
        (analysis_text([3, 5]) + analysis_text([4, 6], None), 0, "targets are identical"),
        (analysis_text([5], exposure_kg_day=-1), 1, "exposure_kg_day must be positive"),
        (analysis_text([5], target='"Ge999"'), 1, 'Unknown isotope "Ge999"'),
    ],
)
def test_command_line(cli, tmp_path, text, status, message):
    (tmp_path / "a.toml").write_text(text)
    result = cli("analyze", "a.toml")
    assert result.exit_code == status
    assert message in " ".join(result.output.split())
    assert "nan" not in result.output.lower().split()
