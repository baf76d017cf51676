"""Rounded numbers and small tables, for a terminal and for a notebook."""

import html
import importlib
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, SupportsFloat

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: A wider cell of a table is wrapped, so that two such columns fit a terminal.
_WIDEST_COLUMN = 52


def plural(count: SupportsFloat, noun: str) -> str:
    """A count with its noun, as in "1 event" and "1,200 events"."""
    return f"{float(count):,.0f} {noun}{'' if round(float(count)) == 1 else 's'}"


def shortened_list(names: Sequence[str], most: int = 6) -> str:
    """Names joined by commas, of which only the first few are spelt out."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def rounded(number: SupportsFloat, digits: int = 3) -> str:
    """A number to so many significant digits, without an exponent where it reads well."""
    value = float(number)
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    short = float(f"{value:.{digits}g}")
    return f"{short:g}" if short == 0 or 1e-3 <= abs(short) < 1e6 else f"{short:.{digits - 1}e}"


def limit_text(*limits: float) -> str:
    """An upper limit, or the two edges of its band. It is infinite where there is no limit."""
    if not all(map(math.isfinite, limits)):
        return "no sensitivity"
    return " to ".join(map(rounded, limits))


def with_errors(value: float, lower: float, upper: float) -> str:
    """`95 +47 -31`, rounded by the Particle Data Group's rule on the smaller error."""
    up = upper - value
    down = value - lower
    errors = [error for error in (up, down) if error > 0]
    if not errors or not math.isfinite(up + down):
        return rounded(value)
    place = math.floor(math.log10(min(errors)))
    if min(errors) / 10.0**place < 3.55:  # An error that begins 100 to 354 keeps two digits.
        place -= 1
    # The power is that of the rounded value, or else 9.98 would be printed as 10.0.
    power = math.floor(math.log10(max(abs(round(value, -place)), min(errors))))
    power = 0 if -3 <= power < 6 else power
    centre, plus, minus = (
        f"{round(x / 10.0**power, power - place):z.{max(power - place, 0)}f}"
        for x in (value, up, down)
    )
    body = f"{centre} ± {plus}" if plus == minus else f"{centre} +{plus} -{minus}"
    return f"({body})e{power}" if power else body


def safe_html(text: object) -> str:
    """Text that neither a browser nor MathJax will interpret."""
    return f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(str(text))}</span>'


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text that print aligned in a terminal, and as HTML in a notebook.

    Parameters
    ----------
    header : list of str
        The names of the columns.
    rows : list of lists
        The cells. Numbers are rounded.
    note : str
        A sentence to print below them.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def __repr__(self) -> str:
        lines = [[printable(_cell(cell)) for cell in row] for row in (self.header, *self.rows)]
        widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        texts = [text for line in lines for text in _wrapped(line, widths)]
        return "\n".join(texts + textwrap.wrap(printable(self.note), 100))

    def _repr_html_(self) -> str:
        def row(cells: Iterable[object], tag: str) -> str:
            inner = (f'<{tag} style="text-align:left">{safe_html(_cell(c))}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        note = self.note and f"<p>{safe_html(self.note)}</p>"
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>{note}"


class ShownAsTable:
    """Gives a result its terminal and notebook forms from one `table` method."""

    def table(self) -> Table:
        """The result as it is printed."""
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """The numbers as a pandas table."""
        return load_display("result_tables").frame_of(self)

    def plot(self) -> "Figure":
        """A matplotlib figure of the result."""
        return load_display("result_figures").figure_of(self)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def _cell(value: object) -> str:
    return rounded(value) if isinstance(value, float) else str(value)


def _wrapped(cells: Sequence[str], widths: Sequence[int]) -> Iterable[str]:
    columns = [textwrap.wrap(cell, width or 1) for cell, width in zip(cells, widths, strict=True)]
    for i in range(max(map(len, columns))):
        parts = [column[i] if i < len(column) else "" for column in columns]
        yield "  ".join(p.ljust(w) for p, w in zip(parts, widths, strict=True)).rstrip()


def percent(cl: float) -> str:
    """A confidence level, with the digits that keep it apart from 100%."""
    return f"{100 * cl:.{max(3, 1 - math.floor(math.log10(1 - cl)))}g}%"


_SPELT = {"σ": "sigma", "χ": "chi", "η": "eta", "ρ": "rho", "Σ": "sum", "√": "sqrt", "−": "-"}
_SPELT |= {"⟨": "<", "⟩": ">", "⁻": "^-", "⁴": "4", "²": "^2", "³": "^3", "±": "+/-", "×": "x"}


def printable(text: str) -> str:
    """Text that standard output can take. Redirected on Windows, it has no Greek."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {
        ord(sign): word for sign, word in _SPELT.items() if not sign.encode(encoding, "ignore")
    }
    return text.translate(lacking).encode(encoding, "backslashreplace").decode(encoding)


def load_display(module: str) -> Any:
    """The one upward import: a result draws itself, but only then loads matplotlib and pandas."""
    return importlib.import_module(f"dmlib.display.{module}")


@dataclass(frozen=True, repr=False)
class Sections:
    """Headed parts, each a table or a list of paragraphs. Empty parts are not shown."""

    parts: dict[str, Table | Sequence[str]]
    #: The titles of the parts that a page shows only when they are opened.
    folded: Sequence[str] = ()

    def __repr__(self) -> str:
        def body(part: Table | Sequence[str]) -> str:
            if isinstance(part, Table):
                return repr(part)
            return "\n".join(
                textwrap.fill(f"- {printable(text)}", 100, subsequent_indent="  ") for text in part
            )

        shown = ((printable(title), body(part)) for title, part in self._shown())
        return "\n\n".join(f"{title}\n{'=' * len(title)}\n{text}" for title, text in shown)

    def _repr_html_(self) -> str:
        def body(part: Table | Sequence[str]) -> str:
            if isinstance(part, Table):
                return part._repr_html_()
            return f"<ul>{''.join(f'<li>{safe_html(text)}</li>' for text in part)}</ul>"

        return "".join(
            f"<details><summary>{safe_html(title)}</summary>{body(part)}</details>"
            if title in self.folded
            else f"<h3>{safe_html(title)}</h3>{body(part)}"
            for title, part in self._shown()
        )

    def only(self, *titles: str) -> "Sections":
        """The parts that have these `titles`."""
        return Sections({title: part for title, part in self.parts.items() if title in titles})

    def without(self, *titles: str) -> "Sections":
        """Every part but those that have these `titles`."""
        return replace(self, parts={t: part for t, part in self.parts.items() if t not in titles})

    def _shown(self) -> list[tuple[str, Table | Sequence[str]]]:
        return [(t, p) for t, p in self.parts.items() if (p.rows if isinstance(p, Table) else p)]
