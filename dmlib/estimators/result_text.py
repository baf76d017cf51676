"""The symbols and units of the estimated quantities, and an interval in words."""

import math

from dmlib.arrays import Flags
from dmlib.text import rounded

UNITS = {
    "mass_gev": "GeV",
    "fp2": "GeV⁻⁴",
    "sigma_cm2": "cm²",
    "sigma_sd_p_cm2": "cm²",
    "sigma_sd_n_cm2": "cm²",
}
SYMBOLS = {
    "mass_gev": "mass",
    "fp2": "|fp|²",
    "sigma_cm2": "σ (SI)",
    "ap2": "|ap|²",
    "an2": "|an|²",
    "sigma_sd_p_cm2": "σp (SD)",
    "sigma_sd_n_cm2": "σn (SD)",
    "an_over_ap": "an/ap",
    "fn_over_fp": "fn/fp",
    "sigma_sd_over_si": "σSD/σSI",
}


def unit_of(quantity: str) -> str:
    """The unit of a quantity. It is empty for a pure number."""
    if quantity.startswith("⟨v^"):
        return f"(km/s)^{quantity[3:-1]}".replace("(km/s)^1", "km/s")
    return UNITS.get(quantity, "")


def interval_words(lower: float, upper: float, *, open_lower: Flags, open_upper: Flags) -> str:
    """An interval as "3 to 5", "above 3", "below 5" or "any value"."""
    # A narrow interval gets more digits than the usual three, so that its ends differ.
    digits = 3
    for more in (4, 5, 6):
        if 0 < (upper - lower) / 2 < 10.0 ** (2 - more) * abs(upper) < math.inf:
            digits = more
    start = rounded(lower, digits)
    end = rounded(upper, digits)
    if open_lower:
        return "any value" if open_upper else f"below {end}"
    return f"above {start}" if open_upper else f"{start} to {end}"
