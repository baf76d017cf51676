"""The fit of a signal's strength, with its pulls and its goodness."""

import numpy as np
import pytest
from helpers import SIGMA, close
from likelihood_cases import (
    HALO,
    XENON,
)

import dmlib


@pytest.mark.slow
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


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_signals_are_fitted_where_only_one_reaches_a_detector_with_no_background(order):
    wimp = dmlib.Wimp(60, 2e-45, a_n=0.02)
    data = [dmlib.exact_dataset(dmlib.Detector(t, 1e5, 3, 80), wimp, HALO) for t in ("Ge", "Ar")]
    wimps = [dmlib.Wimp(60, 1e-45), dmlib.Wimp(60, a_n=0.04)]
    fit = dmlib.Likelihood(data).fit([dmlib.Signal(wimps[i], HALO) for i in order])
    assert [each.value for each in fit.strengths] == close(np.array([2, 0.25])[order], 0.01)
