"""What the paper's estimators refuse, and what they warn of."""

from numbers import Integral

import numpy as np

from dmlib.errors import InputError, NotEstimableError, warn
from dmlib.estimators.paper.scatterer import Scatterer, beyond_the_paper
from dmlib.estimators.requirements import (
    FEW_EVENTS,
    require_events,
    warn_if_common,
    warn_of_flux_errors,
    warn_of_ignored,
)
from dmlib.experiment.dataset import Dataset, as_dataset
from dmlib.text import plural, rounded

#: The highest moment that may be asked for. The fastest single event rules any higher one.
_HIGHEST_MOMENT = 8
#: The efficiency's turn-on is looked for at this many energies.
_N_PROBES = 1000


def scatterer_of(data: Dataset, interaction: str) -> Scatterer:
    """The nucleus that recoils, or an error if the paper's formulas cannot describe the dataset."""
    scatterer = Scatterer(as_dataset(data).detector, interaction)
    if data.bin_counts is not None:
        raise beyond_the_paper(data.detector, "has counts in bins")
    _ = scatterer.nucleus  # Raises for a compound.
    return scatterer


def checked_scatterer(data: Dataset, interaction: str) -> Scatterer:
    """Refuse what the paper's estimators cannot use, and warn of what weakens them."""
    scatterer = scatterer_of(data, interaction)
    detector = data.detector
    zero = scatterer.first_zero_kev
    if not data.is_batch:
        require_events(data, 2)
        if data.n_events < FEW_EVENTS:
            warn(
                f"{detector.name} has only {plural(data.n_events, 'event')}. The paper's errors "
                "are Gaussian and mean little with so few: read its results as rough guides."
            )
    else:
        warn_if_common(
            data.counts < FEW_EVENTS,
            f"{detector.name} has under {FEW_EVENTS} events, too few for Gaussian errors.",
        )
    if zero <= detector.q_max_kev:
        warn(
            f"The form factor of {detector.target.name} vanishes at {zero:.3g} keV, below the "
            "cut-off. One event near there dominates the paper's sums. Lower q_max_kev."
        )
    if not np.all(detector.efficiency_at(data.energies_kev)):
        raise NotEstimableError(
            f"{detector.name} has background events where its efficiency is zero, and the paper's "
            "sums divide by that. Narrow the window."
        )
    if not np.all(detector.efficiency_at(detector.efficiency_rows_kev)):
        warn(
            f"The efficiency of {detector.name} reaches zero in its window, so the paper's "
            "sums miss the recoils there. Narrow the window."
        )
    for message in beyond_tolerance(data):
        warn(message)
    warn_of_ignored(detector, "the paper's method", detector.errors)
    warn_of_flux_errors(detector, "the paper's method")
    if interaction == "sd" and detector.sd_form_factor != "thin_shell":
        warn(
            f"The paper's method takes the thin-shell form factor for {detector.name}, not the "
            "shell model."
        )
    if data.widths_kev is not None and detector.q_min_kev == 0:
        warn("At q_min_kev = 0, the integral for the variance of I_0 diverges: ignore the errors.")
    return scatterer


def first_bin_problem(data: Dataset) -> str:
    """Why the first bin of one experiment gives no rate at threshold."""
    detector = data.detector
    end = min(detector.q_min_kev + detector.first_bin_kev, detector.q_max_kev)
    count = data.total(data.energies_kev <= end).item()
    where = f"the first bin ({detector.q_min_kev:g} to {end:g} keV)"
    if count >= 2:
        return f"{detector.name}: the events in {where} sit at its edge, so no slope fits them."
    found = "Only 1 event lies" if count else "No event lies"
    return (
        f"{detector.name}: {found} in {where}; the rate at threshold needs 2. Raise first_bin_kev."
    )


def check_order(n: object) -> int:
    """The order of a moment that the paper's formulas can take, or an error."""
    valid = (-1, *range(1, _HIGHEST_MOMENT + 1))
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) not in valid:
        raise InputError(
            f"The moment n must be -1, or a whole number from 1 to {_HIGHEST_MOMENT}, not {n!r}."
        )
    return int(n)


def tolerated_background_events(n_events: float) -> float:
    """A twentieth of the count's standard deviation."""
    return 0.05 * n_events**0.5


def tolerated_resolution_kev(n_events: float, median_above_threshold_kev: float) -> float:
    """Smearing biases a spectrum by the square of its width, hence the fourth root."""
    return 0.7 * median_above_threshold_kev / n_events**0.25


def _tolerated_near_zero_kev(n_events: float, median_kev: float, threshold_kev: float) -> float:
    """Recoils that are smeared below zero are lost, where I_0 gives them their largest weights.

    With no threshold, I_0 loses 0.46 √(σ / mean energy) of itself. That is a third of its error at
    σ = median / N. A threshold of 1.5 σ hides the loss.
    """
    return median_kev / n_events + threshold_kev / 1.5


def beyond_tolerance(data: Dataset) -> list[str]:
    """A message for a background or a resolution large enough to bias the paper's results."""
    detector = data.detector
    n = max(float(data.counts.mean()), 1)
    messages = []

    def compare(what: str, value: float, limit: float, unit: str) -> None:
        if value <= limit:
            return
        # A batch's message is to read the same for each of its parts, so it has no numbers.
        numbers = f" ({rounded(value, 2)} {unit}, against {rounded(limit, 2)})"
        messages.append(
            f"The {what} of {detector.name} is more than the paper's estimators tolerate"
            f'{"" if data.is_batch else numbers}. They ignore it; method="conditional" does not.'
        )

    if detector.background:
        limit = tolerated_background_events(n)
        compare("expected background", detector.background_events, limit, "events")
    if detector.resolution_kev and data.counts.any():
        middle = np.quantile(
            data.energies_kev, 0.5, weights=data.multiplicity, method="inverted_cdf"
        )
        # The spectrum starts where the efficiency has reached half of what it is at the median.
        q = np.linspace(detector.q_min_kev, middle, _N_PROBES)
        start = q[np.argmax(detector.efficiency_at(q) >= detector.efficiency_at(middle) / 2)]
        limit = tolerated_resolution_kev(n, middle - start)
        compare("resolution", float(detector.resolution_at(middle)), limit, "keV")
        if detector.resolution_at(middle) <= limit:
            limit = _tolerated_near_zero_kev(n, middle - start, start)
            compare(
                "resolution at the threshold", float(detector.resolution_at(start)), limit, "keV"
            )
    return messages
