"""What a user states is used, or warned of, or refused, in every public call."""

import inspect
from dataclasses import fields
from functools import cache, partial

import numpy as np
import pytest
from astropy import units as u
from helpers import HALO, SIGMA, close
from hypothesis import given, settings
from hypothesis import strategies as st

import dmlib
from dmlib.errors import collecting_warnings

WIMP, SD_WIMP = dmlib.Wimp(40, SIGMA), dmlib.Wimp(40, a_p=0.1, a_n=0.07)
BASE = dmlib.Detector("Ge73", 2e4, 1, 60, background=dmlib.FlatBackground(5e-6))
LIGHT = dmlib.simulate(dmlib.Detector("F19", None, 1, 60), WIMP, HALO, seed=1, n_events=80)
EVENTS = dmlib.simulate(BASE, WIMP, HALO, seed=1).energies_kev
DATASET = dmlib.Dataset(BASE, EVENTS)
#: So few of those events that their p-value is not rounded to zero.
FEW = dmlib.Dataset(BASE, EVENTS[:9])
PAIR, CURVE = [LIGHT, DATASET], ([0, 100], [0.5, 0.9])


def outcome(call, *args):
    """The numbers and the warnings of a call, or None if it refuses."""

    def numbers(result):
        if isinstance(result, dmlib.Dataset):
            return np.append(result.energies_kev, result.counts)
        if hasattr(result, "i_n"):
            return np.append(result.i_n, result.r_qmin)
        if hasattr(result, "to_frame"):
            return result.to_frame().select_dtypes("number").to_numpy(float).ravel()
        return np.ravel(result).astype(float)

    try:
        with collecting_warnings(said := []):
            return numbers(call(*args)), said
    except dmlib.DmlibError:
        return None


