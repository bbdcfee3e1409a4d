"""A bounded, seeded sample of many rows, for the work that their moments cannot do.

Every row gets a random key, and the rows of least priority stay. The priority is the key, or in a
balanced sample the key times the size of the row's class, so that a rare class keeps its rows. A
choice by y alone leaves each feature as useful or useless as it was.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from knoop_torch.data.dataset import from_sample
from knoop_torch.data.ordering import row_order
from knoop_torch.data.table import Table, concatenated
from knoop_torch.data.targets import Label, Target

Counts = Mapping[Label, int] | None
Keyed = tuple[Table, Tensor]

# The sample has about `_CELLS` cells, within these bounds on its rows.
_MOST_ROWS, _FEWEST_ROWS, _CELLS = 20_000, 2_000, 2**23


def sample_size(width: int) -> int:
    """Return the most rows to keep."""
    return min(_MOST_ROWS, max(_FEWEST_ROWS, _CELLS // width))


def random_keys(table: Table, generator: torch.Generator) -> Tensor:
    """Return a uniform key for each row."""
    keys = torch.empty(len(table.values), dtype=torch.float32, device=table.values.device)
    return keys.uniform_(generator=generator)


def priorities(target: Target, keys: Tensor, counts: Counts) -> Tensor:
    """Return the keys, times the sizes of the rows' classes if `counts` has them."""
    if counts is None:
        return keys
    labels, codes, _ = target.classes()
    sizes = keys.new_tensor([counts[label] for label in labels]) / sum(counts.values())
    return keys * sizes[codes.to(keys.device)]


def merged(parts: Sequence[Keyed], size: int, counts: Counts) -> Keyed:
    """Return the `size` rows of least priority, with their keys."""
    table, keys = concatenated([part for part, _ in parts]), torch.cat([key for _, key in parts])
    order = priorities(table.target, keys, counts).argsort(stable=True)[:size]
    return table.rows(order), keys[order]


def sampled(table: Table, size: int, balanced: bool, generator: torch.Generator) -> Table:
    """Return at most `size` rows of a table in memory."""
    if len(table.values) <= size:
        return table
    return table.rows(picked(table, size, balanced, generator), recurring=not balanced)


def picked(table: Table, size: int, balanced: bool, generator: torch.Generator) -> Tensor:
    """Return the places of at most `size` rows."""
    if table.facts.times is not None:
        # Every k-th row of a series is again one, with even steps.
        return table.facts.order()[:: -(-len(table.values) // size)]
    counts = table.target.counts() if balanced else None
    return priorities(table.target, random_keys(table, generator), counts).argsort(stable=True)[
        :size
    ]


def in_canonical_order(table: Table) -> Table:
    """Sort the rows by their content, so that shuffling and sharding do not change the result."""
    data = from_sample(Table(table.values, Target(table.target.values), table.schema), "regression")
    return table if data is None else table.rows(row_order(data.columns, data.target))
