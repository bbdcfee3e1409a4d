"""Orders of the columns and rows that follow from their content.

Knockoff noise is dealt out by position. With these orders, one seed gives one selection however the
table was arranged.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.data.table import Schema
from knoop_torch.runtime.algebra import scrambled
from knoop_torch.runtime.memory import cells_at_once

# Keys are rounded, so that columns that tie in exact arithmetic tie whatever the order of a sum.
_DECIMALS = 6


def sorted_by(*keys: Tensor) -> Tensor:
    """Return the order of the last dimension by the first key, with ties settled by the next."""
    order, *others = torch.broadcast_tensors(*reversed(keys))
    order = order.argsort(stable=True)
    for key in others:
        order = order.gather(-1, key.gather(-1, order).argsort(stable=True))
    return order


def column_order(
    sums: Sequence[Tensor], mean: Tensor, kept: Tensor, schema: Schema | None = None
) -> Tensor:
    """Sort the `kept` columns by the `sums` of their correlations, then by mean and by name."""
    keys = [*(key.round(decimals=_DECIMALS) for key in sums), mean[kept].float()]
    if schema and schema.named:
        places = {name: at for at, name in enumerate(sorted(schema.names))}
        keys.append(
            mean.new_tensor([places[schema.names[schema.owners[c]]] for c in kept.tolist()])
        )
    return sorted_by(*keys)


def correlation_sums(columns: Tensor, *targets: Tensor) -> list[Tensor]:
    """Add up each standardised column's correlations with all columns, and with any outputs."""
    blocks = columns.split(max(1, cells_at_once(columns.device, 2**20) // columns.shape[1]))
    totals = torch.cat([block.double().sum(dim=1) for block in blocks])
    both = torch.stack([totals, *(target.double().sum(dim=1) for target in targets)])
    sums = both.new_zeros(len(both), columns.shape[1])
    for part, block in zip(both.split(len(blocks[0]), dim=1), blocks, strict=True):
        sums.addmm_(part, block.double())
    return list(sums / len(columns))


def row_order(columns: Tensor, target: Tensor) -> Tensor:
    """Sort standardised rows by their content. The columns must be in their own order already."""
    key = columns.new_zeros(len(columns), dtype=torch.float64)
    for part in (columns, target):
        key += part.double() @ scrambled(part.shape[1] + 1, key)[1:]
    return key.argsort(stable=True)
