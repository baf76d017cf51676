"""What detectors can do for a known WIMP and halo, computed without simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import panels
from dmlib.errors import InputError, NotEstimableError, positive
from dmlib.estimators.halo_free.acceptance import Acceptance, events_per_cm2
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.requirements import require_different_targets
from dmlib.experiment.detector import Detector
from dmlib.experiment.spectrum import expected_events, with_expected_events
from dmlib.physics.halos import Halo, eta_area
from dmlib.physics.nuclei import alpha_slope, vmin_km_s
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp
from dmlib.text import ShownAsTable, Table, rounded


def captured_fraction(
    detector: Detector, mass_gev: float, halo: Halo, interaction: str = "si"
) -> float:
    """K = ∫ f1(v) min(1, v_hi/v) dv from v_lo up. Eq. 17 estimates K times the true coupling."""
    nucleus = Scatterer(detector, interaction).nucleus
    window = np.array([detector.q_min_kev, detector.q_max_kev])
    low, high = vmin_km_s(window, nucleus, positive("mass_gev", mass_gev))
    return float(low * halo.eta(low) + eta_area(halo, low, high))


def information_limit(
    detectors: Sequence[Detector],
    wimp: Wimp,
    halo: Halo,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> float:
    """The least standard deviation of ln m that a method can reach without knowing the halo."""
    return _widths(_exposed(detectors, wimp, halo, n_events, rho_gev_cm3), wimp, halo, rho_gev_cm3)[
        0
    ]


def _exposed(
    detectors: Sequence[Detector],
    wimp: Wimp,
    halo: Halo,
    n_events: float | None,
    rho_gev_cm3: float,
) -> list[Detector]:
    if n_events is None:
        return list(detectors)
    return [with_expected_events(d, wimp, halo, n_events, rho_gev_cm3) for d in detectors]


def _widths(
    detectors: list[Detector], wimp: Wimp, halo: Halo, rho_gev_cm3: float
) -> tuple[float, float]:
    """σ(ln m) with the best weight, h = −d ln η / d ln v, and with the test's h = v²."""
    require_different_targets([detector.nucleus for detector in detectors])
    if wimp.sigma_si_cm2 == 0 or wimp.a_p or wimp.a_n:
        raise InputError("This forecast is for a WIMP with SI scattering only.")
    mass, acceptances = wimp.mass_gev, [Acceptance(detector) for detector in detectors]
    top = min(halo.v_max_km_s, max(a.reach_km_s(mass)[1] for a in acceptances))
    v, dv = panels(0, top)
    eta = halo.eta(v)
    rates = np.array([a.weight(v, mass) for a in acceptances]) * eta * dv
    rates *= wimp.sigma_si_cm2 * events_per_cm2(mass, rho_gev_cm3)
    pooled = rates.sum(axis=0)
    # Where η falls to zero at an edge, the integral diverges logarithmically, through events too
    # rare ever to be seen. The last 2 km/s are left out.
    used = (pooled > 0) & (v < halo.v_max_km_s - 2)
    v, eta, rates, pooled = v[used], eta[used], rates[:, used], pooled[used]
    steepness = v * (halo.eta(np.maximum(v - 0.5, 0)) - halo.eta(v + 0.5)) / eta
    labels = np.array([alpha_slope(a.nucleus, mass) for a in acceptances])[:, None]
    spread = (rates * (labels - (rates * labels).sum(axis=0) / pooled) ** 2).sum(axis=0)
    if not (rates.any(axis=1).sum() > 1 and spread @ steepness**2 > 1e-20 * pooled.sum()):
        raise NotEstimableError(f"At {mass:g} GeV, no two targets see events at the same speeds.")
    with_v2 = np.sqrt(spread @ v**4) / (spread @ (v**2 * steepness))
    return float((spread @ steepness**2) ** -0.5), float(with_v2)


@dataclass(frozen=True, repr=False)
class Plan(ShownAsTable):
    """Detectors with the exposures that reach a precision, and the events each then expects."""

    detectors: list[Detector]
    n_events: list[float]

    def table(self) -> Table:
        rows = [
            [d.name, rounded(d.require_exposure()), rounded(n)]
            for d, n in zip(self.detectors, self.n_events, strict=True)
        ]
        return Table(["Target", "Exposure (kg day)", "Expected events"], rows)


def plan_exposure(
    detectors: Sequence[Detector],
    wimp: Wimp,
    halo: Halo,
    precision: float,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> Plan:
    """Exposures for a conditional 1σ interval of half-width `precision` in ln m (0.1 for 10%).

    Given exposures are scaled together; if any is missing, all get equal numbers of events.
    It is a large-sample formula, and falls short for a precision worse than about 0.4.
    """
    positive("precision", precision)
    equal = None if all(d.exposure_kg_day for d in detectors) else 100.0
    start = _exposed(detectors, wimp, halo, equal, rho_gev_cm3)
    factor = (_widths(start, wimp, halo, rho_gev_cm3)[1] / precision) ** 2
    scaled = [d.replace(exposure_kg_day=factor * d.require_exposure()) for d in start]
    return Plan(scaled, [expected_events(d, wimp, halo, rho_gev_cm3) for d in scaled])
