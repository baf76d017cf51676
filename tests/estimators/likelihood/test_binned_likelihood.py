"""−2 ln L and its minimum, against pyhf and the plain twin."""

import numpy as np
import plain_likelihood
import pyhf_model
import pytest
from helpers import SIGMA, close
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib.estimators.likelihood.observation import Counts, Observation


@pytest.mark.filterwarnings("ignore:The response of .* is diagonal")
@pytest.mark.parametrize("seed", range(4))
def test_the_statistic_is_that_of_pyhf(seed):
    likelihood = pyhf_model.dmlib_likelihood()
    model = pyhf_model.pyhf_model(likelihood.templates[0][0].counts)
    counts = np.random.default_rng(seed).poisson(sum(pyhf_model.BACKGROUNDS.values())) * 1.0
    theirs = pyhf_model.pyhf_statistic(model, 30.0, [*counts, *model.config.auxdata])
    (ours,) = pyhf_model.dmlib_statistic(likelihood, 30.0, Observation([Counts(counts[None])]))
    assert ours == close(theirs, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmlib.errors.OpenIntervalWarning")
@settings(max_examples=8)
@given(st.floats(8, 300), st.floats(0, 3), st.integers(0, 1000))
def test_the_closed_form_without_background_agrees_with_newtons_method(mass, threshold, seed):
    """A negligible background sends the same events through the general fit."""
    wimp = dmlib.Wimp(mass, SIGMA)
    ideal = [
        dmlib.simulate(dmlib.Detector(t, None, threshold), wimp, "paper", seed=seed, n_events=80)
        for t in ("Si", "Ge")
    ]
    trace = dmlib.FlatBackground(1e-20)
    general = [dmlib.Dataset(d.detector.replace(background=trace), d.energies_kev) for d in ideal]
    closed, newton = (dmlib.fit_conventional(data, "paper") for data in (ideal, general))
    for ours, other in [(closed.mass, newton.mass), (closed.sigma_cm2, newton.sigma_cm2)]:
        for end in ("value", "lower", "upper"):
            assert getattr(ours, end) == close(getattr(other, end), 0.005)


@pytest.mark.filterwarnings("ignore::dmlib.errors.OpenIntervalWarning")
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_fit_is_that_of_the_plain_twin(seed):
    found = plain_likelihood.compare(seed)
    assert found["gap"] < 0.02 and found["wrong"] == []
