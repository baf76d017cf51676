"""XENONnT's published limits, and why ours differ from them."""

from functools import cache

import numpy as np
import pytest
import xenonnt_s2_only
from helpers import close

import dmlib
from dmlib.estimators.likelihood import limit_scan
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.calibration import Calibration
from dmlib.estimators.likelihood.observation import Counts, Observation
from dmlib.estimators.likelihood.toys import asimov

pytestmark = pytest.mark.slow

MEDIATOR_MEV = 0.01
LIGHT_MEDIATOR = "wimp_si_light_mediator"


@pytest.fixture
def folder(public_data):
    return public_data / "xenonnt_s2only"


def ratios_to_published(folder, model, is_forecast=False):
    """Our limit, or our median expected limit, divided by the collaboration's."""
    datasets = xenonnt_s2_only.read_release(folder)
    published = xenonnt_s2_only.read_published(folder, model)
    mediator_mev = MEDIATOR_MEV if model == LIGHT_MEDIATOR else None
    arguments = (published.mass_gev.to_numpy(), "standard")
    options = {"method": "likelihood", "mediator_mass_mev": mediator_mev}
    # For a light mediator, the collaboration gives σ (m / 1 MeV)⁴.
    factor = (mediator_mev or 1) ** 4
    if is_forecast:
        expected = dmlib.expected_upper_limit([d.detector for d in datasets], *arguments, **options)
        return factor * expected.median_cm2 / published["median"].to_numpy()
    limit = dmlib.sigma_upper_limit(datasets, *arguments, **options)
    return factor * limit / published.limit_cm2.to_numpy()


#: Several tests need the same limits, which are slow.
usual_ratios = cache(ratios_to_published)


@pytest.mark.parametrize("model", ["wimp_si", LIGHT_MEDIATOR])
def test_the_published_limits_are_reproduced(folder, model):
    observed = usual_ratios(folder, model)
    expected = ratios_to_published(folder, model, is_forecast=True)
    assert observed == close(1, 0.3)
    assert expected == close(1, 0.2)


# Toys at the fitted values raise the mediator's limits, which the next test shows. Over four seeds
# of the toys its median is 1.09 to 1.11, and docs/upper-limits.md states that disagreement.
@pytest.mark.parametrize(("model", "tolerance"), [("wimp_si", 0.1), (LIGHT_MEDIATOR, 0.15)])
def test_the_median_over_the_masses_is_near_the_published_limit(folder, model, tolerance):
    assert np.median(usual_ratios(folder, model)) == close(1, tolerance)


def test_toys_at_the_stated_values_come_closer_to_the_published_limit(folder, monkeypatch):
    def at_stated_values(likelihood, observed, cl):
        stated = np.zeros((1, len(likelihood.parameters.lower)))
        return Calibration(likelihood, asimov(likelihood, stated), cl)

    fitted = usual_ratios(folder, LIGHT_MEDIATOR)
    monkeypatch.setattr(limit_scan, "Calibration", at_stated_values)
    stated = ratios_to_published(folder, LIGHT_MEDIATOR)
    at_4_and_12_gev = [1, -1]
    assert np.all(np.abs(np.log(stated))[at_4_and_12_gev] < np.abs(np.log(fitted))[at_4_and_12_gev])
    assert np.median(stated) == close(1, 0.1)


class PlainToys:
    """Toys at one signal strength, with no pooling, weights, thinning or spline."""

    N_TOYS = 8000

    def __init__(self, folder, mass_gev):
        datasets = xenonnt_s2_only.read_release(folder)
        wimp = dmlib.Interaction(mediator_mass_mev=MEDIATOR_MEV).wimp(mass_gev, 1e-32)
        signal = dmlib.Signal(wimp, "standard")
        data = BinnedData(datasets)
        shape, total = unit_signal(data.models, signal)
        self.rng = np.random.default_rng(0)
        self.likelihood = data.likelihood(shape)
        self.observed = next(data.blocks(data.everyone))[1]
        self.limit_events = total * dmlib.Likelihood(datasets).upper_limit(signal).observed

    def drawn_at(self, signal_events):
        fitted = self.likelihood.fit(self.observed, signal_events).parameters
        counts = [
            Counts(1.0 * self.rng.poisson(expected[0], (self.N_TOYS, expected.size)))
            for expected in self.likelihood.expected(fitted)
        ]
        measured = self.rng.normal(fitted, 1, (self.N_TOYS, fitted.size))
        return Observation(counts, measured * self.likelihood.parameters.is_constrained)

    def statistic(self, events):
        held = self.likelihood.fit(events, self.limit_events)
        return held.deviance - self.likelihood.fit(events).deviance


def test_plain_toys_reject_the_limit_at_12_gev_at_the_10_per_cent_level(folder):
    plain = PlainToys(folder, 12)
    of_toys = plain.statistic(plain.drawn_at(plain.limit_events))
    assert np.mean(of_toys > plain.statistic(plain.observed)) == pytest.approx(0.1, abs=0.015)


def test_plain_toys_give_the_constrained_limit_at_4_gev_a_power_of_16_per_cent(folder):
    plain = PlainToys(folder, 4)
    critical = np.quantile(plain.statistic(plain.drawn_at(plain.limit_events)), 0.9)
    background = plain.drawn_at(0.0)
    is_below = plain.likelihood.fit(background).signal_events < plain.limit_events
    power = np.mean(is_below & (plain.statistic(background) > critical))
    assert power == pytest.approx(0.16, abs=0.02)
