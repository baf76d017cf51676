"""What detectors can do for a known WIMP and halo, computed without simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, NotEstimableError, positive, warn
from dmlib.estimators.batches import nan_median
from dmlib.estimators.halo_free.checks import check_targets
from dmlib.estimators.halo_free.cross_section import eta_unit
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.mass_interval import conditional_mass
from dmlib.estimators.halo_free.score import Projection, halo_free_weights
from dmlib.estimators.requirements import (
    MASS_RANGE_GEV,
    checked_range,
)
from dmlib.estimators.result import ONE_SIGMA, MassEstimate
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.expectation import expected_dataset, exposed_for, signal_events
from dmlib.experiment.simulation import simulate_together
from dmlib.physics.halos import HaloLike, checked_halo
from dmlib.physics.nuclei import alpha_slope
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, Wimp, interaction_of
from dmlib.progress import progress_bar, steps
from dmlib.studies.summary import summarise
from dmlib.text import ShownAsTable, Table, rounded

#: A plan gives up at this multiple of the exposure that the information limit asks for.
_MOST_EXPOSURE_FACTOR = 300
#: The search ends when the width is right to this share, which is about its Monte Carlo error; or
#: when its bracket has narrowed to this ratio; or after so many trials.
_WIDTH_TOLERANCE = 0.03
_NARROWEST_BRACKET = 1.02
_MOST_TRIALS = 14
#: The width goes as 1/√exposure. One step of the search trusts that for no larger changes of width.
_WIDTH_STEP_LIMITS = (0.5, 2.5)
#: Where the width jumps past the wanted one, the plan lies this factor beyond the jump.
_SAFETY_FACTOR = 1.25
#: A trial simulates up to so many experiments and events, always with this seed.
_TRIAL_EXPERIMENTS = 1000
_TRIAL_EVENTS = 2e6
_TRIAL_SEED = 1
#: With more events than this, the expected spectra give the width without any simulation.
_MOST_SIMULATED_EVENTS = 30_000
#: Less than this share of the information that a known halo would leave is rounding error.
_LEAST_INFORMATION_SHARE = 1e-7
#: The information limit is worked out on grids that are this many times finer than usual.
_FINENESS = 4
#: Detectors with no exposure start from this many events each. Only their ratio matters.
_STARTING_EVENTS = 100.0


def information_limit(
    detectors: Sequence[BaseDetector],
    wimp: Wimp,
    halo: HaloLike,
    *,
    n_events: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> float:
    """The best precision on the mass that any halo-independent method can reach.

    It is that of the conditional method with the true halo as its working model.

    Parameters
    ----------
    detectors : list of Detector or TabulatedDetector
        The detectors, which need at least two different targets.
    wimp : Wimp
        The true WIMP.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    n_events : float, optional
        If given, each exposure is set so that this many WIMP events are expected.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    float
        The standard deviation of ln m.

    Examples
    --------
    >>> pair = [dmlib.Detector("Si28"), dmlib.Detector("Ge76")]
    >>> round(dmlib.information_limit(pair, dmlib.Wimp(50, 1e-44), "paper", n_events=50), 2)
    0.37
    """
    interaction = interaction_of(wimp)
    mass = wimp.mass_gev
    halo = checked_halo(halo)
    signal = Signal(wimp, halo, rho_gev_cm3)
    expected = [
        expected_dataset(exposed_for(d, signal, n_events), signal) for d in as_detectors(detectors)
    ]
    check_targets(expected, interaction)
    ((_, group, _),) = groups(expected, interaction, mass, detail=_FINENESS, finest=_FINENESS)
    setup = group.setup
    if group.is_free.any():
        warn("With a background of free size the limit is rough: it turns on how smooth η is.")
    sigma = wimp.sigma_si_cm2 or getattr(wimp, interaction.quantity)

    def true_halo(u: FloatArray) -> tuple[FloatArray, FloatArray]:
        v = u * setup.alpha_ref(mass)
        eta = halo.eta(v) * sigma / eta_unit(setup, mass, rho_gev_cm3)
        steps = np.gradient(v, axis=1)
        # Where η falls to zero at an edge, the information diverges logarithmically, through
        # events too rare ever to be seen. The last step is left out.
        return eta, -v * np.gradient(eta, axis=1) / steps * (v + steps / 2 < halo.v_max_km_s)

    model = group.model(np.array([mass]), known=true_halo)
    phi = halo_free_weights(model, Projection.of(model), [model.mass_score])
    information = np.vdot(phi, model.mass_score)
    if not information > _LEAST_INFORMATION_SHARE * np.sum(model.mass_score**2 / model.expected):
        raise NotEstimableError(f"At {mass:g} GeV, no two targets see events at the same speeds.")
    return float(
        information**-0.5 / (alpha_slope(setup.light, mass) - alpha_slope(setup.heavy, mass))
    )


@dataclass(frozen=True, repr=False)
class Plan(ShownAsTable):
    """Detectors with the exposures that reach a precision, and the events each then expects."""

    detectors: list[BaseDetector]
    n_events: list[float]

    def table(self) -> Table:
        """Each detector's exposure and expected events."""
        rows = [
            [d.name, rounded(d.require_exposure()), rounded(n)]
            for d, n in zip(self.detectors, self.n_events, strict=True)
        ]
        return Table(["Target", "Exposure (kg day)", "Expected events"], rows)


