"""What the conditional method needs of its datasets."""

from collections.abc import Sequence

import numpy as np

from dmlib.errors import warn
from dmlib.estimators.halo_free.grids import scattering_isotopes
from dmlib.estimators.requirements import require_different_targets, require_events
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.dataset import Dataset
from dmlib.physics.wimp import Interaction


def check_events(datasets: Sequence[Dataset]) -> None:
    if datasets[0].is_batch:
        return
    if not any(data.n_events for data in datasets):
        require_events(datasets[0], 1)
    for data in datasets:
        if data.n_events == 0:
            warn(f"{data.detector.name} has no events. It counts as a null result.")


def check_targets(detectors: Sequence[BaseDetector], interaction: Interaction) -> None:
    """Isotopes of one target cannot be told apart, so its mean mass must differ from another's."""
    found = [scattering_isotopes(detector, interaction) for detector in detectors]
    masses = [
        np.average(
            [n.mass_gev for n in isotopes], weights=[dict(d.target.components)[n] for n in isotopes]
        )
        for d, isotopes in zip(detectors, found, strict=True)
    ]
    require_different_targets([d.target.name for d in detectors], masses)
