"""Telling a comment that states units from prose, and finding the column that it speaks of.

A comment is a statement only if every word in it is a unit, names a quantity, or is in the short
vocabulary below. Anything else is prose, whose units are never applied.
"""

import re
from collections.abc import Iterable

from dmlib.formats.column_quantities import QUANTITIES, is_unit_word
from dmlib.quantities.unit_names import COUNT_WORDS, RATE, Quantity, plain, tokens, words

_VOCABULARY = COUNT_WORDS | words(
    "the all both each every for are and per with given expressed stated listed measured "
    "quoted reported here this these file table data list column columns col cols first second "
    "third value values unit units axis format note versus against function scale "
    "nuclear electron electronic equivalent ionization ionisation true reconstructed observed "
    "expected median calibrated deposited candidate candidates accepted selected signal total "
    "detector detection selection trigger cut cuts after upper exclusion spin independent "
    "dependent wimp dark matter particle nucleon proton neutron chi confidence level differential "
    "mean inverse min gaussian standard deviation relative full half maximum log"
)
#: Short words pass as symbols, such as SI or Xe. These do not.
_SHORT_PROSE = words("at to by if we it no or up")
#: Columns that dmlib never reads, whose units a comment may state too.
_OTHER_LABELS = r"time\w*|date|position|exposure|id|index|errors?|uncertaint\w*"
#: The only numbers in a statement: a column or a run, a confidence level, and a unit's own.
_HARMLESS_NUMBERS = re.compile(
    r"(?i)\b(?:col(?:umn)?|run)\.? ?\d+|^\d[:.)]|\b(?:68|9[059])(?:\.\d+)? ?%|\^?-1(?!\d)"
    r"|(?<![\d.])1 ?/|(?<=[a-z])\d+|(?:\bin|units of|[(\[]) ?[x*]? ?(?:10\^?\(?-?\d+|1e-?\d+)"
)
_CLAUSE_END = re.compile(
    r"(?i)[,;|\t]|\.\s|(?<=[)\]])\s+(?=[\w(\[])|\b(?:vs|versus|against|and|as a function of)\b"
)
_ORDINALS = ("first", "second", "third")


def _labels_in(text: str, labels: str) -> list[re.Match[str]]:
    return list(re.finditer(rf"(?i)(?<![^\W\d_])(?<!/)(?:{labels})(?![^\W_])(?!/s)", text))


def names_a_quantity(text: str) -> bool:
    """Whether a text mentions anything that a reader looks for."""
    return any(_labels_in(text, quantity.labels) for quantity in QUANTITIES)


def is_statement(comment: str, column_names: Iterable[str] = ()) -> bool:
    """Whether a comment does nothing but name columns and state their units."""
    text = _HARMLESS_NUMBERS.sub(" ", plain(comment))
    allowed = _VOCABULARY.union(*map(words, column_names))

    def is_allowed(word: str) -> bool:
        if word.lower() in _SHORT_PROSE:
            return False
        is_label = names_a_quantity(word) or _labels_in(word, _OTHER_LABELS)
        return len(word) <= 2 or word.lower() in allowed or bool(is_label) or is_unit_word(word)

    return not re.search(r"\d", text) and all(map(is_allowed, tokens(text)))


def clauses(comment: str) -> list[str]:
    """A comment in parts that each end with a unit, without their brackets."""
    text = re.sub(r"(?i)(\bin (?:\w?ev\w*|%))\s(?=[a-z]{3})", r"\1;", plain(comment))
    found = [""]
    for part in _CLAUSE_END.split(text):
        found[-1] += " " + re.sub(r"[()\[\]]", " ", part)
        if any(map(is_unit_word, tokens(part))):
            found.append("")
    return [clause.strip() for clause in found if clause.strip()]


def column_number(clause: str) -> int | None:
    """The column that a clause names by its place, counted from 1."""
    if numbered := re.search(r"(?i)\bcol(?:umn)?\.? ?(\d{1,4})|^(\d)[:.]", clause):
        return int(numbered[1] or numbered[2])
    places = [i for i, word in enumerate(_ORDINALS, 1) if f"{word} col" in clause.lower()]
    return places[0] if places else None


def is_about(clause: str, quantity: Quantity) -> bool | None:
    """Whether a clause gives the unit of this quantity, or None if it does not say of what.

    The last quantity that it names counts, so "energy resolution in eV" is about the resolution.
    """
    if quantity is not RATE and any(unit.is_known for unit in RATE.units_in(clause)):
        return False
    # Another quantity can claim the clause only if the unit fits it too.
    rivals = [q.labels for q in QUANTITIES if any(unit.is_known for unit in q.units_in(clause))]
    places = {
        labels: max((match.end() for match in _labels_in(clause, labels)), default=0)
        for labels in (quantity.labels, _OTHER_LABELS, *rivals)
    }
    if not any(places.values()):
        return None
    return places[quantity.labels] == max(places.values())
