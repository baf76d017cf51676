"""The public `Likelihood`, as other programs call it."""

import emcee
import numpy as np
import pyhf
import pyhf_model
import pytest
from helpers import SIGMA, close
from iminuit import Minuit
from likelihood_cases import HALO, XENON, germanium, significance
from scipy import stats

import dmlib
from dmlib.errors import collecting_warnings


@pytest.mark.filterwarnings("ignore:The response of .* is diagonal")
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


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_events_get_no_warning_from_the_fit(seed):
    data = dmlib.Dataset(germanium(100, 0.3), np.random.default_rng(seed).uniform(2, 50, 80))
    with collecting_warnings(said := []):
        significance(data)
        dmlib.Likelihood(data).upper_limit(dmlib.Signal(dmlib.Wimp(20, SIGMA), HALO))
    assert said == []


@pytest.mark.parametrize("sigma_cm2", [1e-38, 1e-35, 1e-30, 1e-25])
def test_a_signal_of_any_size_has_a_likelihood(sigma_cm2):
    """A sampler may try any size. In a single count, the profile is a search along one θ."""
    detector = XENON.replace(background_error=0, exposure_error=0.05)
    wimp = dmlib.Wimp(50, sigma_cm2)
    signal_events = dmlib.expected_events(detector, wimp, HALO)
    n = 20

    def deviance(theta):
        mean = detector.background_events + signal_events * 0.95**-theta
        return 2 * (mean - n - n * np.log(mean / n)) + theta**2

    plain = deviance(np.linspace(-2000, -1, 400_000)).min()
    likelihood = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, n))
    assert likelihood(dmlib.Signal(wimp, HALO)) == close(plain, 1e-4)
