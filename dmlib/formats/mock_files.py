"""Simulated experiments as files, with the analysis file that reads them."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from dmlib.experiment.backgrounds import FlatBackground
from dmlib.experiment.dataset import Dataset
from dmlib.files import staged


def write_mock(
    folder: Path, datasets: Sequence[Dataset], halo_name: str, note: str, force: bool
) -> Path:
    """Write one event list for each dataset, and `analysis.toml`. Returns the latter's path."""
    # A JSON string is a valid TOML string.
    lines = [
        "format = 1",
        f"note = {json.dumps(note)}",
        f"halo = {json.dumps(halo_name)}  # for the conventional fit only",
    ]
    with staged(folder, overwrite=force) as scratch:
        for number, data in enumerate(datasets, 1):
            detector = data.detector
            name = f"{number}_{re.sub(r'[^a-z0-9]+', '_', detector.target.name.lower())}.csv"
            energies = "".join(f"{q!r}\n" for q in data.energies_kev.tolist())
            (scratch / name).write_text(f"E (keV)\n{energies}", encoding="utf-8")
            settings = {
                "name": detector.name,
                "target": detector.target.name,
                "exposure_kg_day": detector.exposure_kg_day,
                "q_min_kev": detector.q_min_kev,
                "q_max_kev": detector.q_max_kev,
                "form_factor": detector.form_factor,
                "efficiency": detector.efficiency,
                "resolution_kev": detector.resolution_kev,
                "events": name,
            }
            lines += [
                "",
                "[[experiment]]",
                *(f"{k} = {json.dumps(v)}" for k, v in settings.items()),
            ]
            if isinstance(detector.background, FlatBackground):
                rate = float(detector.background.rate_per_kg_day_kev)
                lines.append(f'background = {{ shape = "flat", rate_per_kg_day_kev = {rate!r} }}')
        (scratch / "analysis.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "analysis.toml"
