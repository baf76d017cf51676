"""Mass intervals that cover for any halo: every mass that the score test accepts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import NotEstimableError, warn
from dmlib.estimators.batches import gather, member
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import check_events, check_targets
from dmlib.estimators.halo_free.grids import Setup, mass_at
from dmlib.estimators.halo_free.label_check import by_speed_range
from dmlib.estimators.halo_free.linear_model import Group, LinearModel, groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, over_events, z_of
from dmlib.estimators.halo_free.tails import disagree, unified, with_one_sided_test
from dmlib.estimators.requirements import warn_if_common
from dmlib.estimators.result import MassCurve, MassEstimate, standard_deviations
from dmlib.estimators.search import interpolate, pick
from dmlib.estimators.sets import clip_pieces, pieces_within, set_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction
from dmlib.progress import progress_bar
from dmlib.text import rounded


@dataclass(frozen=True)
class MassScan:
    """The test from m = 0 to ∞, for the experiments of a group: masses × experiments."""

    setup: Setup
    taus: FloatArray
    #: The significance, which rises with the trial mass; and the τ that it favours.
    z: FloatArray
    best: FloatArray
    #: Σ p (1 − p) over the events, where p is the chance that one came from its own experiment.
    labels: FloatArray
    measured: FloatArray

    @classmethod
    def of(
        cls, group: Group, counts: FloatArray, measure: Callable[..., Any] | None = None
    ) -> "MassScan":
        """`measure(model, counts, φ, V)` may work out more at each mass, for `measured`."""
        taus = group.setup.trial_taus(group.working.tau_step)
        parts = []
        measured = []
        for model in group.models(group.setup.mass_gev(taus)):
            project = Projection.of(model)
            scores = [model.mass_score, model.label_score, *_share_scores(model)]
            phi = halo_free_weights(model, project, scores)
            z, variance = z_of(model, project, phi[:, :1], scores[:1], counts)
            information = np.vecdot(phi[:, 0], model.mass_score)
            labels = np.vecdot(phi[:, 1], model.label_score)
            parts.append((z[:, 0], variance[:, 0], information, labels, phi[:, 2:]))
            if measure:
                measured.append(measure(model, counts, phi[:, :1], variance))
        z, variance, information, labels, share_weights = map(
            np.concatenate, zip(*parts, strict=True)
        )
        z *= counts.any(axis=0)
        ordered = np.where(disagree(z), z, unified(z, variance, taus))
        best = _best_tau(taus, with_one_sided_test(z, information), share_weights, group, counts)
        return cls(
            group.setup,
            taus,
            with_one_sided_test(ordered, information),
            best,
            labels[:, None] * group.relative_size(counts),
            np.concatenate(measured, axis=1) if measured else np.empty(0),
        )

    def at(self, values: FloatArray, mass_gev: Values) -> FloatArray:
        """Values that are tabulated like z, at other masses."""
        return interpolate(self.taus, values, self.setup.tau(mass_gev))

    def within(self, level: float, mass_range_gev: tuple[float, float]) -> dict[str, Any]:
        """The masses where |z| ≤ level, as the fields of an Estimate."""
        uninformed = ~self.z.any(axis=0)
        pieces = mass_at(self.setup, self.taus, pieces_within(self.taus, self.z, level))
        pieces = clip_pieces(np.where(uninformed, np.nan, pieces), *mass_range_gev)
        best = mass_at(self.setup, self.taus, self.best)
        return set_of(pieces, best, *mass_range_gev, ~uninformed)

    def estimate(self, cl: float, mass_range_gev: tuple[float, float]) -> MassEstimate:
        """The confidence set of each experiment, with its curve of z."""
        steps = max(
            round(np.log(mass_range_gev[1] / mass_range_gev[0]) / tuning.CURVE_STEP),
            tuning.FEWEST_CURVE_STEPS,
        )
        masses = np.geomspace(*mass_range_gev, steps + 1)
        return MassEstimate(
            **self.within(standard_deviations(cl), mass_range_gev),
            cl=cl,
            curve=MassCurve(masses, self.at(self.z, masses[:, None])),
            informative_labels=interpolate(self.taus, self.labels, self.best),
        )


def _share_scores(model: LinearModel) -> list[FloatArray]:
    """For each range of speed, a score for the lighter targets' share of its events."""
    group = model.group
    masses = [np.mean([n.mass_gev for n in isotopes]) for isotopes in group.setup.isotopes]
    is_light = np.repeat(masses < np.mean(masses), [part.n_bins for part in group.parts])
    return [signal * is_light for signal in by_speed_range(model)]


