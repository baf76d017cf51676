"""Mass intervals that cover for any halo: every mass that the score test accepts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.errors import NotEstimableError, warn
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.grids import Setup, mass_at
from dmlib.estimators.halo_free.linear_model import Group, groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.estimators.halo_free.tails import disagree, unified
from dmlib.estimators.result import MassCurve, MassEstimate, gather
from dmlib.estimators.search import interpolate, pick
from dmlib.estimators.sets import clip_pieces, pieces_within, set_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


@dataclass(frozen=True)
class MassScan:
    """The test from m = 0 to ∞, for the experiments of a group: masses × experiments."""

    setup: Setup
    taus: FloatArray
    #: The significance, which rises with the trial mass; and the τ that it favours.
    z: FloatArray
    best: FloatArray
    labels: FloatArray
    measured: Values

    @classmethod
    def of(
        cls, group: Group, counts: FloatArray, measure: Callable[..., Any] | None = None
    ) -> "MassScan":
        """`measure(model, counts, φ, V)` may work out more at each mass, for `measured`."""
        taus, parts, measured = group.setup.trial_taus(group.working.tau_step), [], []
        for model in group.models(group.setup.mass_gev(taus)):
            project, scores = Projection.of(model), [model.mass_score, model.label_score]
            phi = halo_free_weights(model, project, scores)
            z, variance = z_of(model, project, phi[:, :1], scores[:1], counts)
            parts.append((z[:, 0], variance[:, 0], np.vecdot(phi[:, 1], model.label_score)))
            if measure:
                measured.append(measure(model, counts, phi[:, :1], variance))
        z, variance, labels = map(np.concatenate, zip(*parts, strict=True))
        z *= counts.any(axis=0)
        size = group.relative_size(counts)
        ordered = np.where(disagree(z), z, unified(z, variance, taus))
        more = np.concatenate(measured, axis=1) if measured else None
        return cls(group.setup, taus, ordered, _zero(taus, z), labels[:, None] * size, more)

    def at(self, values: FloatArray, mass_gev: Values) -> FloatArray:
        return interpolate(self.taus, values, self.setup.tau(mass_gev))

    def within(self, level: float, mass_range_gev: tuple[float, float]) -> dict[str, Any]:
        """The masses where |z| ≤ level, as the fields of an Estimate."""
        uninformed = ~self.z.any(axis=0)
        pieces = mass_at(self.setup, self.taus, pieces_within(self.taus, self.z, level))
        pieces = clip_pieces(np.where(uninformed, np.nan, pieces), *mass_range_gev)
        found = set_of(pieces, mass_at(self.setup, self.taus, self.best), *mass_range_gev)
        return found | {"empty": found["empty"] & ~uninformed}

    def estimate(self, cl: float, mass_range_gev: tuple[float, float]) -> MassEstimate:
        steps = max(
            round(np.log(mass_range_gev[1] / mass_range_gev[0]) / tuning.CURVE_STEP),
            tuning.FEWEST_CURVE_STEPS,
        )
        masses = np.geomspace(*mass_range_gev, steps + 1)
        return MassEstimate(
            **self.within(ndtri((1 + cl) / 2), mass_range_gev),
            cl=cl,
            curve=MassCurve(masses, self.at(self.z, masses[:, None])),
            informative_labels=interpolate(self.taus, self.labels, self.best),
        )


def _zero(taus: FloatArray, z: FloatArray) -> FloatArray:
    """Of several zeros, the one where ∫z is least, as for a likelihood. With none, an end."""
    above = np.argmin(np.cumsum(np.pad(z, ((1, 0), (0, 0))), axis=0), axis=0)
    left, right = np.maximum(above - 1, 0), np.minimum(above, len(taus) - 1)
    low, high = pick(z, left), pick(z, right)
    return taus[left] + (taus[right] - taus[left]) * np.clip(
        -low / np.maximum(high - low, 1e-99), 0, 1
    )


def conditional_mass(
    datasets: Sequence[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    check_targets([data.detector for data in datasets], interaction)
    check_events(datasets)
    estimate = gather(
        (rows, MassScan.of(group, counts).estimate(cl, mass_range_gev))
        for rows, group, counts in groups(datasets, interaction, sized=False)
    )
    if not datasets[0].is_batch and not estimate.empty[0]:
        _explain(estimate)
    return estimate


def _explain(estimate: MassEstimate) -> None:
    if estimate.n_failed:
        raise NotEstimableError(
            "At no mass does an event lie at a speed that another target could also see, so the "
            "events say nothing about the mass."
        )
    assert estimate.curve is not None
    if len(untested := estimate.curve.mass_gev[estimate.curve.statistic[:, 0] == 0]) > 2:
        warn(
            f"At some masses between {untested[0]:.3g} and {untested[-1]:.3g} GeV, too few "
            "events lie at speeds that two targets share. Those masses cannot be excluded."
        )
    if (labels := estimate.informative_labels[0]) < tuning.FEW_LABELS:
        warn(
            "Few events lie at speeds that different targets see alike (Σ p (1 − p) = "
            f"{labels:.2g}), so the central value is rough."
            + " With under 1, the set can also cover a few points less than its level."
            * bool(labels < 1)
        )
