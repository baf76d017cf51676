"""`.to_frame()`: each kind of result as a pandas table of numbers."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dmlib.analysis.findings import QUOTED_CL, Findings
from dmlib.analysis.summary import estimates
from dmlib.arrays import FloatArray
from dmlib.display.fits import counts_frame
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.sigma_bounds import Region
from dmlib.estimators.likelihood.fit import LikelihoodFit
from dmlib.estimators.likelihood.limits import UpperLimit
from dmlib.estimators.likelihood.mass_fit import ConventionalFit
from dmlib.estimators.paper.conventional_curve import Overlap
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import Estimate, arrays_of
from dmlib.studies.expected_limit import ExpectedLimit
from dmlib.studies.forecast import Plan

#: A region is shown between these ratios of couplings, or these of σSD to σSI.
_SHOWN_RATIOS = (-3, 3)
_SHOWN_MIXTURES = (1, 1e10)
_BAND_NAMES = ("minus_2_sigma", "minus_1_sigma", "median", "plus_1_sigma", "plus_2_sigma")


def named_estimates(result: Any) -> dict[str, Estimate]:
    """The estimates in a result that is only a few of them."""
    if isinstance(result, Estimate):
        return {result.quantity or "value": result}
    if isinstance(result, ConventionalFit):
        return {"mass_gev": result.mass, result.sigma_cm2.quantity: result.sigma_cm2}
    return {name: value for name, value in vars(result).items() if isinstance(value, Estimate)}


def shown_ratios(region: RatioRegion, n: int) -> FloatArray:
    """The n ratios at which a region is drawn."""
    return np.geomspace(*_SHOWN_MIXTURES, n) if region.is_mixed else np.linspace(*_SHOWN_RATIOS, n)


def _columns(arrays: Mapping[str, ArrayLike], is_batch: bool) -> pd.DataFrame:
    if is_batch:
        arrays = {"experiment": np.arange(np.broadcast(*arrays.values()).shape[-1]), **arrays}
    flat = (array.ravel() for array in np.broadcast_arrays(*arrays.values()))
    return pd.DataFrame(dict(zip(arrays, flat, strict=True)))


@singledispatch
def frame_of(result: Any) -> pd.DataFrame:
    """A result's estimates, or else its table. A kind that has more to give registers below."""
    if named := named_estimates(result):
        frames = [frame_of(estimate).assign(name=name) for name, estimate in named.items()]
        return pd.concat(frames, ignore_index=True)
    table = result.table()
    return pd.DataFrame(table.rows, columns=table.header)


@frame_of.register
def _estimate(estimate: Estimate) -> pd.DataFrame:
    """One row for each experiment and assumed mass; for a single set, one for each piece."""
    columns = arrays_of(estimate)
    if not np.ndim(estimate.value) and len(pieces := estimate.piece_list()) > 1:
        for name in ("lower", "upper", "open_lower", "open_upper"):
            columns[name] = [getattr(piece, name) for piece in pieces]
    is_scan = estimate.at_mass_gev is not None
    if estimate.at_mass_gev is not None:
        masses = estimate.at_mass_gev.reshape(-1, *[1] * (np.ndim(estimate.value) - 1))
        columns = {"mass_gev": masses} | columns
    frame = _columns(columns, np.ndim(estimate.value) > is_scan)
    note = {"note": estimate.note} if estimate.note else {}
    return frame.assign(quantity=estimate.quantity, unit=estimate.unit, cl=estimate.cl, **note)


@frame_of.register
def _analysis(analysis: Findings) -> pd.DataFrame:
    frames = [frame_of(estimate).assign(method=method) for method, estimate in estimates(analysis)]
    return pd.concat([*frames, limits_frame(analysis)], ignore_index=True)


@frame_of.register
def _region(region: Region) -> pd.DataFrame:
    names = ("mass_gev", "sigma_cm2", "sigma_lower_cm2", "sigma_upper_cm2")
    return _columns({name: getattr(region, name) for name in names}, region.mass_gev.ndim > 1)


@frame_of.register
def _halo(shape: HaloShape) -> pd.DataFrame:
    edges = {"v_low_km_s": shape.edges_km_s[:-1], "v_high_km_s": shape.edges_km_s[1:]}
    return pd.DataFrame(edges | {k: getattr(shape, k) for k in ("rho_sigma_eta", "lower", "upper")})


@frame_of.register
def _expected_limit(expected: ExpectedLimit) -> pd.DataFrame:
    columns = {
        "mass_gev": expected.mass_gev,
        "median_cm2": expected.median_cm2,
        "minus_2_sigma_cm2": expected.two_sigma_cm2[0],
        "minus_1_sigma_cm2": expected.one_sigma_cm2[0],
        "plus_1_sigma_cm2": expected.one_sigma_cm2[1],
        "plus_2_sigma_cm2": expected.two_sigma_cm2[1],
    }
    return pd.DataFrame(columns)


@frame_of.register
def _ratio_region(region: RatioRegion) -> pd.DataFrame:
    masses = np.geomspace(*MASS_RANGE_GEV, 61)
    ratios = shown_ratios(region, 241)
    q = np.asarray(region.statistic(masses, ratios))
    by_mass, by_ratio, *_ = np.ix_(masses, ratios, *[np.zeros(1)] * (q.ndim - 2))
    columns = {"mass_gev": by_mass, "ratio": by_ratio, "statistic": q, "inside": q <= region.level}
    return _columns(columns, q.ndim > 2)


frame_of.register(LikelihoodFit, counts_frame)


@frame_of.register
def _upper_limit(limit: UpperLimit) -> pd.DataFrame:
    band = dict(zip(_BAND_NAMES, limit.expected, strict=True))
    columns = {"observed": limit.observed, "unconstrained": limit.unconstrained} | band
    return _columns(columns, np.ndim(limit.observed) > 0)


@frame_of.register
def _plan(plan: Plan) -> pd.DataFrame:
    rows = [(detector.name, detector.exposure_kg_day) for detector in plan.detectors]
    return pd.DataFrame(rows, columns=["name", "exposure_kg_day"]).assign(n_events=plan.n_events)


@frame_of.register
def _overlap(overlap: Overlap) -> pd.DataFrame:
    return _columns(vars(overlap), np.ndim(overlap.mass_lower_gev) > 0)


def limits_frame(analysis: Findings) -> pd.DataFrame:
    """Every upper limit of an analysis. One is infinite where there is no sensitivity."""
    curves = [
        (r.data.detector.name, analysis.limit_masses_gev, r.upper_limit_cm2, r.limit_interaction)
        for r in analysis.experiments
    ]
    methods = ["Upper limit"] * len(curves)
    if combined := analysis.leading_limit:
        masses = combined.expected.mass_gev
        curves.append((combined.name, masses, combined.upper_limit_cm2, combined.interaction))
        methods.append("Profile likelihood")
    return pd.concat(
        pd.DataFrame({"experiment": name, "mass_gev": masses, "upper": limit}).assign(
            quantity=coupling.quantity, unit="cm²", cl=QUOTED_CL, method=method
        )
        for (name, masses, limit, coupling), method in zip(curves, methods, strict=True)
    )
