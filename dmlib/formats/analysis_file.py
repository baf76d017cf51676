"""From an analysis file to datasets."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmlib.errors import InputError, collecting_warnings, positive, unknown
from dmlib.experiment.curves import Background, Curve, ExponentialBackground, FlatBackground
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.formats.readers import read_background, read_efficiency, read_energies, read_halo
from dmlib.formats.table_files import read_bytes
from dmlib.formats.text_files import decode
from dmlib.physics.halos import HALOS, Halo, ShiftedMaxwellian, TruncatedMaxwellian
from dmlib.physics.units import RHO_GEV_CM3

if TYPE_CHECKING:
    from dmlib.formats import analysis_schema as schema


@dataclass(frozen=True)
class Inputs:
    """What to analyse. `halo` serves the conventional fit alone."""

    datasets: list[Dataset]
    halo: Halo = field(default_factory=TruncatedMaxwellian)
    rho_gev_cm3: float = RHO_GEV_CM3
    mass_gev: float | None = None
    mass_error_gev: float | None = None
    mass_range_gev: tuple[float, float] = (1.0, 3000.0)
    note: str = ""
    #: The analysis file's name and settings, and the SHA-256 of each file that it names.
    source: dict[str, Any] = field(default_factory=dict)
    #: What was said while reading.
    warnings: list[str] = field(default_factory=list)


def read_analysis(path: str | Path) -> Inputs:
    """Read an analysis file, and the files that it names, which are relative to it."""
    from dmlib.formats.analysis_schema import parse_analysis

    path = Path(path)
    settings = parse_analysis(decode(read_bytes(path), path.name), path.name)
    if settings.mass_error_gev is not None and settings.mass_gev is None:
        raise InputError(f"{path.name}: mass_error_gev needs mass_gev.")
    if len(settings.mass_range_gev) != 2:
        raise InputError(f"{path.name}: mass_range_gev must be [lowest, highest].")
    loader = _Loader(path.parent)
    messages: list[str] = []
    datasets = []
    with collecting_warnings(messages):
        for number, section in enumerate(settings.experiment, 1):
            with _located(f"{path.name}, experiment {number}"):
                datasets.append(loader.dataset(section))
        with _located(f"{path.name}, halo"):
            halo = loader.halo(settings.halo)
    source = {
        "file": path.name,
        "settings": settings.model_dump(exclude_none=True),
        "sha256": loader.digests,
    }
    low, high = settings.mass_range_gev
    return Inputs(
        datasets,
        halo,
        settings.rho_gev_cm3,
        settings.mass_gev,
        settings.mass_error_gev,
        (low, high),
        settings.note,
        source,
        messages,
    )


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


class _Loader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}

    def read(self, reader: Callable[..., Any], section: Any) -> Any:
        path = self.folder / Path(section.file.replace("\\", "/")).expanduser()
        found = reader(path, **section.model_dump(exclude={"file"}))
        with path.open("rb") as file:
            self.digests[section.file] = hashlib.file_digest(file, "sha256").hexdigest()
        return found

    def dataset(self, section: "schema.ExperimentSection") -> Dataset:
        plain = section.model_dump(exclude={"events", "efficiency", "background"})
        detector = Detector(**plain, efficiency=self.efficiency(section.efficiency))
        if section.background is not None:
            detector = detector.replace(background=self.background(section.background, detector))
        events = section.events
        return Dataset(
            detector, events if isinstance(events, list) else self.read(read_energies, events)
        )

    def efficiency(self, given: Any) -> float | Curve:
        if not isinstance(given, list):
            return self.read(read_efficiency, given) if hasattr(given, "file") else given
        if {len(row) for row in given} != {2}:
            raise InputError("An efficiency table is a list of [energy in keV, efficiency] pairs.")
        return Curve(*zip(*given, strict=True))

    def background(self, given: Any, detector: Detector) -> Background:
        if hasattr(given, "file"):
            return self.read(read_background, given)
        if (given.events is None) == (given.rate_per_kg_day_kev is None):
            raise InputError("Give a background either rate_per_kg_day_kev or events.")
        if (given.scale_kev is None) != (given.shape == "flat"):
            raise InputError("An exponential background needs scale_kev; a flat one takes none.")

        def shape(rate: float) -> Background:
            return (
                ExponentialBackground(rate, given.scale_kev)
                if given.scale_kev is not None
                else FlatBackground(rate)
            )

        if given.events is None:
            return shape(given.rate_per_kg_day_kev)
        per_unit_rate = detector.replace(background=shape(1.0)).background_events
        if per_unit_rate == 0:
            raise InputError(
                "This background has fallen to zero below the window. Raise scale_kev."
            )
        return shape(
            positive("The background's events", given.events, or_zero=True) / per_unit_rate
        )

    def halo(self, given: Any) -> Halo:
        if hasattr(given, "file"):
            return self.read(read_halo, given)
        models: dict[str, Any] = {
            "shifted_maxwellian": ShiftedMaxwellian(),
            "truncated_maxwellian": TruncatedMaxwellian(),
            **HALOS,
        }
        if given.model not in models:
            raise InputError(unknown("halo model", given.model, models))
        speeds = given.model_dump(exclude={"model"}, exclude_none=True)
        for key in speeds.keys() - {f.name for f in fields(models[given.model])}:
            raise InputError(f'The halo "{given.model}" has no {key}.')
        return replace(models[given.model], **speeds)
