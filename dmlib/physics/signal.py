"""A signal: a WIMP in a halo, or a spectrum of nuclear recoils that the user writes."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, positive, shortened
from dmlib.physics.halos import Halo, HaloLike, checked_halo
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.rate import RecoilRate, RoughRate, wimp_rate
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.user_functions import RecoilFunction, check_arguments, checked_values
from dmlib.physics.wimp import Wimp, as_wimp
from dmlib.quantities.curves import RATE_UNIT, Curve, check_unit

#: A WIMP's signal is worked out at this cross section, and then scaled.
REFERENCE_CM2 = 1e-44


@dataclass(frozen=True, init=False)
class Signal:
    """The nuclear recoils that a model predicts, to simulate, fit or exclude.

    Write `Signal(wimp, halo)` for a WIMP, or `Signal(rate)` for a spectrum of your own.

    Parameters
    ----------
    wimp : Wimp
        The WIMP's mass and couplings. A function or a `Curve` in this place is taken as `rate`.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    rho_gev_cm3 : float
        The local density of dark matter.
    rate : callable or Curve
        `rate(q_kev, nucleus)` gives the recoils per kg of that isotope, day and keV, at an array of
        true recoil energies. It includes its own form factor. The nucleus has a `name`, `z`, `a`,
        `mass_gev` and `spin`. A `Curve` is the same for every isotope, and zero beyond its ends.

    Examples
    --------
    >>> signal = dmlib.Signal(lambda q_kev, nucleus: 1e-3 * (q_kev < 15))
    >>> round(dmlib.expected_events(dmlib.Detector("Ge", 1000, 10, 50), signal), 2)
    5.0
    """

    #: The WIMP and its halo are None if the signal has a rate of its own.
    wimp: Wimp | None
    halo: Halo | None
    rho_gev_cm3: float
    rate: RecoilFunction | Curve | None

    def __init__(
        self,
        wimp: Wimp | RecoilFunction | Curve | None = None,
        halo: HaloLike | None = None,
        rho_gev_cm3: float = RHO_GEV_CM3,
        *,
        rate: RecoilFunction | Curve | None = None,
    ) -> None:
        if rate is None and callable(wimp):
            wimp, rate = None, wimp
        if rate is None:
            as_wimp(wimp)
            halo = checked_halo(halo)
            positive("rho_gev_cm3", rho_gev_cm3)
        elif wimp is not None or halo is not None or rho_gev_cm3 != RHO_GEV_CM3:
            raise InputError("A rate of your own is the whole signal: give it no WIMP, halo or ρ.")
        elif isinstance(rate, Curve):
            check_unit("signal", rate, RATE_UNIT)
        else:
            check_arguments("rate", rate)
        vars(self).update(wimp=wimp, halo=halo, rho_gev_cm3=rho_gev_cm3, rate=rate)


def rate_of(signal: Signal, form_factors: tuple[str, str]) -> RecoilRate:
    """A signal's rate of recoils. The form factors apply to a WIMP alone."""
    own = signal.rate
    if own is None:
        assert signal.wimp is not None and signal.halo is not None
        return wimp_rate(signal.wimp, signal.halo, form_factors, signal.rho_gev_cm3)
    if not isinstance(own, Curve):
        return RoughRate(partial(checked_values, "rate", own, unit=RATE_UNIT))

    def tabulated(q_kev: FloatArray, _: Nucleus) -> FloatArray:
        return np.interp(q_kev, own.q_kev, own.values, left=0, right=0)

    return RoughRate(partial(checked_values, "rate", tabulated, unit=RATE_UNIT), own.q_kev)


def as_signal(given: Any, halo: Any = None, rho_gev_cm3: float = RHO_GEV_CM3) -> Signal:
    """The signal of a call that takes a `Signal`, or else a WIMP, a halo and a density."""
    if isinstance(given, Wimp) and halo is not None:
        return Signal(given, halo, rho_gev_cm3)
    if not isinstance(given, Signal):
        raise InputError(
            "Expected a Wimp with its halo, or a Signal such as dmlib.Signal(dmlib.Wimp(50, "
            f'1e-44), "standard"), not {shortened(repr(given))}.'
        )
    if halo is not None or rho_gev_cm3 != RHO_GEV_CM3:
        raise InputError(
            "A Signal holds its own halo and density, so leave those out. Give the arguments that "
            "follow them by name, as in n_experiments=1000."
        )
    return given