#: For each call: the number that it is given, that number's unit, and the call.
WITH_UNITS = {
    "Curve": (5, "keV", lambda x: dmlib.Curve([0 * x, 2 * x], [0, 1])(x)),
    "DarkDisk": (50, "km/s", lambda x: dmlib.DarkDisk(x).eta(20)),
    "Dataset": (5, "keV", lambda x: dmlib.Dataset(BASE, x * np.array([1, 2]))),
    "Detector": (5, "keV", lambda x: dmlib.Detector("Ge", 1, x).q_min_kev),
    "Estimate": (50, "GeV", lambda x: dmlib.Estimate(50, 40, 60, "mass_gev").covers(x)),
    "ExponentialBackground": (5, "keV", lambda x: dmlib.ExponentialBackground(1, 9)(x)),
    "FlatBackground": (2, "1/(kg d keV)", lambda x: dmlib.FlatBackground(x)(1)),
    "HaloMixture": (200, "km/s", lambda x: dmlib.named_halo("stream").eta(x)),
    "Inputs": (
        8,
        "GeV",
        lambda x: dmlib.analyze(dmlib.Inputs([dmlib.Dataset(BASE, [])], mass_gev=x)),
    ),
    "Interaction": (5, "keV", lambda x: dmlib.Interaction(splitting_kev=x).splitting_kev),
    "Signal": (0.4, "GeV/cm3", lambda x: dmlib.expected_events(BASE, dmlib.Signal(WIMP, HALO, x))),
    "RecoilBackground": (
        2,
        "1/(kg d keV)",
        lambda x: (
            BASE.replace(
                background=dmlib.RecoilBackground(dmlib.FlatBackground(x))
            ).background_events
        ),
    ),
    "TabulatedDetector": (
        5,
        "keV",
        lambda x: dmlib.TabulatedDetector("Ge", 1, x * np.array([1, 2]), [1, 1]).q_kev,
    ),
    "discovery_p_value": (50, "GeV", lambda x: dmlib.discovery_p_value(FEW, HALO, x)),
    "discovery_reach": (50, "GeV", lambda x: dmlib.discovery_reach(BASE, x, HALO)),
    "rate_upper_limit": (
        2,
        "1/(kg d keV)",
        lambda x: dmlib.rate_upper_limit(DATASET, lambda q, nucleus: x * np.ones_like(q)),
    ),
    "ShiftedMaxwellian": (200, "km/s", lambda x: [HALO.eta(x), HALO.f1(x)]),
    "Stream": (400, "km/s", lambda x: dmlib.Stream().eta(x)),
    "TabulatedHalo": (
        200,
        "km/s",
        lambda x: dmlib.TabulatedHalo(x * np.array([0, 2]), eta=[0.005, 0]).eta(x),
    ),
    "TruncatedMaxwellian": (200, "km/s", lambda x: dmlib.TruncatedMaxwellian().eta(x)),
    "Wimp": (50, "GeV", lambda x: dmlib.Wimp(x, SIGMA).fp2),
    "captured_fraction": (50, "GeV", lambda x: dmlib.captured_fraction(BASE, x, HALO)),
    "compatible_range": (
        50,
        "GeV",
        lambda x: dmlib.compatible_range(x * np.ones(1), *[dmlib.Estimate(*np.ones((3, 1)))] * 2),
    ),
    "confidence_region": (
        5,
        "GeV",
        lambda x: dmlib.confidence_region(PAIR, mass_range_gev=(x, 9 * x)),
    ),
    "conventional_sigma": (50, "GeV", lambda x: dmlib.conventional_sigma(DATASET, x, HALO)),
    "coupling_ratio_region": (50, "GeV", lambda x: ratio_region().statistic(x, 1)),
    "estimate_an_over_ap": (
        50,
        "GeV",
        lambda x: dmlib.estimate_an_over_ap(PAIR, match_thresholds=True, mass_gev=x),
    ),
    "estimate_coupling": (50, "GeV", lambda x: dmlib.estimate_coupling(DATASET, [x, 2 * x])),
    "estimate_coupling_ratio": (
        5,
        "GeV",
        lambda x: dmlib.estimate_coupling_ratio(PAIR, mass_range_gev=(x, 9 * x)),
    ),
    "estimate_cross_section": (
        200,
        "km/s",
        lambda x: dmlib.estimate_cross_section(PAIR, slow_km_s=x, slow_fraction=0.2),
    ),
    "estimate_mass": (5, "GeV", lambda x: dmlib.estimate_mass(PAIR, mass_range_gev=(x, 9 * x))),
    "estimate_sd_coupling": (
        5,
        "GeV",
        lambda x: dmlib.estimate_sd_coupling(DATASET, 50, mass_error_gev=x),
    ),
    "eta_upper_limit": (300, "km/s", lambda x: dmlib.eta_upper_limit(DATASET, 50, x)),
    "exact_dataset": (
        0.4,
        "GeV/cm3",
        lambda x: dmlib.exact_dataset(BASE, WIMP, HALO, rho_gev_cm3=x),
    ),
    "expected_events": (0.4, "GeV/cm3", lambda x: dmlib.expected_events(BASE, WIMP, HALO, x)),
    "expected_upper_limit": (
        50,
        "GeV",
        lambda x: dmlib.expected_upper_limit(BASE, x, HALO, n_experiments=9),
    ),
    "fit_conventional": (
        5,
        "GeV",
        lambda x: dmlib.fit_conventional(LIGHT, HALO, mass_range_gev=(x, 9 * x)),
    ),
    "form_factor2": (30, "keV", lambda x: dmlib.form_factor2(x, "Ge76")),
    "vmin_km_s": (30, "keV", lambda x: dmlib.vmin_km_s(x, "Ge76", 50)),
    "information_limit": (
        0.4,
        "GeV/cm3",
        lambda x: dmlib.information_limit([LIGHT.detector, BASE], WIMP, HALO, rho_gev_cm3=x),
    ),
    "kinematic_maximum_kev": (50, "GeV", lambda x: dmlib.kinematic_maximum_kev("Ge", x, HALO)),
    "plan_exposure": (
        0.02,
        "",
        lambda x: dmlib.plan_exposure([LIGHT.detector, BASE], WIMP, HALO, x),
    ),
    "pooled_moment": (50, "GeV", lambda x: dmlib.pooled_moment(PAIR, x, 1)),
    "recoil_rate": (5, "keV", lambda x: dmlib.recoil_rate(x, "Ge", WIMP, HALO)),
    "reconstruct_halo": (50, "GeV", lambda x: dmlib.reconstruct_halo(PAIR, x)),
    "run_study": (
        0.4,
        "GeV/cm3",
        lambda x: dmlib.run_study([LIGHT.detector, BASE], WIMP, HALO, "chi2", 5, 1, rho_gev_cm3=x)[
            "median"
        ].item(),
    ),
    "sigma_lower_limit": (50, "GeV", lambda x: dmlib.sigma_lower_limit(PAIR, mass_gev=x)),
    "sigma_upper_limit": (50, "GeV", lambda x: dmlib.sigma_upper_limit(DATASET, x, HALO)),
    "simulate": (0.4, "GeV/cm3", lambda x: dmlib.simulate(BASE, WIMP, HALO, seed=1, rho_gev_cm3=x)),
    "summarise": (
        50,
        "GeV",
        lambda x: dmlib.summarise(dmlib.Estimate(*np.ones((3, 2))), x)["bias"],
    ),
    "velocity_moment": (50, "GeV", lambda x: dmlib.velocity_moment(DATASET, x, 1)),
    "with_expected_events": (
        0.4,
        "GeV/cm3",
        lambda x: dmlib.with_expected_events(BASE, WIMP, HALO, 5, x).exposure_kg_day,
    ),
}
#: These take one plain number in the unit that its name gives, and refuse a quantity.
PLAIN_NUMBERS = {
    "DarkDisk",
    "Detector",
    "FlatBackground",
    "Inputs",
    "Interaction",
    "RecoilBackground",
    "Signal",
    "Wimp",
    "captured_fraction",
    "estimate_cross_section",
    "estimate_sd_coupling",
    "exact_dataset",
    "expected_events",
    "information_limit",
    "kinematic_maximum_kev",
    "plan_exposure",
    "pooled_moment",
    "reconstruct_halo",
    "run_study",
    "sigma_lower_limit",
    "simulate",
    "summarise",
    "with_expected_events",
}
#: These take nothing that has a unit, or take it in one of the classes above.
WITHOUT = {
    "Likelihood",
    "MassEstimate",
    "NeutrinoBackground",
    "Spin",
    "analyze",
    "background_p_value",
    "named_halo",
    "nucleus",
    "spectrum_sums",
}


