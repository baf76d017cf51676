"""What the conditional method needs of its datasets."""

from collections.abc import Sequence

import numpy as np

from dmlib.errors import InputError, warn
from dmlib.estimators.halo_free.grids import scattering_isotopes
from dmlib.estimators.requirements import (
    require_any_event,
    require_different_targets,
    require_elastic,
)
from dmlib.experiment.dataset import Dataset
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import REFERENCE_CM2
from dmlib.physics.wimp import Interaction, Wimp


def scattering_datasets(datasets: Sequence[Dataset], interaction: Interaction) -> list[Dataset]:
    """The datasets whose targets can scatter. The others say nothing about the WIMP."""
    require_elastic(interaction)
    if interaction.kind != "si":
        wimp = Wimp(1, 0.0 if interaction.kind == "sd" else REFERENCE_CM2, a_p=1)
        check_spins([data.detector.target for data in datasets], wimp)
    return [data for data in datasets if interaction.kind != "sd" or data.detector.target.has_spin]


def check_events(datasets: Sequence[Dataset]) -> None:
    """Single experiments need an event between them. One that has none is pointed out."""
    require_any_event(datasets)
    for data in datasets:
        if not data.is_batch and data.n_events == 0:
            warn(f"{data.detector.name} has no events. It counts as a null result.")


def check_targets(datasets: Sequence[Dataset], interaction: Interaction) -> None:
    """Isotopes of one target cannot be told apart, so its mean mass must differ from another's."""
    scattering = scattering_datasets(datasets, interaction)
    if len(scattering) < min(len(datasets), 2):
        raise InputError(
            f"Only {scattering[0].detector.name} has a nuclear spin, and the mass needs two "
            "targets that scatter."
        )
    datasets = scattering
    masses = []
    for data in datasets:
        isotopes = scattering_isotopes(data.detector, interaction)
        shares = dict(data.detector.target.components)
        weights = [shares[isotope] for isotope in isotopes]
        masses.append(np.average([isotope.mass_gev for isotope in isotopes], weights=weights))
    require_different_targets([data.detector.target.name for data in datasets], masses)
