"""Notebook parameters, however they arrive."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmlib.errors import InputError, shortened, warn
from dmlib.experiment.base_detector import BaseDetector
from dmlib.experiment.reach import recoil_reach
from dmlib.physics.halos import HaloLike
from dmlib.physics.rate import kinematic_maximum_kev

#: A spectrum must end at least this factor above a threshold, to give events worth studying.
_MARGIN = 1.02


def as_list(value: object) -> list[Any]:
    """A parameter's `value` as a list. It may be one entry, or text such as "[25, 100]"."""
    if isinstance(value, str) and ("," in value or value.startswith("[")):
        value = _from_text(value if value.startswith("[") else f"[{value}]", value)
    found = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not found:
        raise InputError("A list parameter needs at least one value.")
    return found


def as_halo(value: HaloLike | dict[str, Any]) -> HaloLike:
    """A notebook's halo. The `value` is a name, or the table that an analysis file takes.

    The table may be a dictionary, or text such as "{model: standard, v0_km_s: 220}".
    """
    if isinstance(value, str) and value.startswith("{"):
        # TOML writes "=" where YAML writes ":".
        value = _from_text(re.sub(r"([{,]\s*\w+)\s*=", r"\1: ", value), value)
    if not isinstance(value, dict):
        return value
    from dmlib.formats.analysis_schema import parse_halo
    from dmlib.formats.analysis_sections import SectionLoader

    return SectionLoader(Path()).halo(parse_halo(value))


def _from_text(yaml: str, as_typed: str) -> Any:
    from dmlib.formats.yaml_files import load_yaml

    return load_yaml(yaml, f'"{shortened(as_typed)}"')


def visible_masses(
    masses_gev: Iterable[float], detectors: Sequence[BaseDetector], halo: HaloLike
) -> list[float]:
    """Those of `masses_gev` whose recoils in this `halo` reach all the `detectors`' windows.

    They are sorted. A warning names the masses that are left out.
    """

    def is_reached(detector: BaseDetector, mass_gev: float) -> bool:
        return any(
            kinematic_maximum_kev(n, mass_gev, halo) > _MARGIN * recoil_reach(detector, n).threshold
            for n, _ in detector.target.components
        )

    masses = sorted(set(masses_gev))
    seen = [mass for mass in masses if all(is_reached(d, mass) for d in detectors)]
    if not seen:
        raise InputError(
            "At none of these masses do the recoils reach every window. Lower the threshold."
        )
    if unseen := [f"{mass:g}" for mass in masses if mass not in seen]:
        warn(f"Left out, since their recoils do not reach every window: {', '.join(unseen)} GeV.")
    return seen
