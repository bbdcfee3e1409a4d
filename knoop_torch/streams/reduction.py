"""Tall data as a few stand-in rows: the triangle R with RᵀR the Gram matrix of all rows."""

import torch
from torch import Tensor

from knoop_torch.data.arrays import block_rows, row_blocks
from knoop_torch.data.dataset import Dataset, check_row_count, varying_columns, varying_outputs
from knoop_torch.data.ordering import column_order
from knoop_torch.data.scaling import ROUNDING, Scaling, check_finite
from knoop_torch.data.table import Schema, Table
from knoop_torch.data.tasks import resolve_task, target_columns
from knoop_torch.runtime.factorisations import cholesky
from knoop_torch.runtime.progress import track
from knoop_torch.streams.moments import Moments
from knoop_torch.streams.sampling import sample_size

# This lets exact duplicates through the factorisation, and is below float32's resolution.
_RIDGE = 1e-10


def reduced_rows(copies: int, width: int, outputs: int) -> int:
    """Return the rows of a design built from moments. Data with more rows than this is tall."""
    return copies * width + outputs + 1


def rows_kept(copies: int, width: int, outputs: int) -> int:
    """Return the longest stream that is kept whole. Only in one such can copied rows be found."""
    return max(reduced_rows(copies, width, outputs), sample_size(width))


def from_tall_rows(table: Table, task: str, device: torch.device) -> Dataset:
    """Reduce a table through its moments, which take its rows to `device` a block at a time."""
    check_row_count(len(table.values), table.dropped_rows)
    task = resolve_task(table.target, task)
    outputs = target_columns(table.target, task)
    moments = Moments(table.values.shape[1] + outputs.shape[1], device)
    size = block_rows(moments.width, device)
    targets = track(outputs.split(size), "Reading rows")
    for block, target in zip(row_blocks(table.values, size), targets, strict=True):
        check_finite(block, table.schema)
        moments.add([block, target], (), None)
    observed, sums = moments.totals()
    mean = sums / observed.clamp_min(1)
    gram = moments.centred(mean, (), mean[:0])
    n_rows = len(table.values)
    return from_gram(gram, mean, n_rows - observed, n_rows, task, table.schema, table.dropped_rows)


def from_gram(
    gram: Tensor,
    mean: Tensor,
    missing: Tensor,
    n_rows: int,
    task: str,
    schema: Schema,
    dropped_rows: int,
) -> Dataset:
    """Build stand-in rows from the centred Gram matrix of `[columns, target columns]`."""
    if not gram.isfinite().all():
        raise ValueError("The squares of X or y overflow float64. Rescale values beyond 1e150.")
    spread = (gram.diagonal().clamp_min(0) / n_rows).sqrt()
    scaling = Scaling(mean, spread * (spread > ROUNDING * mean.abs()), missing)
    width = len(schema.owners)
    varying, kept = varying_outputs(scaling[width:]), varying_columns(scaling[:width])
    used = torch.cat([kept, width + varying])
    correlation = gram[used[:, None], used] / (n_rows * spread[used, None] * spread[used])
    sums = [part.sum(dim=1) for part in correlation[: len(kept)].tensor_split([len(kept)], dim=1)]
    order = column_order(sums, mean, kept, schema)
    kept = kept[order]
    order = torch.cat([order, torch.arange(len(kept), len(used), device=order.device)])
    correlation = correlation[order[:, None], order]
    correlation.diagonal().add_(_RIDGE)
    factor = (cholesky(correlation).T * n_rows**0.5).float()
    columns, target = (part.contiguous() for part in factor.split([len(kept), len(varying)], dim=1))
    return Dataset(columns, target, n_rows, True, task, kept, scaling[:width], schema, dropped_rows)
