"""Errors and warnings, and the checks on numbers that users pass in."""

import difflib
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class DmlibError(ValueError):
    """Base of every error that dmlib raises on purpose."""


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


def warn(message: str, category: type[DmlibWarning] = ReliabilityWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {wanted}, not {number:g}.")
    return number


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def confidence_level(cl: object) -> float:
    level = finite("cl", cl)
    if not 0 < level < 1:
        raise InputError(f"cl must lie between 0 and 1 (0.9 for 90%), not {level:g}.")
    return level


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """A message for a misspelt name, with the nearest valid one and the full list."""
    names = list(valid)
    by_lower = {known.lower(): known for known in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f' Did you mean "{by_lower[close[0]]}"?' if close else ""
    return f'Unknown {kind} "{name}".{hint} Valid names: {", ".join(names)}.'


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Add each new dmlib warning to `messages` in place of printing it."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DmlibWarning)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not issubclass(category, DmlibWarning):
                show(message, category, *rest, **more)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = collect
        yield
