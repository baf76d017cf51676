"""The unit of a column that is not an energy. One rule: what a file states is converted or refused.

Each function gives the factor to dmlib's unit, and the unit taken, in words.
"""

import math
import re
from collections.abc import Sequence

from dmlib.errors import DataWarning, InputError, shortened, unknown, warn
from dmlib.formats.table import DataTable
from dmlib.physics.unit_names import BRACKETS, units_in, words

_KG = {"g": 1e-3, "gram": 1e-3, "kg": 1.0, "t": 1e3, "ton": 1e3, "tonne": 1e3}
_DAYS = {"s": 1 / 86400, "sec": 1 / 86400, "second": 1 / 86400, "hz": 1 / 86400, "min": 1 / 1440}
_DAYS |= {"h": 1 / 24, "hr": 1 / 24, "hour": 1 / 24, "d": 1.0, "day": 1.0, "week": 7.0}
_DAYS |= dict.fromkeys(("y", "yr", "year"), 365.25) | {"cpd": 1.0, "cps": 1 / 86400}
_KEV = {"ev": 1e-3, "kev": 1.0, "kevnr": 1.0, "evnr": 1e-3, "MeV": 1e3, "meV": 1e-6, "gev": 1e6}
_GEV = {"ev": 1e-9, "kev": 1e-6, "mev": 1e-3, "gev": 1.0, "tev": 1e3}
_DRU = {"dru": 1.0, "kdru": 1e3, "mdru": 1e-3, "udru": 1e-6, "µdru": 1e-6, "μdru": 1e-6}
_COUNTS = {"count", "event", "evt", "ct", "entrie", "entry", "cnt"}
_FILLER = _COUNTS | {"per", "nr", "r", "c", "n", "x"}
_FILLER |= {"cdot", "times", "time", "rm", "mathrm", "text"}
_OTHER = {"bin", "month", "mev", "mg", "kt", "mhz", "khz", "ms", "l", "cm", "kevee", "ee", "pe"}
_OTHER |= {"phd", "log", "ln", "arb", "au", "ppm", "mille", "permille", "tru", "iru", "ckky"}
_DESCRIPTIONS = {"total", "all", "sum", "er", "nr", "model", "fit", "best", "mean", "median", "mc"}
_DESCRIPTIONS |= {
    "expected",
    "measured",
    "simulated",
    "data",
    "after",
    "cuts",
    "nominal",
    "central",
}
_INVERSE = re.compile(r"\^?\{?[-−]1(?!\d)\}?|⁻¹|(?<![\d.])1 ?/")
_RATE_IN_NOTE = re.compile(
    r"(?i)(?:\b(?:rate|background|events?|evts|counts?|cts|units?)\b|(?<!\d)1/)[^,;]*+"
)
_PER_CENT = re.compile(r"(?i)(?<![\d.])(?<!\d )(%|per ?cent|(?<![a-z])pct(?![a-z]))")
_CM2 = {"cm2": 1.0, "m2": 1e4, "barn": 1e-24, "mb": 1e-27, "nb": 1e-33, "pb": 1e-36}
_CM2 |= {"fb": 1e-39, "ab": 1e-42, "zb": 1e-45}
_FACTOR = re.compile(r"10\s?(\^|\*\*|[⁻-]|[⁰-⁹¹²³])|\d[eE][-+]?\d|[x×*]\s?\d")
_SCALED = re.compile(r"(?i)\b(?:(?:multiplied|divided|scaled) by|units of) (?:a factor|\d)")
_SCALED_NAME = re.compile(r"[)\] ] ?[x×*/] ?10")


def _tokens(text: str) -> list[str]:
    """Words in lower case and in the singular, but MeV and meV as they are."""
    known = _KG.keys() | _DAYS.keys() | _COUNTS | {"bin", "month"}
    found = [w if w in ("MeV", "meV") else w.lower() for w in re.findall(r"[^\W\d_¹²]+", text)]
    return [w[:-1] if w[-1] == "s" and w[:-1] in known and len(w) > 2 else w for w in found]


