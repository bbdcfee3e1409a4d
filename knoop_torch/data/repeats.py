"""Rows that are copies of others, as oversampling leaves them, and not repeats by chance."""

import math

import torch
from torch import Tensor

from knoop_torch.data.arrays import block_rows, row_blocks
from knoop_torch.data.table import Table
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.runtime.sharing import is_shared, once

# The columns that are hashed first. In most tables they already prove all rows distinct.
_FIRST_LOOK = 8
# The significance level for a repeated row, before Bonferroni's correction for all pairs of rows.
_CHANCE = 0.05
# Replicates have equal X with different y, and copies do not. Repeats count as copies only if such
# conflicts are below this share of what chance would give.
_MOST_CONFLICT = 0.1
# Bounds on the sample from which the values' frequencies are estimated.
_FEWEST_ROWS, _MOST_ROWS, _CELLS = 64, 4000, 2**24
# Each cell's bits are multiplied by a random odd factor below this bound. The shifts fold the high
# bits, where floats differ, into the low ones.
_LARGEST_FACTOR, _SHIFTS = 2**62, (31, 29)


def first_copies(table: Table) -> Tensor | None:
    """Return the rows that are left when each copied row counts once, or None if none is."""
    if table.schema.distinct or (is_shared(table.values) and _all_differ(table.values)):
        return None
    labels = row_hashes(table.target.values).to(table.values.device)
    if table.facts.clusters is not None:
        labels = labels + table.facts.clusters.to(labels.device)
    if not _repeated(labels).any():
        return None
    step = max(1, table.values.shape[1] // _FIRST_LOOK)
    few = not table.values.is_sparse and step > 1
    if few and not _repeated(row_hashes(table.values[:, ::step]) + labels).any():
        return None
    features = row_hashes(table.values)
    if table.identities is not None:
        features = features + table.identities.to(features.device)
    rows = torch.arange(len(labels), device=labels.device)
    _, kinds, counts = (features + labels).unique(return_inverse=True, return_counts=True)
    if len(counts) == len(rows):
        return None
    first = torch.zeros_like(counts).scatter_reduce_(0, kinds, rows, "amin", include_self=False)
    shared = _repeated(features[first])
    suspects = ((counts > 1) | shared).nonzero()[:, 0]
    surprising = _surprisal(table, first[suspects], first) > math.log(len(rows) ** 2 / _CHANCE)
    rare = torch.zeros_like(shared).scatter_(0, suspects, surprising)
    copied = rare & (counts > 1)
    agreement = (labels.unique(return_counts=True)[1] / len(labels)).square().sum()
    conflicts = (rare & shared).sum() / 2
    if not copied.any() or conflicts > _MOST_CONFLICT * (1 - agreement) * len(counts):
        return None
    return (~copied[kinds] | (first[kinds] == rows)).nonzero()[:, 0]


@once
def _all_differ(values: Tensor) -> bool:
    return not _repeated(row_hashes(values)).any()


def _repeated(keys: Tensor) -> Tensor:
    _, kinds, counts = keys.unique(return_inverse=True, return_counts=True)
    return counts[kinds] > 1


def row_hashes(values: Tensor) -> Tensor:
    """Return an integer for each row that depends on all its bits. Sums of integers are exact."""
    generator = make_generator(values.shape[1], "hashes", CPU)
    factors = torch.randint(_LARGEST_FACTOR, values.shape[1:], generator=generator, device="cpu")
    factors, found = factors.to(values.device) | 1, []
    for block in row_blocks(values, block_rows(values.shape[1], values.device)):
        wide = block.dtype in (torch.float64, torch.int64)
        block = (block.double() if wide else block.float()) + 0.0
        bits = block.contiguous().view(torch.int64 if wide else torch.int32).long()
        bits = (bits ^ (bits >> _SHIFTS[0])) * factors
        found.append((bits ^ (bits >> _SHIFTS[1])).sum(dim=1))
    return torch.cat(found)


def _surprisal(table: Table, rows: Tensor, distinct: Tensor) -> Tensor:
    """Return -log P(row) for independent columns, with the shares of values among `distinct`."""
    most = max(_FEWEST_ROWS, min(_MOST_ROWS, _CELLS // table.values.shape[1]))
    known = _by_column(table, distinct.sort().values[:: -(-len(distinct) // most)]).sort().values
    found = []
    for block in rows.split(most):
        cells = _by_column(table, block)
        alike = torch.searchsorted(known, cells, right=True) - torch.searchsorted(known, cells)
        found.append((known.shape[1] / alike.clamp_min(1)).log().sum(dim=0))
    return torch.cat(found)


def _by_column(table: Table, rows: Tensor) -> Tensor:
    values = table.rows(rows).values.to_dense()
    values = values if values.dtype == torch.float64 else values.float()
    return values.nan_to_num(torch.inf).T.contiguous()
