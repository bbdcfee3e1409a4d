"""A network's own inputs and targets in memory, from arrays, a frame or a loader."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor, column_names, is_frame
from knoop_torch.data.containers import unwrapped
from knoop_torch.data.inputs import are_several
from knoop_torch.data.intake import check_alignment
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.progress import track
from knoop_torch.streams.samplers import each_row_once
from knoop_torch.streams.unpacking import Arrangement

# The cells of a loader that are kept in memory, and the fewest rows however wide they are.
_CELLS, _FEWEST_ROWS = 2**27, 1000


@dataclass(frozen=True)
class Held:
    """The `inputs` and `y` of some of `n_rows` rows, which were on the device `home`.

    A mapping's inputs have `keys`, and a frame's columns `names`.
    """

    inputs: list[Tensor]
    y: Tensor
    n_rows: int
    home: torch.device
    keys: list[str] | None = None
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, X: Any, y: Any) -> "Held":
        """Take one input or several."""
        X, y = unwrapped(X), unwrapped(y)
        keys = [*X] if isinstance(X, Mapping) else None
        parts = [*X.values()] if keys else list(X) if are_several(X) else [X]
        inputs, target = [_numbers(part, "X") for part in parts], _numbers(y, "y")
        if not target.ndim or not all(part.ndim for part in inputs):
            raise ValueError("X and y must have one entry for each row, but one is a lone number.")
        given = [X] if is_frame(X) else inputs
        notes = tuple(note for part in given for note in check_alignment(part, y, len(target)))
        return cls(inputs, target, len(target), inputs[0].device, keys, column_names(X), notes)

    @classmethod
    def read(cls, loader: Iterable[Any], generator: torch.Generator) -> "Held":
        """Collect a loader's rows on the CPU: all, or those with the least random keys."""
        first, arrangement, n_rows = None, None, 0
        kept: list[list[Tensor]] = []
        for batch in track(each_row_once(loader), "Reading batches"):
            arrangement = arrangement or Arrangement.of(batch)
            X, y, facts = arrangement(batch)
            if facts:
                raise ValueError(
                    "screen_model takes independent rows of equal weight, but the batches seem to "
                    f"carry {' and '.join(facts)}. Give it a generator of (X, y) pairs, where X "
                    "may be a tuple of inputs."
                )
            own = cls.of(X, y)
            first, n_rows = first or own, n_rows + own.n_rows
            _check_alike(own, first)
            keys = torch.rand(own.n_rows, generator=generator, device=CPU)
            kept.append([part.to(CPU, copy=True) for part in (*own.inputs, own.y, keys)])
            most = max(_FEWEST_ROWS, _CELLS // sum(part.shape[1:].numel() for part in kept[0]))
            if n_rows > most and sum(len(parts[0]) for parts in kept) > 1.5 * most:
                kept = [_least(kept, most)]
        if first is None or arrangement is None:
            raise ValueError("The loader gave no rows. If it is an iterator, it may be used up.")
        *inputs, target, _ = _least(kept, most)
        notes = [arrangement.ambiguity] if arrangement.ambiguity else []
        if len(target) < n_rows:
            notes.append(
                f"screen_model holds the rows in memory, so it used a seeded sample of "
                f"{len(target):,} of the stream's {n_rows:,} rows."
            )
        return replace(first, inputs=inputs, y=target, n_rows=n_rows, notes=tuple(notes))


def _numbers(values: Any, name: str) -> Tensor:
    if is_frame(values):
        from knoop_torch.data.frames import as_array

        values = as_array(values)
    return as_tensor(values, name).to_dense()


def _check_alike(batch: Held, first: Held) -> None:
    shapes = [[tuple(part.shape[1:]) for part in (*own.inputs, own.y)] for own in (batch, first)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"A batch's rows have the shapes {shapes[0]}, and the first batch's {shapes[1]}. Rows "
            "exchange their values, so pad them all to one shape."
        )


def _least(batches: list[list[Tensor]], most: int) -> list[Tensor]:
    joined = [torch.cat(parts) for parts in zip(*batches, strict=True)]
    if len(joined[-1]) <= most:
        return joined
    rows = joined[-1].argsort()[:most]
    return [part[rows] for part in joined]
