"""The upper limit that an experiment can expect to set, if it sees its background alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from dmlib.arrays import FloatArray, Values
from dmlib.errors import as_numbers, whole_number
from dmlib.estimators.fixed_halo.upper_limits import sigma_upper_limit
from dmlib.experiment.detector import Detector
from dmlib.experiment.simulation import Seed, simulate
from dmlib.physics.halos import Halo
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.text import ShownAsTable, Table, percent, rounded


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
        rows = [
            [mass, median, *(f"{rounded(low)} to {rounded(high)}" for low, high in bands)]
            for mass, median, *bands in zip(
                self.mass_gev,
                self.median_cm2,
                self.one_sigma_cm2.T,
                self.two_sigma_cm2.T,
                strict=True,
            )
        ]
        return Table(
            ["Mass (GeV)", f"Median {percent(self.cl)} limit (cm²)", "1σ band", "2σ band"], rows
        )


def expected_upper_limit(
    detector: Detector,
    mass_gev: Values,
    halo: Halo,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    n_experiments: int = 1000,
    seed: Seed = 1,
    **model: Any,
) -> ExpectedLimit:
    """Quantiles of `sigma_upper_limit`, which takes `model`, over simulations of the background."""
    batch = simulate(detector, Wimp(1), halo, whole_number("n_experiments", n_experiments), seed)
    # The background has been used; the limit itself takes any event as a possible signal.
    batch.detector = detector.replace(background="unknown", background_error=0)
    masses = as_numbers("mass_gev", mass_gev, "GeV").ravel()
    limits = sigma_upper_limit(batch, masses, halo, cl, method, **model)
    found = np.quantile(limits, ndtr(np.arange(-2, 3)), axis=1, method="nearest")
    coupling = Interaction.known(*(model.get(key) for key in ("interaction", "ratio", "nucleon")))
    return ExpectedLimit(masses, found[2], found[[1, 3]], found[[0, 4]], cl, coupling.quantity)
