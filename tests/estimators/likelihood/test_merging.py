"""Merged bins, on templates whose neighbouring bins are not alike."""

import numpy as np
import plain_toys
import pytest
from helpers import SIGMA
from likelihood_cases import HALO
from scipy import optimize, stats

import dmlib
from dmlib.estimators.likelihood.binned_data import BinnedData, in_all_bins, unit_signal
from dmlib.estimators.likelihood.merging import merge_bins


def asimov_significance(signal, background):
    """Cowan et al., arXiv:1007.1727, Eq. 97, summed over the bins."""
    return np.sqrt(2 * np.sum((signal + background) * np.log1p(signal / background) - signal))


def merged(detector, masses, **settings):
    """Each signal's shares and the background in all the bins, and the bins' merged form."""
    data = BinnedData([dmlib.simulate(detector, dmlib.Wimp(50), HALO, seed=1)])
    shapes = [unit_signal(data.models, dmlib.Signal(dmlib.Wimp(m, SIGMA), HALO))[0] for m in masses]
    likelihoods = [in_all_bins(data.models, shape) for shape in shapes]
    found = merge_bins(likelihoods, data.counted(data.everyone), **settings)
    return [shape[0].counts for shape in shapes], data.models[0].background, found.sums


@pytest.mark.parametrize("first_try", [{}, {"first_loss": 1.0}], ids=["usual", "too coarse"])
@pytest.mark.parametrize("make", [plain_toys.template_detector, plain_toys.detector_with_lines])
@pytest.mark.parametrize("seed", range(3))
def test_merged_bins_keep_the_significance_of_every_signal(seed, make, first_try):
    detector = make(np.random.default_rng(seed)).replace(background_error=0, exposure_error=0)
    signals, background, found = merged(detector, [10, 30, 300], **first_try)
    sums = found[0] if found else np.eye(len(background))
    assert first_try or sums.shape[1] < len(background)
    for shares in signals:
        events = optimize.brentq(
            lambda n, s=shares: asimov_significance(n * s, background) - 4, 0.01, 1e5
        )
        assert asimov_significance(events * shares @ sums, background @ sums) > 0.98 * 4


def test_all_the_bins_are_kept_if_no_try_passes_the_check():
    detector = plain_toys.detector_with_lines(np.random.default_rng(0))
    *_, sums = merged(detector, [15], first_loss=1e9)
    assert sums == []


@pytest.mark.filterwarnings("ignore:.*does not act on a recorded background")
@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3], ids=["template", "lines", "another template"])
def test_limits_and_significances_are_those_of_plain_toys_in_all_the_bins(seed):
    found = plain_toys.compare(*plain_toys.random_set_up(seed), n_toys=1000)
    assert np.all(found.beyond_noise < [0.25, np.log(1.12), np.log(1.12)])


@pytest.mark.slow
def test_a_narrow_line_is_not_lost_in_a_list_of_lines():
    def line(energy_kev, events=1):
        return dmlib.Signal(lambda q, nucleus: events / 1e4 * stats.norm.pdf(q, energy_kev, 0.05))

    flat = dmlib.FlatBackground(500 / 98e4)
    detector = dmlib.Detector("Ge", 1e4, 2, 100, resolution_kev=0.15, background=flat)
    likelihood = dmlib.Likelihood(dmlib.simulate(detector, line(20, 14), seed=1))
    lines = [line(energy_kev) for energy_kev in np.arange(4, 98, 2.0)]
    # The lines do not overlap, so Bonferroni's bound is all but reached.
    bound = stats.norm.isf(len(lines) * likelihood.discovery_p_value(line(20)))
    assert stats.norm.isf(likelihood.discovery_p_value(lines)) == pytest.approx(bound, abs=0.25)
