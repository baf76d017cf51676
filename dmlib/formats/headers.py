"""What a column's name says about its contents."""

import re

from dmlib.formats.column_quantities import is_unit_word
from dmlib.formats.comments import is_statement, names_a_quantity
from dmlib.quantities.unit_names import BRACKETS, ENERGY, tokens, words

_ENERGY_WORDS = {"e", "q", "er", "enr", "erec", "erecoil", "recoil", "recoils"}
_ERROR_WORDS = {"err", "error", "errors", "sigma", "unc", "uncertainty", "de", "resolution", "std"}
_OTHER_WORDS = {"time", "timestamp", "date", "id", "index", "run", "number", "no", "row", "mass"}
_OTHER_WORDS |= words("x y z day days hour hours minutes seconds month months year years mjd")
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


def is_commented_header(comment: str, names: list[str]) -> bool:
    """Whether a comment that splits into these names is a header, and not a few words of prose."""
    if not all(map(is_name, names)):
        return False
    if is_statement(comment):
        return True
    if any(map(_has_stray_unit, names)):
        # Prose hardly ends each of three parts with a unit.
        return len(names) > 2 and all(any(map(is_unit_word, tokens(name)[-1:])) for name in names)
    if len(names) > 2:
        return True
    # Two columns need no header, so "excludes mass" must not be taken for one and swap them.
    first, second = names
    return not _is_vague(first) and not (_is_vague(second) and BRACKETS.search(second))


def _is_vague(name: str) -> bool:
    """Whether a name has no word of its own, or an ordinary word that names nothing we know."""
    found = BRACKETS.sub("_", name).split()
    return found in ([], ["_"]) or any(
        word.isalpha() and word.islower() and not is_statement(word) for word in found
    )


def _has_stray_unit(name: str) -> bool:
    """In a name, a unit stands in brackets, is joined to a word, or follows a quantity."""
    has_unit = any(
        is_unit(word) or (word.isalpha() and len(word) > 1 and is_unit_word(word))
        for word in BRACKETS.sub(" ", name).split()
    )
    return has_unit and not (is_statement(name) and names_a_quantity(name))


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
