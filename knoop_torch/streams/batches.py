"""Reading `(X, y)` batches from a loader, each row once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DistributedSampler, IterableDataset, SequentialSampler

from knoop_torch.data.arrays import block_rows, is_frame
from knoop_torch.data.intake import Declared, read_table
from knoop_torch.data.table import ROLES, Schema, Table
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.messages import check_choice
from knoop_torch.runtime.progress import track
from knoop_torch.streams.ranks import world_size

_CARRIED = ("sample_weight", "clusters", "time")
_SPELLED_OUT = "(X, y, {'sample_weight': weights, 'clusters': labels})"


@dataclass(frozen=True)
class Batches:
    """A loader, how to take X and y from a batch, and what is known of its columns."""

    loader: Iterable[Any]
    unpack: Callable[[Any], Any] | None = None
    schema: Schema | None = None
    limit: int | None = None

    def tables(self, task: str, declared: Declared, device: torch.device | None) -> Iterator[Table]:
        """Yield the batches as tables, without the rows that a sampler repeats as padding.

        A large batch goes to another device in blocks.
        """
        real_items, first_items = _shard_size(self.loader)
        rows_left: int | None = None
        first, n_read = None, 0
        batches = self.loader if self.limit is None else islice(self.loader, self.limit)
        for batch in track(batches, "Reading batches"):
            parts = batch if self.unpack is None else self.unpack(batch)
            X, y, carried = as_parts(parts)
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
            table = read_table(X, y, task, replace(declared, **carried), self.schema, is_batch=True)
            if parts[2:] and not isinstance(parts[2], Mapping | None):
                table = table.noting(
                    "The third item of each batch was taken for the rows' weights. To say so, "
                    f"pass batches as {_SPELLED_OUT}, with either key."
                )
            first = first or table
            if table.schema is not first.schema and table.schema.names != first.schema.names:
                raise ValueError(
                    f"A batch has other columns ({len(table.schema.names):,}) than the first "
                    f"({len(first.schema.names):,}). All batches must have the same, in one order."
                )
            device = device or first.values.device
            size = block_rows(table.values.shape[1], device)
            whole = table.values.device == device or len(table.values) <= size
            yield from (part.to(device) for part in ([table] if whole else table.blocks(size)))


def as_parts(batch: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Return a batch's X, its y and what it says of its rows, or say how to make it such."""
    listed = isinstance(batch, list | tuple)
    carried = _carried(*batch[2:]) if listed and 2 <= len(batch) <= 4 else None
    if carried is None or not hasattr(batch[0], "shape"):
        size = f" of length {len(batch)}" if listed else ""
        raise TypeError(
            f"Each batch must be an (X, y) pair of arrays, or {_SPELLED_OUT}, but got a "
            f"{type(batch).__name__}{size}. Give KnoopCallback unpack=lambda batch: (X, y), or "
            "give screen a generator of pairs. For data in memory, call screen(X, y)."
        )
    if len(batch[0].shape) != 2:
        raise ValueError(
            f"A batch's X must be 2-dimensional, but its shape is {tuple(batch[0].shape)}. Wrap "
            "a Dataset in a DataLoader, and flatten further dimensions into rows or columns."
        )
    return batch[0], batch[1], carried


def _carried(third: Any = None, clusters: Any = None) -> dict[str, Any] | None:
    """Read a mapping, or else weights and labels. Integers are more often indices than weights."""
    if isinstance(third, Mapping) and clusters is None:
        for name in third:
            check_choice("key of a batch's third item", name, _CARRIED)
    elif third is None or "float" in str(getattr(third, "dtype", "")).lower():
        third = {"sample_weight": third, "clusters": clusters}
    else:
        return None
    return {name: fact for name, fact in third.items() if fact is not None}


def as_batches(X: Any, declared: Declared) -> Batches:
    """Take what `screen` was given without a y for a stream, or say that y is missing."""
    stream = isinstance(X, Batches)
    if is_frame(X) or hasattr(X, "shape") or isinstance(X, str) or not (stream or _is_iterable(X)):
        raise TypeError(
            f"y is missing. Call screen(X, y), or pass a loader of (X, y) batches: X is a "
            f"{type(X).__name__}."
        )
    for role in ROLES:
        if not isinstance(getattr(declared, role), str | None):
            raise TypeError(
                f"{role} cannot be matched to the rows of a loader. Let the batches carry it, as "
                f"{_SPELLED_OUT}, or give the name of a column of their X."
            )
    return X if stream else Batches(X)


def _check_in_order(loader: Any) -> None:
    if world_size() > 1 or not isinstance(_sampler(loader), SequentialSampler | None):
        raise ValueError(
            "series=True needs the rows in time order, but the loader shuffles or shards them. "
            "Let each batch carry its rows' times, as (X, y, {'time': times}), or screen the "
            "table itself with gate.fit(X, y, series=True)."
        )


def _sampler(loader: Any) -> Any:
    """Return what orders a loader's rows, unless that is its data set itself."""
    if isinstance(getattr(loader, "dataset", None), IterableDataset):
        return None
    batcher = getattr(loader, "batch_sampler", None)
    return getattr(batcher, "sampler", getattr(loader, "sampler", None))


def _is_iterable(value: object) -> bool:
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def _shard_size(loader: Any) -> tuple[int | None, int]:
    """Return how many of a padded shard's items are its own, and how many the first batch has."""
    batcher, sampler = getattr(loader, "batch_sampler", None), _sampler(loader)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return None, 1
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return own, min(getattr(batcher, "batch_size", 1), len(sampler))
