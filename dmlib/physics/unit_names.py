"""Units of energy as people write them."""

import re
from collections.abc import Iterable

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


BRACKETS = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]")


def words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.lower()))


def is_energy_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"{_UNIT}|(?i:[kmg]?ev_?ee)", cell))


def units_in(name: str) -> list[str]:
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
    found = units_in(name)
    if not found:
        for note in notes:
            _refuse_electron_equivalent(note, where)
            found += units_in(note) if "mass" not in words(note) else []
    in_file = sorted({_spelling(text, where, unit) for text in found})
    if unit and in_file and unit not in in_file:
        raise InputError(
            f'{where}: the header says {" and ".join(in_file)}, but unit = "{unit}" was given. '
            "Correct one of them."
        )
    if unit is None and len(in_file) > 1:
        raise InputError(f"{where}: the header names {' and '.join(in_file)}. Give the unit.")
    if unit is None and not in_file and (other := BRACKETS.search(name)):
        raise InputError(
            f'{where}: "{other[1]}" in the column name "{name}" is not a unit of energy. '
            "If the column does hold recoil energies, give the unit."
        )
    return unit or (in_file[0] if in_file else "keV")


def to_kev(values: FloatArray, unit: str) -> FloatArray:
    # Dividing by 1000 rounds correctly, so 307 eV stays inside a window from 0.307 keV.
    factor = KEV_PER_UNIT[unit]
    return values * factor if factor >= 1 else values / round(1 / factor)
