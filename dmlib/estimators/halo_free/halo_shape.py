"""The halo itself: ρση(v_min) and the velocity moments, from pooled events at a given mass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, positive, whole_number
from dmlib.estimators.halo_free.acceptance import events_per_cm2
from dmlib.estimators.halo_free.cross_section import area_weights
from dmlib.estimators.halo_free.label_test import LabelTest
from dmlib.estimators.halo_free.mass_interval import label_tests
from dmlib.estimators.result import Estimate, concatenate, estimates_table, first, symmetric
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.text import ShownAsTable, Table


@dataclass(frozen=True, repr=False)
class HaloShape(ShownAsTable):
    """Steps of ρση in (GeV/cm³) cm² s/km between `edges_km_s`, and each dataset's reach."""

    mass_gev: float
    edges_km_s: FloatArray
    rho_sigma_eta: FloatArray
    reach_km_s: list[tuple[float, float]]
    moments: dict[int, Estimate]

    def table(self) -> Table:
        return estimates_table(list(self.moments.values()))


def reconstruct_halo(datasets: Sequence[Dataset], mass_gev: float) -> HaloShape:
    """The likeliest ρση(v) that never rises. Its first step tends to overshoot."""
    found, mass = as_datasets(datasets), positive("mass_gev", mass_gev)
    if found[0].is_batch:
        raise InputError("The steps differ between experiments. Pass one, as in batch[0].")
    (test,) = label_tests(found)
    reach = [a.reach_km_s(mass) for a in test.acceptances]
    speeds = np.sort(np.concatenate(area_weights(test, mass).speeds))
    # Against ∫W dv, the events are a Poisson process of intensity ρση.
    area = sum(a.area(speeds, mass) for a in test.acceptances) * events_per_cm2(mass, 1.0)
    last = np.flatnonzero((np.diff(area, append=np.inf) > 0) & (area > 0))
    gaps, counts = np.diff(area[last], prepend=0), np.diff(last, prepend=-1)
    fit = isotonic_regression(counts / gaps, weights=gaps, increasing=False)
    edges = np.append(min(low for low, _ in reach), speeds[last])[fit.blocks]
    moments = {n: pooled_moment(found, mass, n) for n in (1, 2)}
    return HaloShape(mass, edges, fit.x[fit.blocks[:-1]], reach, moments)


def pooled_moment(datasets: Sequence[Dataset], mass_gev: float, n: int) -> Estimate:
    """⟨vⁿ⟩ = (n + 1) ∫vⁿ η dv / ∫η dv in (km/s)ⁿ, over the speeds that the windows reach."""
    found, mass = as_datasets(datasets), positive("mass_gev", mass_gev)
    moment = concatenate([_moment(test, mass, whole_number("n", n)) for test in label_tests(found)])
    if found[0].is_batch:
        return moment
    return symmetric(first(moment.value), first(moment.error), moment.quantity)


def _moment(test: LabelTest, mass_gev: float, n: int) -> Estimate:
    area = area_weights(test, mass_gev)
    parts = [
        (data, weight, np.where(v < data.spread(area.v1), data.spread(area.v1**n), (n + 1) * v**n))
        for data, weight, v in zip(test.datasets, area.weights, area.speeds, strict=True)
    ]
    norm = sum(data.total(weight) for data, weight, _ in parts)
    norm = np.where(norm > 0, norm, np.nan)
    value = sum(data.total(weight * term) for data, weight, term in parts) / norm
    scatter = sum(data.total((w * (term - data.spread(value))) ** 2) for data, w, term in parts)
    return symmetric(value, np.sqrt(scatter) / norm, f"⟨v^{n}⟩")
