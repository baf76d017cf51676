"""The whole model in an analysis file, and the sentence that `analyze` gives to quote."""

import json

import numpy as np
import pytest
from cases import Case, xenon_with_background
from helpers import DATA, SIGMA, analysis_text, close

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


@pytest.mark.parametrize(
    "name, limit, tolerance",
    [
        ("sd_lithium", 4.25e-37, 0.02),
        # The expected value is for ⟨Sp⟩ = 0 and ⟨Sn⟩ = 0.5; the tabulated ⟨Sn⟩ is 0.508.
        ("sd_oxygen17", 7.59e-35 * (0.5 / 0.508) ** 2, 0.02),
        ("bubble_count", 1.03e-40, 0.02),
        ("helium_default", 3.69e-40, 0.02),
    ],
)
def test_light_targets_and_a_bubble_chamber(name, limit, tolerance):
    analysis = dmlib.analyze(DATA / "faulty_files" / f"{name}.toml")
    at_mass = analysis.limit_masses_gev == analysis.inputs.mass_gev
    assert analysis.experiments[0].upper_limit_cm2[at_mass] == close([limit], tolerance)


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
def test_every_form_of_data_is_analysed_and_drawn(case):
    pair = [batch[0] for batch in case.batches(1, 1)]
    analysis = dmlib.analyze(pair)
    assert analysis.mass is not None and analysis.paper_mass is None
    assert json.loads(analysis.to_json())
    for draw in (display.spectra_figure, display.limits_figure, display.plane_figure):
        assert draw(analysis)[0].axes[0].has_data()
