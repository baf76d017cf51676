"""What every method asks of its arguments, and the messages when they fall short."""

from collections.abc import Sequence

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import InputError, NotEstimableError, positive
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import Nucleus

FEW_EVENTS = 10


def require_events(data: Dataset, needed: int) -> None:
    if data.n_events < needed:
        detector = data.detector
        found = f"only {data.n_events:.3g} event" if data.n_events else "no events"
        raise NotEstimableError(
            f"{detector.name} has {found} between {detector.q_min_kev:g} and "
            f"{detector.q_max_kev:g} keV; this estimate needs at least {needed}."
        )


def require_different_targets(nuclei: Sequence[Nucleus]) -> None:
    masses = [nucleus.mass_gev for nucleus in nuclei]
    if len(masses) < 2:
        raise InputError("The mass needs at least two datasets, with different targets.")
    if max(masses) < 1.001 * min(masses):
        raise NotEstimableError(
            f"The targets are identical in mass ({', '.join(n.name for n in nuclei)}). The WIMP "
            "mass comes from comparing a light nucleus with a heavy one."
        )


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


MASS_RANGE_GEV = (1.0, 3000.0)


def checked_range(mass_range_gev: Values) -> tuple[float, float]:
    if np.shape(mass_range_gev) == (2,):
        low, high = (positive("mass_range_gev", mass) for mass in mass_range_gev)
        if low < high:
            return low, high
    raise InputError(f"mass_range_gev must be (lowest, highest), not {mass_range_gev!r}.")
