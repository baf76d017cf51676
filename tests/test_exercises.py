"""Each answer to an exercise that gives a number, worked out again from the exercise's words."""

import re
from decimal import Decimal
from functools import cache, partial

import nbformat
import numpy as np
import pytest
from helpers import ROOT
from scipy import optimize, stats

import dmlib
from dmlib import Detector, Wimp
from dmlib.display.explorer.settings import Settings

# The answers are about numbers. What dmlib warns of on the way is tested elsewhere.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dmlib.DmlibWarning")]
TONNE_YEAR = 365_250
SI_GE = [Detector("Si28"), Detector("Ge76")]


@cache
def cells(number):
    (path,) = (ROOT / "notebooks").glob(f"{number}_*.ipynb")
    return nbformat.read(path, 4).cells


def variables(number, *markers, **parameters):
    """A notebook's variables after its imports, its parameters and the cells with these texts."""
    found = {}
    code = [cell.source for cell in cells(number) if cell.cell_type == "code"]
    exec(code[0].replace("display.plain_warnings()", "") + "\n" + code[1], found)
    found |= parameters
    for marker in markers:
        (source,) = [source for source in code if marker in source]
        exec(source.partition("figure, ")[0], found)
    return found


def check(number, exercise, computed, within=0.0):
    """Each key stands in the answer, and is its value rounded, or `within` that share of it."""
    text = "".join(cell.source for cell in cells(number))
    answer = re.findall("<summary>Answer</summary>(.*?)</details>", text, re.DOTALL)[exercise - 1]
    wrong = {}
    for quoted, value in computed.items():
        assert quoted in answer
        stated = Decimal(quoted.replace(",", "").replace("−", "-"))
        allowed = max(0.501 * 10.0 ** stated.as_tuple().exponent, within * abs(value))
        if not abs(float(stated) - value) <= allowed:
            wrong[quoted] = value
    assert not wrong


def study(detectors, mass, estimator, halo="paper", n_events=50):
    rows = dmlib.run_study(detectors, Wimp(mass, 1e-44), halo, estimator, seed=1, n_events=n_events)
    return rows.iloc[0]


def at_true_mass(batches, wimp):
    return dmlib.estimate_coupling(batches[-1], wimp.mass_gev).fp2


def test_notebook_00():
    xenon = dmlib.nucleus("Xe132")
    ends = [dmlib.kinematic_maximum_kev(name, 10, "standard") for name in ("Xe132", "Si28")]
    reduced = 10 * xenon.mass_gev / (10 + xenon.mass_gev)
    check(
        "00",
        1,
        {"9.25": reduced, "803": dmlib.vmin_km_s(10, xenon, 10), "9.8": ends[0], "28": ends[1]},
    )
    events = [
        dmlib.expected_events(Detector(name, TONNE_YEAR, 5, 50), Wimp(50, 1e-46), "standard")
        for name in ("Xe", "Si")
    ]
    check("00", 2, {"23.8": events[0], "2.6": events[1], "22": (131.3 / 28.1) ** 2})
    for n_events, ends in [(200, ["23.4", "33.2"]), (2000, ["27.5", "30.6"])]:
        pair = [
            dmlib.simulate(d, Wimp(30, 1e-44), "dark_disk", seed=1, n_events=n_events)
            for d in SI_GE
        ]
        mass = dmlib.estimate_mass(pair, "conditional")
        check("00", 3, dict(zip(ends, [mass.lower, mass.upper], strict=True)))


def test_notebook_01():
    def batch(halo, q_min):
        return dmlib.simulate(
            Detector("Ge76", None, q_min), Wimp(100, 1e-44), halo, 5000, 1, n_events=50
        )

    def both(data):
        band = dmlib.estimate_coupling(data, 100).sigma_cm2
        return [
            x.median().value / 1e-44 for x in (band, dmlib.conventional_sigma(data, 100, "paper"))
        ]

    q = batch("paper", 0)[0].energies_kev
    terms = 1 / np.sqrt(q) / dmlib.form_factor2(q, "Ge76")
    check(
        "01",
        1,
        {
            "25.3": terms.sum(),
            "0.056": q.min(),
            "17": 100 * terms.max() / terms.sum(),
            "46": len(q),
        },
    )
    before, after = both(batch("paper", 0)), both(batch("dark_disk", 0))
    check("01", 2, {"0.94": before[0], "1.00": before[1]})
    check("01", 2, {"0.94": after[0], "0.88": after[1]})
    for ratio in both(batch("dark_disk", 5)):
        check("01", 2, {"20": 100 * (1 - ratio)}, 0.2)
    check(
        "01", 3, {"0.950": dmlib.captured_fraction(Detector("Ge76", q_max_kev=165), 300, "paper")}
    )


