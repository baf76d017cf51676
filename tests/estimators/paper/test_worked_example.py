import json

import numpy as np
import plain_loop
import pytest
from helpers import DATA, batches, close, may_warn
from scipy import integrate

import dmlib

FOLDER = DATA / "worked_example"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
PAIR = {
    name: dmlib.Dataset(
        dmlib.Detector(name, e["exposure_kg_day"], e["q_min_kev"], e["q_max_kev"]),
        dmlib.read_energies(FOLDER / f"{name.lower()}.txt"),
    )
    for name, e in EXPECTED["experiments"].items()
}


@pytest.mark.parametrize("name", PAIR)
def test_sums_and_coupling(name):
    expected, sums = EXPECTED["experiments"][name], dmlib.spectrum_sums(PAIR[name])
    coupling = dmlib.estimate_coupling(PAIR[name], 50)
    found = {
        "events": sums.n_events,
        "nucleus_mass_gev": PAIR[name].detector.nucleus.mass_gev,
        "k1": sums.first_bin.k,
        **{f"I{n}": sums.i_n[n] for n in range(3)},
        "r_qmin": sums.r_qmin,
        "fp2_at_50_gev": coupling.fp2.value,
        "fp2_error_at_50_gev": coupling.fp2.error,
        "sigma_cm2_at_50_gev": coupling.sigma_cm2.value,
    }
    assert found == close({key: expected[key] for key in found}, 1e-3)
    assert sums.covariance == close(np.array(expected["covariance_I0_I1_I2_r"]), 1e-3)
    assert isinstance(coupling.fp2.value, float)


@pytest.mark.parametrize("order", [1, -1])
def test_masses(order):
    pair = list(PAIR.values())[::order]
    for n, expected in EXPECTED["mass_from_moment_gev"].items():
        assert dmlib.estimate_mass(pair, "moment", False, n=int(n)).value == close(expected, 1e-3)
    assert dmlib.estimate_mass(pair, "sigma", False).value == close(
        EXPECTED["mass_from_equal_couplings_gev"], 1e-3
    )
    fit = dmlib.estimate_mass(pair, "chi2", False)
    assert {key: getattr(fit, key) for key in EXPECTED["chi2_fit_gev"]} == close(
        EXPECTED["chi2_fit_gev"], 1e-3
    )


@pytest.mark.parametrize("mass", [15, 40, 80])
@may_warn("cuts off a steep spectrum", "matching cycles", "outside the window")
def test_a_cut_off_inside_the_first_bin_narrows_it(mass):
    """The events lie at the quantiles of each spectrum, so that no seed decides."""
    q = np.linspace(0, 8, 4001)
    pair = []
    for target in ("Si28", "Ge76"):
        rate = dmlib.recoil_rate(q, target, dmlib.Wimp(mass, 1e-44), "paper")
        below = integrate.cumulative_trapezoid(rate, q, initial=0)
        events = np.interp((np.arange(5000) + 0.5) / 5000, below / below[-1], q)
        pair.append(dmlib.Dataset(dmlib.Detector(target, 5000 / below[-1], 1, 8), events))
    matched = dmlib.estimate_mass(pair, "moment", n=-1)
    assert matched.cutoffs_kev.min() < 7.9
    cut = [
        dmlib.Dataset(data.detector.replace(q_max_kev=q_max), data.energies_kev)
        for data, q_max in zip(pair, matched.cutoffs_kev, strict=True)
    ]
    assert dmlib.estimate_mass(cut, "moment", False, n=-1).value == close(matched.value, 0.02)


def test_the_matched_fit_equals_a_plain_implementation():
    pair = batches(100, 200, 40, q_min_kev=1)
    mass = dmlib.estimate_mass(pair)
    detectors = [batch.detector for batch in pair]
    plain = [
        plain_loop.matched_mass(detectors, [b[i].energies_kev for b in pair]) for i in range(40)
    ]
    assert np.transpose([mass.value, mass.lower, mass.upper]) == close(np.array(plain), 1e-3)
    assert (mass.cutoffs_kev <= 100).all() and (mass.cutoffs_kev.max(axis=0) == 100).all()
    assert (mass.cutoffs_kev[0] < 100).mean() > 0.9
