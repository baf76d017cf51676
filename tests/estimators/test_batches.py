"""A batch gives what its experiments give one by one."""

import warnings

import numpy as np
import pytest
from helpers import HALO, MAY_WARN_OF_ANYTHING, batches, close, may_warn
from hypothesis import given
from hypothesis import strategies as st

import dmlib
from dmlib.estimators.batches import nan_median

SD_WIMP = dmlib.Wimp(60, a_p=0.1, a_n=0.07)
ESTIMATORS = {
    "coupling": lambda pair: dmlib.estimate_coupling(pair[0], 50).sigma_cm2,
    "moment": lambda pair: dmlib.velocity_moment(pair[0], 50, -1),
    "chi2": dmlib.estimate_mass,
    "by moment": lambda pair: dmlib.estimate_mass(pair, "moment"),
    "by sigma": lambda pair: dmlib.estimate_mass(pair, "sigma"),
    "conditional": lambda pair: dmlib.estimate_mass(pair, "conditional", cl=0.9),
    "shared data": lambda pair: dmlib.estimate_coupling(pair[1], dmlib.estimate_mass(pair)).fp2,
    "limit": lambda pair: dmlib.Estimate(*[dmlib.sigma_lower_limit(pair)] * 3),
    "counting": lambda pair: dmlib.conventional_sigma(pair[0], 50, HALO),
    "fit": lambda pair: dmlib.fit_conventional(pair, HALO).mass,
    "sd": lambda pair: dmlib.estimate_sd_coupling(pair[0], 50).a2,
    "sd ratio": lambda pair: dmlib.estimate_an_over_ap(pair).plus,
}


@pytest.mark.parametrize("n_events", [4, 40])
@pytest.mark.parametrize("name", ESTIMATORS)
@MAY_WARN_OF_ANYTHING
def test_batch_equals_its_members(name, n_events):
    model = {"mass": SD_WIMP, "targets": ["F19", "Ge73"]} if "sd" in name else {"mass": 80}
    pair = batches(n_events=n_events, n=20, q_min_kev=1, **model)
    together = ESTIMATORS[name](pair)
    assert together.n_failed < 20
    for i in range(20):
        try:
            one = ESTIMATORS[name]([batch[i] for batch in pair])
        except dmlib.NotEstimableError:
            assert np.isnan(together.value[i])
            continue
        expected = together.value[i], together.lower[i], together.upper[i]
        # The conventional fit narrows its mass grid to what it is given.
        assert (one.value, one.lower, one.upper) == close(expected, 3e-3 if name == "fit" else 1e-6)
        assert np.ndim(one.value) == 0
        assert np.isfinite(one.value + one.lower + one.upper) or one.empty


@given(st.lists(st.lists(st.floats(0.001, 150), max_size=5), min_size=1, max_size=6))
@may_warn("outside the window")
def test_sums_respect_empty_experiments_and_the_window(lists):
    offsets = np.cumsum([0, *map(len, lists)])
    batch = dmlib.Dataset(
        dmlib.Detector("Ge76", 1, 2), [q for events in lists for q in events], offsets
    )
    kept = [[q for q in events if 2 <= q <= 100] for events in lists]
    assert batch.total(batch.energies_kev) == close([sum(events) for events in kept])
    assert [list(batch[i].energies_kev) for i in range(len(lists))] == kept
    assert batch.n_below + batch.n_above == offsets[-1] - sum(map(len, kept))


@given(
    st.lists(st.floats(1e-6, 100), max_size=8),
    st.lists(st.floats(1e-6, 100), max_size=8),
    st.sampled_from(["chi2", "moment", "sigma", "conditional"]),
)
@MAY_WARN_OF_ANYTHING
def test_any_events_give_an_ordered_interval_or_a_reason(first, second, method):
    pair = [
        dmlib.Dataset(dmlib.Detector(t, 1e4), q) for t, q in [("Si28", first), ("Ge76", second)]
    ]
    try:
        mass = dmlib.estimate_mass(pair, method)
    except dmlib.NotEstimableError:
        return
    assert mass.empty or mass.lower <= mass.value <= mass.upper


@may_warn("fit is poor", "not positive definite")
def test_cycles_in_matching_are_found_and_end():
    pair = batches(300, n=1000)
    cycled = np.flatnonzero(dmlib.estimate_mass(pair).cycled)
    assert 0 < len(cycled) < 100
    with pytest.warns(dmlib.ReliabilityWarning, match="cycles"):
        for i in cycled[:5]:
            try:
                dmlib.estimate_mass([batch[i] for batch in pair])
            except dmlib.NotEstimableError:
                continue


@may_warn("outside the window")
def test_a_member_of_a_batch_has_its_own_counts_and_covariance():
    detector = dmlib.Detector("Ge", 100, 5, 50)
    batch = dmlib.Dataset(detector, [6, 7] + [1] * 10 + [8], [0, 2, 13])
    assert [batch[0].n_below, batch[1].n_below] == [0, 10]

    pair = batches(50, 500, 5)
    one = [each[0] for each in pair]
    member = dmlib.estimate_mass(pair, "sigma", False).experiment(0)
    errors = [
        dmlib.estimate_coupling(one[0], mass).fp2.error
        for mass in (member, dmlib.estimate_mass(one, "sigma", False))
    ]
    assert errors[0] == close(errors[1])


def test_a_piece_of_a_set_keeps_its_level_and_its_unit():
    mass = dmlib.estimate_mass(batches(50, 200, None), "conditional", cl=0.9)
    (piece,) = mass.piece_list()
    assert (piece.cl, piece.unit, piece.value) == (0.9, "GeV", mass.value)


@given(st.lists(st.floats(-9, 9) | st.sampled_from([np.nan, np.inf]), min_size=6, max_size=6))
def test_the_median_leaves_out_nan_as_numpys_does(values):
    rows = np.reshape(values, (2, 3))
    with warnings.catch_warnings(action="ignore"):
        expected = [np.nanmedian(rows), *np.nanmedian(rows, axis=1)]
    assert [nan_median(values), *nan_median(rows)] == close(expected)
