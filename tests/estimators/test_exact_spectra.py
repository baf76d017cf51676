"""Without fluctuations, the estimators must return what went in."""

import numpy as np
import pytest
from helpers import HALO, SIGMA, close, exact, may_warn
from scipy import integrate

import dmlib
from dmlib.physics.nuclei import vmin_km_s

SLOPED = ([0, 10, 100], [0.2, 0.6, 0.9])
METHODS = [
    ("chi2", None),
    ("moment", -1),
    ("moment", 1),
    ("moment", 3),
    ("sigma", None),
    ("conditional", None),
]


@pytest.mark.parametrize("method, n", METHODS)
@pytest.mark.parametrize("mass", [10, 100])
@may_warn("variance of I_0 diverges")
def test_true_mass(method, n, mass):
    pair = [
        exact(t, dmlib.Wimp(mass, SIGMA), first_bin_kev=0.1, efficiency=SLOPED)
        for t in ("Si28", "Ge76")
    ]
    assert dmlib.estimate_mass(pair, method, n=n).value == close(mass, 0.003)


@pytest.mark.parametrize("halo", ["standard", "dark_disk", "stream"])
def test_conditional_mass_for_any_halo_and_window(halo):
    wimp, model = dmlib.Wimp(37, SIGMA), dmlib.named_halo(halo)
    trio = [
        exact("Ar40", wimp, model, q_min_kev=12, q_max_kev=60),
        exact("Xe136", wimp, model, q_min_kev=3, form_factor="helm", efficiency=SLOPED),
        exact("F19", wimp, model, q_max_kev=20, efficiency=0.3),
    ]
    assert dmlib.estimate_mass(trio, "conditional").value == close(37, 0.002)


@pytest.mark.parametrize(
    "mass, q_min, q_max", [(1, 0, 100), (10, 5, 100), (300, 0, 50), (100, 5, 40)]
)
@may_warn("variance of I_0 diverges")
def test_k_times_the_true_coupling(mass, q_min, q_max):
    wimp = dmlib.Wimp(mass, SIGMA)
    data = exact(
        "Ge76", wimp, q_min_kev=q_min, q_max_kev=q_max, first_bin_kev=0.05, efficiency=SLOPED
    )
    low, high = (vmin_km_s(q, data.detector.nucleus, mass) for q in (q_min, q_max))
    k = integrate.quad(lambda v: HALO.f1(v) * min(1, high / v), low, 700, points=[min(high, 699)])[
        0
    ]
    assert dmlib.captured_fraction(data.detector, mass, HALO) == close(k, 1e-5)
    assert dmlib.estimate_coupling(data, mass).fp2.value == close(k * wimp.fp2, 2e-4)
    assert dmlib.estimate_coupling(data, mass, rho_gev_cm3=0.6).sigma_cm2.value == close(
        k * SIGMA / 2, 2e-4
    )


@pytest.mark.parametrize("n", [-1, 1, 2])
@may_warn("variance of I_0 diverges")
def test_velocity_moments(n):
    data = exact("Ge76", dmlib.Wimp(20, SIGMA), first_bin_kev=0.05)
    moment, norm = (integrate.quad(lambda v, p=p: v**p * HALO.f1(v), 0, 700)[0] for p in (n, 0))
    assert dmlib.velocity_moment(data, 20, n).value == close(moment / norm, 1e-3)


def test_integral_forms_of_an_exponential_spectrum():
    detector = dmlib.Detector("Si28", 1, 2, 60)
    sums = dmlib.spectrum_sums(dmlib.Dataset.from_spectrum(detector, lambda q: 40 * np.exp(-q / 8)))

    def integral(power, f2_power):
        def integrand(q):
            return q**power * 40 * np.exp(-q / 8) / sums.scatterer.form_factor2(q) ** f2_power

        return integrate.quad(integrand, 2, 60)[0]

    assert (sums.first_bin.k, sums.r_qmin) == close((-1 / 8, 40 * np.exp(-2 / 8)))
    assert sums.first_bin.shifted_point_kev == close(7 - 8 * np.log(np.sinh(5 / 8) / (5 / 8)))
    assert sums.i_n == close([integral((n - 1) / 2, 1) for n in range(3)])
    assert sums.covariance[1, 2] == close(integral(0.5, 2))


@pytest.mark.parametrize("target, nucleon", [("F19", "p"), ("Ge73", "n"), ("Ge", "n")])
@may_warn("variance of I_0 diverges")
def test_sd_coupling(target, nucleon):
    wimp = dmlib.Wimp(20, **{f"a_{nucleon}": 0.2})
    found = dmlib.estimate_sd_coupling(exact(target, wimp), 20)
    assert found.nucleon == nucleon
    assert found.a2.value == close(0.9959 * 0.04, 1e-3)
    assert found.sigma_cm2.value == close(
        0.9959 * (wimp.sigma_sd_p_cm2 + wimp.sigma_sd_n_cm2), 1e-3
    )


@pytest.mark.parametrize("ratio", [-1.5, 0.7])
@may_warn("thin-shell structure function", "variance of I_0 diverges")
def test_an_over_ap_and_the_sd_mass(ratio):
    trio = [exact(t, dmlib.Wimp(20, a_p=0.1, a_n=0.1 * ratio)) for t in ("F19", "Ge73", "I127")]
    assert dmlib.estimate_an_over_ap(trio).chosen.value == close(ratio, 1e-3)
    assert dmlib.estimate_mass(trio[:2], interaction="sd").value == close(20, 0.01)


@pytest.mark.parametrize("order", [1, -1])
@may_warn("variance of I_0 diverges")
def test_eq_27_is_exact_when_the_even_group_has_no_spin(order):
    targets = (
        dmlib.nucleus("F19", dmlib.Spin(0.5, 0.478, 0)),
        dmlib.nucleus("Ge73", dmlib.Spin(4.5, 0, 0.439)),
    )
    pair = [exact(t, dmlib.Wimp(20, a_p=0.1, a_n=0.07)) for t in targets[::order]]
    found = dmlib.estimate_an_over_ap(pair, "odd_group")
    assert (found.plus.value, found.minus.value) == close((0.7, -0.7), 1e-3)


@pytest.mark.parametrize(
    "pair", [("Si", "Ge"), ("Ar", "Xe"), ("Si28", {"Xe136": 0.5, "Xe129": 0.5})]
)
@pytest.mark.parametrize("mass", [10, 25, 100])
@may_warn("variance of I_0 diverges")
def test_the_effective_nucleus_biases_by_under_one_per_cent(pair, mass):
    datasets = [exact(target, dmlib.Wimp(mass, SIGMA), q_max_kev=60) for target in pair]
    assert dmlib.estimate_mass(datasets, "conditional").value == close(mass, 0.01)
    k = dmlib.captured_fraction(datasets[1].detector, mass, HALO)
    assert dmlib.estimate_coupling(datasets[1], mass).sigma_cm2.value == close(k * SIGMA, 0.01)
