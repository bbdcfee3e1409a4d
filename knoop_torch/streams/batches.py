"""Reading `(X, y)` batches from a loader, each row once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch.utils.data import SequentialSampler

from knoop_torch.data.arrays import block_rows, is_frame
from knoop_torch.data.containers import unwrapped
from knoop_torch.data.inputs import Inputs, are_several
from knoop_torch.data.intake import Declared, read_table
from knoop_torch.data.table import ROLES, Schema, Table
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.progress import track
from knoop_torch.streams.ranks import world_size
from knoop_torch.streams.samplers import each_row_once, sampler_of, shard_size
from knoop_torch.streams.unpacking import SPELLED_OUT, Arrangement


@dataclass(frozen=True)
class Batches:
    """A loader, how to take X and y from a batch, and what is known of its columns.

    If the loader has been `started`, its batches come from that iterator. `watch` sees each table.
    """

    loader: Iterable[Any]
    unpack: Callable[[Any], Any] | None = None
    schema: Schema | None = None
    limit: int | None = None
    started: Iterator[Any] | None = None
    watch: Callable[[Table], None] = lambda table: None

    def tables(self, task: str, declared: Declared, device: torch.device | None) -> Iterator[Table]:
        """Yield the batches as tables, without the rows that a sampler repeats.

        A large batch goes to another device in blocks.
        """
        loader = self.loader if self.started else each_row_once(self.loader)
        real_items, first_items = shard_size(loader)
        rows_left: int | None = None
        first: Table | None = None
        arrangement, n_read = None, 0
        batches = self.started or loader
        batches = batches if self.limit is None else islice(batches, self.limit)
        for batch in track(batches, "Reading batches"):
            parts = batch if self.unpack is None else self.unpack(batch)
            arrangement = arrangement or Arrangement.of(parts)
            X, y, carried = arrangement(parts)
            X, y = unwrapped(X), unwrapped(y)
            X = Inputs.of(X, declared.features.dim) if are_several(X) else X
            if real_items is not None:
                rows_left = real_items * len(X) // first_items if rows_left is None else rows_left
                if len(X) > rows_left:
                    X, y = X[:rows_left], y[:rows_left]
                    carried = {name: fact[:rows_left] for name, fact in carried.items()}
                rows_left -= len(X)
            if not len(X):
                continue
            if declared.series and "time" not in carried:
                _check_in_order(self.loader)
                carried["time"] = host_range(n_read, n_read := n_read + len(X))
            said, like = replace(declared, **carried), first.schema if first else None
            table = read_table(X, y, task, said, self.schema, is_batch=True, first=like)
            table = table.noting(arrangement.ambiguity) if arrangement.ambiguity else table
            first = first or table
            if table.schema is not first.schema and table.schema.names != first.schema.names:
                raise ValueError(
                    f"A batch has other columns ({len(table.schema.names):,}) than the first "
                    f"({len(first.schema.names):,}). All batches must have the same, in one order."
                )
            self.watch(table)
            device = device or first.values.device
            size = block_rows(table.values.shape[1], device)
            whole = table.values.device == device or len(table.values) <= size
            yield from (part.to(device) for part in ([table] if whole else table.blocks(size)))


def as_batches(X: Any, declared: Declared) -> Batches:
    """Take what `screen` was given without a y for a stream, or say that y is missing."""
    stream = isinstance(X, Batches)
    whole = is_frame(X) or hasattr(X, "shape") or isinstance(X, str | Mapping)
    if whole or not (stream or _is_iterable(X)):
        raise TypeError(
            f"y is missing. Call screen(X, y), or pass a loader of (X, y) batches: X is a "
            f"{type(X).__name__}."
        )
    for role in ROLES:
        if not isinstance(getattr(declared, role), str | None):
            raise TypeError(
                f"{role} cannot be matched to the rows of a loader. Let the batches carry it, as "
                f"{SPELLED_OUT}, or give the name of a column of their X."
            )
    return X if stream else Batches(X)


def _check_in_order(loader: Any) -> None:
    if world_size() > 1 or not isinstance(sampler_of(loader), SequentialSampler | None):
        raise ValueError(
            "series=True needs the rows in time order, but the loader shuffles or shards them. "
            "Let each batch carry its rows' times, as (X, y, {'time': times}), or screen the "
            "table itself with gate.fit(X, y, series=True)."
        )


def _is_iterable(value: object) -> bool:
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")