@cache
def ratio_region():
    return dmlib.coupling_ratio_region(PAIR)


def test_every_public_call_is_listed():
    calls = {
        n
        for n in dmlib.__all__
        if callable(getattr(dmlib, n)) and not n.endswith(("Error", "Warning"))
    }
    assert {name for name in calls if not name.startswith("read_")} == WITH_UNITS.keys() | WITHOUT
    takes_detectors = {
        name
        for name in calls
        if inspect.isfunction(call := getattr(dmlib, name))
        and next(iter(inspect.signature(call).parameters))
        in ("data", "datasets", "detector", "detectors", "source")
    }
    assert takes_detectors == WITH_DETECTORS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_UNITS)
@settings(max_examples=3)
@given(factor=st.sampled_from([1e3, 1e-3, 1e5]))
def test_a_quantity_is_converted_or_refused(name, factor):
    number, unit, call = WITH_UNITS[name]
    plain = outcome(call, number)
    found = outcome(call, number / factor * u.Unit(factor * u.Unit(unit)))
    assert plain is not None and (found is None) == (name in PLAIN_NUMBERS)
    assert found is None or found[0] == close(plain[0], 1e-5)
    assert outcome(call, number * u.K) is None


def pair(detector, kind=None):
    """With `kind`, the first exposure is that at which SD scattering would give these events."""
    light = LIGHT
    if kind:
        si, sd = (
            dmlib.expected_events(LIGHT.detector, w, HALO) / dmlib.expected_events(BASE, w, HALO)
            for w in (WIMP, SD_WIMP)
        )
        exposure = LIGHT.detector.exposure_kg_day * si / sd
        light = dmlib.Dataset(LIGHT.detector.replace(exposure_kg_day=exposure), LIGHT.energies_kev)
    return [light, dmlib.Dataset(detector, EVENTS)]


