"""Propagated errors, against finite differences and against the scatter of large experiments."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import batches, close, may_warn, scatter
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import dmlib
from dmlib.estimators.paper import matching, sums
from dmlib.estimators.paper.first_bin import inverse_langevin, langevin

SD_WIMP = dmlib.Wimp(30, a_p=0.1, a_n=0.07)


def shared(method, i, quantity="fp2", **how):
    def estimator(pair):
        mass = dmlib.estimate_mass(pair, method, False, **how)
        return getattr(dmlib.estimate_coupling(pair[i], mass), quantity)

    return estimator


SI = {
    "coupling": lambda pair: dmlib.estimate_coupling(pair[1], 30).fp2,
    "moment 2": lambda pair: dmlib.velocity_moment(pair[1], 30, 2),
    "moment -1": lambda pair: dmlib.velocity_moment(pair[0], 30, -1),
    "mass by moment 1": lambda pair: dmlib.estimate_mass(pair, "moment", False),
    "mass by moment 3": lambda pair: dmlib.estimate_mass(pair, "moment", False, n=3),
    "mass by sigma": lambda pair: dmlib.estimate_mass(pair, "sigma", False),
    "A.3 moment X": shared("moment", 0),
    "A.3 moment Y": shared("moment", 1, "sigma_cm2", n=2),
    "A.3 sigma X": shared("sigma", 0),
    "A.3 sigma Y": shared("sigma", 1),
}
SD = {
    "|an|²": lambda pair: dmlib.estimate_sd_coupling(pair[1], 30).a2,
    "an/ap": lambda pair: dmlib.estimate_an_over_ap(pair).minus,
    "Eq. 27": lambda pair: dmlib.estimate_an_over_ap(pair, "odd_group", n=2).plus,
}
FITS = {
    "χ² mass": lambda pair: dmlib.estimate_mass(pair, "chi2", False),
    "χ² X": shared("chi2", 0),
    "χ² Y": shared("chi2", 1),
    "pooled moment": lambda pair: dmlib.pooled_moment(pair, 30, 2),
}


def pair_for(name, n, **detector):
    model = {"mass": SD_WIMP, "targets": ["F19", "Ge73"]} if name in SD else {"mass": 30}
    return batches(n_events=2000, n=n, q_min_kev=2, **model, **detector)


@pytest.mark.parametrize("name", SI | SD)
@may_warn("cuts off a steep spectrum")
def test_errors_match_finite_differences(name, monkeypatch):
    """Nudge each of I_n and r(Q_min) in turn, and propagate their covariance by hand."""
    estimator, pair, real = (SI | SD)[name], pair_for(name, None), sums.add_up

    def nudged(data, i, step):
        def add_up(part, *args):
            found = real(part, *args)
            if part.detector is not data.detector:
                return found
            if i == 4:
                return replace(
                    found, first_bin=replace(found.first_bin, r_qmin=found.r_qmin + step)
                )
            return replace(found, i_n=found.i_n + step * (np.arange(len(found.i_n)) == i)[:, None])

        with monkeypatch.context() as patch:
            for module in (sums, matching):
                patch.setattr(module, "add_up", add_up)
            return estimator(pair).value

    variance = 0
    for data in pair:
        covariance = dmlib.spectrum_sums(data, 3, "sd" if name in SD else "si").covariance
        steps = 1e-3 * np.sqrt(np.diag(covariance))
        gradient = np.array(
            [(nudged(data, i, h) - nudged(data, i, -h)) / (2 * h) for i, h in enumerate(steps)]
        )
        variance += gradient @ covariance @ gradient
    assert estimator(pair).error == close(np.sqrt(variance), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("efficiency", [1, ([0, 12, 100], [0.05, 0.8, 0.9])], ids=["flat", "steep"])
@pytest.mark.parametrize("name", SI | SD | FITS)
@may_warn("cuts off a steep spectrum")
def test_errors_match_the_scatter(name, efficiency):
    estimate = (SI | SD | FITS)[name](pair_for(name, 1500, efficiency=efficiency, first_bin_kev=5))
    # The scatter of 1,500 is known to 2.5%.
    assert np.nanmedian(estimate.error) == close(scatter(estimate.value), 0.08)


def test_each_side_of_a_mass_interval_gives_one_side_of_the_coupling():
    (data,) = batches(n=None, targets=["Ge76"])
    alone = dmlib.estimate_coupling(data, 100).fp2
    both = dmlib.estimate_coupling(data, dmlib.Estimate(100, 70, 160)).fp2
    expected = np.hypot(alone.error, alone.value * np.array([30, 60]) / 170.704)
    assert [both.value - both.lower, both.upper - both.value] == close(expected, 1e-5)
    outside = dmlib.estimate_coupling(data, 100, mass_error_gev=5).fp2
    assert outside.error == close(np.hypot(alone.error, alone.value * 5 / 170.704), 1e-5)


@given(st.floats(-600, 600) | st.floats(-0.05, 0.05))
def test_the_slope_equation_is_stable(u):
    weight = [
        integrate.quad(lambda x, p=p: x**p * np.exp(u * x - abs(u)), -1, 1, epsabs=1e-13)[0]
        for p in (0, 1)
    ]
    mean, slope = langevin(np.array(u))
    assert mean == pytest.approx(weight[1] / weight[0], abs=1e-9)
    assert slope == close(
        (langevin(np.array(u + 1e-3))[0] - langevin(np.array(u - 1e-3))[0]) / 2e-3, 1e-5
    )
    assert inverse_langevin(mean) == pytest.approx(u, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    "energies, rate", [([4.0, 10.0], 2 / 10), ([2 + 1e-6, 2 + 3e-6], 2 / 2e-6)]
)
@may_warn("has only")
def test_rate_at_threshold_for_flat_and_steep_spectra(energies, rate):
    data = dmlib.Dataset(dmlib.Detector("Ge76", 1, 2), energies)
    assert dmlib.spectrum_sums(data).r_qmin == close(rate)
