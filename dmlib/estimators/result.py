"""What an estimator returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Self, TypeVar

import numpy as np
from scipy.special import erf

from dmlib.arrays import FloatArray, Values
from dmlib.errors import OpenIntervalWarning, warn
from dmlib.experiment.dataset import Dataset
from dmlib.text import ShownAsTable, Table, rounded, with_errors

ONE_SIGMA = float(erf(1 / np.sqrt(2)))

UNITS = {
    "mass_gev": "GeV",
    "fp2": "GeV⁻⁴",
    "sigma_cm2": "cm²",
    "sigma_k_cm2": "cm²",
    "sigma_sd_p_cm2": "cm²",
    "sigma_sd_n_cm2": "cm²",
}
SYMBOLS = {
    "mass_gev": "mass",
    "fp2": "|fp|²",
    "sigma_cm2": "σ (SI)",
    "sigma_k_cm2": "σK (SI)",
    "ap2": "|ap|²",
    "an2": "|an|²",
    "sigma_sd_p_cm2": "σp (SD)",
    "sigma_sd_n_cm2": "σn (SD)",
    "an_over_ap": "an/ap",
}
FLAGS = ("open_lower", "open_upper", "in_pieces", "empty")


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(ShownAsTable):
    """A value and its interval: floats for one experiment, arrays for a batch.

    In a batch, an experiment with no answer is NaN. Where `open_lower` or `open_upper` is true,
    that bound is only the edge of the search range.
    """

    value: Values
    lower: Values
    upper: Values
    quantity: str = ""
    cl: float = ONE_SIGMA
    open_lower: Values = False
    open_upper: Values = False
    in_pieces: Values = False
    empty: Values = False

    @property
    def unit(self) -> str:
        if self.quantity.startswith("⟨v^"):
            return f"(km/s)^{self.quantity[3:-1]}".replace("(km/s)^1", "km/s")
        return UNITS.get(self.quantity, "")

    @property
    def error(self) -> Values:
        """Half the length of the interval."""
        return (self.upper - self.lower) / 2

    @property
    def n_failed(self) -> int:
        """How many experiments have no value."""
        return int(np.isnan(self.value).sum())

    def covers(self, truth: Values) -> Values:
        """Whether the truth lies between the bounds. No answer does not cover."""
        above = (self.lower <= truth) | self.open_lower
        below = (truth <= self.upper) | self.open_upper
        return above & below & ~np.isnan(self.value)

    def median(self) -> "Estimate":
        """Medians of the value and each bound, over the experiments that have an answer."""
        value, lower, upper = (nan_median(x) for x in (self.value, self.lower, self.upper))
        answered = (~np.isnan(self.value)).sum(axis=-1)
        is_open = [2 * self.flag(name).sum(axis=-1) > answered for name in FLAGS[:2]]
        return Estimate(value, lower, upper, self.quantity, self.cl, *is_open)

    def experiment(self, i: int) -> "Estimate":
        """One experiment of a batch."""
        entries = {
            name: self.flag(name)[..., i][()] for name in ("value", "lower", "upper", *FLAGS)
        }
        return Estimate(quantity=self.quantity, cl=self.cl, **entries)

    def flag(self, name: str) -> Values:
        """One of the flags, in the shape of the values."""
        return np.broadcast_to(getattr(self, name), np.shape(self.value))

    def interval_text(self) -> str:
        """One experiment's interval in words."""
        if self.empty:
            return "empty"
        if np.isnan(self.value):
            return "not estimable"
        lower, upper = rounded(self.lower), rounded(self.upper)
        for digits in range(4, 7):
            if self.error < 10.0 ** (2 - digits) * abs(self.upper):
                lower, upper = rounded(self.lower, digits), rounded(self.upper, digits)
        lower = f"open ({lower} or less)" if self.open_lower else lower
        upper = f"open ({upper} or more)" if self.open_upper else upper
        return f"{lower} to {upper}" + (", in pieces" if self.in_pieces else "")

    def value_text(self) -> str:
        """One experiment's value, with its errors if the set is one closed interval."""
        if (self.open_upper and self.value >= self.upper) or (
            self.open_lower and self.value <= self.lower
        ):
            return "not measured"
        if self.open_lower or self.open_upper or self.in_pieces:
            return rounded(self.value, 2)
        return with_errors(self.value, self.lower, self.upper)

    def row(self) -> list[str]:
        label = SYMBOLS.get(self.quantity, self.quantity or "value")
        shown: Estimate = self
        if np.ndim(self.value):
            flat = {name: self.flag(name).ravel() for name in ("value", "lower", "upper", *FLAGS)}
            shown = Estimate(**flat).median()
            label += f", median of {np.size(self.value):,} ({self.n_failed:,} not estimable)"
        return [label, shown.value_text(), self.unit, shown.interval_text()]

    def table(self) -> Table:
        return estimates_table([self])


