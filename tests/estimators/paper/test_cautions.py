"""What the paper's estimators ignore, they warn of. Thresholds can be matched."""

import pytest
from helpers import batches, close, may_warn

import dmlib
from dmlib.errors import collecting_warnings

CALLS = [
    lambda pair: dmlib.estimate_coupling(pair[0], 50),
    lambda pair: dmlib.velocity_moment(pair[0], 50, 1),
    dmlib.estimate_mass,
]
SD_WIMP = dmlib.Wimp(10, a_p=0.1, a_n=0.07)


def warnings_of(call, *args, **kwargs):
    with collecting_warnings(messages := []):
        call(*args, **kwargs)
    return " ".join(messages)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("n", [None, 20])
def test_a_background_or_a_resolution_that_matters_is_warned_of(call, n):
    assert "expected background" in warnings_of(
        call, batches(n=n, background=dmlib.FlatBackground(1e-6))
    )
    assert "resolution" in warnings_of(call, batches(n=n, resolution_kev=8))
    assert "tolerate" not in warnings_of(call, batches(n=n, resolution_kev=0.2))


def test_the_resolution_is_measured_from_where_the_efficiency_turns_on():
    late = batches(15, n=None, resolution_kev=1.5, efficiency=([0, 10, 10.1, 100], [0, 0, 1, 1]))
    assert "resolution" in warnings_of(CALLS[0], late[1:])


@may_warn("cuts off a steep spectrum", "fit is poor")
def test_thresholds_that_matter_are_warned_of_and_can_be_matched():
    pair = batches(10, 500, 200, q_min_kev=5)
    said = warnings_of(dmlib.estimate_mass, [batch[0] for batch in pair])
    assert "match_thresholds=True" in said and "χ²min = " in said
    assert dmlib.estimate_mass(pair).median().value > 30
    assert dmlib.estimate_mass(pair, match_thresholds=True).median().value == close(10, 0.05)
    assert "threshold" not in warnings_of(dmlib.estimate_mass, batches(100, n=None, q_min_kev=2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chi2", "moment", "sigma"])
def test_matched_thresholds_give_the_true_mass_of_large_experiments(method):
    pair = batches(10, 500_000, None, q_min_kev=5, first_bin_kev=1)
    found = dmlib.estimate_mass(pair, method, match_thresholds=True)
    assert found.value == pytest.approx(10, abs=3 * found.error) and found.error < 1


@may_warn("cuts off a steep spectrum")
def test_matched_thresholds_mend_an_over_ap():
    pair = batches(SD_WIMP, 50_000, None, ["F19", "Ge73"], q_min_kev=5, first_bin_kev=1)
    assert "match_thresholds=True" in warnings_of(dmlib.estimate_an_over_ap, pair)
    assert dmlib.estimate_an_over_ap(pair).minus.value < 0.4
    for given in ({}, {"mass_gev": 10}):
        found = dmlib.estimate_an_over_ap(pair, match_thresholds=True, **given).minus
        assert found.value == pytest.approx(0.7, abs=3 * found.error) and found.error < 0.1


@pytest.mark.parametrize("n_events", [50, 500])
@pytest.mark.parametrize("threshold_kev", [0, 0.3])
def test_a_tolerated_resolution_keeps_the_coverage_of_eq_17_near_zero(threshold_kev, n_events):
    """The largest resolution that passes without a warning, against none at all."""

    def study(resolution_kev):
        detector = dmlib.Detector("Ge76", None, threshold_kev, resolution_kev=resolution_kev)
        batch = dmlib.simulate(detector, dmlib.Wimp(30, 1e-44), "paper", 1000, 1, n_events=n_events)
        with collecting_warnings(said := []):
            return dmlib.estimate_coupling(batch, 30).sigma_cm2.covers(1e-44).mean(), said

    widths = [1, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01]
    assert study(widths[0])[1]
    coverage = next(coverage for coverage, said in map(study, widths) if not said)
    assert coverage > study(0)[0] - 0.12