def one(call, *args):
    return lambda detector, kind: call(pair(detector)[1], *args)


def wimp_of(kind):
    return SD_WIMP if kind else WIMP


#: Each takes a detector, and {} for SI scattering or the arguments that ask for SD.
WITH_DETECTORS = {
    "analyze": lambda d, kind: dmlib.analyze(dmlib.Inputs(pair(d)[1:], mass_gev=40, **kind)),
    "background_p_value": lambda d, kind: dmlib.background_p_value(pair(d)[1]),
    "captured_fraction": lambda d, kind: dmlib.captured_fraction(d, 40, HALO),
    "confidence_region": lambda d, kind: dmlib.confidence_region(pair(d, kind), **kind),
    "conventional_sigma": lambda d, kind: dmlib.conventional_sigma(
        pair(d)[1], 40, HALO, nucleon="n" if kind else None
    ),
    "coupling_ratio_region": lambda d, kind: dmlib.coupling_ratio_region(
        pair(d), "sd" if kind else "si"
    ).statistic(40, 1),
    "discovery_p_value": lambda d, kind: dmlib.discovery_p_value(
        dmlib.Dataset(d, FEW.energies_kev), HALO, 40, **kind
    ),
    "discovery_reach": lambda d, kind: dmlib.discovery_reach(d, 40, HALO, **kind),
    "rate_upper_limit": lambda d, kind: dmlib.rate_upper_limit(
        pair(d)[1], lambda q, nucleus: np.exp(-q / nucleus.a), method="likelihood"
    ),
    "estimate_an_over_ap": lambda d, kind: dmlib.estimate_an_over_ap(pair(d)),
    "estimate_coupling": one(dmlib.estimate_coupling, 40),
    "estimate_coupling_ratio": lambda d, kind: dmlib.estimate_coupling_ratio(
        pair(d), "sd" if kind else "si"
    ),
    "estimate_cross_section": lambda d, kind: dmlib.estimate_cross_section(
        pair(d),
        slow_km_s=200,
        slow_fraction=0.2,
        mass_gev=40,
        interaction=dmlib.Interaction.of(**kind),
    ),
    "estimate_mass": lambda d, kind: (
        dmlib.estimate_mass(pair(d), "conditional", **kind).curve.statistic
    ),
    "estimate_sd_coupling": one(dmlib.estimate_sd_coupling, 40),
    "eta_upper_limit": lambda d, kind: dmlib.eta_upper_limit(pair(d)[1], 40, 700, **kind),
    "exact_dataset": lambda d, kind: dmlib.exact_dataset(d, wimp_of(kind), HALO),
    "expected_events": lambda d, kind: dmlib.expected_events(d, wimp_of(kind), HALO),
    "expected_upper_limit": lambda d, kind: dmlib.expected_upper_limit(
        d, 40, HALO, n_experiments=50, **kind
    ),
    "fit_conventional": lambda d, kind: dmlib.fit_conventional(pair(d)[1], HALO, **kind),
    "information_limit": lambda d, kind: dmlib.information_limit(
        [LIGHT.detector, d], wimp_of(kind), HALO
    ),
    "plan_exposure": lambda d, kind: dmlib.plan_exposure(
        [LIGHT.detector, d], wimp_of(kind), HALO, 0.025
    ),
    "pooled_moment": lambda d, kind: dmlib.pooled_moment(pair(d), 40, 1, **kind),
    "reconstruct_halo": lambda d, kind: dmlib.reconstruct_halo(pair(d), 40, **kind),
    "run_study": lambda d, kind: dmlib.run_study(
        [LIGHT.detector, d], wimp_of(kind), HALO, "chi2", 5, 1
    )["median"].item(),
    "sigma_lower_limit": lambda d, kind: dmlib.sigma_lower_limit(pair(d), mass_gev=40, **kind),
    "sigma_upper_limit": lambda d, kind: dmlib.sigma_upper_limit(pair(d)[1], 40, HALO, **kind),
    "simulate": lambda d, kind: dmlib.simulate(d, wimp_of(kind), HALO, seed=1),
    "spectrum_sums": one(dmlib.spectrum_sums),
    "velocity_moment": one(dmlib.velocity_moment, 40, 1),
    "with_expected_events": lambda d, kind: (
        dmlib.with_expected_events(d, wimp_of(kind), HALO, 5).exposure_kg_day
    ),
}
CHANGES = {
    "target": "Xe129",
    "exposure_kg_day": 3e4,
    "q_min_kev": 2,
    "q_max_kev": 25,
    "form_factor": "helm",
    "first_bin_kev": 5,
    "efficiency": CURVE,
    "background": dmlib.ExponentialBackground(5e-5, 20),
    "resolution_kev": 5,
    "acceptance": {"Ge": CURVE},
    "exposure_error": 0.1,
    "background_error": 0.5,
    "energy_scale_error": 0.05,
    "sd_form_factor": "shell_model",
    "quenching": 0.5,
}
ERRORS = {"exposure_error", "background_error", "energy_scale_error"}
FORM_FACTORS = {"form_factor", "sd_form_factor"}
#: Settings on which a result does not depend, by its definition.
BY_DEFINITION = {
    "background_p_value": CHANGES.keys()
    - {"exposure_kg_day", "q_min_kev", "q_max_kev", "background", "background_error"},
    "captured_fraction": {"exposure_kg_day", "efficiency", "acceptance", *FORM_FACTORS},
    # These act on recoils alone, and the hypothesis that a discovery rejects has none here.
    "discovery_reach": {"exposure_error", "energy_scale_error", "variations"},
    "estimate_an_over_ap": {"form_factor"},
    "estimate_sd_coupling": {"form_factor"},
    "estimate_coupling": {"sd_form_factor"},
    "exact_dataset": ERRORS,
    # The user's rate includes its own form factor.
    "rate_upper_limit": FORM_FACTORS,
    "expected_events": {"background", *ERRORS},
    "with_expected_events": {"exposure_kg_day", "background", *ERRORS},
    "spectrum_sums": {"exposure_kg_day", "sd_form_factor"},
    "velocity_moment": {"exposure_kg_day", "sd_form_factor"},
    # These warn that they leave out the background, whatever it is.
    "eta_upper_limit": {"background", "background_error"},
    "sigma_upper_limit": {"background", "background_error"},
}
#: The first bin belongs to the paper's method alone.
PAPER = {
    "estimate_an_over_ap",
    "estimate_coupling",
    "estimate_sd_coupling",
    "spectrum_sums",
    "velocity_moment",
}


