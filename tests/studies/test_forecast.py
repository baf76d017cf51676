import numpy as np
import pytest
from cases import AR_XE, SI_GE, Case
from helpers import HALO, SIGMA, close, may_warn, scatter

import dmlib
from dmlib.errors import collecting_warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    "case, precision",
    [
        (Case("", AR_XE, 40, halo="stream", settings={"q_min_kev": 3}), 0.15),
        (Case("", SI_GE, 10, settings={"q_min_kev": 10}), 0.2),
        (
            Case("", background_events=30, settings={"exposure_error": 0.05, "resolution_kev": 1}),
            0.2,
        ),
        (Case("", mass_gev=100), 0.6),
    ],
)
@may_warn("few events lie at speeds")
def test_the_planned_exposure_reaches_its_precision(case, precision):
    with collecting_warnings(said := []):
        plan = dmlib.plan_exposure(case.detectors(), case.wimp, case.halo, precision)
    width = dmlib.run_study(
        plan.detectors, case.wimp, case.halo, "conditional", 2000, 7
    ).width.item()
    assert width == close(precision, 0.15) or (
        width < precision and "narrower than asked" in said[0]
    )


@pytest.mark.slow
def test_a_plan_that_cannot_work_says_why():
    apart = Case("", (("Ar40", 30, 200), ("Xe132", 5, 50)), 300)
    with pytest.raises(dmlib.NotEstimableError, match="share no speeds"):
        dmlib.plan_exposure(apart.detectors(), apart.wimp, HALO, 0.2)
    unsure = Case("", settings={"energy_scale_error": 0.15, "exposure_error": 0.2})
    with pytest.raises(dmlib.NotEstimableError, match="systematic errors"):
        dmlib.plan_exposure(unsure.detectors(), unsure.wimp, HALO, 0.01)


def test_the_information_limit_is_the_scatter_of_large_experiments():
    case = Case(
        "",
        events=1000,
        background_events=300,
        settings={"resolution_kev": 1, "exposure_error": 0.05},
    )
    found = dmlib.estimate_mass(case.batches(600, 1), "conditional")
    assert scatter(np.log(found.value)) == close(
        dmlib.information_limit(case.detectors(), case.wimp, HALO), 0.12
    )


@may_warn("reaches zero in its window", "variance of I_0 diverges")
def test_the_captured_fraction_sees_the_efficiency():
    blind = dmlib.Detector("Ge76", efficiency=([0, 5, 5, 100], [0, 0, 1, 1]))
    wimp = dmlib.Wimp(15, SIGMA)
    seen = dmlib.estimate_coupling(
        dmlib.exact_dataset(blind, wimp, HALO, n_events=1e4), 15
    ).fp2.value
    assert dmlib.captured_fraction(blind, 15, HALO) == close(seen / wimp.fp2, 0.003)
    assert seen < 0.3 * wimp.fp2
