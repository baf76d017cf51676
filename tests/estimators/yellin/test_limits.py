import json
import shutil

import numpy as np
import pytest
from helpers import DATA, HALO, ROOT, SIGMA, close, may_warn
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr
from yellin_table import LEVELS, make_table

import dmlib
from dmlib.estimators.yellin import intervals as yellin

CASES = json.loads((DATA / "optimum_interval_cases.json").read_text())
GE, WIMP = dmlib.Detector("Ge76", None, 2), dmlib.Wimp(20, SIGMA)
METHODS = ["optimum_interval", "maximum_gap", "poisson"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("level", [90, 95])
def test_the_optimum_interval_agrees_with_yellins_program(case, level):
    shares = np.sort(case["cdf_of_events"])[None]
    found = yellin.optimum_interval_limit(shares, level / 100)[0]
    assert found == close(case[f"mu_up_{level}"], 0.03 if shares.size <= 30 else 0.08)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cl", [0.68, 0.9, 0.99])
def test_no_events(method, cl):
    data = dmlib.Dataset(dmlib.with_expected_events(GE, WIMP, HALO, 1), [])
    assert dmlib.sigma_upper_limit(data, 20, HALO, cl, method) == close(
        -np.log(1 - cl) * SIGMA, 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("n_events", [5, 50, pytest.param(500, marks=pytest.mark.slow)])
@may_warn("does not subtract the background")
def test_coverage_without_and_with_background(method, n_events):
    batch = dmlib.simulate(GE, WIMP, HALO, 5000, 1, n_events=n_events)
    assert np.mean(dmlib.sigma_upper_limit(batch, 20, HALO, 0.9, method) > SIGMA) == pytest.approx(
        0.9, abs=0.015
    )
    rate = n_events / batch.detector.exposure_kg_day / 3
    noisy = dmlib.simulate(
        batch.detector.replace(background=dmlib.ExponentialBackground(rate, 3)), WIMP, HALO, 1000, 1
    )
    assert np.mean(dmlib.sigma_upper_limit(noisy, 20, HALO, 0.9, method) > SIGMA) > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("cl", [0.68, 0.99])
def test_coverage_at_the_ends_of_the_range_of_levels(cl):
    limits = dmlib.sigma_upper_limit(
        dmlib.simulate(GE, WIMP, HALO, 3000, 1, n_events=20), 20, HALO, cl
    )
    assert np.mean(limits > SIGMA) == pytest.approx(cl, abs=3 * np.sqrt(cl * (1 - cl) / 3000))


@given(st.lists(st.floats(0, 1), max_size=12), st.integers(0, 14))
def test_largest_intervals_by_brute_force(shares, n):
    ends = [0, *sorted(shares), 1]
    expected = max(b - a for i, a in enumerate(ends) for b in ends[i : i + n + 2])
    assert yellin.largest_intervals(np.array([ends[1:-1]]), [n]).item() == pytest.approx(expected)


@given(st.lists(st.floats(2, 100), max_size=10), st.floats(2, 100), st.sampled_from(METHODS[1:]))
def test_one_more_event_never_strengthens_a_limit(events, more, method):
    fewer, extra = (
        dmlib.Dataset(GE.replace(exposure_kg_day=1), q) for q in (events, [*events, more])
    )
    limits = [dmlib.sigma_upper_limit(data, 50, HALO, 0.9, method) for data in (fewer, extra)]
    assert limits[0] <= limits[1] * (1 + 1e-6)


def test_the_stored_table_is_what_its_script_makes():
    stored = np.load(yellin.TABLE_FILE)
    rows, level = [120, 150], np.argmin(abs(LEVELS - 0.9))
    fresh = make_table(stored["means"][rows], 5000, seed=2)
    assert fresh["critical"][:, level] == pytest.approx(stored["critical"][rows, level], abs=0.2)
    assert fresh["quantiles"][:, :5, :10] == pytest.approx(
        stored["quantiles"][rows, :5, :10], abs=0.02
    )


def test_past_the_table_the_limit_is_still_valid():
    data = dmlib.simulate(GE, WIMP, HALO, seed=1, n_events=10_000)
    with pytest.warns(dmlib.ReliabilityWarning, match="valid, but weaker"):
        assert dmlib.sigma_upper_limit(data, 20, HALO) == close(SIGMA, 0.05)


def test_shapes_and_masses_that_cannot_be_seen():
    batch = dmlib.simulate(GE, WIMP, HALO, 4, 1, n_events=8)
    with pytest.warns(dmlib.ReliabilityWarning, match="no recoil at 1 GeV"):
        limits = dmlib.sigma_upper_limit(batch, [1, 10, 100], HALO)
    assert limits.shape == (3, 4) and np.isinf(limits[0]).all()
    assert limits[1:, 2] == close([dmlib.sigma_upper_limit(batch[2], m, HALO) for m in (10, 100)])


@pytest.mark.parametrize("nucleon", ["p", "n"])
def test_sd_limits(nucleon):
    wimp, detector = (
        dmlib.Wimp(40, **{f"a_{nucleon}": 0.1}),
        dmlib.Detector("Xe", None, 3, 40, sd_form_factor="shell_model"),
    )
    empty = dmlib.Dataset(dmlib.with_expected_events(detector, wimp, HALO, np.log(10)), [])
    assert dmlib.sigma_upper_limit(empty, 40, HALO, nucleon=nucleon) == close(
        getattr(wimp, f"sigma_sd_{nucleon}_cm2"), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "halo",
    [dmlib.named_halo("dark_disk"), dmlib.named_halo("stream"), dmlib.Stream(400, 1)],
    ids=range(3),
)
def test_the_limit_on_eta_holds_for_any_halo(halo):
    v = np.array([200, 300, 390, 500])
    limits = dmlib.eta_upper_limit(dmlib.simulate(GE, WIMP, halo, 1000, 1, n_events=20), 20, v)
    held = (limits > 0.3 * SIGMA * halo.eta(v)[:, None]).mean(axis=1)
    # A cold stream is the step itself, so just below its speed the limit has nothing to spare.
    assert held.min() > 0.87 and (held[2] < 0.94 or halo != dmlib.Stream(400, 1))


@may_warn("subtracts no background")
def test_the_expected_limit_of_a_poisson_count():
    detector = dmlib.with_expected_events(GE, WIMP, HALO, 1).replace(q_max_kev=20)
    detector = detector.replace(background=dmlib.FlatBackground(30 / 18 / detector.exposure_kg_day))
    found = dmlib.expected_upper_limit(detector, 20, HALO, method="poisson", n_experiments=4000)
    counts = stats.poisson.ppf(ndtr([-2, -1, 0, 1, 2]), 30)
    expected = (
        SIGMA
        * stats.chi2.ppf(0.9, 2 * counts + 2)
        / 2
        / dmlib.expected_events(detector, WIMP, HALO)
    )
    (a, e), (b, d) = found.two_sigma_cm2, found.one_sigma_cm2
    assert np.ravel([a, b, found.median_cm2, d, e]) == close(expected, 0.045)  # one count


@pytest.mark.parametrize(
    "name, mass, published", [("supercdms", 8, 1.2e-42), ("cdms_ii_si", 10, 2.4e-41)]
)
def test_published_points(name, mass, published):
    inputs = dmlib.read_analysis(ROOT / "examples" / f"{name}.toml")
    assert dmlib.sigma_upper_limit(inputs.datasets[0], mass, inputs.halo) == close(published, 0.1)


@pytest.mark.parametrize(
    "name, table, unit, masses, allowed",
    [
        ("cresst_ii_lise", "Lise_TestCase.dat", 1, (0, 31), 0.15),
        ("cresst_iii_detector_a", "C3P1_DetA_DataRelease_SI.xy", 1e-36, (0.2, 2.3), 0.12),
    ],
)
def test_cressts_published_curves(cli, tmp_path, public_data, name, table, unit, masses, allowed):
    shutil.copy(ROOT / "examples" / f"{name}.toml", tmp_path)
    (tmp_path / "cresst").symlink_to(public_data / "cresst")
    results = json.loads(cli("analyze", f"{name}.toml", "--json").stdout)
    ours = dict(
        zip(
            results["limit_masses_gev"],
            results["experiments"][0]["upper_limit_90_cm2"],
            strict=True,
        )
    )
    published = np.loadtxt(tmp_path / "cresst" / table)
    ratios = np.array(
        [ours[m] / (unit * sigma) for m, sigma in published if masses[0] < m < masses[1]]
    )
    assert len(ratios) >= 9 and np.abs(ratios - 1).max() < allowed
    assert np.median(ratios) == close(1, 0.05)
