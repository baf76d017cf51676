"""The whole model in an analysis file, and the sentence that `analyze` gives to quote."""

import json

import numpy as np
import pytest
from cases import Case, xenon_with_background
from helpers import DATA, SIGMA, analysis_text, close, may_warn
from scipy import stats

import dmlib
from dmlib import display

WIMP = dmlib.Wimp(30, SIGMA)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "kevee.csv").write_text("E (keVee)\n3.5\n8.2\n")
    (tmp_path / "limit.csv").write_text("mass (GeV),limit (cm2)\n10,1e-47\n100,1e-48\n")

    def load(*arguments, **settings):
        (tmp_path / "a.toml").write_text(analysis_text(*arguments, **settings), encoding="utf-8")
        return dmlib.read_analysis(tmp_path / "a.toml")

    return load


def test_a_count_and_counts_in_bins(load, tmp_path):
    assert load(4).datasets[0].bin_counts.tolist() == [4]
    text = analysis_text("[3, 1]", edges_kev="[2, 10, 100]").replace("events =", "counts =")
    (tmp_path / "b.toml").write_text(text)
    assert dmlib.read_analysis(tmp_path / "b.toml").datasets[0].bin_counts.tolist() == [3, 1]
    with pytest.raises(dmlib.InputError, match="A count is a whole number"):
        load(4.5)


def test_kevee_needs_a_quenching(load):
    assert load('"kevee.csv"', quenching='"lindhard"').datasets[0].energies_kev[0] == 3.5
    with pytest.raises(dmlib.InputError, match="quenching"):
        load('"kevee.csv"')


def test_named_backgrounds_and_a_mediator(load):
    background = (
        '{radon = {shape = "flat", events = 5}, sun = "neutrinos", '
        'neutrons = {shape = "flat", rate_per_kg_day_kev = 1e-6, recoils = true}}'
    )
    inputs = load(
        "[3.5]", "mediator_mass_mev = 10", background=background, background_error="{radon = 0.1}"
    )
    detector = inputs.datasets[0].detector
    assert inputs.mediator_mass_mev == 10 and detector.background_error == {"radon": 0.1}
    assert [type(each) for each in detector.background.values()] == [
        dmlib.FlatBackground,
        dmlib.NeutrinoBackground,
        dmlib.RecoilBackground,
    ]


def plain_events_per_cm2(detector, mass_gev, isotopes):
    """The textbook rate, with Lewin and Smith's thin shell for a spin, and F² = 1 for helium.

    `isotopes` has each one's mass number and share of the mass, and the ratio of its zero-momentum
    cross section to the nucleon's, apart from the reduced masses.
    """
    q_kev = np.geomspace(detector.q_min_kev, detector.q_max_kev, 4000)
    per_kg_s_kev = 0
    for a, share, ratio in isotopes:
        m_n = 0.9315 * a
        momentum = np.sqrt(2e-6 * m_n * q_kev)
        v_min = 299_792.458 * momentum * (mass_gev + m_n) / (2 * mass_gev * m_n)
        x = momentum / 0.1973 * a ** (1 / 3) * (a > 4)
        f2 = np.where((x > 2.55) & (x < 4.5), 0.047, np.sinc(x / np.pi) ** 2)
        mu_p = mass_gev * 0.9383 / (mass_gev + 0.9383)
        # In turn: GeV in a kg, GeV in a keV, and c² in cm km/s².
        units = 5.6096e26 * 1e-6 * 299_792.458**2 * 1e5
        eta = dmlib.named_halo("standard").eta(v_min)
        per_kg_s_kev += share * ratio * f2 * eta * units * 0.3 / (2 * mass_gev * mu_p**2)
    return detector.exposure_kg_day * 86_400 * np.trapezoid(per_kg_s_kev, q_kev)


def spin_ratio(j, spin):
    return 4 / 3 * (j + 1) / j * spin**2


#: The molar mass of LiAlO2 is 65.92 g, and that of C3F8 is 188.02 g.
ISOTOPES = {
    "sd_lithium": [
        (6, 0.0759 * 6.015 / 65.92, spin_ratio(1, 0.472)),
        (7, 0.9241 * 7.016 / 65.92, spin_ratio(3 / 2, 0.497)),
        (27, 26.98 / 65.92, spin_ratio(5 / 2, 0.326)),
    ],
    "sd_oxygen17": [(17, 1, spin_ratio(5 / 2, 0.508))],
    "bubble_count": [(19, 8 * 18.998 / 188.02, spin_ratio(1 / 2, 0.478))],
    "helium_default": [(4, 1, 4**2)],
}


