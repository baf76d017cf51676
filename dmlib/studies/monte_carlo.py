"""Many simulated experiments, shared out among workers."""

import inspect
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dmlib.errors import (
    InputError,
    collecting_warnings,
    confidence_level,
    unknown,
    warn,
    whole_number,
)
from dmlib.estimators.batches import concatenate
from dmlib.estimators.mass import METHODS, check_interaction, estimate_mass
from dmlib.estimators.result import Estimate, arrays_of
from dmlib.experiment.base_detector import BaseDetector, as_detectors
from dmlib.experiment.dataset import Dataset, copied
from dmlib.experiment.expectation import exposed_for, signal_events
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.experiment.simulation import check_size, seed_sequence, simulate_together
from dmlib.physics.halos import HaloLike, checked_halo
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import Signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction, Wimp, as_wimp, interaction_of
from dmlib.progress import progress_bar, steps
from dmlib.studies.summary import summarise

if TYPE_CHECKING:
    import pandas as pd

#: Takes one batch for each detector, and the true WIMP if it has an argument called `wimp`.
#: Gives an Estimate, or a dictionary of named Estimates.
Estimator = Callable[..., Estimate | Mapping[str, Estimate]]

MAX_STUDY_EVENTS = 2_000_000_000
# Tasks are cut by size alone, and each has its own seed, so the number of workers cannot matter.
_TASK_EXPERIMENTS = 2_500
_TASK_EVENTS = 1_000_000
#: A study warns above this share of broken intervals. Few events can break the odd one.
_MOST_UNSOUND = 0.05

_TRUTHS: dict[str, Callable[[Wimp], float]] = {
    "mass_gev": lambda wimp: wimp.mass_gev,
    "fp2": lambda wimp: wimp.fp2,
    "sigma_cm2": lambda wimp: wimp.sigma_si_cm2,
    "ap2": lambda wimp: wimp.a_p**2,
    "an2": lambda wimp: wimp.a_n**2,
    "sigma_sd_p_cm2": lambda wimp: wimp.sigma_sd_p_cm2,
    "sigma_sd_n_cm2": lambda wimp: wimp.sigma_sd_n_cm2,
    "fn_over_fp": lambda wimp: wimp.fn_over_fp,
    "an_over_ap": lambda wimp: wimp.a_n / wimp.a_p if wimp.a_p else np.inf,
    "sigma_sd_over_si": lambda wimp: (
        (wimp.sigma_sd_p_cm2 + wimp.sigma_sd_n_cm2) / wimp.sigma_si_cm2
        if wimp.sigma_si_cm2
        else np.inf
    ),
}


@dataclass(frozen=True)
class _Task:
    case: int
    detectors: list[BaseDetector]
    signal: Signal
    n_experiments: int
    seed: np.random.SeedSequence

    def batches(self) -> list[Dataset]:
        """Its experiments, as one batch for each detector."""
        return simulate_together(self.detectors, self.signal, self.n_experiments, self.seed)


