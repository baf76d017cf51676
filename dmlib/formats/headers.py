"""What a column's name says about its contents."""

import re

from dmlib.physics.unit_names import BRACKETS, is_energy_unit, units_in, words

_ENERGY_WORDS = {"e", "q", "er", "enr", "erec", "erecoil", "recoil", "recoils"}
_ERROR_WORDS = {"err", "error", "errors", "sigma", "unc", "uncertainty", "de", "resolution", "std"}
_OTHER_WORDS = {"time", "timestamp", "date", "id", "index", "run", "number", "no", "row", "mass"}
_OTHER_WORDS |= {"x", "y", "z"}
_RAW_SIGNAL = re.compile(
    r"(?i)(?<![a-z])(c?s[12]|adc|channel|amplitude|light|charge|yield)(?![a-z])"
)


def bare_name(name: str) -> str:
    """A column's name without its bracketed unit, letter case or padding."""
    return " ".join(BRACKETS.sub("", name).lower().split())


def is_unit(cell: str) -> bool:
    """Whether a cell could belong to a row of units under the header."""
    other = r"[(\[].*[)\]]|[mnµu]?s|[mck]?m|%|-|#|1|pe|adc"
    return is_energy_unit(cell) or bool(re.fullmatch(other, cell))


def names_energy(name: str) -> bool:
    found = words(name)
    says_so = found & _ENERGY_WORDS or any("energ" in word for word in found)
    return bool(says_so or (units_in(name) and "mass" not in found)) and not found & _ERROR_WORDS


def names_something_else(name: str) -> bool:
    """Whether a name rules its column out as the energy."""
    found = words(name)
    return not names_energy(name) and (
        bool(found & (_OTHER_WORDS | _ERROR_WORDS) or _RAW_SIGNAL.search(name))
        or found == {"event"}
    )


def names_bin_edge(name: str) -> bool:
    return bool(words(name) & {"low", "high", "lo", "hi", "lower", "upper", "min", "max", "edge"})