@pytest.mark.parametrize("name", ISOTOPES)
def test_light_targets_and_a_bubble_chamber(name):
    inputs = dmlib.read_analysis(DATA / "faulty_files" / f"{name}.toml")
    (data,) = inputs.datasets
    how = {"interaction": inputs.interaction, "nucleon": inputs.nucleon}
    limit = dmlib.sigma_upper_limit(data, inputs.mass_gev, inputs.halo, method="poisson", **how)
    per_cm2 = plain_events_per_cm2(data.detector, inputs.mass_gev, ISOTOPES[name])
    assert limit == close(stats.gamma.ppf(0.9, data.n_events + 1) / per_cm2, 0.02)


def test_a_stated_spin_is_used(load):
    def limit(s_n):
        spins = f"{{O17 = {{j = 2.5, s_p = 0, s_n = {s_n}}}}}"
        inputs = load("[]", 'interaction = "sd"\nnucleon = "n"', target='"O17"', spins=spins)
        return dmlib.analyze(inputs).experiments[0].upper_limit_cm2.min()

    assert limit(0.25) == close(4 * limit(0.5))


def test_the_sentence_names_the_structure_function_and_an_isotope_without_a_spin():
    data = dmlib.Dataset(dmlib.Detector("LiRb", 10, 1, background="unknown"), [])
    statement = dmlib.analyze(dmlib.Inputs([data], interaction="sd", nucleon="p")).statement
    assert "thin-shell structure functions" in statement and "leave out Rb85" in statement


def test_a_default_structure_function_far_from_the_shell_model_is_warned_of():
    data = dmlib.Dataset(dmlib.Detector("Xe", 1000, 5, 50), [])
    with pytest.warns(dmlib.DmlibWarning, match="shell_model"):
        dmlib.sigma_upper_limit(data, 50, "standard", interaction="sd", nucleon="p")


@pytest.mark.slow
def test_with_a_stated_background_the_likelihood_leads(load):
    events = np.round(np.linspace(3, 99, 20), 1).tolist()
    inputs = load(
        events,
        'published_limits = {Other = "limit.csv"}',
        background='{shape = "flat", events = 20}',
    )
    analysis = dmlib.analyze(inputs)
    assert "could explain the events: the global significance" in analysis.statement
    assert "The profile likelihood of Ge76 excludes" in analysis.statement
    assert "contact interaction" in repr(analysis)
    stored = json.loads(analysis.to_json())
    assert stored["likelihood"] and analysis.experiments[0].upper_limit_cm2 is not None
    (ax,) = display.limits_figure(analysis)[0].axes
    assert ax.get_ylim()[0] < 1e-48 and "Other" in " ".join(ax.get_legend_handles_labels()[1])


@pytest.mark.slow
def test_the_sentence_for_a_signal():
    analysis = dmlib.analyze(Case("", events=200).batches(None, 1))
    assert "No background was stated" in analysis.statement
    assert f"90% interval for the WIMP's mass is {analysis.mass_90.interval_text()}" in (
        analysis.statement
    )
    assert "with a best value of" in analysis.statement and "excludes" not in analysis.statement
    assert any("mediator" in name for name in analysis.alternatives)


@pytest.mark.slow
def test_the_sentence_names_a_check_that_failed():
    light, heavy = Case("", events=300).batches(None, 1)
    line = np.append(heavy.energies_kev, np.linspace(70, 71, 100))
    analysis = dmlib.analyze([light, dmlib.Dataset(heavy.detector, line)])
    assert analysis.spectrum_rejected and "A check failed" in analysis.statement


@pytest.mark.slow
def test_between_three_and_five_sigma_the_sentence_warns_of_selection():
    batch = dmlib.simulate(xenon_with_background(WIMP, 30, 100, False), WIMP, "standard", 20, 1)
    p_values = dmlib.discovery_p_value(batch, "standard")
    chosen = np.flatnonzero((p_values > 1e-6) & (p_values < 1e-3))[0]
    assert "overstates the cross section" in dmlib.analyze(batch[chosen]).statement


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case("", events=150, settings={"q_min_kev": 2}, n_bins=12),
        Case("", events=150, settings={"resolution_kev": 0.5}, n_bins=12, yield_error=0.05),
        Case("", events=150, settings={"quenching": "lindhard", "q_min_kev": 0.5, "q_max_kev": 30}),
    ],
    ids=["bins", "tabulated", "quenched"],
)
@may_warn("taken as zero below that")
def test_every_form_of_data_is_analysed_and_drawn(case):
    pair = [batch[0] for batch in case.batches(1, 1)]
    analysis = dmlib.analyze(pair)
    assert analysis.mass is not None and analysis.paper_mass is None
    assert json.loads(analysis.to_json())
    for draw in (display.spectra_figure, display.limits_figure, display.plane_figure):
        assert draw(analysis)[0].axes[0].has_data()