def is_ignored(before, after):
    """Whether a call neither refused a change, nor warned of it, nor gave other numbers."""
    assert before is not None
    if after is None:
        return False
    return np.array_equal(before[0], after[0], equal_nan=True) and set(after[1]) <= set(before[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_DETECTORS)
def test_each_setting_of_a_detector_changes_the_result_or_is_warned_of(name):
    assert CHANGES.keys() == {field.name for field in fields(dmlib.Detector)} - {"name"}
    skipped = BY_DEFINITION.get(name, set()) | (set() if name in PAPER else {"first_bin_kev"})
    base = BASE.replace(background=None) if name == "captured_fraction" else BASE

    @cache
    def result(is_sd, setting=None):
        kind = {"interaction": "sd", "ratio": 0.7} if is_sd else {}
        change = {setting: CHANGES[setting]} if setting else {}
        return outcome(lambda: WITH_DETECTORS[name](base.replace(**change), kind))

    ignored = []
    for setting in sorted(CHANGES.keys() - skipped):
        is_sd = setting == "sd_form_factor"
        if is_ignored(result(is_sd), result(is_sd, setting)):
            ignored.append(setting)
    assert ignored == []


MATRIX = np.array([[0.6, 0.1, 0], [0.2, 0.6, 0.1], [0, 0.2, 0.7], [0, 0, 0.5]])
EVENTS_IN_BINS = np.array([2.0, 2.0, 3.0])
with pytest.warns(dmlib.ReliabilityWarning, match="taken as zero below that"):
    TABULATED = dmlib.TabulatedDetector(
        "Ge73", 2e4, [1, 10, 30, 60], MATRIX, background={"radon": EVENTS_IN_BINS}
    )
TABULATED_CHANGES = {
    "target": "Xe129",
    "exposure_kg_day": 3e4,
    "q_kev": [2, 10, 30, 60],
    "response": MATRIX**2,
    "background": {"radon": EVENTS_IN_BINS, "neutrinos": dmlib.NeutrinoBackground()},
    "background_error": {"radon": 0.5},
    "exposure_error": 0.2,
    "variations": {"yield": {"response": (0.8 * MATRIX, MATRIX**0.9)}},
    "form_factor": "helm",
    "sd_form_factor": "shell_model",
}


def counted(detector, counts=(40, 25, 8)):
    return dmlib.Dataset.from_counts(detector, counts)


#: Each takes a TabulatedDetector and the arguments that say how the WIMP scatters.
WITH_COUPLINGS = {
    "analyze": lambda d, **kind: dmlib.analyze(dmlib.Inputs([counted(d)], mass_gev=40, **kind)),
    "confidence_region": lambda d, **kind: dmlib.confidence_region([LIGHT, counted(d)], **kind),
    "discovery_p_value": lambda d, **kind: dmlib.discovery_p_value(
        counted(d, [6, 4, 3]), HALO, 40, **kind
    ),
    "discovery_reach": lambda d, **kind: dmlib.discovery_reach(d, 40, HALO, **kind),
    "estimate_mass": lambda d, **kind: (
        dmlib.estimate_mass([LIGHT, counted(d)], "conditional", **kind).curve.statistic
    ),
    "expected_upper_limit": lambda d, **kind: dmlib.expected_upper_limit(
        d, 40, HALO, method="likelihood", **kind
    ),
    "fit_conventional": lambda d, **kind: dmlib.fit_conventional(counted(d), HALO, **kind),
    "reconstruct_halo": lambda d, **kind: dmlib.reconstruct_halo([LIGHT, counted(d)], 40, **kind),
    "sigma_lower_limit": lambda d, **kind: dmlib.sigma_lower_limit(counted(d), mass_gev=40, **kind),
    "sigma_upper_limit": lambda d, **kind: dmlib.sigma_upper_limit(
        counted(d), 40, HALO, method="likelihood", **kind
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_COUPLINGS)
def test_the_mediator_and_each_setting_of_a_tabulated_detector_count(name):
    settings = {field.name for field in fields(dmlib.TabulatedDetector)} - {"name"}
    assert TABULATED_CHANGES.keys() == settings

    def result(change, **kind):
        return outcome(lambda: WITH_COUPLINGS[name](TABULATED.replace(**change), **kind))

    plain = result({})
    assert not is_ignored(plain, result({}, mediator_mass_mev=30))
    ignored = []
    for setting, value in TABULATED_CHANGES.items():
        if setting in BY_DEFINITION.get(name, ()):
            continue
        kind = {"interaction": "sd", "ratio": 0.7} if setting == "sd_form_factor" else {}
        if is_ignored(result({}, **kind) if kind else plain, result({setting: value}, **kind)):
            ignored.append(setting)
    assert ignored == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "exact_dataset",
        "expected_events",
        "information_limit",
        "plan_exposure",
        "run_study",
        "simulate",
        "with_expected_events",
    ],
)
def test_a_wimps_mediator_counts(name, monkeypatch):
    before = outcome(WITH_DETECTORS[name], BASE, {})
    monkeypatch.setitem(globals(), "WIMP", dmlib.Wimp(40, SIGMA, mediator_mass_mev=100))
    assert not is_ignored(before, outcome(WITH_DETECTORS[name], BASE, {}))


