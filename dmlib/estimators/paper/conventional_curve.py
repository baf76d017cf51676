"""The conventional σ(m) from an event count, and where it meets the halo-independent band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmlib.arrays import Flags, FloatArray, Numbers, Values
from dmlib.errors import InputError, NotEstimableError, as_numbers, warn
from dmlib.estimators.requirements import (
    checked_mass,
    mass_axis,
    require_events,
    warn_of_flux_errors,
    warn_of_ignored,
)
from dmlib.estimators.result import Estimate, symmetric
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.expectation import signal_events
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction
from dmlib.text import ShownAsTable, Table, rounded


def conventional_sigma(
    data: Dataset,
    mass_gev: Numbers,
    halo: HaloLike,
    rho_gev_cm3: float = RHO_GEV_CM3,
    *,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Estimate:
    """The cross section at which a halo predicts the observed count, less the background.

    This is the conventional curve of Shan 2011, Sec. 2.2. Its errors are those of √N alone.

    Parameters
    ----------
    data : Dataset
        The events of one detector.
    mass_gev : float or array_like
        Assumed WIMP masses. For every mass in every experiment of a batch, pass `masses[:, None]`.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    rho_gev_cm3 : float
        The local density of dark matter.
    nucleon : {"p", "n"}, optional
        If given, the scattering is spin-dependent, on that nucleon alone.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.

    Returns
    -------
    Estimate
        The cross section in cm². It is infinite where no recoil reaches the window.
    """
    interaction = Interaction(nucleon=nucleon, mediator_mass_mev=mediator_mass_mev)
    masses = checked_mass(mass_gev, data)
    if not data.is_batch:
        require_events(data, 1)
    check_spins([data.detector.target], interaction.wimp(1, REFERENCE_CM2))
    warn_of_ignored(data.detector, "the conventional count", data.detector.errors)
    warn_of_flux_errors(data.detector, "the conventional count")

    def events_per_cm2(mass: float) -> float:
        if np.isnan(mass):
            return np.nan
        signal = Signal(interaction.wimp(mass, REFERENCE_CM2), halo, rho_gev_cm3)
        return signal_events(data.detector, signal) / REFERENCE_CM2

    per_cm2 = np.vectorize(events_per_cm2, otypes=[float])(masses)
    excess = data.n_events - data.detector.background_events
    if not data.is_batch and excess <= 0:
        raise NotEstimableError(f"{data.detector.name} has no more events than its background.")
    with np.errstate(divide="ignore", invalid="ignore"):
        value = (np.where(excess > 0, excess, np.nan) / per_cm2)[()]
        error = np.where(per_cm2 > 0, np.sqrt(data.n_events) / per_cm2, 0)[()]
    return symmetric(value, error, interaction.quantity, mass_axis(masses, data))


@dataclass(frozen=True, repr=False)
class Overlap(ShownAsTable):
    """The range of mass, and of σ in cm², that two analyses share. NaN if they never meet."""

    mass_lower_gev: Values
    mass_upper_gev: Values
    sigma_lower_cm2: Values
    sigma_upper_cm2: Values
    open_lower: Flags
    open_upper: Flags

    def table(self) -> Table:
        """The shared ranges of mass and of cross section."""
        flags = (self.open_lower, self.open_upper)
        mass = Estimate(
            self.mass_lower_gev, self.mass_lower_gev, self.mass_upper_gev, "mass_gev", 0, *flags
        )
        sigma = Estimate(
            self.sigma_lower_cm2, self.sigma_lower_cm2, self.sigma_upper_cm2, "sigma_cm2", 0, *flags
        )
        rows = [[label, interval, unit] for label, _, unit, interval in (mass.row(), sigma.row())]
        return Table(["Quantity", "Where the analyses meet", "Unit"], rows)


def compatible_range(
    mass_gev: FloatArray, band: Estimate, curves: Estimate | Sequence[Estimate]
) -> Overlap:
    """Where conventional curves lie inside a halo-independent band (Shan 2011, Sec. 2.2).

    Parameters
    ----------
    mass_gev : array_like
        Rising masses, which should be closely spaced.
    band : Estimate
        The paper's cross section at each of those masses.
    curves : Estimate or list of Estimate
        The results of `conventional_sigma` at the same masses.

    Returns
    -------
    Overlap
        The ranges of mass and cross section over which any curve lies in the band.
    """
    curves = [curves] if isinstance(curves, Estimate) else curves
    values = np.array([curve.value for curve in curves])
    masses = as_numbers("mass_gev", mass_gev, "GeV").reshape(-1, *[1] * (values.ndim - 2))
    if values.shape[1:] != np.shape(band.value) or values.shape[1] != len(masses):
        raise InputError("The band and the curves must be given at the same masses.")
    inside = (band.lower <= values) & (values <= band.upper)
    anywhere = np.logical_or.reduce(inside)
    if values.ndim == 2 and not anywhere.any():
        warn(
            f"The conventional curve never meets the band between {rounded(masses[0])} and "
            f"{rounded(masses[-1])} GeV."
        )
    shared_mass = np.where(anywhere, masses, np.nan)
    shared_sigma = np.where(inside, values, np.nan).reshape(-1, *values.shape[2:])
    return Overlap(
        mass_lower_gev=np.fmin.reduce(shared_mass),
        mass_upper_gev=np.fmax.reduce(shared_mass),
        sigma_lower_cm2=np.fmin.reduce(shared_sigma),
        sigma_upper_cm2=np.fmax.reduce(shared_sigma),
        open_lower=anywhere[0],
        open_upper=anywhere[-1],
    )