def test_notebook_02():
    def ratio(mass):
        return dmlib.vmin_km_s(1, "Si28", mass) / dmlib.vmin_km_s(1, "Ge76", mass)

    check("02", 1, {"0.61": ratio(1e-6), "1.65": ratio(1e9)})
    changes = {"3": 100 * (ratio(3000) / ratio(1000) - 1), "27": 100 * (ratio(150) / ratio(50) - 1)}
    check("02", 2, {"1.58": ratio(1000), "1.62": ratio(3000), **changes})
    pair = [Detector("Ar40"), Detector("Xe136")]
    zero = optimize.minimize_scalar(partial(dmlib.form_factor2, target="Xe136"), bounds=(80, 110)).x
    check("02", 3, {"43": study(pair, 50, "chi2")["median"], "94": zero}, 0.03)
    check("02", 3, {"60": study(pair, 500, "chi2")["median"]}, 0.1)


def test_notebook_03():
    trio = [
        dmlib.simulate(d, Wimp(100, 1e-44), "paper", seed=seed, n_events=50)
        for seed, d in enumerate([*SI_GE, SI_GE[1]], 1)
    ]
    mass = dmlib.estimate_mass(trio[:2])
    m_n = dmlib.nucleus("Ge76").mass_gev
    down, up = 100 * (np.array([mass.lower, mass.upper]) - mass.value) / (mass.value + m_n)
    fp2 = dmlib.estimate_coupling(trio[2], mass.value).fp2
    check("03", 1, {"286": mass.value, "169": mass.lower, "673": mass.upper, "70.7": m_n})
    check("03", 1, {"−33": down, "109": up, "17": 100 * fp2.error / fp2.value})
    for q_max, loss, captured in [(100, "12", "0.69"), (80, "5", "0.63")]:
        xenon = Detector("Xe136", q_max_kev=q_max)
        k = dmlib.captured_fraction(xenon, 1000, "paper")
        median = 1 + study(xenon, 1000, at_true_mass).bias
        check("03", 2, {captured: k})
        check("03", 2, {loss: 100 * (1 - median / k)}, 0.2)
        check("03", 2, {"0.60": median}, 0.03)
    row = study(SI_GE[1], 100, at_true_mass)
    error, lever = 50 * (row.upper - row.lower) / row["median"], 100 / (100 + m_n)
    totals = {
        "16.8": error,
        "17.0": np.hypot(error, 5 * lever),
        "17.8": np.hypot(error, 10 * lever),
    }
    check("03", 3, {"0.59": lever, **totals}, 0.015)


def test_notebook_04():
    speed = dmlib.vmin_km_s(5, "Ge76", 10)
    check("04", 1, {"455": speed, "9.2": (speed / dmlib.vmin_km_s(1, "Si28", 10)) ** 2})
    for q_min, median, coverage in [(9.2, "9.6", "60"), (5, "32", "11")]:
        row = study([Detector("Si28", None, q_min), Detector("Ge76", None, 5)], 10, "chi2")
        check("04", 2, {median: row["median"], coverage: 100 * row.coverage}, 0.08)
    k = [
        dmlib.captured_fraction(Detector("Ge76", None, q), 300, h)
        for h in ("paper", "dark_disk")
        for q in (0, 5)
    ]
    check("04", 3, dict(zip(["0.87", "0.86", "0.90", "0.82"], k, strict=True)))
    check("04", 3, {"70": dmlib.vmin_km_s(5, "Ge76", 300)})


def test_notebook_05():
    def amplitudes(x):
        f, ge = (dmlib.nucleus(name).spin for name in ("F19", "Ge73"))
        return (f.s_p + f.s_n * x) / (ge.s_p + ge.s_n * x)

    other = optimize.brentq(lambda x: amplitudes(x) + amplitudes(0.7), -2, -0.2)
    check("05", 1, {"1.41": amplitudes(0.7), "-0.85": other})
    check("05", 2, {"-0.69": -54 / (132 - 54)})
    detectors = [
        Detector(name, None, 2, 60, sd_form_factor="shell_model") for name in ("C3F8", "Xe")
    ]
    pair = [
        dmlib.simulate(d, Wimp(50, a_p=0.1, a_n=0.07), "paper", seed=1, n_events=200)
        for d in detectors
    ]
    ends = [
        x
        for p in dmlib.estimate_coupling_ratio(pair, "sd").piece_list()
        for x in (p.lower, p.upper)
    ]
    check("05", 3, dict(zip(["−1.01", "−0.88", "0.74", "0.95"], ends, strict=True)))


