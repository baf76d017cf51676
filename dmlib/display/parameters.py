"""Notebook parameters, however they arrive."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dmlib.errors import InputError, shortened, warn
from dmlib.experiment.detector import Detector
from dmlib.formats.yaml_files import load_yaml
from dmlib.physics.halos import Halo
from dmlib.physics.rate import kinematic_maximum_kev


def as_list(value: Any) -> list[Any]:
    """A list, from a list, a single value, or text such as "[25, 100]" from papermill."""
    if isinstance(value, str) and ("," in value or value.startswith("[")):
        value = load_yaml(value if value.startswith("[") else f"[{value}]", f'"{shortened(value)}"')
    found = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not found:
        raise InputError("A list parameter needs at least one value.")
    return found


def visible_masses(
    masses_gev: Iterable[float], detectors: Sequence[Detector], halo: Halo
) -> list[float]:
    """The masses, sorted, whose recoils reach every detector's window. It says which do not."""
    masses = sorted(set(masses_gev))
    seen = [
        mass
        for mass in masses
        if all(kinematic_maximum_kev(d.target, mass, halo) > 1.02 * d.q_min_kev for d in detectors)
    ]
    if not seen:
        raise InputError(
            "At none of these masses do the recoils reach every window. Lower the threshold."
        )
    if unseen := [f"{mass:g}" for mass in masses if mass not in seen]:
        warn(f"Left out, since their recoils do not reach every window: {', '.join(unseen)} GeV.")
    return seen
