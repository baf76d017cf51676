"""`.to_frame()`: each kind of result as a pandas table of numbers."""

from typing import Any

import numpy as np
import pandas as pd

from dmlib.analysis.findings import Findings
from dmlib.analysis.summary import estimates
from dmlib.arrays import Values
from dmlib.estimators.fixed_halo.counting import Overlap
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit
from dmlib.estimators.halo_free.coupling_ratio import RatioRegion
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.requirements import MASS_RANGE_GEV
from dmlib.estimators.result import FLAGS, Estimate
from dmlib.studies.expected_limit import ExpectedLimit
from dmlib.studies.forecast import Plan


def named_estimates(result: Any) -> dict[str, Estimate]:
    """The estimates in a result that is only a few of them."""
    if isinstance(result, Estimate):
        return {result.quantity or "value": result}
    if isinstance(result, ConventionalFit):
        return {"mass_gev": result.mass, result.sigma_cm2.quantity: result.sigma_cm2}
    return {name: value for name, value in vars(result).items() if isinstance(value, Estimate)}


def frame_of(result: Any) -> pd.DataFrame:
    match result:
        case Estimate():
            return _estimate_frame(result)
        case Findings():
            frames = [_estimate_frame(e).assign(method=method) for method, e in estimates(result)]
            return pd.concat(
                [*frames, limits_frame(result).assign(method="Upper limit")], ignore_index=True
            )
        case Region():
            names = ("mass_gev", "sigma_cm2", "sigma_lower_cm2", "sigma_upper_cm2")
            return _columns(
                {name: getattr(result, name) for name in names}, result.mass_gev.ndim > 1
            )
        case HaloShape():
            edges = {"v_low_km_s": result.edges_km_s[:-1], "v_high_km_s": result.edges_km_s[1:]}
            return pd.DataFrame(
                edges | {k: getattr(result, k) for k in ("rho_sigma_eta", "lower", "upper")}
            )
        case ExpectedLimit():
            bands = [
                result.two_sigma_cm2[0],
                result.one_sigma_cm2[0],
                result.one_sigma_cm2[1],
                result.two_sigma_cm2[1],
            ]
            names = (
                "minus_2_sigma_cm2",
                "minus_1_sigma_cm2",
                "plus_1_sigma_cm2",
                "plus_2_sigma_cm2",
            )
            return pd.DataFrame(
                {"mass_gev": result.mass_gev, "median_cm2": result.median_cm2}
                | dict(zip(names, bands, strict=True))
            )
        case RatioRegion():
            masses, ratios = np.geomspace(*MASS_RANGE_GEV, 61), np.linspace(-3, 3, 241)
            q = result.statistic(masses, ratios)
            grid = (x.reshape(x.shape + (1,) * (q.ndim - 2)) for x in np.ix_(masses, ratios))
            columns = dict(zip(("mass_gev", "ratio"), grid, strict=True))
            return _columns(columns | {"statistic": q, "inside": q <= result.level}, q.ndim > 2)
        case Plan():
            exposures = [d.exposure_kg_day for d in result.detectors]
            return pd.DataFrame(
                {
                    "name": [d.name for d in result.detectors],
                    "exposure_kg_day": exposures,
                    "n_events": result.n_events,
                }
            )
        case Overlap():
            return _columns(vars(result), np.ndim(result.mass_lower_gev) > 0)
    if named := named_estimates(result):
        return pd.concat(
            [_estimate_frame(e).assign(name=k) for k, e in named.items()], ignore_index=True
        )
    table = result.table()
    return pd.DataFrame(table.rows, columns=table.header)


def _columns(arrays: dict[str, Values], is_batch: bool) -> pd.DataFrame:
    if is_batch:
        arrays = {"experiment": np.arange(np.broadcast(*arrays.values()).shape[-1])} | arrays
    return pd.DataFrame(
        {k: x.ravel() for k, x in zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True)}
    )


def _estimate_frame(estimate: Estimate) -> pd.DataFrame:
    """One row for each experiment and assumed mass; for a single set, one for each piece."""
    columns = {name: estimate.flag(name) for name in ("value", "lower", "upper", *FLAGS)}
    if not np.ndim(estimate.value) and len(pieces := estimate.piece_list()) > 1:
        columns |= {
            name: [getattr(p, name) for p in pieces] for name in ("lower", "upper", *FLAGS[:2])
        }
    is_scan = estimate.at_mass_gev is not None
    if is_scan:
        columns = {
            "mass_gev": estimate.at_mass_gev.reshape(-1, *[1] * (estimate.value.ndim - 1))
        } | columns
    frame = _columns(columns, np.ndim(estimate.value) > is_scan)
    return frame.assign(quantity=estimate.quantity, unit=estimate.unit, cl=estimate.cl)


def limits_frame(analysis: Findings) -> pd.DataFrame:
    """Each experiment's upper limit. It is infinite at a mass that the detector cannot see."""
    return pd.concat(
        pd.DataFrame(
            {
                "experiment": r.data.detector.name,
                "mass_gev": analysis.limit_masses_gev,
                "upper": r.upper_limit_cm2,
            }
        ).assign(quantity=r.limit_interaction.quantity, unit="cm²", cl=0.9)
        for r in analysis.experiments
    )
