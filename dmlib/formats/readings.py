"""A record of each choice that the readers make, for the analysis to show among its inputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dmlib.arrays import FloatArray
from dmlib.errors import InputError, shortened
from dmlib.formats.table import DataTable
from dmlib.physics.unit_names import energy_unit, is_energy_unit, to_kev

_readings: ContextVar[list[str] | None] = ContextVar("readings", default=None)


@contextmanager
def recording(readings: list[str]) -> Iterator[None]:
    token = _readings.set(readings)
    try:
        yield
    finally:
        _readings.reset(token)


def record(table: DataTable, what: str, j: int, unit: str) -> None:
    text = f"{table.source}: {what} from column {table.label(j)}, in {unit}."
    if (readings := _readings.get()) is not None and text not in readings:
        readings.append(text)


def energies_in(table: DataTable, j: int, unit: str | None, what: str = "energies") -> FloatArray:
    """A column in keV, whatever unit of energy the file or the user gives it."""
    name = table.names[j]
    for cells in table.columns:
        # The unit may be written beside each number.
        if isinstance(cells, list) and is_energy_unit(cells[0]):
            for row in (row for row, cell in enumerate(cells) if cell != cells[0]):
                raise InputError(
                    f'{table.where(row)}: the unit changes from "{cells[0]}" to '
                    f'"{shortened(cells[row])}".'
                )
            name += f" ({cells[0]})"
    stated = energy_unit(table.source, name, table.notes, unit, "", table.electron_equivalent)
    record(table, what, j, stated or "keV (no unit is stated)")
    values = table.numbers(j, "an energy", thousands_plausible=stated in ("meV", "eV"))
    return to_kev(values, stated or "keV")
