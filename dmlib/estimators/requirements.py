"""What every method asks of its arguments, and the messages when they fall short."""

from collections.abc import Iterable, Sequence

import numpy as np

from dmlib.arrays import Flags, FloatArray, Numbers, Values
from dmlib.errors import InputError, NotEstimableError, as_numbers, shortened, warn
from dmlib.experiment.backgrounds import NeutrinoBackground, named_backgrounds
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.dataset import Dataset, as_dataset
from dmlib.experiment.detector import Detector
from dmlib.physics.wimp import Interaction

#: With fewer events than this, Gaussian errors mean little.
FEW_EVENTS = 10
#: A problem is common in a batch if at least this share of the experiments have it.
_COMMON_SHARE = 0.25
#: The default range of the mass, and the widest one, beyond which the arithmetic fails.
MASS_RANGE_GEV = (1.0, 3000.0)
_WIDEST_RANGE_GEV = (1e-6, 1e12)
#: Two targets whose masses have a smaller ratio than this are the same.
_LEAST_MASS_RATIO = 1.001


def require_events(data: Dataset, needed: int) -> None:
    """Refuse a single experiment that has fewer events than are `needed`."""
    if data.n_events < needed:
        detector = data.detector
        found = f"only {data.n_events:.3g} event" if data.n_events else "no events"
        if isinstance(detector, Detector):
            found += f" between {detector.q_min_kev:g} and {detector.q_max_kev:g} keV"
        raise NotEstimableError(
            f"{detector.name} has {found}; this estimate needs at least {needed}."
        )


def require_any_event(datasets: Sequence[Dataset]) -> None:
    """Refuse single experiments of which none has an event. A batch gives NaN for those."""
    if not datasets[0].is_batch and not any(data.n_events for data in datasets):
        require_events(datasets[0], 1)


def require_different_targets(names: Sequence[str], masses_gev: Sequence[float]) -> None:
    """Refuse targets that are too few, or too alike, to give the WIMP's mass."""
    if len(names) < 2:
        raise InputError("The mass needs at least two datasets, with different targets.")
    if max(masses_gev) < _LEAST_MASS_RATIO * min(masses_gev):
        raise NotEstimableError(
            f"The targets are identical in mass ({', '.join(dict.fromkeys(names))}). The WIMP "
            "mass comes from comparing a light nucleus with a heavy one."
        )


def require_elastic(interaction: Interaction) -> None:
    """Refuse a mass splitting."""
    if interaction.splitting_kev:
        raise InputError(
            "The conditional method needs v_min ∝ √Q, so it takes no splitting_kev. For inelastic "
            "scattering, assume a halo and use fit_conventional or Likelihood."
        )


def checked_mass(mass_gev: Numbers, data: Dataset) -> Values:
    """A mass that broadcasts against the experiments of `data`."""
    mass = as_numbers("mass_gev", mass_gev, "GeV")
    data = as_dataset(data)
    # In a batch, NaN marks an experiment whose mass was not estimable.
    if np.any((mass <= 0) | np.isinf(mass) | (np.isnan(mass) & (mass.ndim == 0))):
        raise InputError("mass_gev must be positive and finite.")
    if data.is_batch and mass.ndim and mass.shape[-1] not in (1, data.n_experiments):
        raise InputError(
            f"{mass.shape[-1]} masses do not match {data.n_experiments} experiments. "
            "For every mass in every experiment, pass masses[:, None]."
        )
    return mass[()]


def positive_points(name: str, given: Numbers, unit: str, is_batch: bool = False) -> FloatArray:
    """The masses or speeds at which a result is asked for."""
    points = as_numbers(name, given, unit)
    if not points.size or not np.all((points > 0) & np.isfinite(points)):
        raise InputError(f"{name} must be positive and finite.")
    # The paper's estimators take masses[:, None] for a batch, and so do the others.
    return points[:, 0] if is_batch and points.shape[1:] == (1,) else points


def checked_range(mass_range_gev: Numbers) -> tuple[float, float]:
    """The lightest and the heaviest mass of a user's range, or an error."""
    ends = as_numbers("mass_range_gev", mass_range_gev, "GeV")
    least, most = _WIDEST_RANGE_GEV
    if ends.shape != (2,) or not least <= ends[0] < ends[1] <= most:
        raise InputError(
            "mass_range_gev must be (lowest, highest), both between 1e-6 and 1e12, not "
            f"{shortened(repr(mass_range_gev))}."
        )
    return float(ends[0]), float(ends[1])


def warn_of_unused_range(mass_range_gev: Numbers) -> None:
    """Say so if a call that was given a mass was also given a range of masses."""
    if checked_range(mass_range_gev) != MASS_RANGE_GEV:
        warn("With mass_gev given, mass_range_gev has no effect.")


def warn_of_ignored(detector: BaseDetector, who: str, settings: Iterable[str]) -> None:
    """Say so if the detector states one of these settings, which `who` cannot use."""
    if stated := [name for name in sorted(settings) if getattr(detector, name)]:
        warn(f"{detector.name} states {' and '.join(stated)}, which {who} does not include.")


def warn_of_flux_errors(detector: BaseDetector, who: str) -> None:
    """Say so if the detector has neutrinos, whose uncertain fluxes `who` takes as exact."""
    backgrounds = named_backgrounds(detector.background).values()
    if any(isinstance(background, NeutrinoBackground) for background in backgrounds):
        warn(f"The neutrino fluxes in {detector.name} have errors, which {who} does not include.")


def mass_axis(mass_gev: Values, data: Dataset) -> FloatArray | None:
    """The masses of a scan, or None if there is one mass for each experiment."""
    is_scan = np.ndim(mass_gev) > data.is_batch and (
        not data.is_batch or np.shape(mass_gev)[-1] == 1
    )
    return np.ravel(mass_gev) if is_scan else None


def warn_if_common(is_affected: Flags, problem: str) -> None:
    """Give a batch the warning that many of its experiments would earn alone."""
    # The message has no number, so that it reads the same for each part of a study.
    if np.mean(is_affected) >= _COMMON_SHARE:
        warn(f"In many of these experiments, {problem}")
