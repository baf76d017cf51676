"""From the sections of an analysis file to datasets and a halo."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmlib.errors import InputError, positive, unknown
from dmlib.experiment.backgrounds import (
    Background,
    ExponentialBackground,
    FlatBackground,
    NeutrinoBackground,
    RecoilBackground,
)
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.formats.curve_files import (
    read_background,
    read_efficiency,
    read_halo,
    read_resolution,
    read_yield,
)
from dmlib.formats.event_lists import read_counts, read_energies
from dmlib.physics.halos import HALOS, Halo, ShiftedMaxwellian, TruncatedMaxwellian
from dmlib.physics.nuclei import Spin, nucleus
from dmlib.physics.targets import Target, as_target
from dmlib.quantities.curves import Curve

if TYPE_CHECKING:
    from dmlib.formats import analysis_schema as schema

#: The keys of an experiment that pass unchanged into its `Detector`.
_PLAIN_KEYS = {
    "name",
    "exposure_kg_day",
    "q_min_kev",
    "q_max_kev",
    "form_factor",
    "sd_form_factor",
    "first_bin_kev",
    "exposure_error",
    "energy_scale_error",
}


def _each(function: Callable[[Any], Any], given: Any) -> Any:
    """A function of a setting, or of each entry if the setting is a table of names."""
    if isinstance(given, dict):
        return {name: function(entry) for name, entry in given.items()}
    return None if given is None else function(given)


class SectionLoader:
    """Reads the files that the sections name, and keeps the SHA-256 of each."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}

    def read(self, reader: Callable[..., Any], section: Any, **options: Any) -> Any:
        """What a reader makes of the file that a section names."""
        path = self.folder / Path(section.file.replace("\\", "/")).expanduser()
        found = reader(path, **section.model_dump(exclude={"file", "recoils"}), **options)
        with path.open("rb") as file:
            self.digests[section.file] = hashlib.file_digest(file, "sha256").hexdigest()
        return found

    def dataset(self, section: "schema.ExperimentSection") -> Dataset:
        """The detector and the events of one [[experiment]]."""
        is_quenched = section.quenching is not None
        efficiency = partial(self._tabulated, read_efficiency, electron_equivalent=is_quenched)
        detector = Detector(
            _target(section),
            efficiency=efficiency(section.efficiency),
            acceptance=_each(efficiency, section.acceptance),
            resolution_kev=self._tabulated(
                read_resolution, section.resolution_kev, electron_equivalent=is_quenched
            ),
            quenching=_each(partial(self._tabulated, read_yield), section.quenching),
            **section.model_dump(include=_PLAIN_KEYS),
        )
        detector = detector.replace(
            background=_each(partial(self._background, detector), section.background),
            background_error=_each(
                lambda e: math.inf if e == "free" else e, section.background_error
            ),
        )
        events = section.events
        if section.counts is not None:
            counts = section.counts
            counts = counts if isinstance(counts, list) else self.read(read_counts, counts)
            return Dataset.from_counts(detector, counts, section.edges_kev)
        if isinstance(events, int):
            return Dataset.from_counts(detector, events)
        if isinstance(events, list):
            return Dataset(detector, events)
        return Dataset(detector, self.read(read_energies, events, electron_equivalent=is_quenched))

    def _tabulated(self, reader: Callable[..., Curve], given: Any, **options: Any) -> Any:
        if not isinstance(given, list):
            return self.read(reader, given, **options) if hasattr(given, "file") else given
        if {len(row) for row in given} != {2}:
            raise InputError("A table is a list of [energy in keV, value] pairs.")
        return Curve(*zip(*given, strict=True))

    def _background(self, detector: Detector, given: Any) -> Background | str:
        if isinstance(given, str):
            return given
        if not hasattr(given, "file"):
            return _shaped_background(detector, given)
        if given.file == "neutrinos" and not (self.folder / given.file).is_file():
            return NeutrinoBackground()
        if given.recoils:
            return RecoilBackground(self.read(read_background, given))
        return self.read(read_background, given, electron_equivalent=detector.quenching is not None)

    def halo(self, given: Any) -> Halo:
        """The halo that the file names, with any speeds that it changes."""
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
        if other_keys := speeds.keys() - {f.name for f in fields(models[given.model])}:
            raise InputError(f'The halo "{given.model}" has no {min(other_keys)}.')
        return replace(models[given.model], **speeds)


def _target(section: "schema.ExperimentSection") -> Target:
    """The target, with the spins that the section states in place of the tabulated ones."""
    target = as_target(section.target)
    isotopes = {isotope.name: isotope for isotope, _ in target.components}
    for name, spin in (section.spins or {}).items():
        stated = nucleus(name, Spin(**spin.model_dump()))
        if stated.name not in isotopes:
            raise InputError(f"spins: {unknown(f'isotope of {target.name}', name, isotopes)}")
        isotopes[stated.name] = stated
    return Target(target.name, tuple((isotopes[n.name], share) for n, share in target.components))


def _shaped_background(detector: Detector, given: "schema.BackgroundShape") -> Background:
    stated = given.model_dump(exclude={"shape"}, exclude_none=True).keys()
    neutrino_keys = {"sources", "errors"}
    is_neutrinos = given.shape == "neutrinos"
    if other_keys := stated - neutrino_keys if is_neutrinos else stated & neutrino_keys:
        raise InputError(f'A background of shape "{given.shape}" takes no {min(other_keys)}.')
    if is_neutrinos:
        return NeutrinoBackground(given.sources, given.errors)
    if (given.events is None) == (given.rate_per_kg_day_kev is None):
        raise InputError("Give a background either rate_per_kg_day_kev or events.")
    if (given.scale_kev is None) != (given.shape == "flat"):
        raise InputError("An exponential background needs scale_kev; a flat one takes none.")

    def at_rate(rate: float) -> Background:
        scale = given.scale_kev
        shape = FlatBackground(rate) if scale is None else ExponentialBackground(rate, scale)
        return RecoilBackground(shape) if given.recoils else shape

    if given.rate_per_kg_day_kev is not None:
        return at_rate(given.rate_per_kg_day_kev)
    per_unit_rate = detector.replace(background=at_rate(1.0)).background_events
    if per_unit_rate == 0:
        raise InputError("This background has fallen to zero below the window. Raise scale_kev.")
    return at_rate(positive("The background's events", given.events, or_zero=True) / per_unit_rate)
