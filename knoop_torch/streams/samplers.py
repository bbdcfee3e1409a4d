"""Reading a `DataLoader` so that each row comes once, whatever its sampler does for training."""

from collections.abc import Hashable, Iterator, Sized
from copy import copy
from typing import Any

from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)


def sampler_of(loader: Any) -> Any:
    """Return what orders a loader's rows, unless that is its data set itself."""
    if isinstance(getattr(loader, "dataset", None), IterableDataset):
        return None
    batcher = getattr(loader, "batch_sampler", None)
    return getattr(batcher, "sampler", getattr(loader, "sampler", None))


def shard_size(loader: Any) -> tuple[int | None, int]:
    """Return how many of a padded shard's items are its own, and how many the first batch has."""
    batcher, sampler = getattr(loader, "batch_sampler", None), sampler_of(loader)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return None, 1
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return own, min(getattr(batcher, "batch_size", 1), len(sampler))


def each_row_once(loader: Any) -> Any:
    """Return a loader that skips the indices it has drawn before, and has workers of its own.

    Persistent workers keep the seed that they were started under, and training is to give it.
    """
    if not isinstance(loader, DataLoader):
        return loader
    # Accelerate's loaders wrap one of torch's.
    if (inner := vars(loader).get("base_dataloader")) is not None:
        return _with(loader, base_dataloader=each_row_once(inner))
    if loader.persistent_workers:
        loader = _with(loader, persistent_workers=False, _iterator=None)
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    draws, sampler = getattr(loader, name), sampler_of(loader)
    if sampler is None or not isinstance(draws, Sized) or isinstance(draws, _Distinct):
        return loader
    # A loader whose batch sampler is custom has an idle sampler of its own, which says nothing.
    if _never_repeats(sampler) and (name == "sampler" or hasattr(draws, "sampler")):
        return loader
    return _with(loader, **{name: _Distinct(draws, sampler)})


def _with(loader: Any, **changes: Any) -> Any:
    """A loader refuses most changes once it is built, and a subclass cannot be built again."""
    changed = copy(loader)
    vars(changed).update(changes)
    return changed


def _never_repeats(sampler: Any) -> bool:
    """A `DistributedSampler` does repeat rows as padding, but `shard_size` tells which."""
    if type(sampler) is RandomSampler:
        return not sampler.replacement and len(sampler) <= len(sampler.data_source)
    sharded = isinstance(sampler, DistributedSampler) and not _is_lightnings(sampler)
    return sharded or type(sampler) is SequentialSampler


def _is_lightnings(sampler: Any) -> bool:
    """Tell whether this is the wrapper by which Lightning shards a user's sampler."""
    return type(sampler).__name__ == "DistributedSamplerWrapper"


class _Distinct:
    """The indices, or batches of them, of some `draws` that this rank is the first to get."""

    def __init__(self, draws: Any, sampler: Any) -> None:
        self._draws, self._sampler = draws, sampler
        # No padding is left for `shard_size` to cut off.
        self.sampler = self if _is_lightnings(sampler) else sampler

    def __len__(self) -> int:
        return len(self._draws)

    def __iter__(self) -> Iterator[Any]:
        seen: set[Hashable] = set()

        def is_new(index: Any) -> bool:
            if not isinstance(index, Hashable):
                return True
            count = len(seen)
            seen.add(index)
            return len(seen) > count

        for item, is_own in self._items():
            item = item.tolist() if hasattr(item, "tolist") else item
            new = [*filter(is_new, item)] if isinstance(item, list) else [item] * is_new(item)
            if new and is_own:
                yield new if isinstance(item, list) else item

    def _items(self) -> Iterator[tuple[Any, bool]]:
        """Yield what all ranks draw, as far as that is known here, and whether it is ours."""
        draws, sampler = self._draws, self._sampler
        if hasattr(draws, "process_index") and hasattr(draws, "batch_sampler"):
            # Accelerate deals these batches out, and fills the last round up from the first.
            for at, batch in enumerate(draws.batch_sampler):
                yield batch, at % draws.num_processes == draws.process_index
        elif _is_lightnings(sampler):
            # It holds what the user's sampler drew, once it has been started.
            iter(sampler)
            drawn = dict.fromkeys(int(sampler.dataset[at]) for at in range(len(sampler.dataset)))
            own = [at for at in drawn if at % sampler.num_replicas == sampler.rank]
            size = getattr(draws, "batch_size", None)
            for start in range(0, len(own), size or 1):
                yield own[start : start + size] if size else own[start], True
        else:
            for item in draws:
                yield item, True