def run_study(
    detectors: BaseDetector | Sequence[BaseDetector],
    wimp: Wimp | Sequence[Wimp],
    halo: HaloLike | Mapping[str, HaloLike],
    estimator: str | Estimator | Mapping[str, str | Estimator] = "conditional",
    n_experiments: int = 5000,
    seed: int | None = None,
    *,
    n_events: float | None = None,
    truth: Callable[[Wimp], float] | None = None,
    rho_gev_cm3: float = RHO_GEV_CM3,
    n_jobs: int | None = None,
    progress: bool = True,
) -> "pd.DataFrame":
    """Simulate many experiments, and measure the bias, width and coverage of some estimators.

    Parameters
    ----------
    detectors : Detector, TabulatedDetector or a list of them
        The detectors of each simulated experiment.
    wimp : Wimp or list of Wimp
        The true WIMPs.
    halo : Halo, str or dict
        The true halo, or several by name.
    estimator : str, callable or dict
        A method of `estimate_mass`, your own function, or several by name. A method is told the
        WIMP's own interaction, and warns if it cannot take it. A function takes a list of batches,
        and returns an `Estimate` or a dictionary of them. If it has an argument called `wimp`, it
        is given the true one.
    n_experiments : int
        The number of experiments for each WIMP and halo.
    seed : int, optional
        The seed of the simulations. The results do not depend on `n_jobs`.
    n_events : float, optional
        If given, each exposure is set so that this many WIMP events are expected.
    truth : callable, optional
        Gives the true value from the WIMP. By default it follows from the estimate's `quantity`.
    rho_gev_cm3 : float
        The local density of dark matter.
    n_jobs : int, optional
        The number of joblib's workers, or −1 for every core.
    progress : bool
        Whether work that takes more than a few seconds shows a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row of `summarise` for each WIMP, halo and estimator.
    """
    import pandas as pd
    from joblib import Parallel, delayed

    n_experiments = whole_number("n_experiments", n_experiments)
    if n_jobs is not None and n_jobs != -1:
        whole_number("n_jobs", n_jobs)
    detectors = as_detectors(detectors)
    given: Any = halo if isinstance(halo, Mapping | list | tuple) else [halo]
    if not isinstance(given, Mapping):
        names = [h if isinstance(h, str) else type(h).__name__ for h in given]
        if len(set(names)) < len(names):
            raise InputError("Several halos are of one kind. Pass a dictionary that names them.")
        given = dict(zip(names, given, strict=True))
    halos = {name: checked_halo(each) for name, each in given.items()}
    cases = list(product(halos, map(as_wimp, wimp if isinstance(wimp, Iterable) else [wimp])))
    estimators = _named_estimators(estimator)
    if not (cases and detectors and estimators):
        raise InputError("A study needs at least one detector, WIMP, halo and estimator.")
    entropy = seed_sequence(seed).entropy

    tasks = []
    for case, (name, particle) in enumerate(cases):
        signal = Signal(particle, halos[name], rho_gev_cm3)
        check_spins([detector.target for detector in detectors], particle)
        exposed = [exposed_for(detector, signal, n_events) for detector in detectors]
        warn_of_origin(exposed, signal)
        tasks += tasks_of(exposed, signal, n_experiments, entropy, case)

    results: dict[tuple[int, str], list[Estimate]] = {}
    cautions: dict[str, None] = {}
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing backend gives its results only at the end.
        parallel = Parallel(n_jobs=n_jobs)
        _check_picklable(estimators)
    with progress_bar("Study", progress):
        jobs = parallel(delayed(_run)(task, estimators) for task in tasks)
        for task, (estimates, messages) in zip(steps(tasks), jobs, strict=True):
            cautions |= dict.fromkeys(messages)
            for name, estimate in estimates.items():
                results.setdefault((task.case, name), []).append(estimate)
    for message in cautions:
        warn(message)

    rows = []
    for (case, name), parts in results.items():
        halo_name, particle = cases[case]
        estimate = concatenate(parts)
        labels = {"estimator": name, "halo": halo_name, "mass_gev": particle.mass_gev}
        rows.append(labels | summarise(estimate, (truth or truth_of(estimate))(particle)))
    return pd.DataFrame(rows)


