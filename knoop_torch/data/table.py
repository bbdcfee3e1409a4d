"""Rows in memory: numeric columns, a target, and which input feature each column came from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from knoop_torch.data.arrays import row_blocks
from knoop_torch.data.facts import RowFacts, joined
from knoop_torch.data.targets import Target, stacked
from knoop_torch.runtime.sharing import once

# Why a column of X is no feature, where the user has named it for something else.
ROLES = {"clusters": "cluster labels", "sample_weight": "weights"}
# Why a column with a vector in each cell is left out.
VECTORS = "vectors: give each value a column, or pass them as an input of their own"
# The most levels of a category that get an indicator column.
MOST_LEVELS = 100
# The leading principal components of a vector that are always screened.
COMPONENTS = 2


def name_of_rest(levels: Sequence[str]) -> str:
    """Name the levels that have no column."""
    return levels[0] if len(levels) == 1 else "(other)"


@dataclass(frozen=True)
class Vectors:
    """From column `start` on, `count` features have a vector of `size` columns each."""

    start: int
    count: int
    size: int

    @property
    def columns(self) -> range:
        """The places of all those columns."""
        return range(self.start, self.start + self.count * self.size)


@dataclass(frozen=True)
class Schema:
    """The input's features. A categorical one owns several numeric columns, a left-out one none.

    `owners` gives each numeric column's feature. In a `plain` table all features are numbers.
    The features in `keep` are adjusted for, and not tested.

    The columns in `codes` and `vectors` are wide features, which must be summarised before they are
    screened. `shapes` has the shape of a feature's slice in each input.

    A category's `levels` name its rows of zeros and then its leading columns, or else its codes.
    The rows are `distinct` if they are known to differ in columns that did not come along.
    """

    names: tuple[str, ...]
    owners: tuple[int, ...]
    named: bool = False
    left_out: Mapping[int, str] = field(default_factory=dict)
    plain: bool = True
    keep: tuple[int, ...] = ()
    codes: tuple[int, ...] = ()
    vectors: tuple[Vectors, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    distinct: bool = False

    @property
    def has_wide_features(self) -> bool:
        """Whether some columns have yet to be summarised."""
        return bool(self.codes or self.vectors)

    @property
    def screened_width(self) -> int:
        """About the number of columns once the vectors are summarised."""
        return len(self.owners) - sum(v.count * (v.size - COMPONENTS) for v in self.vectors)

    def with_columns(self, owners: Sequence[int]) -> "Schema":
        """Give some features one more column each, behind all others."""
        return replace(self, owners=(*self.owners, *owners))


@dataclass(frozen=True)
class Table:
    """Features `(rows, columns)` in the user's units, dense or sparse, with NaN where missing.

    `notes` are the warnings about the table. `home` is the device on which the user gave it. Rows
    whose `identities` differ, as hashes of their identifiers and dates, are no copies of each
    other.
    """

    values: Tensor
    target: Target
    schema: Schema
    dropped_rows: int = 0
    facts: RowFacts = field(default_factory=RowFacts)
    notes: tuple[str, ...] = ()
    home: torch.device | None = None
    identities: Tensor | None = None

    @property
    def has_moments(self) -> bool:
        """Whether sums over blocks of rows can stand in for them."""
        return not (self.facts or self.target.kind or self.schema.has_wide_features)

    def may_be_balanced(self, task: str) -> bool:
        """Tell whether a sample may favour rare classes. Weights would no longer fit such a one."""
        return self.facts.weights is None and self.target.has_classes(task)

    def rows(self, index: Tensor, recurring: bool = False) -> "Table":
        """Return the rows at `index`, which are `recurring` if other targets will ask for them."""
        values = (once(_rows_of) if recurring else _rows_of)(self.values, index)
        target, facts = self.target.rows(index), self.facts.rows(index)
        identities = None if self.identities is None else self.identities[index.cpu()]
        return replace(self, values=values, target=target, facts=facts, identities=identities)

    def noting(self, note: str) -> "Table":
        """Return the table with one more note."""
        return replace(self, notes=(*self.notes, note))

    def blocks(self, size: int) -> Iterator["Table"]:
        """Yield dense tables of at most `size` rows. The first has the count of dropped rows."""
        for at, values in enumerate(row_blocks(self.values, size)):
            rows = slice(at * size, (at + 1) * size)
            target = replace(self.target, values=self.target.values[rows])
            dropped = 0 if at else self.dropped_rows
            yield Table(values, target, self.schema, dropped, self.facts.rows(rows), self.notes)

    def to(self, device: torch.device) -> "Table":
        """Return the table on `device`, dense if it moves."""
        values = self.values if self.values.device == device else _moved(self.values, device)
        target = replace(self.target, values=self.target.values.to(device))
        return replace(self, values=values, target=target)


def _rows_of(values: Tensor, index: Tensor) -> Tensor:
    values = values.index_select(0, index.to(values.device))
    return values.coalesce() if values.is_sparse else values


@once
def _moved(values: Tensor, device: torch.device) -> Tensor:
    return values.to_dense().to(device)


def concatenated(tables: Sequence[Table]) -> Table:
    """Stack the rows of dense tables with the same columns."""
    if len(tables) == 1:
        return tables[0]
    return Table(
        torch.cat([table.values for table in tables]),
        stacked([table.target for table in tables]),
        tables[0].schema,
        sum(table.dropped_rows for table in tables),
        joined([table.facts for table in tables]),
        tuple(dict.fromkeys(note for table in tables for note in table.notes)),
    )
