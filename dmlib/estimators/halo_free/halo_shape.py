"""The halo itself: ρση(v_min) and the velocity moments, from pooled events at a given mass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError, confidence_level, positive, whole_number
from dmlib.estimators.halo_free.checks import check_events
from dmlib.estimators.halo_free.cross_section import area_weights, eta_unit
from dmlib.estimators.halo_free.linear_model import LinearModel, groups
from dmlib.estimators.halo_free.monotone_fit import MonotoneFit
from dmlib.estimators.halo_free.score import signal_shifts
from dmlib.estimators.result import ONE_SIGMA, Estimate, estimates_table, gather, symmetric
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.nuclei import alpha
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table


@dataclass(frozen=True, repr=False)
class HaloShape(ShownAsTable):
    """Steps of ρση in (GeV/cm³) cm² s/km between `edges_km_s`, and each dataset's reach.

    At the middle of each step, the truth lies between `lower` and `upper` with confidence `cl`.
    """

    mass_gev: float
    edges_km_s: FloatArray
    rho_sigma_eta: FloatArray
    reach_km_s: list[tuple[float, float]]
    moments: dict[int, Estimate]
    lower: Values = None
    upper: Values = None
    cl: float = ONE_SIGMA

    def table(self) -> Table:
        return estimates_table(list(self.moments.values()))


def reconstruct_halo(
    datasets: Sequence[Dataset],
    mass_gev: float,
    cl: float = ONE_SIGMA,
    *,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> HaloShape:
    """The likeliest ρση(v) that never rises, with a band from the profile likelihood.

    The mass is taken as exact. The first step tends to overshoot; the band allows for that.
    """
    found, mass = as_datasets(datasets), positive("mass_gev", mass_gev)
    if found[0].is_batch:
        raise InputError("The steps differ between experiments. Pass one, as in batch[0].")
    check_events(found)
    coupling, pull = (
        Interaction.known(interaction, ratio, nucleon),
        ndtri((1 + confidence_level(cl)) / 2),
    )
    ((_, group, counts),) = groups(found, coupling, mass, finest=1.25)
    model, setup = group.model(np.array([mass])), group.setup
    fit, v = MonotoneFit(model, counts[:, 0]), model.speeds[0] * setup.alpha_ref(mass)
    shown = min(int(np.count_nonzero(fit.eta)) + 6, len(v) - 1)
    lower, upper = (
        np.array([fit.bound(k, side, pull**2 / 2) for k in range(shown)]) for side in (-1, 1)
    )
    # An error of an exposure moves the whole picture up or down; one of an energy scale, sideways.
    taller = np.exp(pull * max(d.exposure_error for d in setup.detectors))
    wider = np.exp(pull * max(d.energy_scale_error for d in setup.detectors) / 2)
    lower = np.interp(v[:shown] * wider, v[:shown], lower, right=0) / taller
    upper = np.interp(v[:shown] / wider, v[:shown], upper, left=np.inf) * taller

    unit, edges = eta_unit(setup, mass, 1.0), np.append(v[0], (v[1:] + v[:-1]) / 2)[: shown + 1]
    reach = [
        (min(speeds) * d.turn_on_kev**0.5, max(speeds) * d.q_max_kev**0.5)
        for d, isotopes in zip(setup.detectors, setup.isotopes, strict=True)
        for speeds in [[float(alpha(isotope, mass)) for isotope in isotopes]]
    ]
    moments = {n: _moment(model, counts, mass, n).experiment(0) for n in (1, 2)}
    return HaloShape(
        mass, edges, unit * fit.eta[:shown], reach, moments, unit * lower, unit * upper, cl
    )


def pooled_moment(
    datasets: Sequence[Dataset],
    mass_gev: float,
    n: int,
    *,
    interaction: str | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
) -> Estimate:
    """⟨vⁿ⟩ = (n + 1) ∫vⁿ η dv / ∫η dv in (km/s)ⁿ, over the speeds that the windows reach.

    The interval is open below: slow WIMPs leave almost no events, and any number may be there.
    `error` is the statistical and stated error alone.
    """
    found, mass, n = as_datasets(datasets), positive("mass_gev", mass_gev), whole_number("n", n)
    check_events(found)
    moment = gather(
        (rows, _moment(group.model(np.array([mass])), counts, mass, n))
        for rows, group, counts in groups(
            found, Interaction.known(interaction, ratio, nucleon), mass
        )
    )
    return moment if found[0].is_batch else moment.experiment(0)


def _moment(model: LinearModel, counts: FloatArray, mass_gev: float, n: int) -> Estimate:
    psi = np.vstack([area_weights(model, n), area_weights(model)])
    top, norm = psi @ (counts - model.group.background[:, None])
    norm = np.where((norm > 0) & (top > 0), norm, np.nan)
    value = top / norm
    # Each event, and each stated error, moves the ratio by its share of top − value × norm.
    variance = ((psi[0, :, None] - value * psi[1, :, None]) ** 2 * counts).sum(axis=0)
    shifts = [shift[0] for shift in signal_shifts(model, psi[None], counts)]
    rows, errors = model.group.uncertain_backgrounds
    shifts += [(psi @ row)[:, None] * error for row, error in zip(rows, errors, strict=True)]
    with np.errstate(invalid="ignore"):
        variance += sum(
            np.nan_to_num(a - value * b, nan=np.inf, posinf=np.inf) ** 2 for a, b in shifts
        )
    unit = model.group.setup.alpha_ref(mass_gev) ** n
    return replace(
        symmetric(unit * value, unit * np.sqrt(variance) / norm, f"⟨v^{n}⟩"), open_lower=True
    )
