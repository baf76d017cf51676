"""Detectors, datasets and signals that several tests of the likelihood share."""

import numpy as np
from scipy import optimize, stats

import dmlib

HALO = "standard"
TONNE_YEAR = 365_250
XENON = dmlib.Detector(
    "Xe", 1e5, 4, 60, background=dmlib.FlatBackground(3e-6), background_error=0.2
)
# A 1 GeV WIMP gives germanium at most 0.2 keV.
GERMANIUM = dmlib.Detector("Ge", 1000, 5, 55, background=dmlib.FlatBackground(4e-5))


def germanium(background_events, error=0.0):
    flat = dmlib.FlatBackground(background_events / 48e4)
    return dmlib.Detector("Ge", 1e4, 2, 50, background=flat, background_error=error)


def falling_background(error):
    """39 events of a background that looks like a WIMP of 11 GeV, where 64 are stated."""
    falling = dmlib.ExponentialBackground(3e-2, 3)
    detector = dmlib.Detector("Ge", 1e3, 1, 50, background=falling, background_error=error)
    return dmlib.simulate(detector, dmlib.Wimp(6, 1e-50), HALO, seed=1)


def counting(events, background):
    """A single count, in a detector where `one_event` gives one event."""
    stated = dmlib.FlatBackground(background / 1000) if background else None
    return dmlib.Dataset.from_counts(dmlib.Detector("Ge", 100, 10, 20, background=stated), events)


def one_event(q_kev, nucleus):
    return np.full_like(q_kev, 1e-3)


def significance(data, mass=20):
    return stats.norm.isf(dmlib.discovery_p_value(data, HALO, mass))


def lightest_mass(target, threshold_kev):
    return optimize.brentq(
        lambda mass: dmlib.kinematic_maximum_kev(target, mass, HALO) - threshold_kev, 0.1, 100
    )