def test_notebook_06(cli, tmp_path):
    inputs = dmlib.read_analysis(ROOT / "examples" / "cdms_ii_si.toml")
    (data,) = inputs.datasets
    for scale_kev, quoted in [(1e9, "4.4"), (10, "2.7")]:
        unit = data.detector.replace(background=dmlib.ExponentialBackground(1, scale_kev))
        background = dmlib.ExponentialBackground(0.41 / unit.background_events, scale_kev)
        stated = dmlib.Dataset(unit.replace(background=background), data.energies_kev)
        check("06", 1, {quoted: stats.norm.isf(dmlib.discovery_p_value(stated, inputs.halo))})
    cli("simulate", "mock")
    si, ge = dmlib.read_analysis(tmp_path / "mock" / "analysis.toml").datasets
    for factor, ends in [(1, ["25", "113"]), (2, ["76", "1,550"])]:
        detector = si.detector.replace(exposure_kg_day=factor * si.detector.exposure_kg_day)
        mass = dmlib.estimate_mass(
            [dmlib.Dataset(detector, si.energies_kev), ge], "conditional", cl=0.9
        )
        check("06", 2, dict(zip(ends, [mass.lower, mass.upper], strict=True)), 0.01)


def test_notebook_07():
    for heavy, quoted in [("Ge76", "690"), ("Xe132", "560")]:
        plan = dmlib.plan_exposure([SI_GE[0], Detector(heavy)], Wimp(50, 1e-44), "paper", 0.1)
        check("07", 2, {quoted: plan.n_events[0]}, 0.05)
    pair = [dmlib.simulate(d, Wimp(500, 1e-44), "stream", seed=1, n_events=50) for d in SI_GE]
    mass = dmlib.estimate_mass(pair, "conditional")
    check("07", 3, {"70": mass.lower, "1,200": mass.upper}, 0.1)


def test_notebook_08():
    def summary(**settings):
        return Settings(**settings).run()["summary"]

    paper, conventional = "paper: χ², matched", "conventional, paper's halo"
    heavy = summary(mass_gev=300)
    check("08", 1, {"69": 100 * heavy["coverage"]}, 0.05)
    check("08", 1, {"24": 100 * summary(mass_gev=300, estimator=paper)["coverage"]}, 0.12)
    assert 0.4 < heavy["n_open"] / 2000 < 0.6
    disk = summary(halo="dark_disk", estimator=conventional)
    check("08", 2, {"10": -100 * disk["bias"], "51": 100 * disk["coverage"]}, 0.12)
    assert 0.8 < summary(background_events=10, estimator=paper)["bias"] < 1.1
    seen = [100 * dmlib.captured_fraction(d.replace(q_min_kev=5), 10, "paper") for d in SI_GE]
    check("08", 3, {"46": seen[0], "17": seen[1]})


def test_notebook_09():
    code = next(cell.source for cell in cells("09") if cell.source.startswith("TONNE_YEAR"))
    exec(code.partition("events = ")[0], found := variables("09"))
    xenon, argon, wimp = found["xenon"], found["argon"], found["signal"]

    def limit(*detectors):
        return dmlib.information_limit(list(detectors), wimp, "paper")

    def share_open(*detectors):
        batches = [dmlib.simulate(d, wimp, "paper", 1000, 1) for d in detectors]
        return 100 * dmlib.estimate_mass(batches, "conditional", cl=0.9).open_upper.mean()

    check(
        "09",
        1,
        {"0.27": limit(xenon, argon), "0.39": limit(xenon.replace(background_error=np.inf), argon)},
    )
    raised = argon.replace(q_min_kev=40)
    mass = optimize.brentq(
        lambda m: dmlib.vmin_km_s(40, "Ar40", m) - dmlib.vmin_km_s(90, "Xe131", m), 50, 3000
    )
    check("09", 2, {"0.42": limit(xenon, raised)})
    check(
        "09",
        2,
        {"370": mass, "24": share_open(xenon, argon), "75": share_open(xenon, raised)},
        0.15,
    )
    doubled = [d.replace(exposure_kg_day=2 * d.exposure_kg_day) for d in (xenon, argon)]
    exact = [
        d.replace(exposure_error=0, background_error=0, energy_scale_error=0)
        for d in (xenon, argon)
    ]
    check("09", 3, {"0.21": limit(*doubled), "0.24": limit(*exact)})


def test_notebook_10():
    inputs = dmlib.read_analysis(ROOT / "examples" / "supercdms.toml")
    (data,) = inputs.datasets

    def limit(energies):
        return dmlib.sigma_upper_limit(dmlib.Dataset(data.detector, energies), 8, inputs.halo)

    check("10", 1, {"2.303": dmlib.expected_events(data.detector, Wimp(8, limit([])), inputs.halo)})
    without = [limit(np.delete(data.energies_kev, i)) for i in range(11)]
    event = data.energies_kev[np.argmin(without)]
    check("10", 2, {"3.0": event, "1.24e-42": limit(data.energies_kev), "9.3e-43": min(without)})


