"""What every table of values against an axis shares: finding its columns, and checking its rows."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from dmlib.arrays import FloatArray, first_true
from dmlib.errors import DataWarning, InputError, warn
from dmlib.formats.column_units import ColumnReader
from dmlib.formats.headers import names_bin_edge, names_something_else
from dmlib.formats.table import Column, DataTable
from dmlib.quantities.unit_names import Quantity, Unit
from dmlib.text import plural

#: A curve that was traced from a figure steps back a little where it is steep. It may do so by
#: this share of the value, or this share of the whole range.
_STEP_BACK = 0.02
_STEP_BACK_OF_RANGE = 0.001
#: Tracing or rounding may put a value out of range by this share of the largest.
_OUT_OF_RANGE = 0.01


class CurveTable:
    """A table with the axis in column `x`, and the values in column `y`.

    `is_axis` and `is_value` tell those columns by their names, unless the user has chosen them.
    The argument that chooses the axis is called `axis_key`.
    """

    def __init__(
        self,
        table: DataTable,
        axis: Quantity,
        is_axis: Callable[[str], bool],
        axis_column: Column,
        axis_key: str,
        value: Quantity,
        is_value: Callable[[str], bool],
        column: Column,
        value_key: str = "column",
        electron_equivalent: bool = False,
    ) -> None:
        if len(table.lines) < 2 or len(table.numeric) < 2:
            raise InputError(
                f"{table.source}: expected at least two rows, with two columns of numbers."
            )
        self.table = table
        self.axis = axis
        self._edges = [
            j for j in table.numeric if is_axis(table.names[j]) and names_bin_edge(table.names[j])
        ]
        if axis_column is None:
            _refuse_table_in_rows(table, axis_key)
            self._refuse_doubtful_axis(is_axis, axis_key, column)
        centres = [name for name in table.names if is_axis(name) and not names_bin_edge(name)]
        self._has_edges_alone = axis_column is None and len(self._edges) == 2 and not centres
        if self._has_edges_alone:
            self.x = self._edges[0]
        else:
            named = centres.__contains__ if centres else is_axis
            self.x = table.choose(axis_column, axis.name, named, table.numeric[:1], axis_key)
        if axis_column is None and column is not None:
            self._refuse_second_axis(table.find(column), axis_key)
        self.others = [j for j in table.numeric if j != self.x and j not in self._edges]
        self.y = table.choose(column, value.name, is_value, self.others, value_key)
        if self.y == self.x or self.y in self._edges:
            raise InputError(
                f"{table.source}: column {table.label(self.y)} cannot be both the {axis.name} and "
                f"the {value.name}."
            )
        self._leave_out_gaps()
        if len(table.lines) < 2:
            raise InputError(f"{table.source}: column {table.label(self.y)} needs two values.")
        self.reader = ColumnReader(table, self.y, electron_equivalent)
        self._span: FloatArray | None = None

    def _refuse_doubtful_axis(self, is_axis: Callable[[str], bool], key: str, y: Column) -> None:
        """With no name to go by, the axis is the first column, unless that looks otherwise."""
        table = self.table
        what = self.axis.name
        first, second = table.numeric[:2]
        if any(map(is_axis, table.names)):
            return
        if names_something_else(table.names[first]) and table.names[first].lower() != "x":
            raise InputError(
                f"{table.source} has no {what} column: {table.label(first)} is something else. If "
                f"another column holds the {what}, give {key}."
            )
        if y is None or table.find(y) <= second:
            return
        if np.all(np.diff(table.numbers(second, "a number")) > 0):
            doubt = (
                f"column {table.label(second)} may hold the {what}, and not {table.label(first)}"
            )
            if table.counts_rows(first):
                raise InputError(f"{table.source}: {doubt}, which may number the rows. Give {key}.")
            warn(f"{table.source}: {doubt}, which is taken. Give {key}.", DataWarning)

    def _refuse_second_axis(self, y: int, key: str) -> None:
        """Curves that stand side by side, as X, Y, X, Y, each have an axis of their own."""
        table = self.table
        name = table.names[self.x]
        for j in range(self.x + 1, y):
            if name and table.names[j] == name:
                raise InputError(
                    f"{table.source}: columns {self.x + 1} and {j + 1} could both hold the "
                    f"{self.axis.name}. Give {key}, as a number."
                )

    def _leave_out_gaps(self) -> None:
        """HEPData writes "-" for a missing value, and "inf" for the end of an open bin."""
        table = self.table
        is_gap = np.isin(table.columns[self.y].load(), "-")
        for j in self._edges:
            is_gap |= np.isin(table.columns[j].load(), "inf")
        if (row := first_true(is_gap)) is None:
            return
        warn(
            f"{table.where(row)} is left out, as is any other row that has no value, or whose bin "
            "has no upper edge.",
            DataWarning,
        )
        table.lines = list(compress(table.lines, ~is_gap))
        for column in table.columns:
            column.load = list(compress(column.load(), ~is_gap)).copy

    def read_axis(self, option: str | None, key: str, what: str) -> tuple[FloatArray, Unit]:
        """The axis in dmlib's unit, and the unit that it had. For bins, these are their centres."""
        points, unit = self.reader.read(self.x, self.axis, option, key, what)
        if len(self._edges) != 2 or (self.x in self._edges and not self._has_edges_alone):
            return points, unit
        low, high = (
            (self.reader.unit(j, self.axis, option, key) or unit).convert(
                self.table.numbers(j, "a number")
            )
            for j in self._edges
        )
        if self._has_edges_alone:
            points = (low + high) / 2
        if np.all((np.minimum(low, high) <= points) & (points <= np.maximum(low, high))):
            self._span = np.array([np.min([low, high]), np.max([low, high])])
        return points, unit

    def within(self, values: FloatArray, top: float, rule: str) -> FloatArray:
        """The values, which must lie from 0 to `top`, as the text `rule` says."""
        clipped = np.clip(values, 0, top)
        excess = np.abs(values - clipped)
        if (row := first_true(excess > _OUT_OF_RANGE * clipped.max())) is not None:
            hint = ' For per cent, put % in the column\'s name, or give value_unit="%".'
            raise InputError(
                f"{self.table.where(row)}: {rule}, not {values[row]:g}."
                + (hint if values[row] > 0 else "")
            )
        if (row := first_true(excess > 0)) is not None:
            warn(
                f"{self.table.where(row)}: {values[row]:g} is read as {clipped[row]:g}, and so is "
                "any other value that is as slightly out of range.",
                DataWarning,
            )
        return clipped

    def rising(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Both columns in the order of rising x. A table may run downward, but not to and fro."""
        table = self.table
        if len(x) > 2 * len(np.unique(x)):
            raise InputError(
                f"{table.source} has several rows at each {self.axis.name}, as a template of more "
                "dimensions has. A curve has one, or two at a step. Sum over the other dimensions."
            )
        direction = -1 if x[0] > x[-1] else 1
        back = np.maximum.accumulate(direction * x) - direction * x
        allowed = np.maximum(_STEP_BACK * np.abs(x), _STEP_BACK_OF_RANGE * np.ptp(x))
        if (row := first_true(back > allowed)) is not None:
            if _is_closed_contour(x):
                raise InputError(
                    f"{table.source} is a closed contour: the {self.axis.name} turns back at "
                    f"{table.line_word} {table.lines[row]}. dmlib needs a curve with one value at "
                    f"each {self.axis.name}, so keep one edge of the region."
                )
            raise InputError(f"{table.where(row)}: this row is out of order. Sort the table.")
        if back.any():
            warn(
                f"{table.where(int(np.flatnonzero(back)[0]))}: the table steps slightly back, in "
                f"{plural(int(np.count_nonzero(back)), 'row')}. It has been sorted.",
                DataWarning,
            )
        order = np.argsort(x[::direction], kind="stable")
        return x[::direction][order], y[::direction][order]

    def over_all_bins(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """As `rising`, with the first and the last bin's values carried to their outer edges."""
        x, y = self.rising(x, y)
        if self._span is None:
            return x, y
        extra = (int(self._span[0] < x[0]), int(self._span[1] > x[-1]))
        return np.pad(x, extra, constant_values=tuple(self._span)), np.pad(y, extra, mode="edge")


def _is_closed_contour(x: FloatArray) -> bool:
    """Whether x goes out and comes back to near its start, and does nothing else."""
    signs = np.sign(np.diff(x))
    turns = np.count_nonzero(np.diff(signs[signs != 0]))
    return bool(len(x) > 4 and turns <= 2 and abs(x[-1] - x[0]) < np.ptp(x) / 2)


def _refuse_table_in_rows(table: DataTable, axis_key: str) -> None:
    """A wide table with no header, whose first row rises, has its axis along that row."""
    numeric = table.numeric
    if any(table.names) or len(numeric) <= len(table.lines):
        return
    try:
        first_row = [float(str(table.columns[j].first[0]).replace(",", ".")) for j in numeric]
    except ValueError:
        return
    if np.all(np.diff(first_row) > 0):
        raise InputError(
            f"{table.source} looks like a table in rows, with its axis along the first. Transpose "
            f"it, so that each quantity has a column. If they have already, give {axis_key}."
        )
