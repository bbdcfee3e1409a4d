"""Reading `(X, y)` batches from a loader, each row once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DistributedSampler

from knoop_torch.data.arrays import is_frame
from knoop_torch.data.moments import block_rows
from knoop_torch.data.table import Schema, Table, read_table
from knoop_torch.runtime.progress import track


@dataclass(frozen=True)
class Batches:
    """A loader, how to take X and y from a batch, and what is known of its columns."""

    loader: Iterable[Any]
    unpack: Callable[[Any], Any] | None = None
    schema: Schema | None = None
    limit: int | None = None

    def tables(self, task: str, device: torch.device | None) -> Iterator[Table]:
        """Yield the batches as tables, without the rows that a sampler repeats as padding.

        A large batch goes to another device in blocks.
        """
        real_items, first_items = _shard_size(self.loader)
        rows_left: int | None = None
        first = None
        batches = self.loader if self.limit is None else islice(self.loader, self.limit)
        for batch in track(batches, "Reading batches"):
            X, y = as_pair(batch if self.unpack is None else self.unpack(batch))
            if real_items is not None:
                rows_left = real_items * len(X) // first_items if rows_left is None else rows_left
                if len(X) > rows_left:
                    X, y = X[:rows_left], y[:rows_left]
                rows_left -= len(X)
            if not len(X):
                continue
            table = read_table(X, y, task, self.schema, is_batch=True)
            first = first or table
            if table.schema is not first.schema and table.schema.names != first.schema.names:
                raise ValueError(
                    f"A batch has other columns ({len(table.schema.names):,}) than the first "
                    f"({len(first.schema.names):,}). All batches must have the same, in one order."
                )
            device, size = device or first.values.device, block_rows(table.values.shape[1])
            whole = table.values.device == device or len(table.values) <= size
            yield from (part.to(device) for part in ([table] if whole else table.blocks(size)))


def as_pair(pair: Any) -> tuple[Any, Any]:
    """Return a batch's X and y, or say how to make it such a pair."""
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not hasattr(pair[0], "shape"):
        size = f" of length {len(pair)}" if isinstance(pair, list | tuple) else ""
        raise TypeError(
            f"Each batch must be an (X, y) pair of arrays, but got a {type(pair).__name__}"
            f"{size}. Give KnoopCallback unpack=lambda batch: (X, y), or give screen a "
            "generator of pairs. For data in memory, call screen(X, y)."
        )
    if len(pair[0].shape) != 2:
        raise ValueError(
            f"A batch's X must be 2-dimensional, but its shape is {tuple(pair[0].shape)}. Wrap "
            "a Dataset in a DataLoader, and flatten further dimensions into rows or columns."
        )
    return pair[0], pair[1]


def as_batches(X: Any) -> Batches:
    """Take what `screen` was given without a y for a stream, or say that y is missing."""
    if isinstance(X, Batches):
        return X
    if is_frame(X) or hasattr(X, "shape") or isinstance(X, str) or not _is_iterable(X):
        raise TypeError(
            f"y is missing. Call screen(X, y), or pass a loader of (X, y) batches: X is a "
            f"{type(X).__name__}."
        )
    return Batches(X)


def _is_iterable(value: object) -> bool:
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def _shard_size(loader: Any) -> tuple[int | None, int]:
    """Return how many of a padded shard's items are its own, and how many the first batch has."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(batcher, "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return None, 1
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return own, min(getattr(batcher, "batch_size", 1), len(sampler))