@progress_bar("Plan")
def plan_exposure(
    detectors: Sequence[BaseDetector],
    wimp: Wimp,
    halo: HaloLike,
    precision: float,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
) -> Plan:
    """The exposures at which the conditional method measures the mass to a given precision.

    The plan is tried out in simulation. If no exposure will do, the error says why.

    Parameters
    ----------
    detectors : list of Detector or TabulatedDetector
        Their exposures are scaled together. If any has none, all get equal numbers of events.
    wimp : Wimp
        The true WIMP.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    precision : float
        The half-width in ln m of the median 1σ interval: 0.1 for 10%.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.

    Returns
    -------
    Plan
        It has the `detectors` with their new exposures, and the `n_events` that each expects.
    """
    positive("precision", precision)
    interaction = interaction_of(wimp)
    signal = Signal(wimp, halo, rho_gev_cm3)
    mass_range = checked_range(mass_range_gev)
    if not mass_range[0] < wimp.mass_gev < mass_range[1]:
        raise InputError(f"The mass, {wimp.mass_gev:g} GeV, lies outside mass_range_gev.")
    equal = None if all(d.exposure_kg_day for d in as_detectors(detectors)) else _STARTING_EVENTS
    start = [exposed_for(d, signal, equal) for d in as_detectors(detectors)]

    def scaled(factor: float) -> list[BaseDetector]:
        return [d.replace(exposure_kg_day=factor * d.require_exposure()) for d in start]

    def limit(factor: float) -> float:
        return information_limit(scaled(factor), wimp, halo, rho_gev_cm3=rho_gev_cm3)

    plain = [
        d.replace(**{name: None if name == "variations" else 0.0 for name in d.errors})
        for d in start
    ]
    factor = (information_limit(plain, wimp, halo, rho_gev_cm3=rho_gev_cm3) / precision) ** 2
    has_errors = any(d.errors or d.background for d in start)
    if has_errors and (floor := limit(_MOST_EXPOSURE_FACTOR * factor)) > precision:
        raise NotEstimableError(
            f"No exposure reaches {precision:g}: the stated systematic errors hold the half-width "
            f"at about {floor:.2g}."
        )
    low = 0.0
    high = np.inf
    most = _MOST_EXPOSURE_FACTOR * factor
    for _ in steps(range(_MOST_TRIALS)):
        trial = _trial(scaled(factor), signal, interaction, mass_range)
        width = float(summarise(trial, wimp.mass_gev)["width"])
        if abs(width / precision - 1) < _WIDTH_TOLERANCE:
            break
        if width < precision:
            high = factor
        else:
            low = factor
        if low >= most or high < _NARROWEST_BRACKET * low:
            break
        # A trial with no width at all counts as far too wide.
        excess = np.clip(np.nan_to_num(width / precision, nan=np.inf), *_WIDTH_STEP_LIMITS)
        factor = min(factor * excess**2, most)
        if not low < factor < high:
            factor = np.sqrt(low * high)
    if not abs(width / precision - 1) < _WIDTH_TOLERANCE:
        factor = _safe_side(high, trial, precision)
    found = scaled(factor)
    return Plan(found, [signal_events(d, signal) for d in found])


def _trial(
    detectors: list[BaseDetector],
    signal: Signal,
    interaction: Interaction,
    mass_range_gev: tuple[float, float],
) -> MassEstimate:
    """A seeded batch; or, where the events are too many to fluctuate, the expected spectra."""
    exact = [expected_dataset(d, signal)[:] for d in detectors]
    if (events := sum(data.counts[0] for data in exact)) < _MOST_SIMULATED_EVENTS:
        n = int(min(_TRIAL_EVENTS / events, _TRIAL_EXPERIMENTS))
        exact = simulate_together(detectors, signal, n, _TRIAL_SEED)
    return conditional_mass(exact, ONE_SIGMA, mass_range_gev, interaction)


def _safe_side(factor: float, trial: MassEstimate, precision: float) -> float:
    """Where no exposure gives the precision itself: one that does better, or an error."""
    if factor < np.inf:
        warn(
            f"With less exposure, most sets have a second piece or an open end, far wider than "
            f"{precision:g}. This plan lies just past that, so its sets may be narrower than asked."
        )
        return _SAFETY_FACTOR * factor
    assert trial.curve is not None
    blind = trial.curve.mass_gev[nan_median(np.abs(trial.curve.statistic)) == 0]
    cause = "most sets stay open or in pieces, or the systematic errors are too large"
    if len(blind):
        cause = (
            f"between {rounded(blind[0])} and {rounded(blind[-1])} GeV the windows share no "
            "speeds, or too few for a test, so those masses can never be excluded. Widen a window, "
            "or leave them out with mass_range_gev"
        )
    raise NotEstimableError(f"No exposure reaches {precision:g}: {cause}.")
