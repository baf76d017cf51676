"""What an estimator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf, ndtri

from dmlib.arrays import Flags, FloatArray, Numbers, Values
from dmlib.errors import OpenIntervalWarning, as_numbers, positive, warn
from dmlib.estimators.batches import SHARED, member, nan_median
from dmlib.estimators.result_text import SYMBOLS, interval_words, unit_of
from dmlib.experiment.dataset import Dataset
from dmlib.text import ShownAsTable, Table, percent, rounded, with_errors

ONE_SIGMA = float(erf(1 / np.sqrt(2)))
#: Two confidence levels that are this near count as the same, as 0.68 and 1σ do.
_LEVEL_TOLERANCE = 0.005

FLAGS = ("open_lower", "open_upper", "in_pieces", "empty")


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(ShownAsTable):
    """A value and its confidence set.

    `covers(truth)` tests the set itself, and not its outer ends. `median()` summarises a batch.

    An estimator of your own returns `Estimate(value, lower, upper, quantity)`, with one entry for
    each experiment in each array. `run_study` then measures its bias and its coverage.

    Parameters
    ----------
    value, lower, upper : float or ndarray
        The best value, and the outer ends of the confidence set. They are arrays for a batch, in
        which an experiment with no answer is NaN.
    quantity : str
        What is estimated. A study knows the true value of "mass_gev", "fp2", "sigma_cm2", "ap2",
        "an2", "sigma_sd_p_cm2", "sigma_sd_n_cm2", "fn_over_fp", "an_over_ap" and
        "sigma_sd_over_si". For any other name, pass it `truth`.
    cl : float
        The confidence level.
    open_lower, open_upper : bool or ndarray
        Whether that end is no bound, because the set goes on past it.
    in_pieces, empty : bool or ndarray
        Whether the set is several intervals, or none.
    pieces : ndarray, optional
        The ends of those intervals. `piece_list()` gives them plainly.
    at_mass_gev : float or ndarray, optional
        The mass that was assumed.
    note : str
        What the set assumes, or why it is open. It is printed with it.

    Examples
    --------
    The cross section from the number of events alone, for an assumed halo:

    >>> def counting(batches, wimp):
    ...     (data,) = batches
    ...     per_cm2 = dmlib.expected_events(data.detector, wimp, "paper") / wimp.sigma_si_cm2
    ...     sigma = data.total(1) / per_cm2
    ...     error = data.total(1) ** 0.5 / per_cm2
    ...     return dmlib.Estimate(sigma, sigma - error, sigma + error, "sigma_cm2")
    >>> wimp = dmlib.Wimp(50, 1e-44)
    >>> study = dmlib.run_study(dmlib.Detector("Ge"), wimp, "paper", counting, seed=1, n_events=400)
    >>> print(f"{study.coverage[0]:.1f}")
    0.7
    """

    value: Values
    lower: Values
    upper: Values
    quantity: str = ""
    cl: float = ONE_SIGMA
    open_lower: Flags = False
    open_upper: Flags = False
    in_pieces: Flags = False
    empty: Flags = False
    #: The start and end of each piece of the set, where the method knows them; NaN fills it out.
    pieces: FloatArray | None = field(default=None, kw_only=True)
    #: Where the first axis runs over assumed masses, those masses.
    at_mass_gev: FloatArray | None = field(default=None, kw_only=True, metadata=SHARED)
    note: str = field(default="", kw_only=True)

    @property
    def unit(self) -> str:
        """The unit of the value and its bounds. It is empty for a pure number."""
        return unit_of(self.quantity)

    @property
    def error(self) -> Values:
        """Half the length of the interval."""
        return (self.upper - self.lower) / 2

    @property
    def n_failed(self) -> int:
        """How many experiments have no value."""
        return int(np.isnan(self.value).sum())

    def covers(self, truth: Numbers) -> Flags:
        """Whether the set contains `truth`. A gap does not, and nor does a failed estimate."""
        truth = as_numbers("The truth", truth, "GeV" if self.quantity == "mass_gev" else "")
        above = (self.lower <= truth) | self.open_lower
        below = (truth <= self.upper) | self.open_upper
        if self.pieces is not None:
            held = [(start <= truth) & (truth <= end) for start, end in self.pieces]
            above &= np.any(held, axis=0) | (truth < self.lower) | (truth > self.upper)
        return above & below & ~np.isnan(self.value)

    def median(self) -> "Estimate":
        """Medians of the value and each bound, over the experiments that have an answer."""
        value, lower, upper = (nan_median(x) for x in (self.value, self.lower, self.upper))
        answered = (~np.isnan(self.value)).sum(axis=-1)
        is_open = [2 * self.flag(name).sum(axis=-1) > answered for name in FLAGS[:2]]
        return Estimate(
            value,
            lower,
            upper,
            self.quantity,
            self.cl,
            *is_open,
            at_mass_gev=self.at_mass_gev if np.ndim(value) else None,
            note=self.note,
        )

    def experiment(self, i: int) -> Self:
        """One experiment of a batch."""
        one = member(self, range(np.shape(self.value)[-1])[i], as_python=False)
        return one if np.ndim(one.value) else replace(one, at_mass_gev=None)

    def flag(self, name: str) -> NDArray[Any]:
        """A flag or a bound by its `name`, as an array in the shape of the values."""
        return np.broadcast_to(getattr(self, name), np.shape(self.value))

    def piece_list(self) -> list["Estimate"]:
        """Each piece of one experiment's set, with its point that is nearest to the value."""
        return [
            Estimate(
                float(np.clip(self.value, start, end)),
                start,
                end,
                self.quantity,
                self.cl,
                open_lower=self.open_lower and start == self.lower,
                open_upper=self.open_upper and end == self.upper,
            )
            for start, end in ([] if self.pieces is None else self.pieces.tolist())
            if start <= end
        ]

    def interval_text(self) -> str:
        """One experiment's interval in words."""
        if self.empty:
            return "empty"
        if np.isnan(self.value):
            return "not estimable"
        if len(pieces := self.piece_list()) > 1:
            return ", or ".join(piece.interval_text() for piece in pieces)

        text = interval_words(
            float(self.lower),
            float(self.upper),
            open_lower=self.open_lower,
            open_upper=self.open_upper,
        )
        return f"{text}, in pieces" if self.in_pieces else text

    def value_text(self) -> str:
        """One experiment's value, with its errors. A quantity that is only bounded has none."""
        if (self.open_upper and self.value >= self.upper) or (
            self.open_lower and self.value <= self.lower
        ):
            return "not measured"
        if self.in_pieces:
            return rounded(self.value, 2)
        if self.open_lower or self.open_upper:
            return "not measured" if self.open_lower and self.open_upper else "only bounded"
        return with_errors(float(self.value), float(self.lower), float(self.upper))

    def row(self) -> list[str]:
        """The quantity, the value, the unit and the interval, as text. A batch gives its median."""
        label = SYMBOLS.get(self.quantity, self.quantity or "value")
        shown: Estimate = self
        if np.ndim(self.value):
            shown = Estimate(**arrays_of(self, np.ravel)).median()
            label += f", median of {np.size(self.value):,} ({self.n_failed:,} not estimable)"
        return [label, shown.value_text(), self.unit, shown.interval_text()]

    def rows(self) -> list[list[str]]:
        """One row, or one for each assumed mass."""
        if self.at_mass_gev is None:
            return [self.row()]
        n_masses = len(self.at_mass_gev)
        by_mass = arrays_of(self, lambda array: array.reshape(n_masses, -1))
        found = []
        for i, mass in enumerate(self.at_mass_gev):
            parts = {name: array[i].squeeze()[()] for name, array in by_mass.items()}
            label, *rest = Estimate(quantity=self.quantity, **parts).row()
            found.append([f"{label} at {mass:.4g} GeV", *rest])
        return found

    def table(self) -> Table:
        """The estimate as it is printed."""
        return estimates_table([self])


