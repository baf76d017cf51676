"""Making, showing and saving a figure together with its numbers."""

import io
import itertools
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogFormatter, LogLocator, MaxNLocator, NullFormatter

from dmlib.display.style import MASS_LABEL, sigma_label
from dmlib.errors import DmlibWarning
from dmlib.files import staged

#: The width of a legend's handle with its spacing, and of each letter beside it.
_HANDLE_INCHES = 0.62
_LETTER_INCHES = 0.066


def new_figure(
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    margins: dict[str, float] | None = None,
    **axis_settings: Any,
) -> tuple[Figure, Any]:
    """Make a figure in the project's style.

    Parameters
    ----------
    rows, columns : int
        The grid of panels.
    size : (float, float), optional
        The width and the height in inches.
    margins : dict, optional
        Fixed margins for matplotlib's GridSpec, in place of an automatic layout.
    **axis_settings
        Settings for `Axes.set`, which apply to each panel.

    Returns
    -------
    figure, axes
        The axes are a flat array if there are several.
    """
    size = size or (
        (7.0, 4.6) if rows * columns == 1 else (min(5.2 * columns, 12.6), 3.9 * rows + 0.5)
    )
    figure = _Figure(figsize=size, layout=None if margins else "constrained")
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel()
    for ax in axes:
        ax.set(**axis_settings)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes[0] if len(axes) == 1 else np.asarray(axes)


def new_plane(quantity: str, size: tuple[float, float] | None = None) -> tuple[Figure, Any]:
    """A figure and its axes, for a cross section against the WIMP's mass."""
    labels = {"xlabel": MASS_LABEL, "ylabel": sigma_label(quantity)}
    return new_figure(1, 1, size, None, xscale="log", yscale="log", **labels)


def plain_text(text: str) -> str:
    """A user's text as a plot label: no mathematics, and not hidden by a leading underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """One legend under the panels, where it hides nothing, unless the panels have their own."""
    if figure.legends or any(ax.get_legend() for ax in figure.axes):
        return
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        widths = [_HANDLE_INCHES + _LETTER_INCHES * len(label) for label in entries]
        n_fitting = int(np.sum(np.cumsum(sorted(widths, reverse=True)) < figure.get_figwidth()))
        rows = math.ceil(len(entries) / max(n_fitting, 1))
        columns = math.ceil(len(entries) / rows)
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 10, 30, 100, with no powers of ten to crowd each other."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 1000 * low else (1, 3) if high > 30 * low else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


class _Figure(Figure):
    """A figure that shows itself as a cell's result, with no need for pyplot."""

    def _repr_png_(self) -> bytes:
        return to_png(self)


def finish(figure: Figure) -> None:
    """Add the legend, and label logarithmic axes plainly."""
    add_legend(figure)
    for ax in figure.axes:
        if isinstance(ax.xaxis.get_major_formatter(), LogFormatter):
            plain_log_ticks(ax.xaxis)


def to_png(figure: Figure, dpi: int = 110) -> bytes:
    """The finished figure as an image."""
    finish(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    figure.set_layout_engine("none")  # Laid out now; later saves need not do it again.
    return buffer.getvalue()


def save_figure(figure: Figure, png: bytes, stem: Path) -> None:
    """Write a figure's image and a PDF of it, at `stem` with those suffixes."""
    Path(f"{stem}.png").write_bytes(png)
    # Without a date, the same figure gives the same bytes.
    figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})


def show_figure(
    figure: Figure,
    name: str = "figure",
    numbers: pd.DataFrame | None = None,
    folder: str | Path | None = None,
) -> None:
    """Show a figure in the notebook, and save it if a folder is given.

    A script has nowhere to show it, so there it is always saved, under a name that is free.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        It is given a legend, unless it has one.
    name : str
        The name of its files, without a suffix.
    numbers : pandas.DataFrame, optional
        What is drawn, to be saved as a CSV file.
    folder : str or Path, optional
        Where to save the PNG, PDF and CSV files.
    """
    from IPython import get_ipython
    from IPython.display import Image, display

    png = to_png(figure)
    if folder:
        with staged(folder) as scratch:
            save_figure(figure, png, scratch / name)
            if numbers is not None:
                write_csv(numbers, scratch / f"{name}.csv")
    if get_ipython():
        display(Image(png, alt=name.replace("_", " ")))
    elif not folder:
        print(f"Saved {save_beside(figure, name)}.png and .pdf")


def save_beside(figure: Figure, name: str) -> str:
    """Save in the current folder as NAME_1, or the next number that is free. Returns that stem."""
    taken = {path.stem for path in Path().iterdir()}
    stem = next(stem for i in itertools.count(1) if (stem := f"{name}_{i}") not in taken)
    with staged(".", overwrite=False) as scratch:
        save_figure(figure, to_png(figure, dpi=200), scratch / stem)
    return stem


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    """Write a `table` to `path`, so that a spreadsheet runs none of its text as a formula."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = {
        name: table[name].map(inert) for name in table.select_dtypes(exclude=["number", "bool"])
    }
    table.assign(**text).rename(columns=inert).to_csv(
        path, index=False, float_format="%.6g", lineterminator="\n"
    )


def plain_warnings() -> None:
    """Print each dmlib warning once, as a sentence without a file name and a line of code."""
    show = warnings.showwarning
    seen = set()

    def plain(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, DmlibWarning):
            show(message, category, *rest, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            sys.stdout.write(f"Warning: {message}\n")

    warnings.showwarning = plain


def new_panels(n: int, columns: int = 2, **settings: Any) -> tuple[Figure, list[Any]]:
    """A figure and its list of `n` panels, in rows of `columns`. `settings` go to `new_figure`."""
    figure, _ = new_figure(math.ceil(n / columns), min(n, columns), **settings)
    for ax in figure.axes[n:]:
        ax.remove()
    return figure, list(figure.axes)
