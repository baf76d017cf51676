"""The joint region of mass and cross section, and the limits on σ, with no model of the halo."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.special import ndtri

from dmlib.arrays import Values
from dmlib.errors import (
    InputError,
    NotEstimableError,
    OpenIntervalWarning,
    confidence_level,
    positive,
    warn,
)
from dmlib.estimators.batches import as_given, member
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.checks import scattering_datasets
from dmlib.estimators.halo_free.grids import Setup
from dmlib.estimators.halo_free.sigma_bounds import Region, SigmaBounds
from dmlib.estimators.halo_free.upper_area import (
    MAX_SPEED_KM_S,
    SpeedAssumption,
)
from dmlib.estimators.requirements import MASS_RANGE_GEV, warn_of_unused_range
from dmlib.estimators.result import ONE_SIGMA, Estimate, standard_deviations
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.text import percent, rounded

#: The squared radius of a region is searched for up to this, which is beyond any confidence level.
_LARGEST_RADIUS2 = 200
CONTRADICTION = "the events need more slow WIMPs, or faster ones, than the assumption allows"


def confidence_region(
    datasets: Sequence[Dataset],
    cl: float = ONE_SIGMA,
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
    slow_km_s: float | None = None,
    slow_fraction: float | None = None,
    max_speed_km_s: float = MAX_SPEED_KM_S,
) -> Region:
    """The halo-independent confidence region of the mass and the cross section.

    A point lies inside if z(m)², plus the square of the standard deviations by which its σ falls
    short of the measured one, is small enough. No σ is too large, unless the share of slow WIMPs is
    bounded.

    Parameters
    ----------
    datasets : list of Dataset
        The events of detectors with different targets.
    cl : float
        The confidence level. The default is one standard deviation.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.
    slow_km_s, slow_fraction, max_speed_km_s : float, optional
        The assumption that closes the region from above, as for `estimate_cross_section`.

    Returns
    -------
    Region
        Its edges at each mass, with `contains(mass_gev, sigma_cm2)` and `plot()`.
    """
    found = as_datasets(datasets)
    level = confidence_level(cl)
    assumption = SpeedAssumption.if_stated(slow_km_s, slow_fraction, max_speed_km_s)
    # With no upper edge, the true σ lies above the measured one in half of all experiments, and
    # then does not count.
    degrees = [2] if assumption else [1, 2]
    radius2 = optimize.brentq(
        lambda q: special.chdtr(degrees, q).mean() - level, 0, _LARGEST_RADIUS2
    )
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    bounds = SigmaBounds(found, interaction, np.sqrt(radius2), cl, rho_gev_cm3, assumption)
    region, mass = bounds.over_masses(mass_range_gev, tuning.N_REGION_MASSES)
    names = [name for name in vars(region) if "sigma" in name or name == "best_mass_gev"]
    blanked: dict[str, Any] = {k: np.where(mass.empty, np.nan, vars(region)[k]) for k in names}
    region = replace(region, **blanked)
    if found[0].is_batch:
        return region
    if np.any(region.empty):
        cause = "the experiments disagree" if np.any(mass.empty) else CONTRADICTION
        warn(f"The {percent(cl)} region is empty: {cause}.", OpenIntervalWarning)
    return member(region)


def sigma_lower_limit(
    datasets: Dataset | Sequence[Dataset],
    cl: float = 0.9,
    *,
    mass_gev: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Values:
    """A halo-independent lower limit on the WIMP-nucleon cross section.

    There is no such upper limit, since any number of WIMPs could be too slow to be seen. With a
    bound on their share, `estimate_cross_section` gives both ends.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of detectors with different targets. With `mass_gev`, one dataset is enough.
    cl : float
        The confidence level.
    mass_gev : float, optional
        The WIMP's mass, if it is known. By default the limit holds for any mass in the range.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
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
    float or ndarray
        The limit in cm², or one for each experiment of a batch. It is zero if the stated background
        could account for the events.

    Examples
    --------
    >>> wimp = dmlib.Wimp(30, 1e-44)
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge"), wimp, "paper", n_events=500)
    >>> print(f"{dmlib.sigma_lower_limit(data, mass_gev=30):.0e}")
    9e-45
    """
    found = as_datasets(datasets)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    if confidence_level(cl) <= 0.5:
        raise InputError(f"A lower limit needs cl above 0.5, not {cl:g}.")
    bounds = SigmaBounds(found, interaction, ndtri(cl), cl, rho_gev_cm3)
    if mass_gev is not None:
        warn_of_unused_range(mass_range_gev)
        return as_given(bounds.at_mass(positive("mass_gev", mass_gev))[1], found)
    region, mass = bounds.over_masses(mass_range_gev, tuning.N_LIMIT_MASSES)
    limit = np.fmin.reduce(region.sigma_lower_cm2)
    if not found[0].is_batch:
        _check_mass_set(member(mass))
    return as_given(limit, found)


def _check_mass_set(mass: Estimate) -> None:
    """Say what one experiment's mass set means for a lower limit on σ."""
    if mass.n_failed and not mass.empty:
        raise NotEstimableError("The events say nothing about the mass. Give mass_gev.")
    if mass.empty:
        warn(
            "No mass fits the events, so the lower limit on σ rests on a poor fit.",
            OpenIntervalWarning,
        )
    elif mass.open_lower:
        warn(
            f"The lower limit on σ holds only for masses above {mass.lower:g} GeV: the "
            "events do not exclude lighter WIMPs.",
            OpenIntervalWarning,
        )


