"""Results as JSON. docs/reference.md describes the format."""

import json
from typing import Any

import numpy as np

from dmlib.analysis.advice import advice, assumptions
from dmlib.analysis.findings import ExperimentResult, Findings
from dmlib.analysis.wording import scattering, statement
from dmlib.estimators.halo_free.upper_area import ASSUMPTION_KEYS
from dmlib.estimators.result import FLAGS, Estimate
from dmlib.text import ShownAsTable
from dmlib.version import __version__

FORMAT = 1


def to_json(analysis: Findings) -> str:
    """Every input, check and result of an analysis."""
    inputs = analysis.inputs
    interaction = analysis.interaction
    fit = analysis.fit
    paper = analysis.paper_mass
    combined = analysis.likelihood
    curve = analysis.mass.curve if analysis.mass else None
    document = {
        "format": FORMAT,
        "dmlib_version": __version__,
        "inputs": {
            **inputs.source,
            "rho_gev_cm3": inputs.rho_gev_cm3,
            "mass_gev": inputs.mass_gev,
            "mass_error_gev": inputs.mass_error_gev,
            "mass_range_gev": inputs.mass_range_gev,
            "halo": repr(inputs.halo),
            "note": inputs.note,
            "interaction": interaction.kind,
            "ratio": (interaction if inputs.interaction is interaction else inputs).ratio,
            "nucleon": interaction.nucleon,
            "mediator_mass_mev": interaction.mediator_mass_mev,
            "splitting_kev": interaction.splitting_kev,
            "has_factor": interaction.factor is not None,
            **{key: getattr(inputs, key) for key in ASSUMPTION_KEYS},
            "readings": inputs.readings,
        },
        "statement": statement(analysis),
        "advice": advice(analysis),
        "warnings": analysis.warnings,
        "assumptions": assumptions(analysis),
        "checks": {
            "spectrum_rejected": analysis.spectrum_rejected,
            "labels_rejected": analysis.labels_rejected,
            "label_p_value": analysis.label_p_value,
            "beyond_tolerance": analysis.beyond_tolerance,
            "background_p_value": analysis.background_p_value,
            "may_be_background": analysis.may_be_background,
            "background_overstated": analysis.background_overstated,
            "background_rejected": analysis.background_rejected,
            "events_with_no_background": analysis.bare_events,
            "given_mass_rejected": analysis.given_mass_rejected,
            "excess_p_values": analysis.excesses,
        },
        "likelihood": combined
        and {
            "experiments": [data.detector.name for data in combined.datasets],
            "is_quotable": analysis.leading_limit is not None,
            "upper_limit_of": scattering(combined.interaction, combined.datasets),
            "mass_gev": combined.expected.mass_gev,
            "upper_limit_90_cm2": combined.upper_limit_cm2,
            "unconstrained_90_cm2": combined.unconstrained_cm2,
            "expected": combined.expected,
            "global_p_value": analysis.discovery_p_value,
            "best_mass_gev": analysis.discovery_mass_gev,
        },
        "conditional": {
            "mass_gev": analysis.mass,
            "mass_90_gev": analysis.mass_90,
            "sigma_lower_limit_90_cm2": analysis.sigma_lower_limit_cm2,
            "sigma_lower_limit_90_at_given_mass_cm2": analysis.sigma_lower_limit_at_mass_cm2,
            "sigma_90_cm2": analysis.sigma_90,
            "test_curve": curve and {"mass_gev": curve.mass_gev, "z": curve.statistic},
            "regions": analysis.regions,
            "halo_shape": analysis.halo_shape,
            "coupling_ratio": analysis.coupling_ratio,
            "alternative_masses_gev": analysis.alternatives,
        },
        "paper": paper
        and {
            "mass_gev": paper,
            "chi2_min": paper.chi2_min,
            "experiments": [data.detector.name for data in paper.datasets],
            "cutoffs_kev": paper.cutoffs_kev,
        },
        "conventional": fit and {"mass_gev": fit.mass, "sigma_cm2": fit.sigma_cm2},
        "band_masses_gev": analysis.masses_gev,
        "limit_masses_gev": analysis.limit_masses_gev,
        "strongest_limit_90_cm2": analysis.quoted_limits_cm2.min(axis=0),
        "experiments": [_experiment(result) for result in analysis.experiments],
    }
    return json.dumps(_plain(document), indent=1, allow_nan=False)


def _experiment(result: ExperimentResult) -> dict[str, Any]:
    data = result.data
    detector = data.detector
    return {
        "name": detector.name,
        "target": detector.target.name,
        "exposure_kg_day": detector.exposure_kg_day,
        "q_min_kev": getattr(detector, "q_min_kev", None),
        "q_max_kev": getattr(detector, "q_max_kev", None),
        "counts": data.bin_counts,
        "edges_kev": data.edges_kev,
        "n_events": data.n_events,
        "n_below": data.n_below,
        "n_above": data.n_above,
        "background_events": None
        if detector.has_unknown_background
        else detector.background_events,
        "spectrum_p_value": result.spectrum_p_value,
        "coupling": result.coupling,
        "band_sigma_cm2": result.band,
        "conventional_sigma_cm2": result.conventional_curve,
        "upper_limit_90_cm2": result.upper_limit_cm2,
        "upper_limit_of": scattering(result.limit_interaction, [data]),
    }


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity; both become null."""
    if isinstance(value, Estimate):
        keys = ("value", "lower", "upper", "cl", *FLAGS, "pieces_gev", "note")
        pieces = [(piece.lower, piece.upper) for piece in value.piece_list()]
        value = {key: getattr(value, key) for key in keys if hasattr(value, key)}
        if pieces and "pieces_gev" not in value:
            value["pieces"] = pieces
    elif isinstance(value, ShownAsTable):
        value = vars(value)
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
