"""ρσ as the area under the measured ρση(v), from the pooled speeds alone."""

from dataclasses import dataclass

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError
from dmlib.estimators.halo_free.acceptance import events_per_cm2
from dmlib.estimators.halo_free.label_test import LabelTest


@dataclass(frozen=True)
class AreaWeights:
    """For each dataset, its events' speeds and their shares of the area."""

    speeds: list[FloatArray]
    weights: list[FloatArray]
    #: The speed below which η is taken as flat, for each experiment.
    v1: FloatArray


def area_weights(test: LabelTest, mass_gev: Values) -> AreaWeights:
    """1/W(v) for each event, with W = Σ w; but one common weight below a speed v1.

    That removes the infinite variance at 0 keV and bridges the speeds below threshold. v1 has a
    fifth of the events below it, or 2√N if that is fewer, so that its bias fades with N.
    """
    if test.datasets[0].multiplicity is not None:
        raise InputError("This estimate needs events, not a functional spectrum.")
    alphas = test.alphas(mass_gev)
    speeds = [
        d.spread(a) * root for d, a, root in zip(test.datasets, alphas, test.roots, strict=True)
    ]
    pooled = [data.padded(v, np.inf) for data, v in zip(test.datasets, speeds, strict=True)]
    ordered = np.sort(np.hstack([*pooled, np.full((test.n_experiments, 1), np.inf)]), axis=1)
    count = sum(data.sizes for data in test.datasets)
    rank = np.minimum(count / 5, 2 * np.sqrt(count)).astype(int)
    v1 = ordered[np.arange(test.n_experiments), rank]
    v1 = np.where(np.isfinite(v1), v1, np.nan)

    # η never rises, so a weight c errs only downward if c ∫₀ᵘ W dv ≤ u for every u up to v1.
    u = np.linspace(0, 1, 9)[1:, None] * v1
    with np.errstate(divide="ignore"):
        common = (u / sum(a.area(u, mass_gev) for a in test.acceptances)).min(axis=0)

    weights = []
    for x, (data, v) in enumerate(zip(test.datasets, speeds, strict=True)):
        own = data.spread(alphas[x] ** 2) * test.inverse_g[x] / (2 * v)
        pooled_weight = own / (1 + sum(test.odds(x, mass_gev).values()))
        weights.append(np.where(v < data.spread(v1), data.spread(common), pooled_weight))
    return AreaWeights(speeds, weights, v1)


def sigma_band(
    test: LabelTest, mass_gev: Values, rho_gev_cm3: float, pull: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The estimate of σK in cm², and the values `pull` standard deviations below and above it."""
    weights = area_weights(test, mass_gev).weights
    area = sum(data.total(w) for data, w in zip(test.datasets, weights, strict=True))
    variance = sum(data.total(w * w) for data, w in zip(test.datasets, weights, strict=True))
    area = np.where(area > 0, area, np.nan)
    sigma, events = area / events_per_cm2(mass_gev, rho_gev_cm3), area**2 / variance
    # Poisson limits for the equivalent number of events, in Wilson and Hilferty's form.
    lower, upper = (
        sigma * n / events * np.maximum(1 - 1 / (9 * n) + sign * pull / (3 * np.sqrt(n)), 0) ** 3
        for sign, n in ((-1, events), (+1, events + 1))
    )
    return sigma, lower, upper
