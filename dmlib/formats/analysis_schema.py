"""The keys of an analysis file, and plain messages for mistakes in it."""

import json
import math
import re
import tomllib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dmlib.errors import InputError, shortened, unknown
from dmlib.physics.units import RHO_GEV_CM3

FORMAT = 1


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
        for key in found.keys() - cls.model_fields.keys():
            raise InputError(unknown("key", key, cls.model_fields))
        return found


class _File(_Section):
    file: str
    column: str | int | None = None
    sheet: str | None = None
    decimal: str | None = None


class EventFile(_File):
    unit: str | None = None
    tree: str | None = None


class CurveFile(_File):
    unit: str | None = None
    energy_column: str | int | None = None


class BackgroundFile(CurveFile):
    rate_unit: str | None = None


class LimitFile(_File):
    unit: str | None = None
    mass_column: str | int | None = None


class HaloFile(_File):
    kind: Annotated[str | None, AnyCase] = None
    average: bool = False


class BackgroundShape(_Section):
    shape: Annotated[Literal["flat", "exponential"], AnyCase]
    rate_per_kg_day_kev: float | None = None
    events: float | None = None
    scale_kev: float | None = None


class HaloModel(_Section):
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
    is_file = otherwise is None or "file" in map(_lower, value)
    return (by_file if is_file or otherwise is None else otherwise).model_validate(value)


def _background_section(value: Any) -> Any:
    if isinstance(value, str) and _lower(value) == "unknown":
        return "unknown"
    return _section_for(value, BackgroundFile, BackgroundShape)


def _number_or_free(value: Any) -> Any:
    return "free" if isinstance(value, float) and value == math.inf else _lower(value)


#: A number, a list of [keV, value] pairs, or a file.
Tabulated = Annotated[
    float | list[list[float]] | CurveFile, BeforeValidator(lambda v: _section_for(v, CurveFile))
]


class ExperimentSection(_Section):
    name: str | None = None
    target: str | dict[str, float]
    exposure_kg_day: float
    q_min_kev: float
    q_max_kev: float
    events: Annotated[
        list[float] | EventFile, BeforeValidator(lambda v: _section_for(v, EventFile))
    ]
    efficiency: Tabulated = 1.0
    background: Annotated[
        BackgroundShape | BackgroundFile | Literal["unknown"] | None,
        BeforeValidator(_background_section),
    ] = None
    resolution_kev: Tabulated = 0.0
    form_factor: Annotated[str, AnyCase] = "woods_saxon"
    first_bin_kev: float = 10.0
    acceptance: dict[str, Tabulated] | None = None
    exposure_error: float = 0.0
    background_error: Annotated[float | Literal["free"], BeforeValidator(_number_or_free)] = 0.0
    energy_scale_error: float = 0.0
    sd_form_factor: Annotated[str, AnyCase] = "thin_shell"
    published_limit: Annotated[
        LimitFile | None, BeforeValidator(lambda v: _section_for(v, LimitFile))
    ] = None


def _halo_section(value: Any) -> Any:
    return _section_for({"model": value} if isinstance(value, str) else value, HaloFile, HaloModel)


class AnalysisFile(_Section):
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
    interaction: Annotated[Literal["si", "sd"], AnyCase] = "si"
    ratio: Annotated[float | Literal["free"] | None, AnyCase] = None
    nucleon: Annotated[Literal["p", "n"] | None, AnyCase] = None


def parse_analysis(text: str, source: str) -> AnalysisFile:
    if re.search(r"(?:\.[^.,=\n]{1,100}+){200}", text):
        raise InputError(f"{source} has a key with hundreds of dotted parts.")
    try:
        given = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source} is nested too deeply.") from None
    except ValueError as error:
        if not re.search(r"(?m)^[^\S\n]*+(\[|\w++[^\S\n]*+=)", text):
            raise not_an_analysis_file(source) from None
        raise InputError(
            f"{source} is not valid TOML: {shortened(str(error), 200)}. Put text in straight "
            "quotes, write decimals with a point, and write paths with /."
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
        else:
            message = f"{problem['msg']}, not {str(problem['input'])[:40]!r}."
        found.setdefault(tuple(path[:3]), f"{source}{place}: {message}")
    return list(found.values())


def _all_sections(base: type[BaseModel]) -> list[type[BaseModel]]:
    return [base, *(model for sub in base.__subclasses__() for model in _all_sections(sub))]


def not_an_analysis_file(source: str) -> InputError:
    return InputError(
        f"{source} is not an analysis file. Events alone do not say what detector recorded them. "
        "Save this beside them as analysis.toml, put in your own settings, and analyse that:\n\n"
        f'format = {FORMAT}\n\n[[experiment]]\ntarget = "Ge"\nexposure_kg_day = 1000\nq_min_kev = '
        "2\n"
        f"q_max_kev = 100\nevents = {json.dumps(source, ensure_ascii=False)}\n"
        '# background = "unknown"   # for upper limits only'
    )
