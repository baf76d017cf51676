"""The upper limit that an experiment can expect to set, if it sees its background alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, Numbers
from dmlib.errors import InputError, unknown, warn, whole_number
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.limit_scan import BAND_QUANTILES
from dmlib.estimators.likelihood.limits import likelihood_limits
from dmlib.estimators.scan import SignalScan
from dmlib.estimators.upper_limits import sigma_upper_limit
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.binned.model import fine_model
from dmlib.experiment.dataset import BinCounts, Dataset, without_background
from dmlib.experiment.simulation import MAX_EXPERIMENTS, Seed, seed_sequence, simulate
from dmlib.physics.halos import HaloLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp, known_interaction
from dmlib.progress import progress_bar
from dmlib.text import ShownAsTable, Table, limit_text, percent

_COUPLING_KEYS = ("interaction", "ratio", "nucleon", "mediator_mass_mev")
_MODEL_KEYS = (*_COUPLING_KEYS, "rho_gev_cm3", "power_constraint")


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
    interaction = known_interaction(*(model.get(key) for key in _COUPLING_KEYS))
    rho_gev_cm3 = model.get("rho_gev_cm3", RHO_GEV_CM3)
    scan = SignalScan.of_masses(detectors, interaction, mass_gev, halo, rho_gev_cm3)
    masses = scan.points.ravel()
    if (n := whole_number("n_experiments", n_experiments)) > MAX_EXPERIMENTS:
        raise InputError(f"n_experiments is at most {MAX_EXPERIMENTS:,}, not {n:,}.")
    if method == "likelihood":
        data = BinnedData([_stated_background(each) for each in detectors])
        power_constraint = model.get("power_constraint", 0)
        with progress_bar("Expected limits", progress):
            limits = likelihood_limits(
                data, scan.signals, cl, power_constraint, (n, seed_sequence(seed))
            )
        quantiles = scan.cross_sections(limits.expected[..., 0].T).reshape(len(masses), -1).T
        return band_of(masses, quantiles, cl, interaction.quantity)

    # The background is simulated, but the limit itself takes any event as a possible signal.
    batches = [without_background(simulate(each, Wimp(1), halo, n, seed)) for each in detectors]
    simulated = sigma_upper_limit(batches, masses, halo, cl, method, progress=progress, **model)
    if detectors[0].has_known_background:
        warn(
            f'method="{method}" subtracts no background. That of {detectors[0].name} is known, so '
            'method="likelihood" does better, and is what experiments report.'
        )
    quantiles = np.quantile(simulated, BAND_QUANTILES, axis=1, method="nearest")
    return band_of(masses, quantiles, cl, interaction.quantity)


def _stated_background(detector: BaseDetector) -> Dataset:
    """A forecast has no events. The stated background stands for them, so the toys follow it."""
    model = fine_model(detector)
    return BinCounts(detector, model.background, model.bins.edges_kev, is_exact=True)
