"""Errors and warnings, and the checks on numbers that users pass in."""

import difflib
import inspect
import math
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

#: A relative error above this was probably meant in per cent.
_LIKELY_PER_CENT = 2
#: A message is cut in its middle to this length, and lists at most so many valid names.
_LONGEST_MESSAGE = 4000
_MOST_NAMES = 60
#: dmlib, and the modules whose decorators stand between its functions.
_INNER_PACKAGES = ("dmlib", "contextlib", "functools")


class DmlibError(ValueError):
    """Base of every error that dmlib raises on purpose."""

    def __str__(self) -> str:
        """A message may quote a user's text, which can be of any length."""
        text = super().__str__()
        if len(text) <= _LONGEST_MESSAGE:
            return text
        kept = _LONGEST_MESSAGE // 3
        return f"{text[:kept]} [...] {text[-kept:]}"


class InputError(DmlibError):
    """An argument or a file is wrong or ambiguous."""


class NotEstimableError(DmlibError):
    """The input is valid, but this experiment cannot give the quantity asked for."""


class DmlibWarning(UserWarning):
    """Base of every warning that dmlib gives."""


class DataWarning(DmlibWarning):
    """Something was left out of the input, or read in one of two possible ways."""


class ReliabilityWarning(DmlibWarning):
    """A result was computed where the method is known to be weak."""


class OpenIntervalWarning(DmlibWarning):
    """A confidence set reaches the edge of the search range, is in pieces, or is empty."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str, category: type[DmlibWarning] = ReliabilityWarning) -> None:
    """Give a warning, or hand it to `collecting_warnings` if that is in force."""
    if (messages := _collected.get()) is None:
        warnings.warn(message, category, stacklevel=_users_stack_level())
    elif message not in messages:
        messages.append(message)


def _users_stack_level() -> int:
    """The level, for `warn`, of the nearest call from outside dmlib.

    Python shows a warning once for each line that it is blamed on. Blamed on a line of dmlib, it
    would be missing from the user's next call.
    """
    level = 0
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _INNER_PACKAGES:
            break
        level += 1
    return level


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Add each new dmlib warning to `messages` in place of printing it.

    Python's own filters belong to the whole process, so threads would spoil each other's.
    """
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def finite(name: str, value: object) -> float:
    """A plain, finite number, or an error that gives its `name`."""
    if has_unit(value):
        raise InputError(
            f"{name} takes a plain number, in the unit that its name gives, not {value}."
        )
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {shortened(repr(value))}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """A finite number above zero, or an error that gives its `name`."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {wanted}, not {number:g}.")
    return number


def relative_error(
    name: str, value: object, largest: float, plausible: float = _LIKELY_PER_CENT
) -> float:
    """A relative 1σ error of at most `largest`. Above `plausible`, it gets a warning."""
    if isinstance(value, float) and value == largest:
        return value
    error = positive(name, value, or_zero=True)
    if error > largest:
        raise InputError(
            f"{name} is a fraction (0.05 for 5%) of at most {largest:g}, not {error:g}."
        )
    if error > plausible:
        warn(f"{name} = {error:g} is taken as {error:.0%}. For {error:g}%, write {error / 100:g}.")
    return error


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """A whole number of at least `minimum`, or an error that gives its `name`."""
    if isinstance(value, float) and value.is_integer():  # as in 5e3
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def confidence_level(cl: object) -> float:
    """A number between 0 and 1, or an error."""
    level = finite("cl", cl)
    if not 0 < level < 1:
        raise InputError(f"cl must lie between 0 and 1 (0.9 for 90%), not {level:g}.")
    return level


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """A message for a misspelt name, with the nearest valid one and the full list."""
    name = shortened(str(name))
    names = [shortened(known) for known in islice(valid, _MOST_NAMES)]
    by_lower = {known.lower(): known for known in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f' Did you mean "{by_lower[close[0]]}"?' if close else ""
    return f'Unknown {kind} "{name}".{hint} Valid names: {", ".join(names)}.'


def as_numbers(name: str, value: Any, unit: str) -> Any:
    """An array in `unit`. A quantity of astropy, pint or unyt is converted, not stripped."""
    if np.ma.is_masked(value) or (hasattr(value, "unmasked") and value.mask.any()):
        raise InputError(f"{name}: some entries are masked. Fill them, or leave their rows out.")
    if isinstance(value, list | tuple) and any(map(has_unit, value)):
        value = [as_numbers(name, entry, unit) for entry in value]
    if has_unit(value):
        try:
            converted = value.to(unit or "1")
        except Exception:  # Each library has its own classes.
            given = getattr(value, "unit", None) or getattr(value, "units", "")
            wanted = f"in {unit}" if unit else "a pure number"
            raise InputError(
                f"{name} must be {wanted}, and {given} does not convert to that."
            ) from None
        value = converted.magnitude if hasattr(converted, "magnitude") else converted.value
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        given = shortened(repr(value))
        raise InputError(f"{name} must be a number or an array, not {given}.") from None


def has_unit(value: Any) -> bool:
    """Whether a value is a quantity of astropy, pint or unyt."""
    if not hasattr(value, "to"):
        return False
    return getattr(value, "unit", getattr(value, "units", None)) is not None


def shortened(text: str, length: int = 60) -> str:
    """A user's text, fit to be quoted in a message."""
    return text if len(text) <= length else f"{text[: length - 3]}..."
