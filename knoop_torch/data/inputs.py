"""The inputs of a network: one array or several, each with an axis that lists its features."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor, is_frame
from knoop_torch.runtime.messages import check_integer


@dataclass(frozen=True)
class Input:
    """An array with the rows on its first axis. A `name` goes before its features' positions."""

    values: Tensor
    dim: int
    name: str | None = None
    holds_codes: bool = False

    @classmethod
    def of(cls, array: Any, dim: int | None, name: str | None = None) -> "Input":
        """Check that `dim` is an axis of features, and count it from the front."""
        subject = "X" if name is None else f"Input {name!r}"
        values = as_tensor(array, subject)
        shape = tuple(values.shape)
        if values.ndim < 2:
            raise ValueError(
                f"{subject} must be 2-dimensional (rows by columns), but its shape is {shape}: "
                "reshape(-1, 1) makes one column."
            )
        if dim is None and values.ndim > 2:
            raise ValueError(
                f"{subject} has the shape {shape}, and is not 2-dimensional. Name the axis that "
                "lists the features: dim=1 for the channels of (rows, channels, height, width), "
                "or dim=-1 for the sensors of (rows, steps, sensors)."
            )
        axis = 1 if dim is None else check_integer("dim", dim)
        if not 0 < abs(axis) < values.ndim:
            raise ValueError(
                f"dim={dim} is no axis of features: {subject} has the shape {shape}, and axis 0 "
                "lists its rows. Choose a later axis, or move the rows to the front."
            )
        if 0 in shape[1:]:
            raise ValueError(f"{subject} has no columns. Pass at least one feature.")
        return cls(values, axis % values.ndim, name)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.values.shape[self.dim]


@dataclass(frozen=True)
class Inputs:
    """Inputs with the same rows, whose features are counted through from the first to the last."""

    parts: tuple[Input, ...]

    def __post_init__(self) -> None:
        if len({len(part.values) for part in self.parts}) > 1:
            raise ValueError(
                "The inputs differ in their number of rows: their shapes are "
                f"{[tuple(part.values.shape) for part in self.parts]}. Each needs one entry for "
                "each row on its first axis."
            )

    @classmethod
    def of(cls, X: Any, dim: int | None) -> "Inputs":
        """Take an array, or several. Among several, `dim` is for those with more than two axes."""
        if isinstance(X, Inputs):
            return X
        if not are_several(X):
            return cls((Input.of(X, dim),))
        named = X.items() if isinstance(X, Mapping) else ((None, part) for part in X)
        parts = [
            Input.of(
                part[:, None] if len(part.shape) == 1 else part,
                dim if len(part.shape) > 2 else None,
                None if name is None else str(name),
            )
            for name, part in ((name, as_tensor(part, "An input")) for name, part in named)
        ]
        beside = [part.values for part in parts]
        return cls(tuple(replace(p, holds_codes=holds_codes(p.values, beside)) for p in parts))

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each feature: x0, x1, ..., or its input's with the position in that."""
        names: list[str] = []
        for part in self.parts:
            if part.name is None:
                names += [f"x{len(names) + at}" for at in range(part.width)]
            else:
                own = [f"{part.name}[{at}]" for at in range(part.width)]
                names += own if part.width > 1 else [part.name]
        return tuple(names)

    def __iter__(self) -> Iterator[Input]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts[0].values)

    def __getitem__(self, rows: slice) -> "Inputs":
        return Inputs(tuple(replace(part, values=part.values[rows]) for part in self.parts))


def are_several(X: Any) -> bool:
    """Tell whether X is a mapping of arrays, or a sequence of matrices and not of rows."""
    if isinstance(X, Mapping):
        return bool(X) and all(len(getattr(part, "shape", ())) for part in X.values())
    if not isinstance(X, list | tuple) or not all(hasattr(part, "shape") for part in X):
        return False
    return any(len(part.shape) > 1 for part in X) and not any(map(is_frame, X))


def holds_codes(values: Tensor, beside: Sequence[Tensor]) -> bool:
    """Tell whether this is a matrix of integers, and some input beside it has floats."""
    whole = not values.is_floating_point() and values.dtype != torch.bool
    return whole and values.ndim == 2 and any(other.is_floating_point() for other in beside)