def arrays_of(estimate: Estimate, function: Callable[[Any], Any] = np.array) -> dict[str, Any]:
    """A function of the value, of each bound and of each flag, all in the shape of the value."""
    return {name: function(estimate.flag(name)) for name in ("value", "lower", "upper", *FLAGS)}


def estimates_table(estimates: Sequence[Estimate]) -> Table:
    """One table of several estimates that have the same confidence level."""
    interval = f"{percent(estimates[0].cl)} interval"
    rows = [row for estimate in estimates for row in estimate.rows()]
    note = "".join(estimate.note for estimate in estimates)
    return Table(["Quantity", "Estimate", "Unit", interval], rows, note)


@dataclass(frozen=True, repr=False, eq=False)
class MassCurve:
    """A statistic at each trial mass. `statistic` has one row for each mass."""

    mass_gev: FloatArray = field(metadata=SHARED)
    statistic: FloatArray


@dataclass(frozen=True, repr=False, eq=False)
class MassEstimate(Estimate):
    """An `Estimate` of the WIMP's mass, with what its method knows besides.

    Parameters
    ----------
    value, lower, upper : float or ndarray
        The best value, and the outer ends of the confidence set. They are arrays for a batch, in
        which an experiment with no answer is NaN.
    quantity : str
        The name of what is estimated, such as "mass_gev".
    cl : float
        The confidence level.
    open_lower, open_upper : bool or ndarray
        Whether that end is no bound, because the set goes on past it.
    in_pieces, empty : bool or ndarray
        Whether the set is several intervals, or none.
    pieces : ndarray, optional
        The ends of those intervals. `piece_list()` gives them plainly.
    at_mass_gev : float or ndarray, optional
        The mass that was assumed.
    note : str
        What the set assumes, or why it is open. It is printed with it.
    method : str
        The method of `estimate_mass` that gave it.
    curve : MassCurve, optional
        The test statistic at each trial mass.
    chi2_min, cutoffs_kev, cycled : optional
        For the paper's methods: the least χ², the matched cut-offs, and whether the matching ended
        in a cycle.
    informative_labels : float or ndarray, optional
        For the conditional method: Σ p (1 − p) over the events, where p is the chance that an event
        at that speed came from its own experiment.
    pieces_gev : tuple
        The intervals of a single set.
    datasets, correlations : optional
        The events that gave it, and its correlation with their sums, which `estimate_coupling`
        needs.
    """

    quantity: str = "mass_gev"
    method: str = ""
    #: χ² for the paper's fit, the signed significance z for the conditional test.
    curve: MassCurve | None = None
    chi2_min: Values | None = None
    #: The cut-off used for each dataset, and whether matching them ended in a cycle.
    cutoffs_kev: FloatArray | None = None
    cycled: Flags = False
    #: Σ p (1 − p) at the estimate, for the conditional test.
    informative_labels: Values | None = None
    #: The ends of each piece of a single conditional set.
    pieces_gev: tuple[tuple[float, float], ...] = ()
    #: The datasets it came from, and its correlation with each one's 1/N_m (Shan 2011, A.3).
    datasets: tuple[Dataset, ...] = field(default=())
    correlations: FloatArray | None = None

    def __post_init__(self) -> None:
        if self.pieces is not None and not np.ndim(self.value):
            vars(self)["pieces_gev"] = tuple((p.lower, p.upper) for p in self.piece_list())

    def table(self) -> Table:
        """The estimate as it is printed. The paper's interval is marked as under-covering."""
        table = super().table()
        if self.method in ("chi2", "moment", "sigma"):
            return Table([*table.header[:-1], "Paper's 1σ interval (can under-cover)"], table.rows)
        return table

    def only(self) -> Self:
        """A batch of one as plain numbers, with a warning for each flag that is set."""
        single = member(self)
        warn_of_flags(single, f"The {percent(self.cl)} {self.method} mass interval")
        return single


