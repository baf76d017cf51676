"""The cross section that an experiment can expect to discover."""

import math

import numpy as np
import pytest
from helpers import close
from likelihood_cases import (
    HALO,
    TONNE_YEAR,
    XENON,
)

import dmlib


@pytest.mark.filterwarnings("ignore:With so little background")
@pytest.mark.slow
@pytest.mark.parametrize(
    "mass, published",
    [
        (3, 1.22e-45),
        (6, 1.26e-45),
        (10, 4.33e-48),
        (30, 3.71e-49),
        (100, 6.29e-49),
        (1000, 5.01e-48),
    ],
)
def test_the_edge_of_the_neutrino_fog(mass, published):
    """O'Hare, arXiv:2109.03116: where the reach first improves more slowly than 1/√exposure."""
    neutrinos = dmlib.NeutrinoBackground(errors={"8B": 0.02, "atmospheric": 0.25})
    xenon = dmlib.Detector("Xe", 1, 0.001, 200, form_factor="helm", background=neutrinos)
    exposures = TONNE_YEAR * np.logspace(-3, 4, 36)
    reach = np.log(
        [
            dmlib.discovery_reach(xenon.replace(exposure_kg_day=e), mass, "standard")
            for e in exposures
        ]
    )
    slope = -np.diff(reach) / np.diff(np.log(exposures))
    past = np.flatnonzero((slope[:-1] > 0.5) & (slope[1:] <= 0.5))[0]
    middles = (reach[1:] + reach[:-1]) / 2
    edge = np.interp(0.5, slope[[past + 1, past]], middles[[past + 1, past]])
    assert np.exp(edge) == close(published, 0.3)


@pytest.mark.filterwarnings("ignore:The response of .* starts at")
def test_a_background_that_can_mimic_the_signal_allows_no_discovery():
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [2, 30], [1, 1], background=[5.0], background_error=math.inf
    )
    with pytest.warns(dmlib.DmlibWarning, match="can mimic"):
        assert dmlib.discovery_reach(detector, 30, "standard") == np.inf


@pytest.mark.filterwarnings("ignore:The response of .* starts at")
def test_a_single_count_over_a_free_background_can_discover_nothing():
    detector = dmlib.TabulatedDetector(
        "Xe", 1000, [2, 30], [0.5, 0.5], background=[3.0], background_error=np.inf
    )
    with pytest.warns(dmlib.DmlibWarning, match="a background can mimic it"):
        assert dmlib.discovery_reach(detector, 30, "standard") == np.inf


def test_a_target_without_spin_records_no_sd_signal():
    argon = XENON.replace(target="Ar")
    alone, both = (dmlib.discovery_reach(d, 50, HALO, nucleon="n") for d in (XENON, [XENON, argon]))
    assert both == close(alone, 1e-3)


def test_a_mass_has_the_same_reach_alone_and_in_a_list():
    background = {"neutrinos": dmlib.NeutrinoBackground(), "flat": dmlib.FlatBackground(1e-5)}
    detector = dmlib.Detector(
        "Ge76", 1e6, 2, 50, background=background, background_error={"flat": 0.3}
    )
    masses = np.geomspace(6, 1000, 35)
    together = dmlib.discovery_reach(detector, masses, HALO)
    for i in (0, 20, 34):
        assert together[i] == close(dmlib.discovery_reach(detector, masses[i], HALO), 1e-3)