def estimate_cross_section(
    datasets: Dataset | Sequence[Dataset],
    cl: float = ONE_SIGMA,
    *,
    slow_km_s: float,
    slow_fraction: float,
    max_speed_km_s: float = MAX_SPEED_KM_S,
    mass_gev: float | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV,
    interaction: str | Interaction | None = None,
) -> Estimate:
    """The WIMP-nucleon cross section from both sides, for every halo with few enough slow WIMPs.

    The lower end holds for any halo. The upper end needs the assumption, which has no default,
    since any number of WIMPs could be too slow to be seen. Speeds are those at the Earth.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of detectors with different targets. With `mass_gev`, one dataset is enough.
    cl : float
        The confidence level. The default is one standard deviation.
    slow_km_s, slow_fraction : float
        At most this fraction of the WIMPs is slower than this speed. The standard halo has 2% below
        100 km/s, and 6% below 150 km/s. A dark disk has much more.
    max_speed_km_s : float
        No WIMP is faster than this.
    mass_gev : float, optional
        The WIMP's mass, if it is known. By default the interval holds for any mass in the range.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    interaction : Interaction, optional
        How the WIMP scatters, with a number for its ratio. The default is spin-independent.

    Returns
    -------
    Estimate
        Its `value` is the part of σ that the events show, so it errs low: quote the interval. Its
        `note` states the assumption, and says why an interval is open.

    Examples
    --------
    >>> wimp = dmlib.Wimp(50, 1e-44)
    >>> data = dmlib.exact_dataset(dmlib.Detector("Ge", None, 3), wimp, "paper", n_events=500)
    >>> sigma = dmlib.estimate_cross_section(data, slow_km_s=150, slow_fraction=0.25, mass_gev=50)
    >>> print(f"{sigma.lower:.0e} to {sigma.upper:.1e}")
    9e-45 to 1.4e-44
    """
    found = as_datasets(datasets)
    assumption = SpeedAssumption(slow_km_s, slow_fraction, max_speed_km_s)
    known = known_interaction(interaction)
    radius = standard_deviations(confidence_level(cl))
    bounds = SigmaBounds(found, known, radius, cl, rho_gev_cm3, assumption)
    if mass_gev is None:
        region, mass = bounds.over_masses(mass_range_gev, tuning.N_LIMIT_MASSES)
        sigma = replace(region.sigma_extent(), empty=region.empty & (mass.lower > 0))
    else:
        warn_of_unused_range(mass_range_gev)
        value, lower, upper = bounds.at_mass(positive("mass_gev", mass_gev))
        flags = {"open_upper": np.isinf(upper), "empty": lower > upper}
        ends = [np.clip(value, lower, upper), lower, upper]
        value, lower, upper = np.where(lower <= upper, ends, np.nan)
        sigma = Estimate(value, lower, upper, known.quantity, cl, **flags, note=bounds.note)
        mass = Estimate(mass_gev, mass_gev, mass_gev)
    if found[0].is_batch:
        return sigma
    if mass_gev is None:
        _check_mass_set(member(mass))
    one = member(sigma)
    if not (one.open_upper or one.empty):
        return one
    cause = f"empty: {CONTRADICTION}" if one.empty else _why_open(bounds, member(mass))
    sentence = f"The {percent(cl)} interval on σ is {cause}."
    warn(sentence, OpenIntervalWarning)
    return replace(one, note=f"{one.note} {sentence}")


def _why_open(bounds: SigmaBounds, mass: Estimate) -> str:
    if mass.empty:
        return "open above, because no mass fits the events"
    if mass.open_upper or mass.open_lower:
        side = "above" if mass.open_upper else "below"
        return f"open above, because the events do not bound the mass from {side}"
    setup = Setup(scattering_datasets(bounds.datasets, bounds.interaction), bounds.interaction)
    slowest = setup.speeds_at("threshold", np.array([mass.lower])).min()
    return (
        f"open above, because of the threshold: a WIMP of {rounded(mass.lower)} GeV needs "
        f"{slowest * setup.alpha_ref(mass.lower):.0f} km/s to be seen, and slow_km_s must lie "
        "above that by more than the detectors' uncertainties"
    )
