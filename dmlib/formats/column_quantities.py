"""The quantities that only files hold, with their units."""

import re
from dataclasses import replace

from dmlib.quantities.unit_names import ENERGY, FRACTION, RATE, Quantity, Unit

_ASTRONOMICAL = r"km/h|mph|k?pc|days?|kg|gev"


class _Resolution(Quantity):
    """A width in a unit of energy, or relative to the energy."""

    def units_in(self, text: str) -> list[Unit]:
        if any(unit.name == "%" for unit in FRACTION.units_in(text)):
            return [Unit("per cent of the energy", 0.01, is_relative=True)]
        if re.search(r"(?i)/ ?[eq]\b|relative|fraction", text):
            return [Unit("fractions of the energy", 1.0, is_relative=True)]
        return super().units_in(text)


RESOLUTION = _Resolution(
    **vars(replace(ENERGY, name="resolution", labels=r"resol\w*|sigmas?|σ|widths?|[fh]whm"))
)
MASS = Quantity(
    "mass",
    "a mass in GeV, MeV or the like",
    r"mass(?:es)?|m|m_?(?:chi|dm|x|χ)",
    {"ev": 1e-9, "kev": 1e-6, "mev": 1e-3, "gev": 1.0, "tev": 1e3},
    r"amu|kg|pev",
    Unit("GeV", 1.0),
    has_strict_brackets=True,
)
CROSS_SECTION = Quantity(
    "cross section",
    "a unit of area, such as cm2 or pb",
    r"cross|sections?|limits?|sigmas?|σ|xsec",
    {"cm2": 1.0, "m2": 1e4, "barn": 1e-24, "mb": 1e-27, "µb": 1e-30, "nb": 1e-33, "pb": 1e-36}
    | {"fb": 1e-39, "ab": 1e-42, "zb": 1e-45},
    r"gev\^?-2",
)
YIELD = replace(FRACTION, name="yield", labels=r"yields?|quench\w*|qf")
SPEED = Quantity(
    "speed",
    "a speed in km/s, m/s or cm/s",
    r"v|vmin|speeds?|veloc\w*",
    {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5},
    rf"{_ASTRONOMICAL}|(?<=[(\[/])c",
    Unit("km/s", 1.0),
)
INVERSE_SPEED = Quantity(
    "halo",
    "an inverse speed in s/km, s/m or s/cm",
    r"eta|η|g|f",
    {"s/km": 1.0, "s/m": 1e3, "s/cm": 1e5},
    rf"{_ASTRONOMICAL}|(?<=[(\[/])c",
    Unit("s/km", 1.0),
)
QUANTITIES = (ENERGY, RESOLUTION, MASS, CROSS_SECTION, FRACTION, RATE, SPEED, INVERSE_SPEED)


def is_unit_word(token: str) -> bool:
    """Whether a word is a unit of anything that a table might hold."""
    return any(quantity.units_in(token) for quantity in QUANTITIES)
