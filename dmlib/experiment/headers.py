"""What a column's name says about its contents and its unit."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, unknown
from dmlib.physics.units import KEV_PER_UNIT

_UNIT = r"((?i:[kmg]?ev))(?i:[_ -]?(?:nr|r))?(?![a-zA-Z])"
# In any case where it stands apart; joined to a word, as in ErecoilMeV, only if spelt exactly.
_UNIT_IN_TEXT = re.compile(rf"(?:(?<![a-zA-Z])|(?<=[Ee]nergy)|(?=[kMG]?eV)){_UNIT}")
# "threshold 500 eV" and "mass (GeV): 50" give a quantity, not the unit of the column.
_QUANTITY = re.compile(rf"(?<!\w)[\d.]+\s*{_UNIT}|{_UNIT}[)\]]?\s*[:=]\s*[\d.]")
_ELECTRON_EQUIVALENT = re.compile(
    r"ev[_ {(\-]*e\.?e(?![a-z])|(?<![a-z])e?_?ee(?![a-z])|electron[- _]?equiv", re.IGNORECASE
)
_ENERGY_WORDS = {"e", "q", "er", "enr", "erec", "erecoil", "recoil", "recoils"}
_ERROR_WORDS = {"err", "error", "errors", "sigma", "unc", "uncertainty", "de", "resolution", "std"}
_OTHER_WORDS = {"time", "timestamp", "date", "id", "index", "run", "number", "no", "x", "y", "z"}
_RAW_SIGNAL = re.compile(
    r"(?i)(?<![a-z])(c?s[12]|adc|channel|amplitude|light|charge|yield)(?![a-z])"
)
_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]")


def words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.lower()))


def bare_name(name: str) -> str:
    """A column's name without its bracketed unit, letter case or padding."""
    return " ".join(_BRACKETS.sub("", name).lower().split())


def is_unit(cell: str) -> bool:
    """Whether a cell could belong to a row of units under the header."""
    other = r"[(\[].*[)\]]|[mnµu]?s|[mck]?m|%|-|#|1|pe|adc"
    return is_energy_unit(cell) or bool(re.fullmatch(other, cell))


def is_energy_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"{_UNIT}|(?i:[kmg]?ev_?ee)", cell))


def names_energy(name: str) -> bool:
    found = words(name)
    says_so = found & _ENERGY_WORDS or any("energ" in word for word in found)
    return bool(says_so or _units_in(name)) and not found & _ERROR_WORDS


def names_something_else(name: str) -> bool:
    """Whether a name rules its column out as the energy."""
    found = words(name)
    return not names_energy(name) and (
        bool(found & (_OTHER_WORDS | _ERROR_WORDS) or _RAW_SIGNAL.search(name))
        or found == {"event"}
    )


def _units_in(name: str) -> list[str]:
    # A leading "ev" with more behind it is short for "event".
    found = _UNIT_IN_TEXT.finditer(_QUANTITY.sub(" ", name))
    return [m[1] for m in found if m.start() or m[1] != "ev" or name == "ev"]


def _refuse_electron_equivalent(text: str, where: str) -> None:
    if _ELECTRON_EQUIVALENT.search(text):
        raise InputError(
            f'{where}: "{text}" marks electron-equivalent energies (keVee). dmlib needs nuclear '
            "recoil energies, which are larger by a quenching factor that depends on the detector "
            "and the energy. Convert them first."
        )


def _spelling(unit: str, where: str, stated: str | None = None) -> str:
    if unit in KEV_PER_UNIT:
        return unit
    if unit == "mev":
        if stated in ("meV", "MeV"):
            return stated
        raise InputError(f'{where}: "mev" could be meV or MeV. Give unit="MeV" or unit="meV".')
    spellings = {known.lower(): known for known in KEV_PER_UNIT}
    if unit.lower().removesuffix("nr") not in spellings:
        raise InputError(f"{where}: {unknown('unit', unit, KEV_PER_UNIT)}")
    return spellings[unit.lower().removesuffix("nr")]


def energy_unit(where: str, name: str, notes: Iterable[str] = (), unit: str | None = None) -> str:
    """The unit of a column: from its name, else from the lines above it, else `unit`, else keV."""
    if unit is not None:
        _refuse_electron_equivalent(str(unit), where)
        unit = _spelling(str(unit).strip(), where)
    _refuse_electron_equivalent(name, where)
    if words(name) & {"log", "ln"}:
        raise InputError(
            f'{where}: "{name}" names a logarithm. dmlib needs the energies themselves.'
        )
    found = _units_in(name)
    if not found:
        for note in notes:
            _refuse_electron_equivalent(note, where)
            found += _units_in(note) if "mass" not in words(note) else []
    in_file = sorted({_spelling(text, where, unit) for text in found})
    if unit and in_file and unit not in in_file:
        raise InputError(
            f'{where}: the header says {" and ".join(in_file)}, but unit = "{unit}" was given. '
            "Correct one of them."
        )
    if unit is None and len(in_file) > 1:
        raise InputError(f"{where}: the header names {' and '.join(in_file)}. Give the unit.")
    if unit is None and not in_file and (other := _BRACKETS.search(name)):
        raise InputError(
            f'{where}: "{other[1]}" in the column name "{name}" is not a unit of energy. '
            "If the column does hold recoil energies, give the unit."
        )
    return unit or (in_file[0] if in_file else "keV")


def to_kev(values: FloatArray, unit: str) -> FloatArray:
    # Dividing by 1000 rounds correctly, so 307 eV stays inside a window from 0.307 keV.
    factor = KEV_PER_UNIT[unit]
    return values * factor if factor >= 1 else values / round(1 / factor)


def as_energies_kev(values: Any) -> FloatArray:
    """A flat copy of a list, an array or a pandas column, whose name may carry a unit."""
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise InputError(f'Expected energies, not a file name. Use read_energies("{values}").')
    if hasattr(values, "columns"):
        if len(values.columns) != 1:
            raise InputError(f"Choose one column of the table: {list(values.columns)}.")
        values = values[values.columns[0]]
    if np.ma.is_masked(values):
        raise InputError("Some energies are masked. Pass array.compressed() to leave them out.")
    try:
        if np.asarray(values).dtype.kind in "bcmM":
            raise TypeError(f"they are of type {np.asarray(values).dtype}")
        q = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Energies must be a flat list of numbers: {error}.") from None
    if q.ndim > 1 and q.size != max(q.shape):
        raise InputError(f"Energies must be a flat list of numbers, not of shape {q.shape}.")
    q = q.ravel()
    if not np.isfinite(q).all():
        at = int(np.flatnonzero(~np.isfinite(q))[0])
        raise InputError(f"The energy at index {at} is {q[at]}, not a finite number.")
    name, unit = getattr(values, "name", None), getattr(values, "unit", None)
    if not isinstance(name, str) and unit is None:
        return q
    stated = None if unit is None else str(unit)
    return to_kev(q, energy_unit("The energies", name or "", unit=stated))
