"""A widget that works a result out and shows it, or says in its place why there is none."""

import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from typing import Any

import ipywidgets as widgets
from IPython import get_ipython
from matplotlib.figure import Figure

from dmlib.display.figure_tools import to_png
from dmlib.errors import DmlibError, collecting_warnings
from dmlib.progress import reporting_progress
from dmlib.text import safe_html

_TABLE_STYLE = (
    "<style>.dmlib table{border-collapse:collapse} .dmlib td,.dmlib th{padding:0 14px 0 0;"
    "line-height:1.6} .dmlib th{border-bottom:1px solid #999} .dmlib li,.dmlib p{line-height:1.4}"
    ".dmlib h3{margin:10px 0 2px} .dmlib .widget-html:has(.widget-html-content:empty)"
    "{display:none} .dmlib-old{opacity:0.25}</style>"
)
#: An error keeps the theme's own colour of text, so that it can be read on a dark page too.
ALERT_STYLE = "border-left:4px solid #e5484d;padding-left:8px"
#: The bar is redrawn when the work has gone on by this share.
_BAR_STEP = 0.02
#: One thread does the work of all panels, since matplotlib cannot draw in two at once.
_WORKER = ThreadPoolExecutor(1)


class _Outdated(BaseException):
    """Ends work whose settings have changed. No handler of ordinary errors may catch it."""


class Panel(widgets.VBox):
    """Pictures, tables and messages. Those of earlier settings are dimmed until they are replaced.

    `names` has the label on the screen for each name that a message may take from the code.
    """

    def __init__(self, css_class: str, names: dict[str, str], text_first: bool = False) -> None:
        self.names = names
        self.error = widgets.HTML()
        self.cause = ""
        self.text = widgets.HTML(_TABLE_STYLE)
        self.notes = widgets.HTML()
        self.pictures = [widgets.Image(format="png", layout={"display": "none"}) for _ in range(2)]
        self.bar = widgets.FloatProgress(max=1, style={"description_width": "initial"})
        self.bar.layout = {"visibility": "hidden", "width": "520px", "height": "20px"}
        body = [self.text, *self.pictures] if text_first else [*self.pictures, self.text]
        self._body = widgets.VBox([self.error, *body, self.notes])
        self._outdated = self._running = threading.Event()
        self._job: Future[None] | None = None
        self._lock = threading.RLock()
        super().__init__([self.bar, self._body])
        self.add_class("dmlib")
        self.add_class(css_class)

    def start(self, work: Callable[[], None], delay_s: float = 0) -> None:
        """End any earlier work, and do this. It calls `show`; its errors and warnings are shown.

        In a kernel it runs beside the controls, once they have been left alone for `delay_s`.
        """
        with self._lock:
            self._outdated.set()
            self._outdated = outdated = threading.Event()
            self._body.add_class("dmlib-old")
            self.bar.description = "Working…"
            self.bar.value = 0
            self.bar.layout.visibility = "visible"
        is_live = hasattr(get_ipython(), "kernel")
        self._job = _WORKER.submit(self._do, work, outdated, delay_s * is_live)
        if not is_live:
            self.wait()

    def wait(self) -> None:
        """Return when the work is done."""
        if self._job:
            self._job.result()

    def _do(self, work: Callable[[], None], outdated: threading.Event, delay_s: float) -> None:
        if outdated.wait(delay_s):
            return
        self._running = outdated
        messages: list[str] = []
        alert = ""
        with suppress(_Outdated):
            try:
                with collecting_warnings(messages), self.reporting(1):
                    work()
            except Exception as error:  # A widget has no other place to show it.
                self.show()
                is_ours = isinstance(error, DmlibError | OSError)
                self.cause = str(error) if is_ours else f"Unexpected error: {error!r}"
                alert = f'<p role="alert" style="{ALERT_STYLE}">{self._worded(self.cause)}</p>'
            with self._lock:
                self._report(0)
                self.error.value = alert
                self.notes.value = "".join(f"<p>Note: {self._worded(m)}</p>" for m in messages)
                self.bar.layout.visibility = "hidden"

    def reporting(self, share: float) -> AbstractContextManager[None]:
        """The work inside fills this share of the bar, and ends as soon as it is outdated."""
        return reporting_progress(lambda done: self._report(share * done))

    def _report(self, done: float) -> None:
        if self._running.is_set():
            raise _Outdated
        if abs(done - self.bar.value) > _BAR_STEP:
            self.bar.value = done

    def _worded(self, message: str) -> str:
        return safe_html(re.sub(r"\w+", lambda word: self.names.get(word[0], word[0]), message))

    def show(self, *results: Any, status: str = "Working…") -> None:
        """Figures, and anything with an HTML form. The `status` stands above them meanwhile."""
        images = [to_png(result, dpi=100) for result in results if isinstance(result, Figure)]
        tables = [result._repr_html_() for result in results if not isinstance(result, Figure)]
        with self._lock:
            self._report(self.bar.value)
            for i, picture in enumerate(self.pictures):
                picture.value = images[i] if i < len(images) else b""
                picture.layout.display = None if i < len(images) else "none"
                picture.layout.max_width = "100%"
                picture.layout.align_self = "flex-start"
            self.text.value = _TABLE_STYLE + "".join(tables)
            self.error.value = self.notes.value = ""
            self.bar.description = status
            self._body.remove_class("dmlib-old")