def tasks_of(
    detectors: list[BaseDetector], signal: Signal, n_experiments: int, seed: Any, case: int = 0
) -> list[_Task]:
    """The experiments of one WIMP and halo, in parts that each have a seed of their own."""
    mean = sum(signal_events(d, signal) + d.background_events for d in detectors)
    check_size(n_experiments, mean, MAX_STUDY_EVENTS)
    size = int(np.clip(_TASK_EVENTS // max(round(mean), 1), 1, _TASK_EXPERIMENTS))
    tasks = []
    for start in range(0, n_experiments, size):
        stream = np.random.SeedSequence(seed, spawn_key=(case, start))
        tasks.append(_Task(case, detectors, signal, min(size, n_experiments - start), stream))
    return tasks


def _check_picklable(estimators: dict[str, Estimator]) -> None:
    try:
        pickle.dumps(estimators)
    except (pickle.PicklingError, AttributeError):
        raise InputError(
            "joblib's multiprocessing backend cannot send a lambda or a local function to its "
            "workers. Use the default backend, or define the estimator in a module."
        ) from None


def _named_estimators(estimator: Any) -> dict[str, Estimator]:
    if not isinstance(estimator, Mapping):
        name = estimator if isinstance(estimator, str) else getattr(estimator, "__name__", "own")
        estimator = {name: estimator}
    for method in estimator.values():
        if not callable(method) and method not in METHODS:
            raise InputError(unknown("estimator", method, METHODS))
    return {k: v if callable(v) else partial(_by_name, v) for k, v in estimator.items()}


def _by_name(method: str, batches: list[Dataset], wimp: Wimp) -> Estimate:
    """A method of `estimate_mass`, for the WIMP's own interaction if the method can take it."""
    try:
        interaction = interaction_of(wimp) if wimp != Wimp(wimp.mass_gev) else Interaction()
        check_interaction(method, interaction)
    except InputError as error:
        warn(
            f'The estimator "{method}" assumes elastic SI scattering with fn = fp, and not the '
            f"interaction of the simulated WIMP, so it may be biased. {error}"
        )
        interaction = Interaction()
    return estimate_mass(batches, method, interaction=interaction)


def _run(task: _Task, estimators: dict[str, Estimator]) -> tuple[dict[str, Estimate], list[str]]:
    """One task's estimates, and its warnings, which would otherwise stay in the worker."""
    found = {}
    messages = list[str]()
    with collecting_warnings(messages):
        batches = task.batches()
        for name, estimator in estimators.items():
            result = apply(estimator, batches, task.signal.wimp)
            for label, estimate in _named_estimates(name, result, len(estimators) > 1):
                found[label] = bare(estimate, label, task.n_experiments)
    return found, messages


def apply(estimator: Estimator, batches: list[Dataset], wimp: Wimp | None) -> Any:
    """What an estimator gives. It is told the true WIMP if it has an argument for that."""
    own = [copied(data) for data in batches]  # What it does to them must not reach the next one.
    is_bound = "wimp" in getattr(estimator, "keywords", {})
    wants_wimp = "wimp" in inspect.signature(estimator).parameters and not is_bound
    return estimator(own, wimp=wimp) if wants_wimp else estimator(own)


def _named_estimates(name: str, result: Any, prefixed: bool) -> Iterable[tuple[str, Any]]:
    if not isinstance(result, Mapping):
        return [(name, result)]
    return [(f"{name}: {key}" if prefixed else key, value) for key, value in result.items()]


def bare(estimate: Any, name: str, n: int) -> Estimate:
    """Only the numbers, so that no events travel back from a worker."""
    if not isinstance(estimate, Estimate) or np.shape(estimate.value) != (n,):
        raise InputError(
            f'The estimator "{name}" must return a dmlib.Estimate with one value for each '
            "experiment of the batches that it is given."
        )
    arrays = arrays_of(estimate)
    value, lower, upper = arrays["value"], arrays["lower"], arrays["upper"]
    is_sound = ((lower <= value) & (value <= upper)) | np.isnan(value) | arrays["empty"]
    if np.mean(~is_sound) > _MOST_UNSOUND:
        warn(
            f'Many intervals of "{name}" have an end that is NaN, or do not hold their own value. '
            "An Estimate takes the value, the lower end and the upper end, in that order."
        )
    arrays["open_lower"] |= np.isneginf(lower)
    arrays["open_upper"] |= np.isposinf(upper)
    cl = confidence_level(estimate.cl)
    return Estimate(quantity=estimate.quantity, cl=cl, pieces=estimate.pieces, **arrays)


def truth_of(estimate: Estimate) -> Callable[[Wimp], float]:
    """The function that gives the true value of an estimate's quantity."""
    if estimate.quantity not in _TRUTHS:
        raise InputError(unknown("quantity", estimate.quantity, _TRUTHS) + " Or pass truth=.")
    return _TRUTHS[estimate.quantity]
