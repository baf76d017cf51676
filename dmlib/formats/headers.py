"""What a column's name says about its contents."""

import re

from dmlib.formats.comments import is_statement
from dmlib.physics.unit_names import BRACKETS, ENERGY, tokens, words

_ENERGY_WORDS = {"e", "q", "er", "enr", "erec", "erecoil", "recoil", "recoils"}
_ERROR_WORDS = {"err", "error", "errors", "sigma", "unc", "uncertainty", "de", "resolution", "std"}
_OTHER_WORDS = {"time", "timestamp", "date", "id", "index", "run", "number", "no", "row", "mass"}
_OTHER_WORDS |= {"x", "y", "z"}
_RAW_SIGNAL = re.compile(
    r"(?i)(?<![a-z])(c?s[12]|adc|channel|amplitude|light|charge|yield)(?![a-z])"
)
#: Words that stand in a sentence, and not in the name of a column.
_PROSE_WORDS = words(
    "the is are was were be been has have had we it this that which see not than by from at to "
    "above below"
)
#: A name with more words than this must state its unit in brackets, or use common terms only.
_MOST_PLAIN_WORDS = 2


def bare_name(name: str) -> str:
    """A column's name without its bracketed unit, letter case or padding."""
    return " ".join(BRACKETS.sub("", name).lower().split())


def is_energy_unit(cell: str) -> bool:
    """Whether a cell holds a unit of energy and nothing else."""
    found = tokens(cell) if re.fullmatch(r"[\w ()]{2,12}", cell) and cell[0].isalpha() else []
    return len(found) == 1 and found[0].lower() in ENERGY.sizes


def is_unit(cell: str) -> bool:
    """Whether a cell could belong to a row of units under the header."""
    other = (
        r"(?i)[(\[].*[)\]]|[mnµu]?s|[mck]?m|%|-|#|1|pe|adc|c?m\^?[2²]|[pfz]b|\w?dru|[\w^/-]+/\w+"
    )
    return is_energy_unit(cell) or bool(re.fullmatch(other, cell[:100]))


def is_name(cell: str) -> bool:
    """Whether a text could be the name of a column, and is not a number or a piece of prose."""
    name = bare_name(cell[:200])
    has_number = re.search(r"(?<!\S)[-+]?[\d.,]+(?:e[-+]?\d+)?(?!\S)(?! ?(?:%|sigma|σ))", name)
    if has_number or name == "in" or words(name) & _PROSE_WORDS:
        return False
    return len(name.split()) <= _MOST_PLAIN_WORDS or cell.endswith((")", "]")) or is_statement(cell)


def names_energy(name: str) -> bool:
    """Whether a name says that its column holds energies."""
    found = words(name)
    says_so = found & _ENERGY_WORDS or any("energ" in word for word in found)
    has_unit = any(unit.is_known or unit.name == "mev" for unit in ENERGY.units_in(name))
    return bool(says_so or (has_unit and "mass" not in found)) and not found & _ERROR_WORDS


def names_something_else(name: str) -> bool:
    """Whether a name rules its column out as the energy."""
    found = words(name)
    return not names_energy(name) and (
        bool(found & (_OTHER_WORDS | _ERROR_WORDS) or _RAW_SIGNAL.search(name))
        or found == {"event"}
    )


def names_bin_edge(name: str) -> bool:
    """Whether a name says that its column holds one edge of each bin."""
    return bool(words(name) & {"low", "high", "lo", "hi", "lower", "upper", "min", "max", "edge"})
