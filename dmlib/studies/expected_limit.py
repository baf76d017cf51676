"""The upper limit that an experiment can expect to set, if it sees its background alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, Numbers, runs
from dmlib.errors import InputError, unknown, warn, whole_number
from dmlib.estimators.fixed_halo.binned_data import fine_model, unit_signal
from dmlib.estimators.fixed_halo.likelihood_limits import (
    BAND_QUANTILES,
    Calibration,
    checked_settings,
)
from dmlib.estimators.fixed_halo.signals import REFERENCE_CM2, Signal, wimp_signals
from dmlib.estimators.fixed_halo.toys import Hypotheses, Toys
from dmlib.estimators.fixed_halo.upper_limits import sigma_upper_limit, warn_of_no_sensitivity
from dmlib.estimators.requirements import positive_points
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.dataset import without_background
from dmlib.experiment.model import DetectorModel
from dmlib.experiment.simulation import MAX_EXPERIMENTS, Seed, seed_sequence, simulate
from dmlib.physics.halos import HaloLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.progress import with_progress
from dmlib.text import ShownAsTable, Table, limit_text, percent

_COUPLING_KEYS = ("interaction", "ratio", "nucleon", "mediator_mass_mev")
_MODEL_KEYS = (*_COUPLING_KEYS, "rho_gev_cm3", "power_constraint")
#: Simulated experiments are fitted this many at a time, to bound the memory.
_EXPERIMENTS_AT_A_TIME = 2000


@dataclass(frozen=True, repr=False)
class ExpectedLimit(ShownAsTable):
    """The median limit in cm² at each mass. Each band is (lower edge, upper edge)."""

    mass_gev: FloatArray
    median_cm2: FloatArray
    one_sigma_cm2: FloatArray
    two_sigma_cm2: FloatArray
    cl: float
    quantity: str

    def table(self) -> Table:
        """The median and the bands at each mass."""
        rows = []
        for i, mass in enumerate(self.mass_gev):
            bands = [limit_text(*band[:, i]) for band in (self.one_sigma_cm2, self.two_sigma_cm2)]
            rows.append([mass, limit_text(self.median_cm2[i]), *bands])
        header = ["Mass (GeV)", f"Median {percent(self.cl)} limit (cm²)", "1σ band", "2σ band"]
        return Table(header, rows)


def band_of(mass_gev: FloatArray, quantiles: FloatArray, cl: float, quantity: str) -> ExpectedLimit:
    """From the BAND_QUANTILES of the limit, as quantiles × masses."""
    return ExpectedLimit(mass_gev, quantiles[2], quantiles[[1, 3]], quantiles[[0, 4]], cl, quantity)


def expected_upper_limit(
    detector: BaseDetector | Sequence[BaseDetector],
    mass_gev: Numbers,
    halo: HaloLike,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    n_experiments: int = 1000,
    seed: Seed = 1,
    progress: bool = True,
    **model: Any,
) -> ExpectedLimit:
    """The median upper limit, and its bands, over simulations of the background alone.

    Parameters
    ----------
    detector : Detector, TabulatedDetector or a list of them
        Only the likelihood combines several.
    mass_gev : float or array_like
        WIMP masses.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    cl : float
        The confidence level of each limit.
    method : {"optimum_interval", "maximum_gap", "poisson", "likelihood"}
        As for `sigma_upper_limit`. With a known background, the likelihood does better than the
        others, which subtract none.
    n_experiments : int
        The number of simulated experiments.
    seed : int, optional
        The seed of those simulations.
    progress : bool
        Whether work that takes more than a few seconds shows a progress bar.
    **model
        Any of `sigma_upper_limit`'s rho_gev_cm3, interaction, ratio, nucleon, mediator_mass_mev and
        power_constraint. Here the power constraint is off unless it is given, so that the bands
        show the whole distribution.

    Returns
    -------
    ExpectedLimit
        It has `median_cm2`, `one_sigma_cm2` and `two_sigma_cm2` at each of `mass_gev`.

    Examples
    --------
    >>> xenon = dmlib.Detector("Xe", 365_250, 5, 50, background=dmlib.FlatBackground(2e-6))
    >>> expected = dmlib.expected_upper_limit(xenon, 40, "standard", method="likelihood")
    >>> print(f"{expected.median_cm2[0]:.0e}")
    3e-47
    """
    detectors = as_detectors(detector)
    if others := model.keys() - _MODEL_KEYS:
        raise InputError(unknown("argument", min(others), _MODEL_KEYS))
    coupling = Interaction.known(*(model.get(key) for key in _COUPLING_KEYS))
    masses = positive_points("mass_gev", mass_gev, "GeV").ravel()
    n = whole_number("n_experiments", n_experiments)
    if method == "likelihood":
        signals = wimp_signals(coupling, masses, halo, model.get("rho_gev_cm3", RHO_GEV_CM3))
        models = [fine_model(each, x) for x, each in enumerate(detectors)]
        settings = (cl, model.get("power_constraint", 0), n, seed_sequence(seed))
        shown = with_progress(signals, "Expected limits", progress)
        quantiles = np.transpose([_likelihood_band(models, signal, *settings) for signal in shown])
        warn_of_no_sensitivity(detectors, signals, masses, quantiles[2])
        return band_of(masses, quantiles, cl, coupling.quantity)

    # The background is simulated, but the limit itself takes any event as a possible signal.
    batches = [without_background(simulate(each, Wimp(1), halo, n, seed)) for each in detectors]
    limits = sigma_upper_limit(batches, masses, halo, cl, method, progress=progress, **model)
    if detectors[0].has_known_background:
        warn(
            f'method="{method}" subtracts no background. That of {detectors[0].name} is known, so '
            'method="likelihood" does better, and is what experiments report.'
        )
    quantiles = np.quantile(limits, BAND_QUANTILES, axis=1, method="nearest")
    return band_of(masses, quantiles, cl, coupling.quantity)


def _likelihood_band(
    models: list[DetectorModel],
    signal: Signal,
    cl: float,
    power_constraint: float,
    n_experiments: int,
    seed: np.random.SeedSequence,
) -> FloatArray:
    """The BAND_QUANTILES of the limit on one signal, in cm²."""
    checked_settings(cl, power_constraint)
    if n_experiments > MAX_EXPERIMENTS:
        raise InputError(f"n_experiments is at most {MAX_EXPERIMENTS:,}, not {n_experiments:,}.")
    signals, total = unit_signal(models, signal)
    if not total:
        return np.full(len(BAND_QUANTILES), np.inf)
    calibration = Calibration(models, signals, cl)
    likelihood = calibration.likelihood
    toys = Toys.draw(likelihood, Hypotheses.background(likelihood), np.array([n_experiments]), seed)
    observation = toys.observation(likelihood)
    blocks = runs(n_experiments, _EXPERIMENTS_AT_A_TIME)
    limits = np.concatenate(
        [calibration.limits(likelihood, observation.take(rows)) for rows in blocks]
    )
    if power_constraint:
        limits = np.maximum(limits, calibration.expected(power_constraint))
    return REFERENCE_CM2 / total * np.quantile(limits, BAND_QUANTILES, method="nearest")