@pytest.mark.parametrize("error", ["exposure_error", "energy_scale_error"])
def test_errors_on_recoils_weaken_the_reach_through_a_background_of_recoils(error):
    xenon = dmlib.Detector("Xe", 1e7, 1, 20, background=dmlib.NeutrinoBackground())
    plain = dmlib.discovery_reach(xenon, 6, HALO)
    assert dmlib.discovery_reach(xenon.replace(**{error: 0.1}), 6, HALO) > 1.2 * plain


def test_the_sources_and_errors_of_the_neutrinos_count():
    def reach(*sources, **errors):
        neutrinos = dmlib.NeutrinoBackground(sources or None, errors)
        return dmlib.discovery_reach(dmlib.Detector("Xe", 1e8, 0.5, background=neutrinos), 6, HALO)

    assert reach("hep") < reach(**{"8B": 0.001}) < reach()


@pytest.mark.parametrize("name", ["expected_events", "simulate", "exact_dataset"])
def test_a_halo_by_name(name):
    call = getattr(dmlib, name)
    given = {"seed": 1} if name == "simulate" else {}
    named, built = (
        outcome(partial(call, BASE, WIMP, h, **given))[0]
        for h in ("standard", dmlib.TruncatedMaxwellian())
    )
    assert np.array_equal(named, built)


