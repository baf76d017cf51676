"""One progress bar for work that turns out to be long, which loops inside that work move on."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

#: Work that ends within this many seconds shows no bar.
_DELAY_S = 3
#: A loop does not know what follows it in the same step, so it takes this share of what is left.
_INNER_SHARE = 0.7

Item = TypeVar("Item")


@dataclass
class _Progress:
    """The share of all the work that is done, and that at which the present step ends."""

    report: Callable[[float], object]
    done: float = 0.0
    step_end: float = 1.0
    depth: int = 0


_progress: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_progress(report: Callable[[float], object]) -> Iterator[None]:
    """Call `report` with the share of the work that is done. It may raise, to end the work."""
    token = _progress.set(_Progress(report))
    try:
        yield
    finally:
        _progress.reset(token)


class _CellLine:
    """A line of a cell's output that is rewritten in place, and leaves nothing when it is blank."""

    encoding = "utf-8"
    _handle: Any = None

    def write(self, text: str) -> None:
        """Show this text in place of the last."""
        from IPython.display import display

        if text.startswith("\r") and len(text) > 1:
            self._handle = self._handle or display({}, raw=True, display_id=True)
            self._handle.update({"text/plain": text.strip()} if text.strip() else {}, raw=True)


def bar_file() -> Any:
    """Where a bar is written. In a notebook, standard error would leave a pink stripe behind."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return _CellLine() if hasattr(shell, "kernel") else None


@contextmanager
def progress_bar(title: str, is_shown: bool = True) -> Iterator[None]:
    """Show the `steps` inside as a bar, unless outer work is reporting them."""
    with ExitStack() as stack:
        if _progress.get() is None:
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}"
            settings = {"delay": _DELAY_S, "miniters": 0, "leave": False, "disable": not is_shown}
            bar = tqdm(None, title, 1, file=bar_file(), bar_format=layout, **settings)
            stack.enter_context(bar)
            stack.enter_context(reporting_progress(lambda done: bar.update(done - bar.n)))
        yield


def steps(items: Iterable[Item], total: int | None = None) -> Iterator[Item]:
    """The same items, each of which moves the present bar on, if there is one."""
    progress = _progress.get()
    if progress is None:
        yield from items
        return
    n = len(items) if isinstance(items, Sized) else total or 1
    start = progress.done
    outer_end = progress.step_end
    step = (outer_end - start) * (_INNER_SHARE if progress.depth else 1) / max(n, 1)
    progress.depth += 1
    try:
        for i, item in enumerate(items, 1):
            progress.step_end = min(start + i * step, outer_end)
            yield item
            progress.done = progress.step_end
            progress.report(progress.done)
    finally:
        progress.depth -= 1
        progress.step_end = outer_end
