"""A progress bar for work that turns out to be long."""

from collections.abc import Iterable
from typing import Any, TypeVar

#: Work that ends within this many seconds shows no bar.
_DELAY_S = 3

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], title: str, is_shown: bool, **settings: Any
) -> Iterable[Item]:
    """The same items, with a bar on standard error if they take more than a few seconds."""
    if not is_shown:
        return items
    from tqdm import tqdm

    return tqdm(items, title, delay=_DELAY_S, leave=False, **settings)