def _best_tau(
    taus: FloatArray, z: FloatArray, share_weights: FloatArray, group: Group, counts: FloatArray
) -> FloatArray:
    """Of several zeros of z, the one where ∫z is least, as for a likelihood. With none, an end.

    z also vanishes where a bad fit is merely at its best, so such zeros are passed over.
    """
    # Step i lies between the trial masses i − 1 and i. The first and the last are the two ends.
    integral = np.cumsum(np.pad(z, ((1, 0), (0, 0))), axis=0)
    is_positive = np.pad(z > 0, ((1, 1), (0, 0)), constant_values=((False, True), (False, False)))
    is_zero = is_positive[1:] & ~is_positive[:-1]
    several = np.flatnonzero(is_zero.sum(axis=0) > 1)
    if len(several):
        events = counts[:, several]
        excess = over_events(share_weights, events - group.background[:, None])
        # A range with no event is given the scatter of one.
        variance = over_events(share_weights**2, events + group.background[:, None]) + 1
        misfit = np.pad(np.sum(excess**2 / variance, axis=1), ((1, 1), (0, 0)), mode="edge")
        misfit = np.where(is_zero[:, several], np.minimum(misfit[1:], misfit[:-1]), np.inf)
        integral[:, several] += np.where(misfit > misfit.min(axis=0) + tuning.WORSE_FIT, np.inf, 0)
    step = np.argmin(integral, axis=0)
    left = np.maximum(step - 1, 0)
    right = np.minimum(step, len(taus) - 1)
    rise = np.maximum(pick(z, right) - pick(z, left), tuning.TINY)
    return taus[left] + (taus[right] - taus[left]) * np.clip(-pick(z, left) / rise, 0, 1)


def conditional_mass(
    datasets: Sequence[Dataset],
    cl: float,
    mass_range_gev: tuple[float, float],
    interaction: Interaction,
) -> MassEstimate:
    """The conditional mass as a batch, for a known ratio of the couplings."""
    check_targets(datasets, interaction)
    check_events(datasets)
    with progress_bar("Mass"):
        estimate = gather(
            (rows, MassScan.of(group, counts).estimate(cl, mass_range_gev))
            for rows, group, counts in groups(datasets, interaction, sized=False)
        )
    if datasets[0].is_batch:
        assert estimate.informative_labels is not None
        warn_if_common(
            ~np.greater_equal(estimate.informative_labels, tuning.FEW_LABELS),
            "few events lie at speeds that different targets see alike, so the best mass is rough, "
            "and its set can under-cover.",
        )
    elif not np.any(estimate.empty):
        _explain(member(estimate))
    return estimate


def _explain(estimate: MassEstimate) -> None:
    if estimate.n_failed:
        raise NotEstimableError(
            "At no mass does an event lie at a speed that another target could also see, so the "
            "events say nothing about the mass."
        )
    assert estimate.curve is not None
    if len(untested := estimate.curve.mass_gev[estimate.curve.statistic == 0]) > 2:
        warn(
            f"At some masses between {rounded(untested[0])} and {rounded(untested[-1])} GeV, "
            "too few events lie at speeds that two targets share. Those masses cannot be excluded."
        )
    labels = estimate.informative_labels
    if labels is not None and labels < tuning.FEW_LABELS:
        warn(
            "Few events lie at speeds that different targets see alike (Σ p (1 − p) = "
            f"{labels:.2g}), so the best value is rough, and the set can under-cover."
        )
