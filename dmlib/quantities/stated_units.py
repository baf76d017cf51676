"""From what a column and an option state to the one unit in which the column is read."""

import re
from collections.abc import Sequence

from dmlib.errors import DataWarning, InputError, shortened, warn
from dmlib.quantities.unit_names import FRACTION, Quantity, Unit, has_factor, plain, words

_ELECTRON_EQUIVALENT = re.compile(
    r"(?i)ev[_ (\-]*+e\.?[er](?![a-z])|(?<![a-z])e?_?ee(?![a-z])|electron[- _]?equiv"
    r"|^e_er(?![a-z])|^(ioni[sz]ation|electron(ic)?[- _]recoil)[ _]energ"
)
_NUCLEAR_RECOIL = re.compile(r"(?i)ev[_ (\-]*+n\.?r(?![a-z])")


def has_other_scale(text: str, electron_equivalent: bool) -> bool:
    """Whether a text marks keVee where nuclear recoil energies are expected, or the reverse."""
    other = _NUCLEAR_RECOIL if electron_equivalent else _ELECTRON_EQUIVALENT
    return bool(other.search(plain(text)))


def check_scale(where: str, texts: Sequence[str], electron_equivalent: bool) -> None:
    """Refuse energies that are marked with the other scale."""
    for text in texts:
        if not has_other_scale(text, electron_equivalent):
            continue
        if electron_equivalent:
            raise InputError(
                f'{where}: "{shortened(text)}" marks nuclear recoil energies, but with quenching '
                "stated the detector's energies are electron-equivalent (keVee)."
            )
        raise InputError(
            f'{where}: "{shortened(text)}" marks electron-equivalent energies (keVee), which are '
            "smaller than nuclear recoil energies. State the detector's quenching, as in "
            'quenching = "lindhard"; and, to a reader in Python, pass electron_equivalent=True.'
        )


def option_unit(where: str, quantity: Quantity, option: str | None, key: str) -> Unit | None:
    """The unit that the option `key` gives, if it was given."""
    if option is None:
        return None
    option = str(option).strip()
    if quantity.default is FRACTION.default and option.lower() in ("1", "fraction", "fractions"):
        return quantity.default
    found = quantity.units_in(option)
    if option == "mev" and not found[0].is_known:
        raise _milli_or_mega(where, key)
    if len(found) != 1 or not found[0].is_known or has_factor(option):
        raise InputError(f'{where}: {key} = "{shortened(option)}" is not {quantity.expected}.')
    return found[0]


def stated_unit(
    where: str, quantity: Quantity, texts: Sequence[str], given: Unit | None, key: str
) -> Unit | None:
    """The unit that some texts state for one column. An option, `given`, must agree with it."""
    units: list[Unit] = []
    for text in texts:
        if has_factor(text) or words(text) & {"log", "ln"}:
            raise InputError(
                f'{where}: "{shortened(text)}" has a factor or a logarithm, so it is not '
                f"{quantity.expected}. Undo that first."
            )
        for unit in quantity.units_in(text):
            if not unit.is_known:
                _check_unknown(where, quantity, unit, given, key)
            elif not any(map(unit.agrees_with, units)):
                units.append(unit)
    names = " and ".join(shortened(unit.name) for unit in units[:2])
    if given and units and not any(map(given.agrees_with, units)):
        raise InputError(
            f'{where}: the {quantity.name} has two units. The header says {names}, but {key} = "'
            f'{given.name}" was given. Correct one of them.'
        )
    if not given and len(units) > 1:
        raise InputError(f"{where}: the {quantity.name} has two units, {names}. Give {key}.")
    return given or (units[0] if units else None)


def _check_unknown(
    where: str, quantity: Quantity, unit: Unit, given: Unit | None, key: str
) -> None:
    if unit.name == "mev":
        if not given or given.name.lower() != "mev":
            raise _milli_or_mega(where, key)
        return
    doubt = f'{where}: "{shortened(unit.name)}" in the header is not {quantity.expected}.'
    if not given:
        raise InputError(f"{doubt} If the column does hold the {quantity.name}, give {key}.")
    warn(f"{doubt} The column is read in {given.name}, as asked.", DataWarning)


def _milli_or_mega(where: str, key: str) -> InputError:
    return InputError(
        f'{where}: "mev" could be meV or MeV. Write the one that is meant, or give {key}.'
    )
