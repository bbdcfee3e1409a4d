"""Replacing a table's category codes and long vectors by the columns that are screened."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.scaling import check_finite, standardise
from knoop_torch.data.table import MOST_LEVELS, Table, name_of_rest
from knoop_torch.data.tasks import resolve_task, target_columns
from knoop_torch.models.components import Components, needed
from knoop_torch.models.target_encoding import encoded, sparse_slopes
from knoop_torch.runtime.memory import require_memory
from knoop_torch.runtime.progress import stage

# Among very many levels, one with this share of the rows gets an indicator. A mean of y that a few
# levels dominate would have a score far from normal.
_COMMON = 0.02
# Bytes for each cell: standardised, transposed, and among the columns that come out.
_CELL_BYTES = 16


class _Fixed(NamedTuple):
    """The columns that need no target, all `components`, and the `rare` levels of some features."""

    table: Table
    components: list[Components]
    rare: dict[int, Tensor]


@stage("Summarising the features")
def summarised(table: Table, task: str, seed: int) -> Table:
    """Return the table with indicators and target means for codes, and components for vectors."""
    table, components, rare = _fixed(table)
    target = target_columns(table.target, resolve_task(table.target, task))
    if not target.numel():
        return table
    target = standardise(target)[0]
    if rare:
        means = encoded(torch.stack([*rare.values()]), _scaled(table), target, table.facts, seed)
        table = _with(table, means.flatten(1), [owner for owner in rare for _ in means[0, 0]])
    if components:
        columns = _scaled(table)
        fitted = columns[:, sparse_slopes(columns, target).any(dim=0)]
        table = _with(table, *needed(components, fitted, target, seed))
    return table


def without_wide_features(table: Table) -> Table:
    """Return the table with only those summaries that need no target."""
    return _fixed(table).table


def _fixed(table: Table) -> _Fixed:
    schema, left_out = table.schema, dict(table.schema.left_out)
    _require_room(len(table.values), len(schema.owners), table.values.device)
    check_finite(values := table.values.to_dense(), schema)
    wide = set(schema.codes).union(*(vectors.columns for vectors in schema.vectors))
    plain = [column for column in range(values.shape[1]) if column not in wide]
    parts = [(values[:, plain], [schema.owners[column] for column in plain])]
    components, rare, names = [], {}, dict(schema.levels)
    for vectors in schema.vectors:
        span = slice(vectors.columns.start, vectors.columns.stop)
        lists = standardise(values[:, span])[0].T.contiguous().unflatten(0, (vectors.count, -1))
        components.append(Components.of(lists, schema.owners[span][:: vectors.size]))
        parts.append(components[-1].leading())
    for column in schema.codes:
        owner, missing = schema.owners[column], values[:, column].isnan()
        known = values[~missing, column]
        distinct, found, counts = known.unique(return_inverse=True, return_counts=True)
        if len(counts) > 2 and int(counts.max()) == 1:
            left_out[owner] = "identifier"
            continue
        codes, levels = found.new_full(missing.shape, -1), _indicated(counts)
        codes.masked_scatter_(~missing, found)
        _require_room(len(values), len(levels) + sum(len(own) for _, own in parts), values.device)
        names[owner] = _names(distinct, levels, names.get(owner))
        ones = codes[:, None] == levels
        parts.append((ones.float().masked_fill(missing[:, None], torch.nan), [owner] * len(levels)))
        if len(counts) > MOST_LEVELS:
            rare[owner] = codes.masked_fill(ones.any(dim=1), -1)
            parts.append((missing[:, None].float(), [owner]))
    owners = tuple(owner for _, own in parts for owner in own)
    if not owners:
        raise ValueError(
            "X has no usable column: none of its codes occurs twice. Check that categorical names "
            "the right columns."
        )
    dtype = torch.float32 if values.dtype == torch.float32 or not plain else torch.float64
    schema = replace(schema, owners=owners, left_out=left_out, codes=(), vectors=(), levels=names)
    values = torch.cat([part.to(dtype) for part, _ in parts], dim=1)
    return _Fixed(replace(table, values=values, schema=schema), components, rare)


def _indicated(counts: Tensor) -> Tensor:
    """Choose the levels that get an indicator. Of two, one says it all."""
    if len(counts) > MOST_LEVELS:
        return (counts >= _COMMON * counts.sum()).nonzero()[:, 0]
    return torch.arange(int(len(counts) == 2), max(1, len(counts)), device=counts.device)


def _names(codes: Tensor, indicated: Tensor, words: Sequence[str] | None) -> tuple[str, ...]:
    """Name the rows of zeros and the indicators, by any `words` that the codes stand for."""
    first = codes[: int(len(codes) == len(indicated) + 1)]
    both = (part.tolist() for part in (first, codes[indicated[indicated < len(codes)]]))
    rest, own = ([words[int(c)] if words else f"{c:.15g}" for c in part] for part in both)
    return (name_of_rest(rest), *own)


def _scaled(table: Table) -> Tensor:
    return standardise(table.values)[0]


def _with(table: Table, columns: Tensor, owners: Sequence[int]) -> Table:
    values = torch.cat([table.values, columns.to(table.values)], dim=1)
    return replace(table, values=values, schema=table.schema.with_columns(owners))


def _require_room(rows: int, width: int, device: torch.device) -> None:
    what = f"Encoding {rows:,} rows as {width:,} columns"
    require_memory(_CELL_BYTES * rows * width, device, what, "Pass a DataLoader, which is sampled.")
