"""Rows in memory: numeric columns, a target, and which input feature each column came from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from knoop_torch.data.arrays import as_matrix, is_frame, row_blocks
from knoop_torch.data.targets import Target, read_target, stacked
from knoop_torch.runtime.precision import single

if TYPE_CHECKING:
    from knoop_torch.data.frames import Column


@dataclass(frozen=True)
class Schema:
    """The input's features. A categorical one owns several numeric columns, a left-out one none.

    `owners` gives each numeric column's feature. In a `plain` table all features are numbers.
    """

    names: tuple[str, ...]
    owners: tuple[int, ...]
    named: bool = False
    left_out: Mapping[int, str] = field(default_factory=dict)
    plain: bool = True

    @classmethod
    def of(cls, columns: "Sequence[Column]") -> "Schema":
        """Describe the columns of a frame."""
        return cls(
            names=tuple(column.name for column in columns),
            owners=tuple(at for at, column in enumerate(columns) for _ in range(column.width)),
            named=True,
            left_out={at: column.kind for at, column in enumerate(columns) if not column.width},
            plain=all(column.kind == "number" for column in columns),
        )


@lru_cache(maxsize=1)
def _unnamed(width: int) -> Schema:
    return Schema(tuple(f"x{at}" for at in range(width)), tuple(range(width)))


@dataclass(frozen=True)
class Table:
    """Features `(rows, columns)` in the user's units, dense or sparse, with NaN where missing."""

    values: Tensor
    target: Target
    schema: Schema
    dropped_rows: int = 0

    def rows(self, index: Tensor) -> "Table":
        """Return the rows at `index`."""
        values = self.values.index_select(0, index.to(self.values.device))
        values = values.coalesce() if values.is_sparse else values
        return replace(self, values=values, target=self.target.rows(index))

    def blocks(self, size: int) -> Iterator["Table"]:
        """Yield dense tables of at most `size` rows. The first has the count of dropped rows."""
        dropped = self.dropped_rows
        parts = zip(row_blocks(self.values, size), self.target.values.split(size), strict=True)
        for values, target in parts:
            yield Table(values, replace(self.target, values=target), self.schema, dropped)
            dropped = 0

    def to(self, device: torch.device) -> "Table":
        """Return the table on `device`, dense if it moves. MPS has no float64: y stays off it."""
        values, home = self.values, device
        values = values if values.device == device else values.to_dense()
        if device.type == "mps":
            home = torch.device("cpu")
            if values.dtype == torch.float64:
                values = single(values - values.nanmean(dim=0), device)
        target = replace(self.target, values=self.target.values.to(home))
        return replace(self, values=values.to(device), target=target)


def concatenated(tables: Sequence[Table]) -> Table:
    """Stack the rows of dense tables with the same columns."""
    if len(tables) == 1:
        return tables[0]
    return Table(
        torch.cat([table.values for table in tables]),
        stacked([table.target for table in tables]),
        tables[0].schema,
        sum(table.dropped_rows for table in tables),
    )


def read_features(X: Any) -> tuple[Tensor, Schema]:
    """Read a tensor, array, sparse matrix or frame as a numeric matrix."""
    if not is_frame(X):
        values = as_matrix(X, "X")
        return values, _unnamed(values.shape[1])
    from knoop_torch.data.frames import as_pandas, describe_columns, encode_frame

    frame = as_pandas(X)
    columns = describe_columns(frame)
    schema = Schema.of(columns)
    if not schema.owners:
        raise ValueError(
            "X has no usable column: it is empty, or holds only dates and identifiers. Pass "
            "numeric or categorical features."
        )
    return encode_frame(frame, columns), schema


def read_table(
    X: Any, y: Any, task: str, schema: Schema | None = None, is_batch: bool = False
) -> Table:
    """Read features and target onto X's device, and drop the rows that have no target."""
    values, found = read_features(X)
    if is_batch and not found.plain:
        raise TypeError(
            "A batch holds text or categories, and one batch cannot show all their levels. Encode "
            "them as numbers first, or pass the whole frame to screen(X, y)."
        )
    schema = found if schema is None or len(schema.owners) != values.shape[1] else schema
    target = read_target(y, task)
    check_alignment(X if is_frame(X) else values, y, len(target.values))
    table = Table(values, target, schema).to(values.device)
    present = target.present
    if present.all():
        return table
    return replace(table.rows(present.nonzero()[:, 0]), dropped_rows=int((~present).sum()))


def check_alignment(X: Any, y: Any, targets: int) -> None:
    """Raise unless there is one target per row, in the same order."""
    if len(X) != targets:
        raise ValueError(
            f"X has {len(X):,} rows but y has {targets:,}: their lengths must match. Pass one "
            "target per row of X."
        )
    if is_frame(X) and _shuffled_index(X, y):
        raise ValueError(
            "X and y have the same index labels in a different order, and rows are paired by "
            "position. Pass y.loc[X.index], or y.to_numpy() if the order is right."
        )


def _shuffled_index(X: Any, y: Any) -> bool:
    ours, theirs = getattr(X, "index", None), getattr(y, "index", None)
    if ours is None or theirs is None or callable(theirs) or ours.equals(theirs):
        return False
    # A default index carries no order of its own to disagree with.
    if any(type(index).__name__ == "RangeIndex" for index in (ours, theirs)):
        return False
    return bool(ours.is_unique and theirs.is_unique and ours.isin(theirs).all())
