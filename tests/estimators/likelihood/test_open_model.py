"""Interaction, Signal and Likelihood, against plain calculations and other programs."""

import inspect

import emcee
import numpy as np
import pyhf
import pyhf_model
import pytest
from helpers import SIGMA, batches, close
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from scipy import integrate, stats

import dmlib

HALO = "standard"
C_KM_S = 299_792.458
XENON = dmlib.Detector(
    "Xe", 1e5, 4, 60, background=dmlib.FlatBackground(3e-6), background_error=0.2
)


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


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_the_pulls_are_those_of_pyhf(seed):
    detector = pyhf_model.xenon()
    shares = pyhf_model.dmlib_likelihood().templates[0][0].counts
    model = pyhf_model.pyhf_model(shares)
    stated = pyhf_model.BACKGROUNDS
    counts = np.random.default_rng(seed).poisson(
        1.2 * stated["flat"] + stated["falling"] + 30 * shares
    )
    data = [*counts, *model.config.auxdata]
    likelihood = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, counts))
    per_event = SIGMA / dmlib.expected_events(detector, pyhf_model.SIGNAL)

    # pyhf's value keeps the constants of Poisson's and Gauss's densities.
    perfect = -2 * (stats.poisson.logpmf(counts, counts).sum() + 3 * stats.norm.logpdf(0))
    for events in (5.0, 60.0):
        _, theirs = pyhf.infer.mle.fixed_poi_fit(events, data, model, return_fitted_val=True)
        ours = likelihood(dmlib.Signal(dmlib.Wimp(30, events * per_event), HALO))
        # Within ±1σ, the two join the sides of a size's error by different polynomials.
        assert ours == pytest.approx(theirs - perfect, abs=0.02)

    best = dict(zip(model.config.par_order, pyhf.infer.mle.fit(data, model), strict=True))
    fit = likelihood.fit(dmlib.Signal(dmlib.Wimp(30, per_event), HALO))
    assert fit.strengths[0].value == close(best.pop("mu"), 0.01)
    for name, theta in best.items():
        (pull,) = (pull for label, pull in fit.pulls.items() if name in label)
        assert pull.value == pytest.approx(theta, abs=0.01)


def test_iminuit_and_emcee_can_call_the_likelihood():
    data = dmlib.exact_dataset(XENON, dmlib.Wimp(40, 3 * SIGMA), HALO)
    likelihood = dmlib.Likelihood(data)

    def cost(mass, strength):
        return likelihood(dmlib.Signal(dmlib.Wimp(mass, strength * SIGMA), HALO))

    minuit = Minuit(cost, 45, 2.5).migrad().hesse()
    assert minuit.valid and list(minuit.values) == close([40, 3], 0.005)
    assert minuit.errors[0] == close(dmlib.fit_conventional(data, HALO).mass.error, 0.05)

    start = np.random.default_rng(1).normal([40, 3], [0.5, 0.05], (6, 2))
    sampler = emcee.EnsembleSampler(6, 2, lambda x: -cost(*x) / 2)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 30)
    assert np.abs(sampler.get_chain()[..., 0] - 40).max() < 6 * minuit.errors[0]


def test_two_signals_are_fitted_together():
    si, sd = dmlib.Wimp(50, SIGMA), dmlib.Interaction(nucleon="n").wimp(50, 1e-39)
    both = dmlib.Wimp(50, 2 * SIGMA, a_n=np.sqrt(3) * sd.a_n)
    data = [dmlib.exact_dataset(XENON.replace(target=t), both, HALO) for t in ("Xe", "Ar")]
    fit = dmlib.Likelihood(data).fit([dmlib.Signal(wimp, HALO) for wimp in (si, sd)])
    assert [strength.value for strength in fit.strengths] == close([2, 3], 0.01)
    assert fit.p_value > 0.9


def test_a_fit_counts_every_event_and_notices_a_wrong_shape():
    data = dmlib.simulate(XENON.replace(background_error=0), dmlib.Wimp(20, SIGMA), HALO, seed=1)
    free = dmlib.Dataset(XENON.replace(background_error=np.inf), data.energies_kev)
    right, wrong = (
        dmlib.Likelihood(free).fit(dmlib.Signal(dmlib.Wimp(mass, SIGMA), HALO))
        for mass in (20, 500)
    )
    assert sum(map(np.sum, right.fitted_counts()[0].values())) == close(data.n_events, 1e-3)
    assert right.p_value > 0.01 and wrong.p_value < 1e-4
    assert right.plot().axes and len(right.to_frame())


def test_a_limit_has_its_band_and_its_unconstrained_value():
    detector = dmlib.Detector("Ge", 100, 10, 20, background=dmlib.FlatBackground(0.1))
    one_event = dmlib.Signal(lambda q_kev, nucleus: 1e-3)
    limit = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, 70)).upper_limit(one_event)
    assert limit.unconstrained < limit.observed == close(limit.expected[1], 0.02)
    # On 100 events, the median limit is about 1.64 √(100 + s).
    assert limit.expected[2] == close(17.8, 0.08) and np.all(np.diff(limit.expected) > 0)


def test_a_target_without_spin_records_no_sd_signal():
    argon = XENON.replace(target="Ar")
    alone, both = (dmlib.discovery_reach(d, 50, HALO, nucleon="n") for d in (XENON, [XENON, argon]))
    assert both == close(alone, 1e-3)


@pytest.mark.parametrize(
    "rate", [lambda q_kev: q_kev, lambda q_kev, nucleus: 1.0 if q_kev < 10 else 0.0]
)
def test_a_rate_of_the_wrong_form_is_shown_the_right_one(rate):
    with pytest.raises(dmlib.InputError, match=r"rate\(q_kev, nucleus\)"):
        dmlib.expected_events(XENON, dmlib.Signal(rate))


def test_an_interaction_beside_its_keywords_is_refused():
    with pytest.raises(dmlib.InputError, match="holds its own ratio"):
        dmlib.discovery_reach(XENON, 50, HALO, interaction=dmlib.Interaction(), ratio=0.5)


def test_the_signature_of_a_detector_can_be_read():
    assert len(str(inspect.signature(dmlib.Detector))) < 800
