"""A progress bar for long work in a terminal or notebook, and silence elsewhere."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE_SECONDS = 1.0
# The time from which bars may show; None when they may not.
_visible_from: ContextVar[float | None] = ContextVar("visible_from", default=None)


@contextmanager
def reporting(progress: bool | None) -> Iterator[None]:
    """Let `track` show bars: always (True), never (False), or on long interactive work (None)."""
    start = None
    if progress:
        start = time.monotonic()
    elif progress is None and _is_interactive():
        start = time.monotonic() + _PATIENCE_SECONDS
    token = _visible_from.set(start)
    try:
        yield
    finally:
        _visible_from.reset(token)


def track(items: Iterable[Item], description: str) -> Iterator[Item]:
    """Iterate over `items`, with a bar if the surrounding `reporting` allows one."""
    start = _visible_from.get()
    if start is None:
        yield from items
        return
    from tqdm import tqdm

    with tqdm(items, description, leave=False, delay=max(0.0, start - time.monotonic())) as bar:
        yield from bar


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
