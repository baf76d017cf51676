"""Units of energy as people write them."""

import re
from collections.abc import Iterable, Sequence

from dmlib.arrays import FloatArray
from dmlib.errors import DataWarning, InputError, shortened, unknown, warn
from dmlib.physics.units import KEV_PER_UNIT

_UNIT = r"((?i:[kmg]?ev))(?i:[_ -]?(?:nr|r))?(?![a-zA-Z])"


# In any case where it stands apart; joined to a word, as in ErecoilMeV, only if spelt exactly.
_UNIT_IN_TEXT = re.compile(rf"(?:(?<![a-zA-Z])|(?<=[Ee]nergy)|(?<![TPµμu])(?=[kMG]?eV)){_UNIT}")


# "threshold 500 eV" and "mass (GeV): 50" give a quantity, not the unit of the column.
_QUANTITY = re.compile(rf"(?<![\w.])[\d.]++\s*+{_UNIT}|{_UNIT}[)\]]?\s*+[:=]\s*+[\d.]")


_ELECTRON_EQUIVALENT = re.compile(
    r"ev[_ {(\-]*+e\.?e(?![a-z])|(?<![a-z])e?_?ee(?![a-z])|electron[- _]?equiv"
    r"|^e_er(?![a-z])|^(ioni[sz]ation|electron(ic)?[- _]recoil)[ _]energ",
    re.IGNORECASE,
)


_NUCLEAR_RECOIL = re.compile(r"(?i)ev[_ {(\-]*+n\.?r(?![a-z])")

BRACKETS = re.compile(r"[(\[]([^()\[\]]*+)[)\]]")

# A detector's raw signals, and the units of anything but an energy that we convert.
_NOT_ENERGY = re.compile(
    r"(?i)(?<![a-z])(c?s[12]c?(?!\d)|adc|channels?|amplitude|area|ph?e|phd|photo\w*"
    r"|electrons|^n_?e$|quanta|n?hits|pulse[ _]?height"
    r"|[nµum]s|[mµu]v|volts?|[mc]m|[tpuµμ]ev|joules?|ergs?)(?![a-z])"
)
_STATED_UNIT = re.compile(r"(?i)(?:\bin |\bunits?\W{1,3}|[(\[])(\w+)")


def words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.lower()))


def is_energy_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"{_UNIT}|(?i:[kmg]?ev_?ee)", cell))


def units_in(name: str) -> list[str]:
    # A leading "ev" with more behind it is short for "event".
    found = _UNIT_IN_TEXT.finditer(_QUANTITY.sub(" ", name))
    return [m[1] for m in found if m.start() or m[1] != "ev" or name == "ev"]


def _refuse_other_scale(text: str, where: str, electron_equivalent: bool) -> str:
    """The text without its mark of electron-equivalent energy, if that is the scale expected."""
    if electron_equivalent:
        if _NUCLEAR_RECOIL.search(text):
            raise InputError(
                f'{where}: "{text}" marks nuclear recoil energies, but with quenching stated the '
                "detector's energies are electron-equivalent (keVee)."
            )
        return re.sub(r"(?i)(?<=ev)[_ {(\-]*+e\.?e[)}]?(?![a-z])", "", text)
    if _ELECTRON_EQUIVALENT.search(text):
        raise InputError(
            f'{where}: "{text}" marks electron-equivalent energies (keVee), which are smaller than '
            "nuclear recoil energies. State the detector's quenching, as in quenching = "
            '"lindhard"; '
            "and, to a reader in Python, pass electron_equivalent=True."
        )
    return text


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


def energy_unit(
    where: str,
    name: str,
    notes: Sequence[str] = (),
    unit: str | None = None,
    default: str = "keV",
    electron_equivalent: bool = False,
) -> str:
    """The unit of a column: from its name, else from the lines above it, else `unit`, else keV."""
    if unit is not None:
        unit = _refuse_other_scale(str(unit), where, electron_equivalent)
        unit = _spelling(str(unit).strip(), where)
    name = _refuse_other_scale(name, where, electron_equivalent)
    if words(name) & {"log", "ln"}:
        raise InputError(
            f'{where}: "{name}" names a logarithm. dmlib needs the energies themselves.'
        )
    found = units_in(name)
    if not found:
        for note in notes:
            note = _refuse_other_scale(note, where, electron_equivalent)
            found += units_in(note) if "mass" not in words(note) else []
    in_file = sorted({_spelling(text, where, unit) for text in found})
    if unit and in_file and unit not in in_file:
        raise InputError(
            f'{where}: the header says {" and ".join(in_file)}, but unit = "{unit}" was given. '
            "Correct one of them."
        )
    if unit is None and len(in_file) > 1:
        raise InputError(f"{where}: the header names {' and '.join(in_file)}. Give the unit.")
    if other := _other_unit(name, [] if in_file else notes, bool(in_file)):
        doubt = f"{where}: {shortened(other)!r} in the header is not a unit of energy"
        if unit is None:
            raise InputError(f"{doubt}. If the column does hold recoil energies, give the unit.")
        if _NOT_ENERGY.search(other):
            warn(f"{doubt}, but the column is read in {unit}, as asked.", DataWarning)
    return unit or (in_file[0] if in_file else default)


def _other_unit(name: str, notes: Iterable[str], has_unit: bool) -> str | None:
    """What a header states that is not a plain unit of energy: another unit, or a factor."""
    for text in (text.strip() for text in BRACKETS.findall(name)):
        if not has_unit or (units_in(text) and re.search(r"[\d/]", text)):
            return text
    stated = [m[1] for note in notes for m in _STATED_UNIT.finditer(note)]
    found = (_NOT_ENERGY.search(text) for text in ([] if has_unit else [name, *stated]))
    return next((match[0] for match in found if match), None)


def to_kev(values: FloatArray, unit: str) -> FloatArray:
    # Dividing by 1000 rounds correctly, so 307 eV stays inside a window from 0.307 keV.
    factor = KEV_PER_UNIT[unit]
    return values * factor if factor >= 1 else values / round(1 / factor)
