"""Units as people write them, and the quantities that they measure."""

import math
import re
from dataclasses import dataclass

from dmlib.arrays import FloatArray

BRACKETS = re.compile(r"[(\[]([^()\[\]]*+)[)\]]")
#: No name or statement of a unit is longer, and some of the patterns are slow on long texts.
LONGEST_TEXT = 1000

#: Applied in order, these bring LaTeX, Unicode and other spellings to one form.
_SPELLINGS = [
    (r"\\(?:mathrm|textrm|text|mbox|rm|left|right)(?![a-z])|[${}]|\\(?=%)", ""),
    (r"\\[,;! ]|~", " "),
    (r"\\mu *|μ|(?<![a-zA-Z])u(?=eV|dru)", "µ"),
    (r"\\times|\\cdot|[×·]", "*"),
    (r"\*\*", "^"),
    ("²", "^2"),
    ("⁻¹(?![⁰-⁹¹²³])", "^-1"),
    ("−", "-"),
    (r"(?i)per ?cent(?:age)?|(?<![a-z])pct(?![a-z])", "%"),
    (r"(?i)(?<=ev) ?(?:/ ?c ?\^?2|c\^-2)", ""),
    (r"(?i)(?<![a-z])(c?m) ?\^ ?2", r"\g<1>2"),
    (r"(?i)(?<![a-z])([kc]?m)(?: ?/ ?s(?:ec)?|[ *]s\^?-1|(?<=km)_?s)(?![a-z])", r"\1/s"),
    (r"(?i)(?:1 ?/ ?\(([kc]?m)/s\))|\(([kc]?m)/s\)\^?-1", r"s/\1\2"),
    (r"(?i)(?<![a-z])s(?: ?/ ?|_per_)([kc]?m)(?![a-z])|(?<![a-z])s ([kc]?m)\^?-1", r"s/\1\2"),
    # A unit that is joined to a word, as in ErecoilMeV.
    (r"(?<![a-zA-Zµ])(?![kKmMgGtTPµ]?eV)([a-zA-Z]+?)([kKMG]?eV)", r"\1 \2"),
    (r"(?i)(?<=energy)(?=[kmg]?ev(?![a-z]))", " "),
]
_SCALE_MARK = re.compile(
    r"(?i)(?<=ev)[_ \-]*+(?:\((?:e\.?[er]|n\.?r)\.?\)|e\.?[er]|n\.?r|r)(?![a-z])"
)
_TOKEN = re.compile(r"(?i)(?<![a-z])(?:[kc]?m/s|s/[kc]?m|c?m2)(?![a-z])|[%‰]|[^\W\d_]+")
#: "threshold 500 eV", "90% CL" and "mass (GeV): 50" give an amount, and not the unit of a column.
_AMOUNT = re.compile(
    r"(?i)(?<![\w.^])[\d.]++(?:e[-+]?\d+)?[ -]*+(?:%|[^\W\d_]+(?:/\w+|2)*)"
    r"|(?:%|[^\W_]+)[)\]]? *+[:=] *+[\d.]"
    r"|^(?-i:ev|Ev|EV)(?=[\W_])|^ev(?=_)"  # Short for "event".
)
_FACTOR = re.compile(
    r"10 ?[\^⁻⁰-⁹¹³]|\d[eE][-+]?\d|\* ?\d|(?<![a-zA-Z])x(?: \d|10)|[)\] ] ?/ ?10"
    r"|[(\[] ?10-\d|10-\d+ ?cm"
)


def plain(text: str) -> str:
    """A text with its units in one spelling."""
    text = text[:LONGEST_TEXT]
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    return text


def tokens(text: str) -> list[str]:
    """The words and units of a text. A mark of the energy scale, as in keVee, is left out."""
    return _TOKEN.findall(_SCALE_MARK.sub("", plain(text)))


def words(text: str) -> set[str]:
    """The words of a text, in lower case."""
    return set(re.findall(r"[^\W\d_]+", text.lower()))


def has_factor(text: str) -> bool:
    """Whether a text scales its unit, as "10^-45 cm2" does."""
    return bool(_FACTOR.search(plain(text)))


@dataclass(frozen=True)
class Unit:
    """A unit as it was written, and its size in dmlib's own unit of the same quantity."""

    name: str
    #: NaN for a unit that dmlib cannot convert.
    size: float = math.nan
    #: Whether the values are relative to the energy, as a resolution in per cent is.
    is_relative: bool = False

    @property
    def is_known(self) -> bool:
        """Whether dmlib can convert it."""
        return not math.isnan(self.size)

    def agrees_with(self, other: "Unit") -> bool:
        """Whether two units are the same, however they are written."""
        return math.isclose(self.size, other.size) and self.is_relative == other.is_relative

    def convert(self, values: FloatArray) -> FloatArray:
        """Values in dmlib's unit."""
        # Dividing by 1000 rounds correctly, so 307 eV stays inside a window from 0.307 keV.
        return values * self.size if self.size >= 1 else values / (1 / self.size)


