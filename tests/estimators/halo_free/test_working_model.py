"""The working model, and the variance that is measured with it."""

import numpy as np
from cases import Case

from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.score import Projection, cumulants, halo_free_weights
from dmlib.physics.wimp import Interaction


def model_of(case):
    ((_, group, counts),) = groups(case.batches(None, 1), Interaction())
    return group.model(np.array([case.mass_gev], dtype=float)), counts


def test_the_tail_holds_few_events_in_a_window_far_wider_than_the_spectrum():
    """No recoil from a 0.3 GeV WIMP has even a thousandth of this window's 100 keV."""
    model, _ = model_of(Case("", mass_gev=0.3, events=200))
    events = model.signal[0].sum(axis=1)
    assert events[-tuning.N_TAIL_SPEEDS :].sum() < 0.05 * events.sum()


def test_a_deficit_of_events_does_not_lower_the_variance_below_that_of_the_background():
    """A known Poisson background alone gives the score a variance of φ² · b."""
    model, counts = model_of(Case("", events=10, background_events=20))
    project = Projection.of(model)
    phi = halo_free_weights(model, project, [model.mass_score])
    found = cumulants(model, project, phi, np.zeros_like(counts))
    assert found.best_variance.item() >= 0.999 * (phi**2 @ model.group.background).item()
