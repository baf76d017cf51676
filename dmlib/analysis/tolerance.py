"""How much background and resolution the model-independent intervals bear.

Both limits tighten as the statistical error shrinks. Notebook 07 measures the coverage at them.
"""

from collections.abc import Sequence

import numpy as np

from dmlib.errors import warn
from dmlib.experiment.dataset import Dataset
from dmlib.text import rounded


def tolerated_background_events(n_events: float) -> float:
    """A twentieth of the count's standard deviation."""
    return 0.05 * n_events**0.5


def tolerated_resolution_kev(n_events: float, median_above_threshold_kev: float) -> float:
    """Smearing biases a spectrum by the square of its width, hence the fourth root."""
    return 0.7 * median_above_threshold_kev / n_events**0.25


def warn_beyond_tolerance(datasets: Sequence[Dataset]) -> bool:
    """Warn of each detector that is beyond a limit, and say whether any is."""
    excesses = []
    for data in datasets:
        detector, n = data.detector, max(data.n_events, 1)
        checks = [
            (
                "expected background",
                detector.background_events,
                tolerated_background_events(n),
                "events",
            )
        ]
        if data.n_events:
            height = float(np.median(data.energies_kev)) - detector.q_min_kev
            checks.append(
                ("resolution", detector.resolution_kev, tolerated_resolution_kev(n, height), "keV")
            )
        excesses += [
            f"The {what} of {detector.name}, {rounded(value, 2)} {unit}, is more than the "
            f"{rounded(limit, 2)} {unit} that the model-independent results tolerate. Their "
            "intervals may not cover."
            for what, value, limit, unit in checks
            if value > limit
        ]
    for message in excesses:
        warn(message)
    return bool(excesses)