def _unit_words(text: str) -> list[str]:
    found = [
        w for w in _tokens(text) if any(w in kind for kind in (_KG, _DAYS, _KEV, _DRU, _OTHER))
    ]
    return [] if len(found) == 1 and len(found[0]) == 1 else found  # "y" alone is a name.


def rate_statements(notes: Sequence[str]) -> list[str]:
    """The parts of the lines above a table that give the unit of a rate."""
    parts = [part for note in notes for part in _RATE_IN_NOTE.findall(note) or [note]]
    return [
        part
        for part in parts
        if set(_unit_words(part)) - _KEV.keys()
        and re.search(r"(?i)/|\bper\b|[-−⁻][1¹]|[dit]ru|ckky", part)
    ]


def warn_of_unused(table: DataTable) -> None:
    """Point out what a file states where no unit is looked for: a factor, or a footnote."""

    def stated(text: str) -> set[str]:
        found = [*units_in(text), *_PER_CENT.findall(text), *re.findall(r"(?i)ev_?ee", text)]
        return {*map(str.lower, found), *_unit_words(" ".join(rate_statements([text])))}

    header = [text[:500] for text in (*table.names, *table.notes[-100:])]
    footnotes = [(line, text[:500]) for line, text in table.footnotes[:50] + table.footnotes[-50:]]
    scaled = [
        *filter(_SCALED.search, header + [text for _, text in footnotes]),
        *filter(_SCALED_NAME.search, filter(units_in, header[: len(table.names)])),
    ]
    for text in scaled[:1]:
        warn(f"{table.source}: the factor in {shortened(text)!r} is not applied.", DataWarning)
    known = {"kev"}.union(*map(stated, header)) if footnotes else set()
    for line, text in [note for note in footnotes if stated(note[1]) - known][:1]:
        warn(
            f"{table.source}, line {line}: the unit in {shortened(text)!r} is not used. If it is "
            "that of a column, put it in the header.",
            DataWarning,
        )


def check_halo_units(where: str, speed: str, values: str) -> None:
    """Halos have one set of units, which the two columns' names may not contradict."""
    others = {"m", "cm", "c", "h", "mph", "pc", "kpc", "day", "kg", "gev"}
    for name, unit in ((speed, "km/s"), (values, "s/km")):
        in_brackets = _tokens(" ".join(BRACKETS.findall(name)))
        if others.intersection(in_brackets) or re.search(r"(?<![a-z])c?m\s*/\s*s", name):
            raise InputError(f"{where}: {shortened(name)!r} must be in {unit}.")
        if _FACTOR.search(name) or words(name) & {"log", "ln"}:
            raise InputError(f"{where}: {shortened(name)!r} has a factor or a logarithm. Undo it.")


def find_rate_unit(
    where: str, name: str, notes: Sequence[str], given: str | None
) -> tuple[float, str]:
    """From the column's name, else from the lines above it, else `given`."""
    # A bracket on a rate is its unit, unless it is a word that only says which rate it is.
    brackets = {word for text in BRACKETS.findall(name) for word in _tokens(text)} - _DESCRIPTIONS
    in_name = _unit_words(name) or _FACTOR.search(name) or brackets
    stated = [name] if in_name else rate_statements(notes)
    factors = {
        f"{_rate_factor(where, text):.9g}": text for text in [*stated, *filter(None, [given])]
    }
    if len(factors) > 1:
        texts = " and ".join(repr(shortened(text)) for text in list(factors.values())[:2])
        raise InputError(f"{where}: the rate has two units, {texts}. Correct one of them.")
    for factor, text in factors.items():
        return float(factor), f"{shortened(text)!r}, × {float(factor):.4g} to per kg day keV"
    if name in ("N", "n") or (set(_tokens(name)) & _COUNTS and "rate" not in _tokens(name)):
        raise InputError(
            f"{where}: {shortened(name)!r} names counts, but a background is a rate. If it is one, "
            'give rate_unit, as in "events/kg/day/keV".'
        )
    return 1.0, "per kg day keV (no unit is stated)"


