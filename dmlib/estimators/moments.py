"""Moments of the speed distribution, from one experiment at a given mass."""

from numbers import Integral

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError
from dmlib.estimators.result import Estimate, symmetric
from dmlib.estimators.sums import Scatterer, Terms, terms_of
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import alpha


def check_order(n: object) -> int:
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) not in (-1, *range(1, 9)):
        raise InputError(f"The moment n must be -1, or a whole number from 1 to 8, not {n!r}.")
    return int(n)


def r_n_powers(terms: Terms, n: int) -> FloatArray:
    """R_n = (M_n / M_0)^(1/n) (Shan 2011, Eq. 30)."""
    return terms.powers({n: 1 / n, 0: -1 / n})


def checked_mass(mass_gev: Values, data: Dataset) -> Values:
    """A mass that broadcasts against the experiments of `data`."""
    try:
        mass = np.asarray(mass_gev, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"mass_gev must be a number or an array, not {mass_gev!r}.") from None
    # In a batch, NaN marks an experiment whose mass was not estimable.
    if np.any((mass <= 0) | np.isinf(mass) | (np.isnan(mass) & (mass.ndim == 0))):
        raise InputError("mass_gev must be positive and finite.")
    if data.is_batch and mass.ndim and mass.shape[-1] not in (1, data.n_experiments):
        raise InputError(
            f"{mass.shape[-1]} masses do not match {data.n_experiments} experiments. "
            "For every mass in every experiment, pass masses[:, None]."
        )
    return mass[()]


def velocity_moment(data: Dataset, mass_gev: Values, n: int, interaction: str = "si") -> Estimate:
    """⟨vⁿ⟩ in (km/s)ⁿ, over the speeds that the window reaches (Shan 2011, Eq. 13)."""
    terms = terms_of(data, (0, check_order(n)), interaction)
    powers = n * r_n_powers(terms, n)
    nucleus = Scatterer(data.detector, interaction).nucleus
    value = alpha(nucleus, checked_mass(mass_gev, data)) ** n * terms.product(powers)
    return symmetric(value, value * np.sqrt(terms.relative_variance(powers)), f"⟨v^{n}⟩")
