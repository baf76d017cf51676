"""The halo itself: ρση(v_min) and the velocity moments, from pooled events at a given mass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, confidence_level, positive, whole_number
from dmlib.estimators.batches import gather
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import check_events
from dmlib.estimators.halo_free.conflicts import CONFLICT_BELOW, check_model, warn_of_conflict
from dmlib.estimators.halo_free.cross_section import area_weights, eta_unit
from dmlib.estimators.halo_free.label_check import best_label_p_value
from dmlib.estimators.halo_free.linear_model import LinearModel, groups
from dmlib.estimators.halo_free.monotone_fit import MonotoneFit
from dmlib.estimators.halo_free.score import systematic_shifts
from dmlib.estimators.result import (
    ONE_SIGMA,
    Estimate,
    estimates_table,
    is_same_level,
    masses_across,
    standard_deviations,
    symmetric,
)
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.nuclei import vmin_km_s
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.text import ShownAsTable, Table


@dataclass(frozen=True, repr=False)
class HaloShape(ShownAsTable):
    """Steps of ρση in (GeV/cm³) cm² s/km between `edges_km_s`, and each dataset's reach.

    At the middle of each step, `lower` and `upper` bound ρση with confidence `cl`.
    """

    mass_gev: float
    edges_km_s: FloatArray
    rho_sigma_eta: FloatArray
    reach_km_s: list[tuple[float, float]]
    moments: dict[int, Estimate]
    lower: FloatArray
    upper: FloatArray
    cl: float = ONE_SIGMA
    includes_mass_error: bool = False

    @property
    def middles_km_s(self) -> FloatArray:
        """The middle of each step, at which the band is given."""
        return (self.edges_km_s[1:] + self.edges_km_s[:-1]) / 2

    def table(self) -> Table:
        """Upper bounds on the first two moments of the speed distribution."""
        return estimates_table(list(self.moments.values()))


def reconstruct_halo(
    datasets: Dataset | Sequence[Dataset],
    mass_gev: float | Estimate,
    cl: float = ONE_SIGMA,
    *,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> HaloShape:
    """The likeliest ρση(v) that never rises, with a band from the profile likelihood.

    The first step tends to overshoot; the band allows for that.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of single experiments.
    mass_gev : float or Estimate
        A number is taken as exact. Given an estimate at the same confidence level, the band
        includes the bands at every mass in its set.
    cl : float
        The confidence level. The default is one standard deviation.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    HaloShape
        The steps of ρση in (GeV/cm³) cm² s/km, their band, and two moments of the speed.
    """
    found = as_datasets(datasets)
    if found[0].is_batch:
        raise InputError("The steps differ between experiments. Pass one, as in batch[0].")
    check_events(found)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    confidence_level(cl)
    if not isinstance(mass_gev, Estimate):
        mass = positive("mass_gev", mass_gev)
        check_model(found, interaction, mass)
        return _shape_at(found, interaction, mass, cl)

    if not is_same_level(mass_gev.cl, cl):
        raise InputError(f"The band at cl = {cl:g} needs a mass interval at that level.")
    best = positive("The mass", mass_gev.value)
    if best_label_p_value(found, mass_gev, interaction) < CONFLICT_BELOW:
        warn_of_conflict(found, interaction, best)
    shape = _shape_at(found, interaction, best, cl)
    lower = shape.lower
    upper = shape.upper
    for mass in masses_across(mass_gev, tuning.HALO_MASS_STEP, tuning.MOST_HALO_MASSES):
        other = _shape_at(found, interaction, mass, cl)
        curve = (shape.middles_km_s, other.middles_km_s)
        lower = np.minimum(lower, np.interp(*curve, other.lower, right=0))
        upper = np.maximum(upper, np.interp(*curve, other.upper, left=np.inf))
    return replace(shape, lower=lower, upper=upper, includes_mass_error=True)


def _shape_at(
    datasets: list[Dataset], interaction: Interaction, mass: float, cl: float
) -> HaloShape:
    ((_, group, counts),) = groups(datasets, interaction, mass, finest=tuning.HALO_GRID_FINEST)
    setup = group.setup
    model = group.model(np.array([mass]))
    fit = MonotoneFit(model, counts[:, 0])
    speeds = model.speeds[0] * setup.alpha_ref(mass)
    n_shown = min(int(np.count_nonzero(fit.eta)) + tuning.EMPTY_STEPS_SHOWN, len(speeds) - 1)
    n_sigma = standard_deviations(cl)
    lower = np.array([fit.bound(k, -1, n_sigma**2 / 2) for k in range(n_shown)])
    upper = np.array([fit.bound(k, +1, n_sigma**2 / 2) for k in range(n_shown)])

    # An error of an exposure moves the whole picture up or down; one of an energy scale, sideways.
    shown = speeds[:n_shown]
    taller = np.exp(n_sigma * _height_errors(model)[:n_shown])
    scale_error = max(detector.errors.get("energy_scale_error", 0) for detector in setup.detectors)
    wider = np.exp(n_sigma * scale_error / 2)
    lower = np.interp(shown * wider, shown, lower, right=0) / taller
    upper = np.interp(shown / wider, shown, upper, left=np.inf) * taller

    reach = []
    for isotopes, reaches in zip(setup.isotopes, setup.reaches, strict=True):
        pairs = zip(isotopes, reaches, strict=True)
        ends = np.array([vmin_km_s([own.threshold, own.cutoff], n, mass) for n, own in pairs])
        reach.append((float(ends.min()), float(ends.max())))
    unit = eta_unit(setup, mass, 1.0)
    return HaloShape(
        mass_gev=mass,
        edges_km_s=np.append(speeds[0], (speeds[1:] + speeds[:-1]) / 2)[: n_shown + 1],
        rho_sigma_eta=unit * fit.eta[:n_shown],
        reach_km_s=reach,
        moments={n: _moment(model, counts, mass, n, cl).experiment(0) for n in (1, 2)},
        lower=unit * lower,
        upper=unit * upper,
        cl=cl,
    )


def _height_errors(model: LinearModel) -> FloatArray:
    """The relative error of η at each speed, from the exposures and the tabulated variations."""
    group = model.group
    events = model.signal[0].sum(axis=1) + tuning.TINY
    changes = np.zeros((len(group.nuisances), len(events)))
    for shift in model.shifts:
        if group.nuisances[shift.nuisance].detector is None:
            changes[shift.nuisance] += shift.change[0].sum(axis=1) / events
    of_variations = np.minimum(np.linalg.norm(changes, axis=0), tuning.LARGEST_HEIGHT_ERROR)
    return np.hypot(max(d.exposure_error for d in group.setup.detectors), of_variations)


def pooled_moment(
    datasets: Dataset | Sequence[Dataset],
    mass_gev: float,
    n: int,
    *,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Estimate:
    """A moment of the speed distribution, ⟨vⁿ⟩ = (n + 1) ∫vⁿ η dv / ∫η dv, from all the events.

    The interval is open below: slow WIMPs leave almost no events, and any number may be there.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events. The integrals run over the speeds that their windows reach.
    mass_gev : float
        The WIMP's mass, which is taken as exact.
    n : int
        The order of the moment, from 1 up.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    Estimate
        The moment in (km/s)ⁿ. Quote its `upper` bound alone: with few events, its `value` can
        exceed any WIMP's speed. Its `error` is the statistical and stated error.
    """
    found = as_datasets(datasets)
    mass = positive("mass_gev", mass_gev)
    order = whole_number("n", n)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    check_events(found)
    check_model(found, interaction, mass)
    moment = gather(
        (rows, _moment(group.model(np.array([mass])), counts, mass, order))
        for rows, group, counts in groups(found, interaction, mass)
    )
    return moment if found[0].is_batch else moment.experiment(0)


def _moment(
    model: LinearModel, counts: FloatArray, mass_gev: float, n: int, cl: float = ONE_SIGMA
) -> Estimate:
    psi = np.vstack([area_weights(model, n), area_weights(model)])
    top, norm = psi @ (counts - model.group.background[:, None])
    norm = np.where((norm > 0) & (top > 0), norm, np.nan)
    value = top / norm
    # Each event, and each stated error, moves the ratio by its share of top − value × norm.
    variance = ((psi[0, :, None] - value * psi[1, :, None]) ** 2 * counts).sum(axis=0)
    shifts = systematic_shifts(model, psi[None], counts)
    for (shift,), is_free in zip(shifts, model.group.is_free, strict=True):
        variance += np.inf if is_free else (shift[0] - value * shift[1]) ** 2
    unit = model.group.setup.alpha_ref(mass_gev) ** n
    error = standard_deviations(cl) * unit * np.sqrt(variance) / norm
    return replace(symmetric(unit * value, error, f"⟨v^{n}⟩"), cl=cl, open_lower=True)
