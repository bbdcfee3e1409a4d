"""Telling whether a hook is overridden, and overriding one on a single object for a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def overrides(owner: object, hook: str) -> bool:
    """Tell whether a module or data module has its own `hook`, in either Lightning package."""
    method = getattr(owner, hook, None)
    stock = (f"DataHooks.{hook}", f"ModelHooks.{hook}")
    return method is not None and getattr(method, "__qualname__", None) not in stock


def is_one_of(callback: object, *kinds: str) -> bool:
    """Tell whether a callback descends from a class of such a name, in either package."""
    return any(kind.__name__ in kinds for kind in type(callback).__mro__)


@contextmanager
def subclassed(owner: Any, **members: Any) -> Iterator[None]:
    """Give `owner` other properties or special methods, which only a class can have."""
    kind = type(owner)
    owner.__class__ = type(kind.__name__, (kind,), members)
    try:
        yield
    finally:
        owner.__class__ = kind
