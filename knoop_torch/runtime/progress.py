"""One line that shows what long work is doing in a terminal or notebook, and silence elsewhere."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")

_PATIENCE_SECONDS, _TICK_SECONDS = 1.0, 0.2


@dataclass(eq=False)
class _Stage:
    description: str
    total: int | None = None
    done: int | None = None

    def __str__(self) -> str:
        count = f" {self.done:,}" + (f"/{self.total:,}" if self.total else "") if self.done else ""
        return self.description + count


class _Line:
    """The stages under way, outermost first.

    tqdm redraws only when it is updated, and a single step can take minutes. So a thread redraws
    the line.
    """

    def __init__(self, patience: float) -> None:
        self._start, self._patience = time.monotonic(), patience
        self._stages: list[_Stage] = []
        self._bar: Any = None
        self._lock, self._over = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)
        self._thread.start()

    @contextmanager
    def showing(self, stage: _Stage) -> Iterator[None]:
        with self._lock:
            self._stages.append(stage)
            self._draw()
        try:
            yield
        finally:
            with self._lock:
                self._stages.remove(stage)
                if not self._stages:
                    self.clear()

    def clear(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def close(self) -> None:
        self._over.set()
        self._thread.join()
        self.clear()

    def _tick(self) -> None:
        while not self._over.wait(_TICK_SECONDS):
            with self._lock:
                self._draw()

    def _draw(self) -> None:
        elapsed = time.monotonic() - self._start
        if not self._stages or elapsed < self._patience or self._over.is_set():
            return
        from tqdm import tqdm

        if self._bar is None:
            self._bar = tqdm(leave=False, bar_format="{desc}", dynamic_ncols=True)
        # The outermost loop of known length has the bar.
        loop = next((stage for stage in self._stages if stage.total), None)
        self._bar.total, self._bar.n = (loop.total, loop.done or 0) if loop else (None, 0)
        self._bar.bar_format = "{desc} |{bar:12}|" if loop else "{desc}"
        shown = " > ".join(map(str, self._stages))
        self._bar.set_description_str(f"[{tqdm.format_interval(elapsed)}] {shown}")


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def reporting(progress: bool | None) -> Iterator[None]:
    """Show the stages within: always (True), never (False), or on long interactive work (None).

    Within other work that shows its stages, None carries on with that line.
    """
    if progress is None and (_line.get() or not _is_interactive()):
        yield
        return
    line = _Line(0 if progress else _PATIENCE_SECONDS) if progress or progress is None else None
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line:
            line.close()


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Name the work in a `with` block, or in a function that this decorates."""
    if (line := _line.get()) is None:
        yield
        return
    with line.showing(_Stage(description)):
        yield


def track(items: Iterable[Item], description: str) -> Iterator[Item]:
    """Iterate over `items` as a stage that counts them."""
    if (line := _line.get()) is None:
        yield from items
        return
    with line.showing(loop := _Stage(description, _length(items))):
        for done, item in enumerate(items, 1):
            yield item
            loop.done = done


def clear_line() -> None:
    """Make way for a message. The line comes back below it."""
    if line := _line.get():
        line.clear()


def _length(items: Iterable[Any]) -> int | None:
    try:
        return len(items) if isinstance(items, Sized) else None
    except (TypeError, NotImplementedError):
        # A loader has a length only if its data set does.
        return None


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
