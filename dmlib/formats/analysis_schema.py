"""The keys of an analysis file, and plain messages for mistakes in it."""

import json
import math
import re
import tomllib
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dmlib.errors import InputError, shortened, unknown
from dmlib.estimators.halo_free.upper_area import MAX_SPEED_KM_S
from dmlib.physics.units import RHO_GEV_CM3

FORMAT = 1
#: What to say of a file that is not TOML, by the first of these patterns that it shows.
_CAUSES = {
    r"(?m)^ *+(```|~~~)": "Remove the lines of its Markdown fence, such as ```.",
    r'(?m)^[^#"\n]*?[\xa0\u2007\u202f]': "It has a non-breaking space. Type an ordinary one there.",
    "": "Put text in straight quotes, write decimals with a point, and write paths with /.",
}


def _lower(value: Any) -> Any:
    return (
        value.strip().lower().replace("-", "_").replace(" ", "_")
        if isinstance(value, str)
        else value
    )


def _as_file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys_in_any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        found = {_lower(key): value for key, value in given.items()}
        if len(found) < len(given):
            raise InputError("A key is given twice, in different letter case.")
        if others := found.keys() - cls.model_fields.keys():
            raise InputError(unknown("key", min(others), cls.model_fields))
        return found


class _File(_Section):
    file: str
    column: str | int | None = None
    sheet: str | None = None
    decimal: str | None = None


class CountFile(_File):
    """The file of the counts in bins, with one row for each bin."""


class EventFile(_File):
    """The file of an event list, with the options of `read_energies`."""

    unit: str | None = None
    tree: str | None = None


class _EnergyTable(_File):
    unit: str | None = None
    energy_column: str | int | None = None


class CurveFile(_EnergyTable):
    """The file of an efficiency, a resolution or a yield."""

    value_unit: str | None = None


class BackgroundFile(_EnergyTable):
    """The file of a background's rate."""

    rate_unit: str | None = None
    recoils: bool | None = None


class LimitFile(_File):
    """The file of a published limit."""

    unit: str | None = None
    mass_column: str | int | None = None
    mass_unit: str | None = None


class HaloFile(_File):
    """The file of a tabulated halo."""

    kind: Annotated[str | None, AnyCase] = None
    average: bool = False
    speed_unit: str | None = None
    value_unit: str | None = None


class BackgroundShape(_Section):
    """A background that is given by its shape and its size."""

    shape: Annotated[Literal["flat", "exponential", "neutrinos"], AnyCase]
    rate_per_kg_day_kev: float | None = None
    events: float | None = None
    scale_kev: float | None = None
    recoils: bool | None = None
    sources: list[str] | None = None
    errors: dict[str, float] | None = None


class SpinSection(_Section):
    """The spin of one isotope."""

    j: float
    s_p: float
    s_n: float


class HaloModel(_Section):
    """A halo by name, with any speeds that differ from its defaults."""

    model: Annotated[str, AnyCase]
    v0_km_s: float | None = None
    v_earth_km_s: float | None = None
    v_esc_km_s: float | None = None
    v_max_km_s: float | None = None


def _section_for(value: Any, by_file: type[_File], otherwise: type[_Section] | None = None) -> Any:
    """Settle which alternative a value is meant as, so that an error speaks of that one alone."""
    value = _as_file(value)
    if not isinstance(value, dict):
        return value
    if otherwise is None or "file" in map(_lower, value):
        return by_file.model_validate(value)
    return otherwise.model_validate(value)


def _one_background(value: Any) -> Any:
    return _section_for(value, BackgroundFile, BackgroundShape)


def _background_section(value: Any) -> Any:
    """One background, several by name, or "unknown"."""
    if isinstance(value, str) and _lower(value) == "unknown":
        return "unknown"
    own_keys = BackgroundShape.model_fields.keys() | BackgroundFile.model_fields.keys()
    if isinstance(value, dict) and value:
        entries = {_lower(key): entry for key, entry in value.items()}
        has_tables = all(isinstance(entry, dict) for entry in value.values())
        if has_tables or not own_keys & entries.keys():
            return {name: _one_background(entry) for name, entry in value.items()}
    return _one_background(value)


