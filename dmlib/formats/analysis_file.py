"""From an analysis file to datasets."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmlib.errors import InputError, collecting_warnings, positive, unknown
from dmlib.estimators.requirements import checked_range
from dmlib.experiment.curves import Background, Curve, ExponentialBackground, FlatBackground
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.formats.curve_files import (
    LimitCurve,
    read_background,
    read_efficiency,
    read_halo,
    read_limit,
    read_resolution,
)
from dmlib.formats.event_lists import read_energies
from dmlib.formats.raw_files import read_bytes
from dmlib.formats.readings import recording
from dmlib.formats.text_files import decode
from dmlib.physics.halos import HALOS, Halo, ShiftedMaxwellian, TruncatedMaxwellian
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Interaction

if TYPE_CHECKING:
    from dmlib.formats import analysis_schema as schema

MAX_DATASETS = 200


@dataclass(frozen=True)
class Inputs:
    """What to analyse. `halo` serves only the conventional fit and the upper limits."""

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
    #: "si" or "sd"; fn/fp or an/ap, or "free"; and, for SD, whose cross section is given.
    interaction: str = "si"
    ratio: float | str | None = None
    nucleon: str | None = None
    #: Limits to draw beside ours, by the place of their experiment in `datasets`.
    published_limits: dict[int, LimitCurve] = field(default_factory=dict)
    #: The column and the unit that were taken from each file.
    readings: list[str] = field(default_factory=list)


def check_number_of_experiments(n: int) -> None:
    if n > MAX_DATASETS:
        raise InputError(
            f"An analysis takes at most {MAX_DATASETS} experiments, not {n:,}. Join the runs that "
            "share a target and a response: add their exposures, and list their events together."
        )


def read_analysis(path: str | Path) -> Inputs:
    """Read an analysis file, and the files that it names, which are relative to it."""
    from dmlib.formats import analysis_schema  # pydantic is slow to import.

    path = Path(path)
    if path.suffix.lower() in (".xlsx", ".npy", ".root"):
        raise analysis_schema.not_an_analysis_file(path.name)
    settings = analysis_schema.parse_analysis(decode(read_bytes(path), path.name), path.name)
    with _located(path.name):
        if settings.mass_error_gev is not None and settings.mass_gev is None:
            raise InputError("mass_error_gev needs mass_gev.")
        mass_range = checked_range(settings.mass_range_gev)
        check_number_of_experiments(len(settings.experiment))
        Interaction.of(settings.interaction, settings.ratio, settings.nucleon)
    loader, messages, readings = _Loader(path.parent), list[str](), list[str]()
    datasets, limits = [], {}
    with collecting_warnings(messages), recording(readings):
        for i, section in enumerate(settings.experiment):
            with _located(f"{path.name}, experiment {i + 1}"):
                datasets.append(loader.dataset(section))
                if section.published_limit:
                    limits[i] = loader.read(read_limit, section.published_limit)
        with _located(f"{path.name}, halo"):
            halo = loader.halo(settings.halo)
    source = {
        "file": path.name,
        "settings": settings.model_dump(exclude_none=True),
        "sha256": loader.digests,
    }
    shared = {
        "rho_gev_cm3",
        "mass_gev",
        "mass_error_gev",
        "note",
        "interaction",
        "ratio",
        "nucleon",
    }
    return Inputs(
        datasets,
        halo,
        mass_range_gev=mass_range,
        source=source,
        warnings=messages,
        published_limits=limits,
        readings=readings,
        **settings.model_dump(include=shared),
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
        settings = section.model_dump(
            exclude={"events", "background", "background_error", "published_limit"}
        )
        settings["efficiency"] = self.tabulated(read_efficiency, section.efficiency)
        settings["resolution_kev"] = self.tabulated(read_resolution, section.resolution_kev)
        if section.acceptance is not None:
            parts = section.acceptance.items()
            settings["acceptance"] = {k: self.tabulated(read_efficiency, v) for k, v in parts}
        detector, error = Detector(**settings), section.background_error
        detector = detector.replace(
            background=self.background(section.background, detector),
            background_error=math.inf if error == "free" else error,
        )
        events = section.events
        return Dataset(
            detector, events if isinstance(events, list) else self.read(read_energies, events)
        )

    def tabulated(self, reader: Callable[..., Curve], given: Any) -> float | Curve:
        if not isinstance(given, list):
            return self.read(reader, given) if hasattr(given, "file") else given
        if {len(row) for row in given} != {2}:
            raise InputError("A table is a list of [energy in keV, value] pairs.")
        return Curve(*zip(*given, strict=True))

    def background(self, given: Any, detector: Detector) -> Background | str | None:
        if given is None or isinstance(given, str):
            return given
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
