"""From an analysis file to datasets."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dmlib.errors import InputError, collecting_warnings, positive
from dmlib.estimators.halo_free.upper_area import ASSUMPTION_KEYS, MAX_SPEED_KM_S, SpeedAssumption
from dmlib.estimators.requirements import MASS_RANGE_GEV, checked_range
from dmlib.experiment.dataset import Dataset
from dmlib.formats.analysis_sections import SectionLoader
from dmlib.formats.column_units import recording
from dmlib.formats.curve_files import (
    LimitCurve,
    read_limit,
)
from dmlib.formats.raw_files import read_bytes
from dmlib.formats.text_files import decode
from dmlib.physics.halos import HaloLike, TruncatedMaxwellian
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import SI_BY_DEFAULT, Interaction

MAX_DATASETS = 200
INTERACTION_KEYS = ("interaction", "ratio", "nucleon", "mediator_mass_mev")
#: The keys at the top of an analysis file that pass unchanged into `Inputs`.
_PLAIN_KEYS = {
    "rho_gev_cm3",
    "mass_gev",
    "mass_error_gev",
    "note",
    *ASSUMPTION_KEYS,
}


@dataclass(frozen=True)
class Inputs:
    """Everything that `analyze` is given.

    Parameters
    ----------
    datasets : list of Dataset
        The events of up to 200 single experiments.
    halo : Halo or str
        The halo that the upper limits, the significance and the conventional fit assume.
    rho_gev_cm3 : float
        The local density of dark matter.
    mass_gev, mass_error_gev : float, optional
        The WIMP's mass and its error, if they are known from elsewhere.
    mass_range_gev : (float, float)
        The lightest and the heaviest mass that is considered.
    note : str
        A text to show with the results.
    source : dict
        The analysis file's name and settings, and the SHA-256 of each file that it names.
    warnings : list of str
        The warnings that were given while reading the files.
    interaction : Interaction or {"si", "sd"}
        How the WIMP scatters. `ratio`, `nucleon` and `mediator_mass_mev` go with a name alone.
    ratio : float or "free", optional
        fn/fp, which is 1 by default; or an/ap, which is free by default.
    nucleon : {"p", "n"}, optional
        Whose spin-dependent cross section is meant. Without `ratio`, the other does not couple.
        Alone, it means spin-dependent scattering.
    published_limits : dict
        Curves from `read_limit`, to draw beside ours. Each key is a name, or else the place in
        `datasets` of the experiment that published the curve.
    readings : list of str
        The column and the unit that were taken from each file.
    mediator_mass_mev : float, optional
        The mass of a light mediator. The default is a contact interaction.
    slow_km_s, slow_fraction, max_speed_km_s : float, optional
        The assumption that bounds σ from above, as for `estimate_cross_section`.
    """

    datasets: list[Dataset]
    halo: HaloLike = field(default_factory=TruncatedMaxwellian)
    rho_gev_cm3: float = RHO_GEV_CM3
    mass_gev: float | None = None
    mass_error_gev: float | None = None
    mass_range_gev: tuple[float, float] = MASS_RANGE_GEV
    note: str = ""
    source: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    interaction: str | Interaction = SI_BY_DEFAULT
    ratio: float | str | None = None
    nucleon: str | None = None
    published_limits: dict[int | str, LimitCurve] = field(default_factory=dict)
    readings: list[str] = field(default_factory=list)
    mediator_mass_mev: float | None = None
    slow_km_s: float | None = None
    slow_fraction: float | None = None
    max_speed_km_s: float = MAX_SPEED_KM_S


def check_settings(settings: Any, n_experiments: int) -> None:
    """Refuse impossible settings, whether they are those of an analysis file or of `Inputs`."""
    if n_experiments > MAX_DATASETS:
        raise InputError(
            f"An analysis takes at most {MAX_DATASETS} experiments, not {n_experiments:,}. Join "
            "the runs that share a target and a response: add their exposures, and list their "
            "events together."
        )
    if settings.mass_gev is not None:
        positive("mass_gev", settings.mass_gev)
    if settings.mass_error_gev is not None:
        positive("mass_error_gev", settings.mass_error_gev, or_zero=True)
        if settings.mass_gev is None:
            raise InputError("mass_error_gev needs mass_gev.")
    Interaction.of(*(getattr(settings, key) for key in INTERACTION_KEYS))
    SpeedAssumption.if_stated(*(getattr(settings, key) for key in ASSUMPTION_KEYS))


def _interaction_keywords(settings: Any) -> dict[str, Any]:
    """The file's keys as they are, unless only an `Interaction` can hold them."""
    given = {key: getattr(settings, key) for key in INTERACTION_KEYS}
    if not settings.splitting_kev:
        return given
    elastic = Interaction.of(**given)
    return {"interaction": replace(elastic, splitting_kev=settings.splitting_kev)}


def read_analysis(path: str | Path) -> Inputs:
    """Read an analysis file, and the files that it names.

    Parameters
    ----------
    path : str or Path
        A TOML file, with the keys in docs/your-data.md. The paths in it are relative to it.

    Returns
    -------
    Inputs
        What `analyze` takes. Change it with `dataclasses.replace`.
    """
    from dmlib.formats import analysis_schema  # pydantic is slow to import.

    path = Path(path)
    if path.suffix.lower() in (".xlsx", ".npy", ".root"):
        raise analysis_schema.not_an_analysis_file(path.name)
    settings = analysis_schema.parse_analysis(decode(read_bytes(path), path.name), path.name)
    with _located(path.name):
        check_settings(settings, len(settings.experiment))
        mass_range = checked_range(settings.mass_range_gev)

    loader = SectionLoader(path.parent)
    messages: list[str] = []
    readings: list[str] = []
    datasets = []
    limits: dict[int | str, LimitCurve] = {}
    with collecting_warnings(messages), recording(readings):
        for i, section in enumerate(settings.experiment):
            with _located(f"{path.name}, experiment {i + 1}"):
                datasets.append(loader.dataset(section))
                if section.published_limit:
                    limits[i] = loader.read(read_limit, section.published_limit)
        for name, limit in (settings.published_limits or {}).items():
            with _located(f'{path.name}, published limit "{name}"'):
                limits[name] = loader.read(read_limit, limit)
        with _located(f"{path.name}, halo"):
            halo = loader.halo(settings.halo)
    source = {
        "file": path.name,
        "settings": settings.model_dump(exclude_none=True),
        "sha256": loader.digests,
    }
    return Inputs(
        datasets,
        halo,
        mass_range_gev=mass_range,
        source=source,
        warnings=messages,
        published_limits=limits,
        readings=readings,
        **settings.model_dump(include=_PLAIN_KEYS),
        **_interaction_keywords(settings),
    )


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
