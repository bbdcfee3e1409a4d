"""What is known of the rows beside X and y: their weights, their clusters and their time order."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from knoop_torch.data.arrays import as_tensor, is_device_array
from knoop_torch.data.containers import unwrapped
from knoop_torch.runtime.devices import host_range, host_tensor
from knoop_torch.runtime.messages import counted

# With fewer clusters than this, a series is cut into stretches of time.
FEWEST_CLUSTERS = 5
_REMEDIES = {
    "weights": "Fill it in, or use 0 to leave a row out.",
    "clusters": "Give a row that stands alone a label of its own.",
    "times": "Fill it in, or drop those rows.",
}


@dataclass(frozen=True)
class RowFacts:
    """One entry per row, on the CPU: float64 `weights` and `times`, and int64 `clusters` labels."""

    weights: Tensor | None = None
    clusters: Tensor | None = None
    times: Tensor | None = None

    def __bool__(self) -> bool:
        return self.dependent or self.weights is not None

    @property
    def dependent(self) -> bool:
        """Whether the rows were declared to depend on each other."""
        return self.clusters is not None or self.times is not None

    @property
    def given(self) -> dict[str, Tensor]:
        """The facts that there are, by name."""
        return {name: fact for name, fact in vars(self).items() if fact is not None}

    def rows(self, index: Tensor | slice) -> "RowFacts":
        """Return the facts of some rows."""
        index = index.cpu() if self and isinstance(index, Tensor) else index
        return RowFacts(**{name: fact[index] for name, fact in self.given.items()})

    def counting(self, present: Tensor) -> Tensor:
        """Tell which of the rows that are `present` also have a weight above zero."""
        return present if self.weights is None else present.cpu() & (self.weights > 0)

    def simplified(self) -> "RowFacts":
        """Forget what says nothing: equal weights, and clusters of one row each."""
        facts = self
        if self.weights is not None and (self.weights == self.weights[:1]).all():
            facts = replace(facts, weights=None)
        if self.clusters is not None and len(self.clusters.unique()) == len(self.clusters):
            facts = RowFacts(facts.weights)
        return facts

    def numbers(self) -> Tensor:
        """Return each row's cluster as 0, 1, 2, ... by first appearance. A lone series is one."""
        if self.clusters is None:
            return torch.zeros(len(next(iter(self.given.values()))), dtype=torch.long, device="cpu")
        found, codes = self.clusters.unique(return_inverse=True)
        first = torch.zeros_like(found).scatter_reduce_(
            0, codes, host_range(len(codes)), "amin", include_self=False
        )
        return first.argsort().argsort()[codes]

    def order(self) -> Tensor:
        """Return the rows cluster by cluster, and in time order within each."""
        numbers = self.numbers()
        by_time = (numbers if self.times is None else self.times).argsort(stable=True)
        return by_time[numbers[by_time].argsort(stable=True)]

    def seats(self) -> tuple[Tensor, Tensor]:
        """Return how many rows of its cluster come before each row, and that cluster's size."""
        numbers = self.numbers()
        sizes = numbers.bincount()
        return self.order().argsort() - (sizes.cumsum(0) - sizes)[numbers], sizes[numbers]

    @property
    def split_by_time(self) -> bool:
        """Whether held-out rows are stretches of time, in place of whole clusters."""
        return self.times is not None and int(self.numbers().max()) + 1 < FEWEST_CLUSTERS

    def stretches(self, count: int) -> Tensor:
        """Cut every cluster into `count` stretches of time, and return each row's."""
        seat, size = self.seats()
        return seat * count // size

    def units(self) -> Tensor:
        """Number the sets of rows that can pass for independent: clusters, or √n stretches."""
        if not self.split_by_time:
            return self.numbers()
        stretches = self.stretches(max(2, round(len(self.numbers()) ** 0.5)))
        return stretches.unique(return_inverse=True)[1]


def joined(parts: Sequence[RowFacts]) -> RowFacts:
    """Stack the facts of some tables."""
    if any(part.given.keys() != parts[0].given.keys() for part in parts):
        raise ValueError(
            "Some batches carry weights, clusters or times that others lack. Give them in all."
        )
    return RowFacts(**{n: torch.cat([part.given[n] for part in parts]) for n in parts[0].given})


def read_facts(present: Tensor, weights: Any, clusters: Any, times: Any) -> RowFacts:
    """Read what a user gave, of which any may be None. Only rows that are `present` need it."""
    found = {}
    for field, name, given in (
        ("weights", "sample_weight", weights),
        ("clusters", "clusters", clusters),
        ("times", "time", times),
    ):
        if (given := unwrapped(given)) is None:
            continue
        values, missing = _labels(given) if field == "clusters" else _numbers(given, name)
        if len(values) != len(present):
            raise ValueError(
                f"X has {len(present):,} rows but {name} has {len(values):,} entries. Pass one for "
                "each row."
            )
        if rows := _rows(missing & present.cpu(), given):
            raise ValueError(f"{name} is missing or infinite in {rows}. {_REMEDIES[field]}")
        if field == "weights" and (rows := _rows(values < 0, given)):
            raise ValueError(f"{name} is negative in {rows}. Use 0 to leave a row out.")
        found[field] = values
    return RowFacts(**found)


def _rows(wrong: Tensor, given: Any) -> str | None:
    """Count some rows, and name the first: by its line in a file, or by its index."""
    if not len(at := wrong.nonzero()[:, 0]):
        return None
    index, first = given.index if hasattr(given, "iloc") else None, int(at[0])
    place = f"row {first}" if index is None else f"{index.name or 'row'} {index[first]}"
    return f"{counted(len(at), 'row')}, first at {place}"


def _vector(values: Any, name: str) -> Any:
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise ValueError(
            f"{name} must have one entry for each row, or be the name of a column of X, but its "
            f"shape is {tuple(values.shape)}."
        )
    return values


def _numbers(values: Any, name: str) -> tuple[Tensor, Tensor]:
    """Return a copy in float64 with zero where it is not finite, and where that is."""
    if hasattr(values, "iloc") and getattr(values, "dtype", np.dtype("O")).kind in "biuf":
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    numbers = _vector(as_tensor(values, name), name).cpu().double()
    return numbers.nan_to_num(0, 0, 0), ~numbers.isfinite()


def _labels(labels: Any) -> tuple[Tensor, Tensor]:
    """Return integers that are the same in every batch and process, and where one is missing."""
    labels = as_tensor(labels, "clusters").cpu() if is_device_array(labels) else labels
    plain = not isinstance(labels, list | tuple)
    array = _vector(np.asarray(labels, dtype=None if plain else object), "clusters")
    if array.dtype.kind in "biu":
        numbers = torch.from_numpy(array.astype(np.int64))
        return numbers, torch.zeros_like(numbers, dtype=torch.bool)
    import pandas as pd

    # A missing label has the code -1.
    codes, found = pd.factorize(array)
    blank = [isinstance(label, str) and not label.strip() for label in found] + [True]
    return host_tensor([*map(_number, found.tolist()), 0])[codes], host_tensor(blank)[codes]


def _number(label: Any) -> int:
    if isinstance(label, int | float) and abs(label) < 2**63 and label % 1 == 0:
        return int(label)
    return int.from_bytes(hashlib.sha256(repr(label).encode()).digest()[:7], "little")
