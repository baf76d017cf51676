"""What the paper's estimators refuse, and what they warn of."""

from numbers import Integral

from dmlib.errors import InputError, warn
from dmlib.estimators.paper.scatterer import Scatterer
from dmlib.estimators.requirements import FEW_EVENTS, require_events
from dmlib.experiment.curves import Curve
from dmlib.experiment.dataset import Dataset
from dmlib.text import plural


def checked_scatterer(data: Dataset, interaction: str) -> Scatterer:
    """Refuse what the paper's estimators cannot use, and warn of what weakens them."""
    if not isinstance(data, Dataset):
        raise InputError(f"Expected one Dataset, not {type(data).__name__}.")
    detector, scatterer = data.detector, Scatterer(data.detector, interaction)
    zero = scatterer.first_zero_kev
    if not data.is_batch:
        require_events(data, 2)
        if data.n_events < FEW_EVENTS:
            warn(
                f"{detector.name} has only {plural(data.n_events, 'event')}. The paper's errors "
                "are Gaussian and mean little with so few: read its results as rough guides."
            )
    if zero <= detector.q_max_kev:
        warn(
            f"The form factor of {detector.target.name} vanishes at {zero:.3g} keV, below the "
            "cut-off. One event near there dominates the paper's sums. Lower q_max_kev."
        )
    if isinstance(detector.efficiency, Curve):
        values = detector.efficiency.within("efficiency", detector.q_min_kev, detector.q_max_kev)
        if not values.all():
            warn(
                f"The efficiency of {detector.name} reaches zero in its window, so the paper's "
                "sums miss the recoils there. Narrow the window."
            )
    if data.widths_kev is not None and detector.q_min_kev == 0:
        warn("At q_min_kev = 0, the integral for the variance of I_0 diverges: ignore the errors.")
    return scatterer


def first_bin_problem(data: Dataset) -> str:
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
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) not in (-1, *range(1, 9)):
        raise InputError(f"The moment n must be -1, or a whole number from 1 to 8, not {n!r}.")
    return int(n)