def labelled(batch: MassEstimate, method: str, datasets: Sequence[Dataset]) -> MassEstimate:
    """A method's masses with their origin, and as plain numbers for single experiments."""
    estimate = replace(batch, method=method, datasets=tuple(datasets))
    return estimate if datasets[0].is_batch else estimate.only()


def is_same_level(cl: float, other: float = ONE_SIGMA) -> bool:
    """Whether two confidence levels differ only by rounding."""
    return abs(cl - other) <= _LEVEL_TOLERANCE


def standard_deviations(cl: float) -> float:
    """The half-width of a Gaussian's central interval at this level: 1 for 68.3%."""
    return float(ndtri((1 + cl) / 2))


def warn_of_flags(estimate: Estimate, subject: str) -> None:
    """Say so if a mass set, which is called `subject`, is anything but one closed interval."""
    edge = "the edge of the search range, not a measurement"
    if estimate.open_lower:
        warn(f"{subject} is open below: {estimate.lower:g} GeV is {edge}.", OpenIntervalWarning)
    if estimate.open_upper:
        warn(f"{subject} is open above: {estimate.upper:g} GeV is {edge}.", OpenIntervalWarning)
    if estimate.in_pieces:
        warn(f"{subject} is in pieces; lower and upper are its outer ends.", OpenIntervalWarning)
    if estimate.empty:
        warn(
            f"{subject} is empty: the experiments disagree, whatever the mass. Check their "
            "backgrounds, exposures and efficiencies.",
            OpenIntervalWarning,
        )


def masses_across(mass: Estimate, step: float, most: int) -> list[float]:
    """The ends of each piece of a set, and masses between them that are `step` apart in ln m."""
    masses = []
    for piece in mass.piece_list() or [mass]:
        span = np.log(piece.upper / positive("The lower end of the mass", piece.lower))
        masses += np.geomspace(piece.lower, piece.upper, min(2 + int(span / step), most)).tolist()
    return masses


def symmetric(
    value: Values, error: Values, quantity: str, at_mass_gev: FloatArray | None = None
) -> Estimate:
    """An estimate with the same 1σ error on both sides."""
    return Estimate(value, value - error, value + error, quantity, at_mass_gev=at_mass_gev)


#: A mass: a number, several numbers, or an estimate with its errors.
MassLike: TypeAlias = float | Sequence[float] | FloatArray | Estimate