def _number_or_free(value: Any) -> Any:
    return "free" if isinstance(value, float) and value == math.inf else _lower(value)


def _one_yield(value: Any) -> Any:
    return "lindhard" if _lower(value) == "lindhard" else _section_for(value, CurveFile)


def _quenching_section(value: Any) -> Any:
    """One yield, or one for each element."""
    if isinstance(value, dict) and "file" not in map(_lower, value):
        return {element: _one_yield(entry) for element, entry in value.items()}
    return _one_yield(value)


def _events_section(value: Any) -> Any:
    if isinstance(value, float):
        raise InputError(
            f"A count is a whole number, not {value!r}. For one event at that energy, write "
            f"[{value!r}]."
        )
    return _section_for(value, EventFile)


#: A number, a list of [keV, value] pairs, or a file.
Tabulated = Annotated[
    float | list[list[float]] | CurveFile, BeforeValidator(lambda v: _section_for(v, CurveFile))
]
Yield = float | Literal["lindhard"] | list[list[float]] | CurveFile
OneBackground = BackgroundShape | BackgroundFile
SizeError = Annotated[float | Literal["free"], BeforeValidator(_number_or_free)]
PublishedLimit = Annotated[LimitFile, BeforeValidator(lambda v: _section_for(v, LimitFile))]


class ExperimentSection(_Section):
    """One [[experiment]]."""

    name: str | None = None
    target: str | dict[str, float]
    exposure_kg_day: float
    q_min_kev: float
    q_max_kev: float
    events: Annotated[int | list[float] | EventFile | None, BeforeValidator(_events_section)] = None
    efficiency: Tabulated = 1.0
    background: Annotated[
        OneBackground | dict[str, OneBackground] | Literal["unknown"] | None,
        BeforeValidator(_background_section),
    ] = None
    resolution_kev: Tabulated = 0.0
    form_factor: Annotated[str, AnyCase] = "woods_saxon"
    first_bin_kev: float = 10.0
    acceptance: dict[str, Tabulated] | None = None
    exposure_error: float = 0.0
    background_error: SizeError | dict[str, SizeError] = 0.0
    energy_scale_error: float = 0.0
    sd_form_factor: Annotated[str, AnyCase] = "thin_shell"
    published_limit: PublishedLimit | None = None
    quenching: Annotated[Yield | dict[str, Yield] | None, BeforeValidator(_quenching_section)] = (
        None
    )
    counts: Annotated[
        list[float] | CountFile | None, BeforeValidator(lambda v: _section_for(v, CountFile))
    ] = None
    edges_kev: list[float] | None = None
    spins: dict[str, SpinSection] | None = None

    @model_validator(mode="after")
    def _has_events_or_counts(self) -> Self:
        if self.events is None and self.counts is None:
            raise InputError("events: this key is missing. For counts in bins, give counts.")
        if self.events is not None and self.counts is not None:
            raise InputError("Give events or counts, not both.")
        if self.edges_kev is not None and self.counts is None:
            raise InputError("edges_kev needs counts.")
        return self


def _halo_section(value: Any) -> Any:
    return _section_for({"model": value} if isinstance(value, str) else value, HaloFile, HaloModel)


class AnalysisFile(_Section):
    """The whole file."""

    format: int
    note: str = ""
    rho_gev_cm3: float = Field(RHO_GEV_CM3, gt=0)
    mass_gev: float | None = Field(None, gt=0)
    mass_error_gev: float | None = Field(None, ge=0)
    mass_range_gev: list[float] = [1.0, 3000.0]
    halo: Annotated[HaloModel | HaloFile, BeforeValidator(_halo_section)] = HaloModel(
        model="standard"
    )
    experiment: list[ExperimentSection] = Field(min_length=1)
    interaction: Annotated[Literal["si", "sd", "mixed"], AnyCase] = "si"
    ratio: Annotated[float | Literal["free"] | None, AnyCase] = None
    nucleon: Annotated[Literal["p", "n"] | None, AnyCase] = None
    mediator_mass_mev: float | None = Field(None, gt=0)
    published_limits: dict[str, PublishedLimit] | None = None
    splitting_kev: float | None = None
    slow_km_s: float | None = None
    slow_fraction: float | None = None
    max_speed_km_s: float = MAX_SPEED_KM_S

    @model_validator(mode="after")
    def _a_nucleon_alone_means_sd(self) -> Self:
        if self.nucleon and "interaction" not in self.model_fields_set:
            self.interaction = "sd"
        return self


