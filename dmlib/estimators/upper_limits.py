"""Upper limits by any method: on a cross section, on the halo, and on a user's own signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dmlib.arrays import ROUNDING, FloatArray, Numbers, Values
from dmlib.errors import InputError, unknown, warn
from dmlib.estimators.batches import as_given
from dmlib.estimators.likelihood.binned_data import BinnedData
from dmlib.estimators.likelihood.calibration import POWER_CONSTRAINT
from dmlib.estimators.likelihood.limits import likelihood_limits
from dmlib.estimators.requirements import positive_points
from dmlib.estimators.scan import SignalScan
from dmlib.estimators.yellin.limits import YELLIN_METHODS, yellin_limits
from dmlib.experiment.dataset import Dataset, as_dataset, as_datasets, detectors_of
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.user_functions import RecoilFunction
from dmlib.physics.wimp import Interaction, known_interaction
from dmlib.progress import progress_bar
from dmlib.quantities.curves import Curve

LIMIT_METHODS = (*YELLIN_METHODS, "likelihood")


def sigma_upper_limit(
    data: Dataset | Sequence[Dataset],
    mass_gev: Numbers,
    halo: HaloLike,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    rho_gev_cm3: float = RHO_GEV_CM3,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
    power_constraint: float = POWER_CONSTRAINT,
    progress: bool = True,
) -> Values:
    """Upper limit on the WIMP-nucleon cross section, for an assumed halo.

    Use method="likelihood" when the backgrounds are known, and to combine experiments. Use the
    default method when any event may be background.

    Parameters
    ----------
    data : Dataset or list of Dataset
        The events. Only the likelihood takes several datasets.
    mass_gev : float or array_like
        WIMP masses.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    cl : float
        The confidence level.
    method : {"optimum_interval", "maximum_gap", "poisson", "likelihood"}
        The first two are Yellin's. They and "poisson" subtract no background, and leave out the
        systematic uncertainties. "likelihood" is the profile likelihood ratio, with every stated
        background and uncertainty, and with critical values from toy experiments.
    rho_gev_cm3 : float
        The local density of dark matter.
    interaction : Interaction or {"si", "sd"}, optional
        How the WIMP scatters. The default is spin-independent. The next three go with a name alone.
    ratio : float, optional
        fn/fp, which is 1 by default; or an/ap for spin-dependent scattering.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.
    power_constraint : float
        The likelihood's limit is raised to this quantile of the limits that background alone would
        give, so that a downward fluctuation excludes no more than the experiment can see. With 0
        there is no constraint.
    progress : bool
        Whether work that takes more than a few seconds shows a progress bar.

    Returns
    -------
    float or ndarray
        The limit in cm². It is infinite at masses to which the detectors have no sensitivity. A
        batch adds a last axis of experiments.

    Examples
    --------
    >>> data = dmlib.Dataset(dmlib.Detector("Ge", 1000, 5, 50), [6.1, 9.4])
    >>> print(f"{dmlib.sigma_upper_limit(data, 50, 'standard'):.1e}")
    9.8e-45
    """
    datasets = as_datasets(data)
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    scan = SignalScan.of_masses(
        detectors_of(datasets), interaction, mass_gev, halo, rho_gev_cm3, datasets[0].is_batch
    )
    factors = _largest_factors(datasets, scan.signals, cl, method, power_constraint, progress)
    return as_given(scan.cross_sections(factors), datasets)


def rate_upper_limit(
    datasets: Dataset | Sequence[Dataset],
    rate: RecoilFunction | Curve | Signal,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    power_constraint: float = POWER_CONSTRAINT,
) -> Values:
    """The largest factor by which a signal of your own may be multiplied.

    Use it for any spectrum of nuclear recoils that an `Interaction` cannot describe.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events. Only the likelihood takes several datasets.
    rate : callable, Curve or Signal
        `rate(q_kev, nucleus)` gives the recoils per kg of that isotope, day and keV, at an array
        of true recoil energies. It includes its own form factor. The nucleus has a `name`, `z`,
        `a`, `mass_gev` and `spin`.
    cl : float
        The confidence level.
    method : {"optimum_interval", "maximum_gap", "poisson", "likelihood"}
        As for `sigma_upper_limit`.
    power_constraint : float
        As for `sigma_upper_limit`.

    Returns
    -------
    float or ndarray
        The factor, or one for each experiment of a batch. It is infinite if the signal gives no
        event.

    Examples
    --------
    A flat spectrum that would give one event, and none seen:

    >>> data = dmlib.Dataset(dmlib.Detector("Ge", 100, 10, 20), [])
    >>> round(dmlib.rate_upper_limit(data, lambda q_kev, nucleus: 1e-3 + 0 * q_kev), 2)
    2.3
    """
    found = as_datasets(datasets)
    signal = rate if isinstance(rate, Signal) else Signal(rate=rate)
    check_spins([data.detector.target for data in found], signal.wimp)
    warn_of_origin(detectors_of(found), signal)
    factors = _largest_factors(found, [signal], cl, method, power_constraint, True)
    if np.isinf(factors).all():
        warn("This rate gives no event in any detector, so there is no limit on it.")
    return as_given(factors[0], found)


@dataclass(frozen=True)
class _Step:
    """η = 1 s/km up to a speed: of all halos with that η there, it gives the fewest events."""

    v_max_km_s: float

    def eta(self, v_km_s: ArrayLike) -> FloatArray:
        return 1.0 * (np.asarray(v_km_s) <= self.v_max_km_s * (1 + ROUNDING))


def eta_upper_limit(
    data: Dataset,
    mass_gev: float,
    v_km_s: Numbers,
    cl: float = 0.9,
    method: str = "optimum_interval",
    *,
    interaction: str | Interaction | None = None,
    ratio: float | None = None,
    nucleon: str | None = None,
    mediator_mass_mev: float | None = None,
) -> Values:
    """Halo-independent upper limit on ρση(v), at a given mass.

    η never rises, so a limit on a step that ends at v bounds every halo (Fox, Liu and Weiner,
    arXiv:1011.1915). The confidence level holds at each speed, not for the whole curve at once.

    Parameters
    ----------
    data : Dataset
        The events, any of which may be background.
    mass_gev : float
        The WIMP's mass.
    v_km_s : float or array_like
        The speeds at which to give the limit.
    cl : float
        The confidence level.
    method : {"optimum_interval", "maximum_gap", "poisson"}
        As for `sigma_upper_limit`.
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
        The limit in (GeV/cm³) cm² s/km, as in `reconstruct_halo`. A batch adds a last axis.
    """
    if method == "likelihood":
        raise InputError(
            "A step bounds every halo only if more signal always makes the data less likely. That "
            "fails for a profiled likelihood, where signal in other bins can pull a background "
            'down or up. Use method="optimum_interval".'
        )
    interaction = known_interaction(interaction, ratio, nucleon, mediator_mass_mev)
    wimp = interaction.wimp(mass_gev, REFERENCE_CM2)
    speeds = positive_points("v_km_s", v_km_s, "km/s", as_dataset(data).is_batch)
    signals = [Signal(wimp, _Step(v), 1.0) for v in speeds.ravel().tolist()]
    scan = SignalScan([data.detector], signals, speeds, "km/s")
    factors = _largest_factors([data], signals, cl, method, POWER_CONSTRAINT, True)
    return as_given(scan.cross_sections(factors), [data])


def _largest_factors(
    datasets: list[Dataset],
    signals: Sequence[Signal],
    cl: float,
    method: str,
    power_constraint: float,
    progress: bool,
) -> FloatArray:
    """The factor by which each signal may be raised: signals × experiments."""
    if method not in LIMIT_METHODS:
        raise InputError(unknown("method", method, LIMIT_METHODS))
    with progress_bar("Limits", progress):
        if method == "likelihood":
            return likelihood_limits(BinnedData(datasets), signals, cl, power_constraint).observed
        if len(datasets) > 1:
            raise InputError(
                f'method="{method}" takes one dataset. To combine experiments, use '
                'method="likelihood".'
            )
        if power_constraint not in (0, POWER_CONSTRAINT):
            raise InputError('power_constraint is for method="likelihood".')
        return yellin_limits(datasets[0], signals, cl, method)
