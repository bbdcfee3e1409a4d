"""Doing the work on X once, while many targets are screened against it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from knoop_torch.runtime.memory import available_memory

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Results = dict[tuple[Any, ...], tuple[list[Tensor], Any]]

# Each shared object by its id, with what has been made of it. Holding it keeps the id its own.
_shared: ContextVar[dict[int, tuple[Any, Results]] | None] = ContextVar("shared", default=None)
# The share of the free memory that cached results may take.
_SPARE_SHARE = 0.25


@contextmanager
def sharing(values: Tensor) -> Iterator[None]:
    """Keep what functions marked `once` make of these values, and of their own results."""
    token = _shared.set({id(values): (values, {})})
    try:
        yield
    finally:
        _shared.reset(token)


def is_shared(thing: object) -> bool:
    """Tell whether what is made of this very object is kept."""
    return id(thing) in (_shared.get() or ())


def can_keep(thing: object, size: int, device: torch.device) -> bool:
    """Tell whether an object is shared, and there is room to keep `size` bytes made of it."""
    return is_shared(thing) and _has_room(thing, size, device)


def once(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Reuse a function's result, which nobody may change, if its first argument is shared.

    Further positional arguments must be equal too. Of tensors with one shape only the first is
    remembered, which bounds the memory. Keyword arguments are not compared: the first call's count.
    """

    @wraps(function)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        if (shared := _shared.get()) is None or id(args[0]) not in shared:
            return function(*args, **kwargs)
        results, tensors = shared[id(args[0])][1], [a for a in args[1:] if isinstance(a, Tensor)]
        key = (function, *((a.shape, a.device) if isinstance(a, Tensor) else a for a in args[1:]))
        if key not in results:
            results[key] = tensors, (made := function(*args, **kwargs))
            for part in made if isinstance(made, tuple) else (made,):
                shared.setdefault(id(part), (part, {}))
        elif not all(map(torch.equal, tensors, results[key][0])):
            return function(*args, **kwargs)
        value: Value = results[key][1]
        return value

    return remembering


@once
def _has_room(_: object, size: int, device: torch.device) -> bool:
    return size < _SPARE_SHARE * available_memory(device)