def parse_analysis(text: str, source: str) -> AnalysisFile:
    """The settings in the text of an analysis file, or an error that lists its mistakes."""
    if re.search(r"(?:\.[^.,=\n]{1,100}+){200}", text):
        raise InputError(f"{source} has a key with hundreds of dotted parts.")
    try:
        given = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source} is nested too deeply.") from None
    except ValueError as error:
        if not re.search(r"(?m)^[^\S\n]*+(\[|\w++[^\S\n]*+=)", text):
            raise not_an_analysis_file(source) from None
        advice = next(advice for sign, advice in _CAUSES.items() if re.search(sign, text))
        raise InputError(
            f"{source} is not valid TOML: {shortened(str(error), 200)}. {advice}"
        ) from None
    version = next((value for key, value in given.items() if _lower(key) == "format"), None)
    if isinstance(version, int) and version != FORMAT:
        advice = "Update dmlib to read it." if version > FORMAT else f"Write format = {FORMAT}."
        raise InputError(
            f"{source} has format {version}; this dmlib reads format {FORMAT}. {advice}"
        )
    given = {
        k: [v] if _lower(k) == "experiment" and isinstance(v, dict) else v for k, v in given.items()
    }
    try:
        return AnalysisFile.model_validate(given)
    except ValidationError as error:
        raise InputError("\n".join(_messages(error, source)[:20])) from None


def parse_halo(given: dict[str, Any]) -> HaloModel | HaloFile:
    """The table of a halo, apart from any file."""
    try:
        return _halo_section(given)
    except ValidationError as error:
        raise InputError("\n".join(_messages(error, "halo"))) from None


def _messages(error: ValidationError, source: str) -> list[str]:
    """One line for each key at fault: of its alternatives, the complaint that got furthest."""
    keys = {key for model in _all_sections(_Section) for key in model.model_fields}
    found: dict[tuple[Any, ...], str] = {}
    for problem in sorted(error.errors(), key=lambda problem: -len(problem["loc"])):
        path = [p for p in problem["loc"] if isinstance(p, int) or p in keys]
        place = "".join(f" {p + 1}" if isinstance(p, int) else f", {p}" for p in path)
        if problem["type"] == "missing":
            message = "this key is missing." + (
                f" Start with format = {FORMAT}." if path == ["format"] else ""
            )
        elif problem["type"] == "value_error":
            message = str(problem["ctx"]["error"])
        elif problem["type"] in ("model_type", "dict_type"):
            message = f"expected a table of keys, not {shortened(str(problem['input']), 40)}."
        else:
            message = f"{problem['msg']}, not {str(problem['input'])[:40]!r}."
        found.setdefault(tuple(path[:3]), f"{source}{place}: {message}")
    return list(found.values())


def _all_sections(base: type[BaseModel]) -> list[type[BaseModel]]:
    return [base, *(model for sub in base.__subclasses__() for model in _all_sections(sub))]


def not_an_analysis_file(source: str) -> InputError:
    """The error for an event list in place of an analysis file, with one to start from."""
    return InputError(
        f"{source} is not an analysis file. Events alone do not say what detector recorded them. "
        "Save this beside them as analysis.toml, put in your own settings, and analyse that:\n\n"
        f'format = {FORMAT}\n\n[[experiment]]\ntarget = "Ge"\nexposure_kg_day = 1000\nq_min_kev = '
        "2\n"
        f"q_max_kev = 100\nevents = {json.dumps(source, ensure_ascii=False)}\n"
        '# background = "unknown"   # for upper limits only'
    )
