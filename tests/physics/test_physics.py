import csv

import numpy as np
import pytest
from helpers import DATA, HALO, SIGMA, close
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import dmlib
from dmlib.physics.form_factors import first_zero_kev, sd_form_factor2, si_form_factor2
from dmlib.physics.halos import HALOS, eta_area
from dmlib.physics.targets import as_target

WIMP = dmlib.Wimp(100, SIGMA)


@pytest.mark.parametrize(
    "row", list(csv.DictReader((DATA / "wimpy_rates.csv").read_text().splitlines()))
)
def test_rate_matches_wimpy(row):
    wimp, halo = dmlib.Wimp(float(row["mass_gev"]), SIGMA), dmlib.TruncatedMaxwellian()
    rate = dmlib.recoil_rate(float(row["q_kev"]), row["target"], wimp, halo, "helm")
    assert rate == close(float(row["rate_per_kg_day_kev"]), 0.015)


@pytest.mark.parametrize("name", ["Ge76", "76Ge", "Ge-76", "ge76", " GE76 "])
def test_isotope_names(name):
    assert dmlib.Detector(name).nucleus.mass_gev == close(70.704, 1e-5)


@pytest.mark.parametrize("v", [0, 100, 400, 690])
def test_eta_is_the_integral_of_f1_over_v(v):
    assert HALO.eta(v) == close(integrate.quad(lambda u: HALO.f1(u) / u, v, 700)[0])


def test_halo_normalisations():
    areas = {name: eta_area(halo, 0, np.inf) for name, halo in HALOS.items()}
    expected = {
        "paper": 0.9959,
        "standard": 1,
        "dark_disk": 0.75 * 0.9959 + 0.25,
        "stream": 0.8 * 0.9959 + 0.2,
    }
    assert areas == close(expected, 1e-4)


def test_a_cold_stream_is_a_step():
    assert dmlib.Stream(400, 1).eta([0, 390, 410]) == pytest.approx([1 / 400, 1 / 400, 0])


@pytest.mark.parametrize("kind", ["eta", "f1"])
def test_a_tabulated_halo_follows_its_source(kind):
    v = np.linspace(0, 700, 351)
    table = dmlib.TabulatedHalo(v, **{kind: getattr(HALO, kind)(v)})
    assert table.eta([11, 301, 555]) == close(HALO.eta([11, 301, 555]), 1e-3)


def test_halo_tables_are_checked():
    v = np.linspace(0, 700, 50)
    with pytest.raises(dmlib.InputError, match="cannot rise"):
        dmlib.TabulatedHalo(v, eta=HALO.f1(v))
    with pytest.warns(dmlib.ReliabilityWarning, match="integrates to 9"):
        dmlib.TabulatedHalo(v, eta=10 * HALO.eta(v))


@given(st.floats(1e-12, 300), st.sampled_from(["Si28", "Ge76", "Xe136"]))
def test_form_factor_matches_the_bessel_function(q_kev, name):
    nucleus = dmlib.nucleus(name)
    q = np.sqrt(2e-6 * nucleus.mass_gev * q_kev) / 0.1973269804
    x = q * np.sqrt(1.44 * nucleus.a ** (2 / 3) - 5)
    expected = (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-(q**2))
    assert si_form_factor2(q_kev, nucleus) == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_xenon_form_factor_zero():
    assert first_zero_kev(dmlib.nucleus("Xe136"), "woods_saxon") == close(93.9, 1e-3)


def test_sd_form_factor():
    germanium = dmlib.nucleus("Ge73")
    q_kev = (np.array([0, 1, 3, 5]) * 0.1973269804 / 73 ** (1 / 3)) ** 2 / (
        2e-6 * germanium.mass_gev
    )
    assert sd_form_factor2(q_kev, germanium) == close(
        [1, np.sin(1) ** 2, 0.047, (np.sin(5) / 5) ** 2]
    )


def test_on_a_free_proton_sd_and_si_rates_agree_at_equal_cross_section():
    proton = dmlib.nucleus("H1", dmlib.Spin(0.5, 0.5, 0))
    sd = dmlib.Wimp(10, a_p=0.1)
    rates = [
        dmlib.recoil_rate(0, proton, w, HALO, "helm")
        for w in (sd, dmlib.Wimp(10, sd.sigma_sd_p_cm2))
    ]
    assert rates[0] == close(rates[1])
    # 24 G_F² μ² a² / π, with G_F = 1.1664e-5 GeV⁻², μ = 0.85779 GeV and 3.8938e-28 cm² GeV².
    assert sd.sigma_sd_p_cm2 == close(2.978e-39, 1e-3)


def test_a_compound_sums_its_elements_by_mass():
    weights = {"Ca": 40.078, "W": 183.84, "O": 4 * 15.999}
    parts = sum(w * dmlib.recoil_rate(5, element, WIMP, HALO) for element, w in weights.items())
    assert dmlib.recoil_rate(5, "CaWO4", WIMP, HALO) == close(parts / sum(weights.values()), 1e-3)


def test_an_enriched_mixture_is_given_by_atoms():
    heavy, light = 0.9 * 135.907, 0.1 * 128.905
    rates = [dmlib.recoil_rate(20, name, WIMP, HALO) for name in ("Xe136", "Xe129")]
    mixed = dmlib.recoil_rate(20, {"Xe136": 0.9, "Xe129": 0.1}, WIMP, HALO)
    assert mixed == close(np.average(rates, weights=[heavy, light]), 1e-4)


@pytest.mark.parametrize(
    "name, charges",
    [
        ("C3F8", {6, 9}),
        ("nai", {11, 53}),
        ("CSI", {55, 53}),
        ("SI", {14}),
        ("CS2", {6, 16}),
        ("CO2", {6, 8}),
        ("SIO2", {14, 8}),
        ("U", {92}),
        ("Co", {27}),
        ("C1O1", {6, 8}),
        ("CHF3", {6, 1, 9}),
    ],
)
def test_material_names(name, charges):
    assert {isotope.z for isotope, _ in as_target(name).components} == charges


@pytest.mark.parametrize(
    "name, readings",
    [
        ("CO", "cobalt.*carbon . oxygen"),
        ("HF", "hafnium.*hydrogen . fluorine"),
        ("PBWO4", "PbWO4.*phosphorus"),
    ],
)
def test_a_name_with_two_readings_is_refused_with_both(name, readings):
    with pytest.raises(dmlib.InputError, match=readings):
        dmlib.Detector(name)


def test_natural_lithium_has_the_iupac_abundance():
    """7.59% of the atoms are Li6, which is 6.58% of the mass."""
    shares = {n.name: share for n, share in dmlib.Detector("Li").target.components}
    assert shares["Li6"] == close(0.0658, 0.003)
