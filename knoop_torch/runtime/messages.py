"""Warnings and argument checks, worded alike everywhere."""

import difflib
import importlib
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

from knoop_torch.runtime.progress import clear_line

# A stage that decorates a function puts a frame of contextlib around it.
_OUR_FRAMES = ("knoop_torch", "contextlib")
# Control characters, and those that turn the direction of the text.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class LimitError(ValueError):
    """The input is past a stated limit. Whoever knows its file adds the name, with `naming`."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of the file before a `LimitError`, if `source` is a path."""
    try:
        yield
    except LimitError as error:
        if isinstance(source, str | os.PathLike):
            raise ValueError(f"{source}: {error}") from error
        raise


@contextmanager
def as_notes() -> Iterator[list[str]]:
    """Collect our warnings in place of raising them, for a result that is to keep them."""
    token = _held_back.set(notes := list[str]())
    try:
        yield notes
    finally:
        _held_back.reset(token)


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if (notes := _held_back.get()) is not None:
        notes += [message] * (message not in notes)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    clear_line()
    warnings.warn(escaped(message), UserWarning, stacklevel=level)


def escaped(text: str, allowed: str = "") -> str:
    """Spell out the characters that steer a terminal, but for those that are `allowed`."""
    return _CONTROL.sub(lambda c: c[0] if c[0] in allowed else repr(c[0])[1:-1], text)


def listing(names: Sequence[object], most: int = 10) -> str:
    """Join names for a message, cutting a long list short."""
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Return '1 row' or '2,000 rows'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ' Did you mean ...?' for the nearest known name, or nothing."""
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"Unknown {name} {value!r}: choose from {listing(choices)}."
            + suggestion(str(value), choices)
        )


def check_integer(name: str, value: object, minimum: float = -math.inf) -> int:
    """Return `value` as an int, or raise if it is none or is below `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {value}.")
    return int(value)


def check_number(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it is not a finite number of at least zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but it is {value}.")
    return float(value)


def check_share(name: str, value: object) -> float:
    """Return `value` as a float, or raise unless it lies strictly between 0 and 1."""
    if isinstance(value, numbers.Real) and not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1 (0.1 means 10%), but it is {value}.")
    return check_number(name, value)


def check_version(source: str, version: object, newest: int) -> None:
    """Raise unless this release can read something stored under this format version."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} is damaged: its format version is {version!r}.")
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this release reads "
            f"(up to {newest}). Upgrade knoop-torch."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. Run "
            f'pip install "knoop-torch[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from error