def test_notebook_10_on_cresst(public_data, tmp_path):
    (tmp_path / "cresst").symlink_to(public_data / "cresst")
    (tmp_path / "a.toml").write_bytes((ROOT / "examples" / "cresst_ii_lise.toml").read_bytes())
    inputs = dmlib.read_analysis(tmp_path / "a.toml")
    limit = partial(dmlib.sigma_upper_limit, inputs.datasets[0], [0.6, 1, 3, 10, 30], inputs.halo)
    ratios = limit(method="poisson") / limit()
    check("10", 3, {"4": ratios.min(), "11": ratios.max()})


def test_notebook_11():
    found = variables("11", "TONNE_YEAR = ")
    xenon, argon = found["xenon"], found["argon"]
    yellin, likelihood = (
        dmlib.expected_upper_limit(xenon, [6, 50], "standard", method=method, seed=1).median_cm2
        for method in ("optimum_interval", "likelihood")
    )
    gain = yellin / likelihood
    check(
        "11", 1, {"8": gain[0], "2.7": gain[1], "8.8e-49": yellin[1], "3.2e-49": likelihood[1]}, 0.1
    )
    known = xenon.replace(
        background=xenon.background | {"neutrinos": dmlib.NeutrinoBackground(errors={"8B": 0.01})}
    )
    reaches = [
        dmlib.discovery_reach(d.replace(exposure_kg_day=size * TONNE_YEAR), 6, "standard")
        for size in (200, 20_000)
        for d in (xenon, known)
    ]
    check("11", 2, dict(zip(["4.9e-46", "4.3e-46", "1.8e-46", "8.3e-47"], reaches, strict=True)))
    for error, quoted in [(0, "1,400"), (0.15, "8,000")]:
        pair = [d.replace(exposure_error=error) for d in (xenon, argon)]
        plan = dmlib.plan_exposure(pair, Wimp(50, 2e-48), "standard", 0.3)
        check("11", 3, {quoted: plan.detectors[0].exposure_kg_day / TONNE_YEAR}, 0.12)


def test_notebook_12():
    m_n = dmlib.nucleus("Xe132").mass_gev
    reduced = 8 * m_n / (8 + m_n)
    check("12", 1, {"7.5": reduced, "26": 1e6 * reduced * (795 / 299_792.458) ** 2 / 2})
    (data,) = variables("12", "def invented_release")["invented_release"]()
    limit = partial(dmlib.sigma_upper_limit, mass_gev=8, halo="standard", method="likelihood")
    certain = dmlib.Dataset.from_counts(data.detector.replace(variations=None), data.bin_counts)
    check("12", 2, {"5.8e-45": limit(data), "4.8e-45": limit(certain)})
    own = dmlib.Interaction(
        factor=lambda q_kev, nucleus: (100 / (100 + 2 * nucleus.mass_gev * q_kev)) ** 2
    )
    for how in ({"interaction": own}, {"mediator_mass_mev": 10}):
        check("12", 3, {"4.6e-44": limit(data, **how)})


def test_notebook_14():
    assert dmlib.vmin_km_s(3, "Ge76", 50) > 100
    speeds = np.linspace(0, 150, 500)
    eta = dmlib.named_halo("dark_disk").eta(speeds)
    check("14", 2, {"29": 100 * (np.trapezoid(eta, speeds) - 150 * eta[-1])})


def test_notebook_15():
    code = next(cell.source for cell in cells("15") if "def with_the_term" in cell.source)
    exec(code.replace("- 2 * np.sqrt(Q_max)", "+ 2 * np.sqrt(Q_max)"), found := variables("15"))
    check("15", 1, {"27": 100 * study(SI_GE[1], 300, found["with_the_term"]).bias}, 0.08)

    def flat(detector):
        exposed = dmlib.with_expected_events(detector, Wimp(100, 1e-44), "paper", 40)
        unit = exposed.replace(background=dmlib.ExponentialBackground(1, 1000))
        return exposed.replace(
            background=dmlib.ExponentialBackground(10 / unit.background_events, 1000)
        )

    def coupling(batches):
        return dmlib.estimate_coupling(batches[2], dmlib.estimate_mass(batches[:2])).fp2

    trio = [flat(detector) for detector in [*SI_GE, SI_GE[1]]]
    bias = np.sqrt(1 + study(trio, 100, coupling, n_events=None).bias) - 1
    check(
        "15",
        2,
        {"570": study(trio[:2], 100, "chi2", n_events=None)["median"], "115": 100 * bias},
        0.1,
    )