@dataclass(frozen=True)
class Quantity:
    """Something that a column can hold."""

    name: str
    #: What its unit must be, to follow "is not" in a message.
    expected: str
    #: A pattern for the words by which a comment refers to it.
    labels: str
    #: The size of each unit. A key in lower case matches in any case.
    sizes: dict[str, float]
    #: A pattern for the units of other things that might be taken for it.
    foreign: str
    #: The unit if none is stated.
    default: Unit | None = None
    #: Whether whatever stands in brackets in a column's name is meant as its unit.
    has_strict_brackets: bool = False

    def units_in(self, text: str) -> list[Unit]:
        """The units that a text states: those of this quantity, or else one that is not."""
        text = _SCALE_MARK.sub("", plain(text))
        brackets = BRACKETS.findall(text)
        for inside in brackets:
            # The unit is only a part of another, as in "1/keV".
            if self._known_in(inside) and "/" in _TOKEN.sub("", inside):
                return [Unit(inside)]
        if known := self._known_in(text):
            return known
        if self.has_strict_brackets and brackets:
            return [Unit(brackets[0])]
        foreign = re.search(rf"(?i)(?<![a-z])(?:{self.foreign})(?![a-z])", _AMOUNT.sub(" ", text))
        return [Unit(foreign[0])] if foreign else []

    def _known_in(self, text: str) -> list[Unit]:
        return [
            Unit(token, self.sizes[key])
            for token in _TOKEN.findall(_AMOUNT.sub(" ", text))
            if (key := token if token in self.sizes else token.lower()) in self.sizes
        ]


#: "mev" in lower case is ambiguous for an energy, so its size is left unknown.
_KEV = {"µev": 1e-9, "meV": 1e-6, "ev": 1e-3, "kev": 1.0, "gev": 1e6, "tev": 1e9, "mev": math.nan}
_KEV |= dict.fromkeys(("MeV", "MEV", "Mev"), 1e3)
_RAW_SIGNALS = (
    r"c?s[12]c?(?!\d)|adc|channels?|amplitude|area|ph?e|phd|photo\w*|electrons|^n_?e$|quanta"
    r"|n?hits|pulse[ _]?height|[nµum]s|[mµu]v|volts?|[mc]m|pev|joules?|ergs?"
)

_KG = {"g": 1e-3, "gram": 1e-3, "kg": 1.0, "t": 1e3, "ton": 1e3, "tonne": 1e3}
_DAYS = {"min": 1 / 1440, "d": 1.0, "day": 1.0, "cpd": 1.0, "week": 7.0}
_DAYS |= dict.fromkeys(("s", "sec", "second", "hz", "cps"), 1 / 86_400)
_DAYS |= dict.fromkeys(("h", "hr", "hour"), 1 / 24)
_DAYS |= dict.fromkeys(("y", "yr", "year"), 365.25)
#: The differential rate unit is one event per kg, day and keV.
_DRU = {"dru": 1.0, "kdru": 1e3, "mdru": 1e-3, "µdru": 1e-6}
_NOT_IN_A_RATE = words("bin month mg kt mhz khz ms l cm pe phd arb au ppm tru iru ckky")
COUNT_WORDS = words("count counts event events evt evts ct cts cnt cnts entry entries")
#: Beside its units, the bracket of a rate may hold these. Alone, they only say which rate it is.
_IN_A_RATE = COUNT_WORDS | words("per nr r c n x times")
_KINDS_OF_RATE = words(
    "total all sum er nr model fit best mean median mc expected measured simulated data after cuts "
    "nominal central"
)


class _Rate(Quantity):
    """Events per mass, time and energy."""

    def units_in(self, text: str) -> list[Unit]:
        text = plain(text)
        parts = self._parts(text)
        unexplained = words(" ".join(BRACKETS.findall(text))) - _KINDS_OF_RATE
        if "%" in _AMOUNT.sub(" ", text):
            return [Unit("%")]
        # One letter alone, such as "y", is a name.
        if len("".join(parts)) <= 1 and not unexplained:
            return []
        inside = " ".join(part for part in BRACKETS.findall(text) if self._parts(part))
        others = [t for t in tokens(inside) if not self._parts(t) and t.lower() not in _IN_A_RATE]
        without_inverses = re.sub(r"\^?-1(?!\d)|(?<![\d.])1 ?/", "/", f"{text} / {inside}")
        has_number = re.search(r"(?i)(?:/|\bper) ?\(?\d", without_inverses)
        return [Unit(text, math.nan if others or has_number else self._size(parts))]

    def _parts(self, text: str) -> list[str]:
        """The units in a text, in the singular."""
        parts = []
        for token in tokens(text):
            word = token.lower()
            spellings = [token, word, word.removesuffix("s") if len(word) > 2 else word]
            known = [s for s in spellings if s in self.sizes or s in _NOT_IN_A_RATE]
            if known:
                parts.append(known[0])
        return parts

    @staticmethod
    def _size(parts: list[str]) -> float:
        if _NOT_IN_A_RATE.intersection(parts):
            return math.nan
        kinds = [[kind[part] for part in parts if part in kind] for kind in (_KG, _DAYS, _KEV)]
        dru = [_DRU[part] for part in parts if part in _DRU]
        if len(dru) == 1 and all(size == 1 for kind in kinds for size in kind):
            return dru[0]
        if not dru and all(len(kind) == 1 for kind in kinds):
            return 1 / math.prod(kind[0] for kind in kinds)
        return math.nan


ENERGY = Quantity(
    "energy",
    "a unit of energy",
    r"energ\w*|recoils?|e|q|e_?n?r",
    _KEV,
    _RAW_SIGNALS,
    Unit("keV", 1.0),
    has_strict_brackets=True,
)
FRACTION = Quantity(
    "efficiency",
    "a plain fraction, or per cent",
    r"eff\w*|accept\w*|surviv\w*|probabilit\w*|fractions?",
    {"%": 0.01},
    r"‰|(?:per ?)?mille|ppm|kg|tonnes?|days?|years?|[kmg]?ev|[mk]?dru|arb",
    Unit("fractions", 1.0),
)
RATE = _Rate(
    "rate",
    "a rate per mass, time and energy, such as events/kg/day/keV, events/tonne/year/keV or dru. "
    "Divide counts by the exposure and by the bin's width",
    r"rates?|backgrounds?|bkg|spectrum",
    _KG | _DAYS | _KEV | _DRU,
    "",
    Unit("per kg day keV", 1.0),
)
