"""Making, showing and saving a figure together with its numbers."""

import io
import itertools
import math
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, LogFormatter, LogLocator, MaxNLocator, NullFormatter

from dmlib.display.style import MASS_LABEL, own_or, sigma_label, small_font
from dmlib.display.tables import write_csv
from dmlib.files import file_stem, staged

#: The width of a legend's handle with its spacing, and of each letter beside it, in font sizes.
_HANDLE_WIDTH = 4.96
_LETTER_WIDTH = 0.528
_POINTS_PER_INCH = 72
#: The resolution of an image that is meant for a screen, and of one that is meant for a talk.
_SCREEN_DPI = 110
_SAVED_DPI = 200
#: matplotlib's name for TrueType. Publishers often refuse its default, which is Type 3.
_TRUE_TYPE = 42


def new_figure(
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    margins: dict[str, float] | None = None,
    **axis_settings: Any,
) -> tuple[Figure, Any]:
    """Make a figure in the project's style, wherever `matplotlib.rcParams` are at their defaults.

    Parameters
    ----------
    rows, columns : int
        The grid of panels.
    size : (float, float), optional
        The width and the height in inches. It overrides `rcParams["figure.figsize"]`.
    margins : dict, optional
        Fixed margins for matplotlib's GridSpec, in place of an automatic layout.
    **axis_settings
        Settings for `Axes.set`, which apply to each panel.

    Returns
    -------
    figure, axes
        The axes are a flat array if there are several.
    """
    fitting = (7.0, 4.6) if rows * columns == 1 else (min(5.2 * columns, 12.6), 3.9 * rows + 0.5)
    size = size or own_or("figure.figsize", fitting)
    figure = _Figure(figsize=size, layout=None if margins else "constrained")
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel()
    for ax in axes:
        ax.set(**axis_settings)
        ax.grid(
            which=mpl.rcParams["axes.grid.which"],
            axis=mpl.rcParams["axes.grid.axis"],
            color=own_or("grid.color", "0.92"),
            linewidth=own_or("grid.linewidth", 0.6),
        )
        ax.set_axisbelow(own_or("axes.axisbelow", True))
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
        points = FontProperties(size=own_or("legend.fontsize", small_font())).get_size_in_points()
        letters = np.array([len(label) for label in entries])
        widths = (_HANDLE_WIDTH + _LETTER_WIDTH * letters) * points / _POINTS_PER_INCH
        n_fitting = int(np.sum(np.cumsum(sorted(widths, reverse=True)) < figure.get_figwidth()))
        rows = math.ceil(len(entries) / max(n_fitting, 1))
        columns = math.ceil(len(entries) / rows)
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=points,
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

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """As for any figure, but a PDF gets no Type 3 fonts."""
        with _true_type():
            super().savefig(*args, **kwargs)


def _true_type() -> Any:
    return mpl.rc_context({"pdf.fonttype": own_or("pdf.fonttype", _TRUE_TYPE)})


def finish(figure: Figure) -> None:
    """Add the legend, and label logarithmic axes plainly."""
    add_legend(figure)
    for ax in figure.axes:
        if isinstance(ax.xaxis.get_major_formatter(), LogFormatter):
            plain_log_ticks(ax.xaxis)


def _resolution(dpi: float) -> float:
    """The dots per inch that the user has set in `rcParams`, or else these."""
    return own_or("savefig.dpi", own_or("figure.dpi", dpi))


def to_png(figure: Figure, dpi: float | None = None) -> bytes:
    """The finished figure as an image."""
    dpi = dpi or _resolution(_SCREEN_DPI)
    finish(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    figure.set_layout_engine("none")  # Laid out now; later saves need not do it again.
    return buffer.getvalue()


def save_figure(figure: Figure, png: bytes, stem: Path) -> None:
    """Write a figure's image and a PDF of it, at `stem` with those suffixes."""
    Path(f"{stem}.png").write_bytes(png)
    # Without a date, the same figure gives the same bytes.
    with _true_type():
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

    file_stem(name)
    png = to_png(figure)
    if folder:
        with staged(folder) as scratch:
            save_figure(figure, png, scratch / name)
            if numbers is not None:
                write_csv(numbers, scratch / f"{name}.csv")
    if get_ipython():
        # An image for print would otherwise fill the screen.
        is_large = _resolution(_SCREEN_DPI) > _SCREEN_DPI
        width = round(_SCREEN_DPI * figure.get_figwidth()) if is_large else None
        display(Image(png, alt=name.replace("_", " "), width=width))
    elif not folder:
        print(f"Saved {save_beside(figure, name)}.png and .pdf")


def save_beside(figure: Figure, name: str) -> str:
    """Save in the current folder as NAME_1, or the next number that is free. Returns that stem."""
    taken = {path.stem for path in Path().iterdir()}
    stem = next(stem for i in itertools.count(1) if (stem := f"{name}_{i}") not in taken)
    with staged(".", overwrite=False) as scratch:
        save_figure(figure, to_png(figure, _resolution(_SAVED_DPI)), scratch / stem)
    return stem


def new_panels(n: int, columns: int = 2, **settings: Any) -> tuple[Figure, list[Any]]:
    """A figure and its list of `n` panels, in rows of `columns`. `settings` go to `new_figure`."""
    figure, _ = new_figure(math.ceil(n / columns), min(n, columns), **settings)
    for ax in figure.axes[n:]:
        ax.remove()
    return figure, list(figure.axes)
