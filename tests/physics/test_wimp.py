"""An `Interaction`, against plain calculations and through every call that takes one."""

import numpy as np
import pytest
from helpers import SIGMA, batches, close
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood_cases import HALO, XENON
from scipy import integrate, stats

import dmlib

C_KM_S = 299_792.458


def q_squared(q_kev, nucleus):
    return 2 * nucleus.mass_gev * q_kev / 1e4


def plain_inelastic_rate(q_kev, nucleus, mass, splitting_kev):
    """The elastic rate from one fast speed, rescaled by a quadrature over the paper's halo."""
    reduced = mass * nucleus.mass_gev / (mass + nucleus.mass_gev)
    momentum_kev = np.sqrt(2e6 * nucleus.mass_gev * q_kev)
    v_min = C_KM_S * abs(nucleus.mass_gev * q_kev / reduced + splitting_kev) / momentum_kev

    def f_over_v(v):
        return np.exp(-(((v - 231) / 220) ** 2)) - np.exp(-(((v + 231) / 220) ** 2))

    eta = integrate.quad(f_over_v, min(v_min, 700), 700)[0] / (np.sqrt(np.pi) * 220 * 231)
    fast = dmlib.Stream(20_000, 1)
    return 20_000 * eta * dmlib.recoil_rate(q_kev, nucleus, dmlib.Wimp(mass, SIGMA), fast)


@settings(max_examples=12)
@given(st.floats(30, 500), st.floats(5, 50), st.sampled_from([-1, 1]))
def test_inelastic_rates_agree_with_a_quadrature(mass, size, sign):
    nucleus = dmlib.nucleus("Xe132")
    wimp = dmlib.Interaction(splitting_kev=sign * size).wimp(mass, SIGMA)
    q = np.linspace(2, 80, 157)
    plain = np.array([plain_inelastic_rate(each, nucleus, mass, sign * size) for each in q])
    found = dmlib.recoil_rate(q, nucleus, wimp, "paper")
    assert found == pytest.approx(plain, rel=0.01, abs=1e-4 * plain.max())
    events = dmlib.expected_events(dmlib.Detector("Xe132", 1, 2, 80), wimp, "paper")
    assert events == close(integrate.simpson(plain, x=q), 0.01)


@pytest.mark.filterwarnings("ignore:The upper limit does not subtract")
@pytest.mark.parametrize(
    "interaction",
    [
        dmlib.Interaction(splitting_kev=-40),
        dmlib.Interaction(factor=q_squared),
        dmlib.Interaction("mixed", nucleon="n", ratio=1e5),
    ],
)
def test_an_interaction_reaches_every_call(interaction):
    """Each call must give what it gives for the same rate, written out as a function."""
    wimp = interaction.wimp(60, SIGMA)
    how = {"interaction": interaction}

    def rate(q_kev, nucleus):
        return dmlib.recoil_rate(q_kev, nucleus, wimp, HALO)

    signal = dmlib.Signal(rate)
    assert dmlib.expected_events(XENON, wimp, HALO) == close(
        dmlib.expected_events(XENON, signal), 1e-3
    )
    data = dmlib.simulate(XENON, dmlib.Wimp(60), HALO, seed=1)
    for method in ("optimum_interval", "likelihood"):
        limit = dmlib.sigma_upper_limit(data, 60, HALO, method=method, **how)
        assert limit == close(SIGMA * dmlib.rate_upper_limit(data, rate, method=method), 0.02)
    median = dmlib.expected_upper_limit(XENON, 60, HALO, method="likelihood", **how).median_cm2
    assert median == close(SIGMA * dmlib.Likelihood(data).upper_limit(signal).expected[2], 0.25)

    reach = dmlib.discovery_reach(XENON, 60, HALO, **how)
    typical = dmlib.exact_dataset(XENON, interaction.wimp(60, reach), HALO)
    assert stats.norm.isf(dmlib.discovery_p_value(typical, HALO, 60, **how)) == close(3, 0.1)
    many = dmlib.simulate(XENON.replace(exposure_kg_day=1e7), wimp, HALO, seed=1)
    mass = dmlib.fit_conventional(many, HALO, 0.999, **how).mass
    assert mass.covers(60) and mass.upper < 100


def test_the_conditional_method_takes_a_factor_and_refuses_a_splitting():
    operator = dmlib.Interaction(factor=q_squared)
    pair = batches(operator.wimp(25, SIGMA), 200, 1000)
    mass = dmlib.estimate_mass(pair, "conditional", interaction=operator)
    assert mass.median().value == close(25, 0.03)
    assert mass.covers(25).mean() == pytest.approx(0.683, abs=0.05)
    for method in ("conditional", "chi2"):
        with pytest.raises(dmlib.InputError):
            dmlib.estimate_mass(pair, method, interaction=dmlib.Interaction(splitting_kev=10))


def test_an_interaction_beside_its_keywords_is_refused():
    with pytest.raises(dmlib.InputError, match="holds its own ratio"):
        dmlib.discovery_reach(XENON, 50, HALO, interaction=dmlib.Interaction(), ratio=0.5)
