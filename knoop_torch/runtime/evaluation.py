"""Calling a user's network, and leaving it as it was."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Turn off dropout and running statistics, and then give each layer its own mode back."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        # A layer's own `train` may do more than set the flag. Parents come before their children.
        for layer, mode in modes.items():
            if layer.training != mode:
                layer.train(mode)


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give `owner` another method."""
    own = {name: vars(owner)[name]} if name in vars(owner) else {}
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, own[name]) if own else delattr(owner, name)


def uncompiled() -> AbstractContextManager[Any]:
    """Run compiled code as plain Python, so that hooks cause no compilation."""
    # Nothing is compiled unless this module is loaded, which takes a second.
    return (
        torch.compiler.set_stance("force_eager")
        if "torch._dynamo" in sys.modules
        else nullcontext()
    )


def tensors_in(value: Any) -> list[Tensor]:
    """Return the tensors in any nest of lists, tuples, mappings and data classes, in order."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif is_dataclass(value):
        value = list(getattr(value, "__dict__", {}).values())
    parts = value if isinstance(value, list | tuple) else ()
    return [tensor for part in parts for tensor in tensors_in(part)]
