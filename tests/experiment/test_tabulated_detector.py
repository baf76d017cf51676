"""How a response matrix is read between its energies."""

import numpy as np
import pytest
from helpers import SIGMA, close
from likelihood_cases import (
    HALO,
    germanium,
)

import dmlib


def test_a_response_that_starts_far_from_zero_is_warned_of():
    with pytest.warns(dmlib.DmlibWarning, match="zero below that"):
        dmlib.TabulatedDetector("Ge", 1000, [3, 5, 7], [[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]])


def test_an_identity_response_gives_the_limit_of_counts_in_those_bins():
    edges = np.linspace(2, 50, 25)
    counts = np.random.default_rng(1).poisson(2, 24)
    with pytest.warns(dmlib.DmlibWarning, match="centres of bins from 2 to 50 keV"):
        identity = dmlib.TabulatedDetector(
            "Ge", 1e4, edges[1:] - 1, np.eye(24), background=np.full(24, 2.0)
        )
    tabulated, plain = (
        dmlib.sigma_upper_limit(data, [6, 10, 50], HALO, method="likelihood")
        for data in (
            dmlib.Dataset.from_counts(identity, counts),
            dmlib.Dataset.from_counts(germanium(48), counts, edges),
        )
    )
    assert tabulated == close(plain, 0.01)


@pytest.mark.filterwarnings("ignore:The response of .* is diagonal")
@pytest.mark.parametrize("seed", range(6))
def test_a_diagonal_response_records_each_bin_with_its_own_efficiency(seed):
    rng = np.random.default_rng(seed)
    n_bins = rng.integers(2, 30)
    edges = rng.choice([0, rng.uniform(0.5, 5)]) + rng.uniform(0.3, 4) * np.arange(n_bins + 1)
    efficiency = rng.uniform(0, 1, n_bins)
    wimp = dmlib.Wimp(rng.uniform(8, 40), SIGMA)
    detector = dmlib.TabulatedDetector("Ge", 1, (edges[1:] + edges[:-1]) / 2, np.diag(efficiency))
    q_kev = np.linspace(edges[:-1], edges[1:], 400)
    plain = efficiency * np.trapezoid(dmlib.recoil_rate(q_kev, "Ge", wimp, HALO), q_kev, axis=0)
    found = dmlib.exact_dataset(detector.replace(exposure_kg_day=2), wimp, HALO).bin_counts
    assert found == pytest.approx(2 * plain, rel=0.003, abs=1e-5 * plain.max())


@pytest.mark.parametrize("q_kev", [[2, 30], np.geomspace(1.3, 40, 8), [2.5, 3.5, 5, 8, 15, 35]])
def test_a_diagonal_response_whose_energies_fix_no_bins_is_linear_between_them(q_kev):
    wimp = dmlib.Wimp(8, SIGMA)
    with pytest.warns(dmlib.DmlibWarning, match="zero below that"):
        diagonal = dmlib.TabulatedDetector("Ge", 1, q_kev, np.eye(len(q_kev)))
    plain = dmlib.expected_events(dmlib.Detector("Ge", 1, q_kev[0], q_kev[-1]), wimp, HALO)
    assert dmlib.expected_events(diagonal, wimp, HALO) == close(plain, 0.001)
