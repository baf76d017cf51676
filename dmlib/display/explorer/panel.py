"""A widget that shows a result, or says in its place why there is none."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ipywidgets as widgets
from matplotlib.figure import Figure

from dmlib.display.figure_tools import to_png
from dmlib.errors import DmlibError, collecting_warnings
from dmlib.text import safe_html

_TABLE_STYLE = (
    "<style>.dmlib table{border-collapse:collapse} .dmlib td,.dmlib th{padding:0 14px 0 0;"
    "line-height:1.6} .dmlib th{border-bottom:1px solid #999} .dmlib li,.dmlib p{line-height:1.4}"
    ".dmlib h3{margin:10px 0 2px} .dmlib .widget-html:has(.widget-html-content:empty)"
    "{display:none}</style>"
)


class Panel(widgets.VBox):
    """Pictures, tables and messages. Nothing from earlier settings outlives an error."""

    def __init__(self, css_class: str, text_first: bool = False) -> None:
        self.error = widgets.HTML()
        self.text = widgets.HTML()
        self.notes = widgets.HTML()
        self.pictures = [widgets.Image(format="png", layout={"display": "none"}) for _ in range(2)]
        body = [self.text, *self.pictures] if text_first else [*self.pictures, self.text]
        super().__init__([self.error, *body, self.notes])
        self.add_class("dmlib")
        self.add_class(css_class)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Catch errors, and dmlib's warnings, and show them here."""
        messages: list[str] = []
        try:
            with collecting_warnings(messages):
                yield
        except Exception as error:  # A widget has no other place to show it.
            self.show()
            text = (
                error if isinstance(error, DmlibError | OSError) else f"Unexpected error: {error!r}"
            )
            self.error.value = f'<p role="alert" style="color:#b3261e">{safe_html(text)}</p>'
        else:
            self.error.value = ""
        self.notes.value = "".join(f"<p>Note: {safe_html(text)}</p>" for text in messages)

    def show(self, *results: Any) -> None:
        """Figures, and anything with an HTML form."""
        figures = [result for result in results if isinstance(result, Figure)]
        for i, picture in enumerate(self.pictures):
            picture.value = to_png(figures[i], dpi=100) if i < len(figures) else b""
            picture.layout.display = None if i < len(figures) else "none"
            picture.layout.max_width = "100%"
            picture.layout.align_self = "flex-start"
        tables = [result._repr_html_() for result in results if not isinstance(result, Figure)]
        self.text.value = _TABLE_STYLE + "".join(tables)