#: The calls that take a mediator, other than those of WITH_COUPLINGS.
WITH_MEDIATOR = {
    "conventional_sigma": partial(dmlib.conventional_sigma, DATASET, 40, HALO),
    "coupling_ratio_region": lambda **k: dmlib.coupling_ratio_region(PAIR, **k).statistic(40, 1),
    "estimate_coupling_ratio": partial(dmlib.estimate_coupling_ratio, PAIR),
    "eta_upper_limit": partial(dmlib.eta_upper_limit, DATASET, 40, 700),
    "pooled_moment": partial(dmlib.pooled_moment, PAIR, 40, 1),
}


def test_every_call_that_takes_a_mediator_is_listed():
    calls = inspect.getmembers(dmlib, inspect.isfunction)
    takers = {name for name, f in calls if "mediator_mass_mev" in inspect.signature(f).parameters}
    assert takers - WITH_COUPLINGS.keys() == WITH_MEDIATOR.keys()


@pytest.mark.parametrize("call", WITH_MEDIATOR.values(), ids=WITH_MEDIATOR)
def test_a_stated_mediator_changes_the_result(call):
    before, after = outcome(call), outcome(partial(call, mediator_mass_mev=30))
    assert not np.array_equal(before[0], after[0], equal_nan=True)


#: These concern the WIMP alone, or warn that they leave out any background.
WITHOUT_BACKGROUND = {"captured_fraction"} | {
    name for name, skipped in BY_DEFINITION.items() if "background" in skipped
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(WITH_DETECTORS.keys() - WITHOUT_BACKGROUND))
def test_a_second_background_of_true_recoils_counts(name):
    before = outcome(WITH_DETECTORS[name], BASE, {})
    for recoils in (dmlib.NeutrinoBackground(), dmlib.RecoilBackground(dmlib.FlatBackground(1e-5))):
        detector = BASE.replace(background={"flat": BASE.background, "recoils": recoils})
        assert not is_ignored(before, outcome(WITH_DETECTORS[name], detector, {}))


WITH_POWER_CONSTRAINT = {
    "expected_upper_limit": partial(dmlib.expected_upper_limit, BASE, 40, HALO),
    "rate_upper_limit": partial(
        dmlib.rate_upper_limit, dmlib.Dataset(BASE, []), lambda q, nucleus: np.exp(-q / nucleus.a)
    ),
    "sigma_upper_limit": partial(dmlib.sigma_upper_limit, dmlib.Dataset(BASE, []), 40, HALO),
}


@pytest.mark.parametrize("call", WITH_POWER_CONSTRAINT.values(), ids=WITH_POWER_CONSTRAINT)
def test_the_power_constraint_is_used_by_the_likelihood_and_refused_by_yellin(call):
    likelihood = partial(call, method="likelihood")
    before, after = outcome(likelihood), outcome(partial(likelihood, power_constraint=0.5))
    assert not np.array_equal(before[0], after[0])
    assert outcome(partial(call, power_constraint=0.5)) is None
