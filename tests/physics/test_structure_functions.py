"""fn/fp, the table of spins, and the shell-model structure functions."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, HALO, ROOT, SIGMA, close
from hypothesis import given
from hypothesis import strategies as st

import dmlib
from dmlib.physics.structure_functions import axial_structure
from dmlib.physics.targets import as_target

KLOS = list(csv.DictReader((DATA / "klos_2013.csv").read_text().splitlines()))
# J, ⟨Sp⟩ and ⟨Sn⟩ in T. Emken's obscura, arXiv:2112.01489.
PUBLISHED_SPINS = {
    "F19": (0.5, 0.478, -0.002),
    "Na23": (1.5, 0.224, 0.024),
    "Al27": (2.5, 0.326, 0.038),
    "Si29": (0.5, 0.016, 0.156),
    "Ge73": (4.5, 0.031, 0.439),
    "I127": (2.5, 0.342, 0.031),
    "Xe129": (0.5, 0.010, 0.329),
    "Xe131": (1.5, -0.009, -0.272),
}


@pytest.mark.parametrize("name", PUBLISHED_SPINS)
def test_spins_are_as_published_and_give_the_isoscalar_structure_function(name):
    isotope, (j, s_p, s_n) = dmlib.nucleus(name), PUBLISHED_SPINS[name]
    assert isotope.spin == dmlib.Spin(j, s_p, s_n)
    # Two-body currents leave an = ap alone. The spins are given to three decimals.
    expected = (2 * j + 1) * (j + 1) / (np.pi * j) * (s_p + s_n) ** 2
    assert axial_structure(0.0, isotope, 1, 1) == close(expected, 0.012)


@pytest.mark.parametrize("name", PUBLISHED_SPINS)
def test_structure_functions_are_the_published_fits(name):
    rows, isotope = {r["function"]: r for r in KLOS if r["isotope"] == name}, dmlib.nucleus(name)
    u = np.linspace(0, 4.9, 15)
    q_kev = 2 * u * (0.1973269804 / float(rows["S00"]["b_fm"])) ** 2 / (2e-6 * isotope.mass_gev)
    s = {
        key: np.exp(-u) * sum(float(row[f"c{n}"]) * u**n for n in range(15))
        for key, row in rows.items()
    }
    s01, s11 = ((s[f"{key}_min"] + s[f"{key}_max"]) / 2 for key in ("S01", "S11"))
    for a_p, a_n, expected in [
        (0.5, 0.5, s["S00"]),
        (0.5, -0.5, s11),
        (1, 0, s["S00"] + s01 + s11),
    ]:
        assert axial_structure(q_kev, isotope, a_p, a_n) == pytest.approx(
            expected, rel=1e-7, abs=1e-10
        )


def test_every_coefficient_is_the_published_one():
    """The sums above could hide a change in the last digit of a small term."""
    ours = csv.DictReader((ROOT / "dmlib" / "physics" / "klos_2013.csv").read_text().splitlines())
    assert all(row.items() <= published.items() for row, published in zip(ours, KLOS, strict=True))


@pytest.mark.parametrize(
    "row", list(csv.DictReader((DATA / "wimprates_xenon_sd.csv").read_text().splitlines()))
)
def test_xenon_matches_wimprates(row):
    mass, q_kev, nucleon = float(row["mass_gev"]), float(row["q_kev"]), row["nucleon"]
    size = np.sqrt(1e-40 / getattr(dmlib.Wimp(mass, a_p=1, a_n=1), f"sigma_sd_{nucleon}_cm2"))
    halo, target = dmlib.TruncatedMaxwellian(238, 252.13, 544), as_target("Xe")
    if (mass, q_kev) == (30, 60):
        # wimprates takes v_min for xenon's mean mass. That tells near the end of the spectrum.
        target = replace(
            target, components=tuple((replace(n, mass_gev=122.3), f) for n, f in target.components)
        )
    rate = dmlib.recoil_rate(
        q_kev,
        target,
        dmlib.Wimp(mass, **{f"a_{nucleon}": size}),
        halo,
        sd_form_factor="shell_model",
    )
    assert 0.97 * rate == close(
        float(row["rate_per_kg_day_kev"]), 0.05
    )  # Its halo integrates to 0.970.


@given(st.floats(-3, 3))
def test_fn_over_fp_scales_the_rate_as_the_amplitude_squared(ratio):
    rates = [
        dmlib.recoil_rate(5, "Xe132", dmlib.Wimp(50, SIGMA, fn_over_fp=r), HALO) for r in (ratio, 1)
    ]
    assert rates[0] / rates[1] == pytest.approx(((54 + 78 * ratio) / 132) ** 2, abs=1e-12)


def test_the_neutrons_cross_section_has_the_neutrons_mass():
    assert dmlib.Wimp(100, a_n=1).sigma_sd_n_cm2 == close(3.5063e-37, 2e-5)


@pytest.mark.parametrize(
    "target, q_max, message",
    [
        (dmlib.nucleus("F19", dmlib.Spin(0.5, 0.4, 0)), 100, "tabulated spins"),
        ("Xe", 400, "end at 3"),
    ],
)
def test_the_shell_model_is_refused_where_it_does_not_hold(target, q_max, message):
    with pytest.raises(dmlib.InputError, match=message):
        dmlib.Detector(target, 1, 0, q_max, sd_form_factor="shell_model")


def test_equal_couplings_still_give_the_nucleon_that_was_asked_for():
    data = dmlib.Dataset(dmlib.Detector("Ge73", 100, 5, 50), [])
    equal = {"interaction": "sd", "ratio": 1.0}
    on_proton, on_neutron = (
        dmlib.sigma_upper_limit(data, 1000, "standard", nucleon=each, **equal) for each in "pn"
    )
    # σ goes as the reduced mass squared, which for a heavy WIMP is the nucleon's own.
    assert on_neutron / on_proton == close((939.565 / 938.272) ** 2, 1e-4)
    analysis = dmlib.analyze(dmlib.Inputs([data], nucleon="n", **equal))
    assert "cross section on the neutron" in analysis.statement