def _rate_factor(where: str, text: str) -> float:
    found = _unit_words(text)
    kinds = [[kind[w] for w in found if w in kind] for kind in (_KG, _DAYS, _KEV)]
    # Inside a bracket that holds the unit, every word and number must be understood.
    inside = " ".join(part for part in BRACKETS.findall(text) if _unit_words(part))
    rest = set(_tokens(inside)) - set(found) - _FILLER or re.search(r"\d", _INVERSE.sub("", inside))
    after_per = re.search(r"(?i)(/|\bper) ?\(?\d", _INVERSE.sub("/", text))
    if not (rest or after_per or _FACTOR.search(text) or set(found) & _OTHER):
        dru = [_DRU[w] for w in found if w in _DRU]
        if len(dru) == 1 and all(size == 1 for kind in kinds for size in kind):
            return dru[0]
        if not dru and all(len(kind) == 1 for kind in kinds):
            return 1 / math.prod(kind[0] for kind in kinds)
    raise InputError(
        f"{where}: {shortened(text)!r} is not a rate per mass, time and energy, such as "
        "events/kg/day/keV, events/tonne/year/keV or dru. Divide counts by the exposure and by the "
        "bin's width, and multiply out any factor."
    )


def fraction_unit(where: str, name: str, notes: Sequence[str]) -> tuple[float, str]:
    if _unit_words(name) or _FACTOR.search(name) or "‰" in name:
        raise InputError(f"{where}: {shortened(name)!r} is not a plain fraction, or per cent.")
    if words(name) & {"inefficiency", "rejection", "rejected", "loss", "lost"}:
        raise InputError(f"{where}: {shortened(name)!r} names what is lost. Give what is kept.")
    about = [
        note for note in notes if re.search(r"(?i)eff|accept|surviv|fraction|values|unit", note)
    ]
    if _PER_CENT.search(name) or (
        "fraction" not in name.lower() and any(map(_PER_CENT.search, about))
    ):
        return 0.01, "per cent"
    return 1.0, "fractions"


def mass_unit(where: str, name: str, notes: Sequence[str]) -> tuple[float, str]:
    texts = [name, *(note for note in notes if "mass" in words(note))]
    found = [re.search(r"(?i)(?<![a-z])[kmgt]?ev", text) for text in texts]
    is_other = BRACKETS.search(name) and not found[0]
    if is_other or _FACTOR.search(name) or words(name) & {"log", "ln"}:
        raise InputError(f"{where}: {shortened(name)!r} is not a mass in GeV, MeV or the like.")
    for unit in filter(None, found):
        return _GEV[unit[0].lower()], unit[0]
    return 1.0, "GeV (no unit is stated)"


def cross_section_unit(
    where: str, name: str, notes: Sequence[str], given: str | None
) -> tuple[float, str]:
    def found_in(text: str) -> set[str]:
        plain = re.sub(r"[\^${}]|\*\*", "", text).replace("²", "2")
        return set(
            re.findall(
                r"(?<![A-Za-z])(c?m2|barn|[mnpfaz]b)(?![A-Za-z])",
                plain.replace("CM2", "cm2").replace("PB", "pb"),
            )
        )

    texts = [name] if found_in(name) else [note for note in notes if found_in(note)]
    if given is not None and not found_in(given):
        raise InputError(f"{where}: {unknown('unit', given, _CM2)}")
    units = set().union(*map(found_in, [*texts, given or ""]))
    if any(_FACTOR.search(t) or words(t) & {"log", "ln"} for t in [name, *texts]):
        raise InputError(
            f"{where}: the cross sections have a factor or a logarithm. Undo it first."
        )
    if len(units) != 1:
        problem = f"has the units {' and '.join(sorted(units))}" if units else "has no unit"
        raise InputError(f'{where}: the cross section {problem}. Give unit="cm2" or unit="pb".')
    return _CM2[unit := units.pop()], unit