def estimates_table(estimates: Sequence[Estimate]) -> Table:
    interval = f"{100 * estimates[0].cl:.3g}% interval"
    return Table(["Quantity", "Estimate", "Unit", interval], [e.row() for e in estimates])


@dataclass(frozen=True, repr=False, eq=False)
class MassCurve:
    """A statistic at each trial mass. `statistic` has one row for each mass."""

    mass_gev: FloatArray
    statistic: FloatArray


@dataclass(frozen=True, repr=False, eq=False)
class MassEstimate(Estimate):
    """A mass, with what its method knows besides."""

    quantity: str = "mass_gev"
    method: str = ""
    #: χ² for the paper's fit, the signed significance z for the conditional test.
    curve: MassCurve | None = None
    chi2_min: Values = None
    #: The cut-off used for each dataset, and whether matching them ended in a cycle.
    cutoffs_kev: Values = None
    cycled: Values = False
    #: Σ p (1 − p) at the estimate, for the conditional test.
    informative_labels: Values = None
    #: The ends of each piece of a single conditional set.
    pieces_gev: tuple[tuple[float, float], ...] = ()
    #: The datasets it came from, and its correlation with each one's 1/N_m (Shan 2011, A.3).
    datasets: tuple[Dataset, ...] = field(default=())
    correlations: Values = None

    def interval_text(self) -> str:
        if len(self.pieces_gev) < 2:
            return super().interval_text()
        texts = [
            Estimate(
                low,
                low,
                high,
                open_lower=self.open_lower and low == self.lower,
                open_upper=self.open_upper and high == self.upper,
            ).interval_text()
            for low, high in self.pieces_gev
        ]
        return "in pieces: " + "; ".join(texts)

    def table(self) -> Table:
        table = super().table()
        if self.method in ("chi2", "moment", "sigma"):
            return Table([*table.header[:-1], "Paper's 1σ interval (can under-cover)"], table.rows)
        return table

    def only(self) -> Self:
        """A batch of one as plain numbers, with a warning for each flag that is set."""
        arrays = {f.name: getattr(self, f.name) for f in fields(self)}
        plain = {k: first(v) for k, v in arrays.items() if isinstance(v, np.ndarray)}
        if self.curve:
            plain["curve"] = MassCurve(self.curve.mass_gev, self.curve.statistic[:, 0])
        single = replace(self, **plain)
        warn_of_flags(single, f"The {100 * self.cl:.0f}% {self.method} mass interval")
        return single


def first(values: Values) -> Values:
    """The first experiment's entry."""
    entry = values[..., 0]
    return entry.item() if entry.ndim == 0 else entry


def warn_of_flags(estimate: Estimate, subject: str) -> None:
    edge = "the edge of the search range, not a measurement"
    if estimate.open_lower:
        warn(f"{subject} is open below: {estimate.lower:g} GeV is {edge}.", OpenIntervalWarning)
    if estimate.open_upper:
        warn(f"{subject} is open above: {estimate.upper:g} GeV is {edge}.", OpenIntervalWarning)
    if estimate.in_pieces:
        warn(f"{subject} is in pieces; the bounds are its outer ends.", OpenIntervalWarning)
    if estimate.empty:
        warn(
            f"{subject} is empty: no mass in the search range fits all the experiments at "
            f"{100 * estimate.cl:.3g}% confidence.",
            OpenIntervalWarning,
        )


def symmetric(value: Values, error: Values, quantity: str) -> Estimate:
    return Estimate(value, value - error, value + error, quantity)


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def concatenate(parts: Sequence[AnyEstimate]) -> AnyEstimate:
    """Join the estimates of consecutive batches."""
    joined: dict[str, Values] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name, value in vars(parts[0]).items()
        if isinstance(value, np.ndarray)
    }
    if curve := getattr(parts[0], "curve", None):
        rows = np.hstack([vars(part)["curve"].statistic for part in parts])
        joined["curve"] = MassCurve(curve.mass_gev, rows)
    return replace(parts[0], **joined)


def nan_median(values: Values) -> Values:
    """The median over the last axis, leaving NaN out; NaN where nothing is left."""
    ordered = np.sort(np.atleast_1d(values), axis=-1)
    count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
