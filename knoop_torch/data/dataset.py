"""Standardised data, as every later stage sees it: real rows, or a stand-in for many rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from knoop_torch.data.facts import RowFacts
from knoop_torch.data.ordering import column_order, correlation_sums
from knoop_torch.data.scaling import Scaling, standardise
from knoop_torch.data.table import ROLES, Schema, Table
from knoop_torch.data.targets import Target
from knoop_torch.data.tasks import resolve_task, target_columns
from knoop_torch.runtime.messages import counted, listing
from knoop_torch.runtime.sharing import is_shared, once

# Centring and the fit take degrees of freedom, and fewer rows would leave none to test with.
FEWEST_ROWS = 5
# An output with at most this share of gaps is filled with its mean. More are modelled.
_FEW_GAPS = 0.02


class Streamed(NamedTuple):
    """The moments of a stream's columns, the terms that the `pilot` makes of them, and the outputs.

    `target` has the outputs of the stream's sample.
    """

    pilot: Callable[[Tensor], Tensor]
    covariance: Tensor
    mean: Tensor
    target: Tensor


@dataclass(frozen=True)
class Dataset:
    """The varying columns and the target, in float32 with mean 0 and variance 1.

    If `reduced`, the rows are not observations but a triangular factor with their Gram matrix.
    `kept` gives each column's place among the table's, which `scaling` and `schema` describe. The
    columns are in an order that follows from their content.

    A censored target also has its `event_and_time`, and one with gaps says which are `observed`.
    The steps that need the observations themselves find them, or a sample of them, in `rows`.
    If those are a sample, the default also gets the `whole` table with their places in it, or what
    was `streamed`.
    """

    columns: Tensor
    target: Tensor
    n_rows: int
    reduced: bool
    task: str
    kept: Tensor
    scaling: Scaling
    schema: Schema
    dropped_rows: int
    facts: RowFacts = field(default_factory=RowFacts)
    event_and_time: Tensor | None = None
    observed: Tensor | None = None
    rows: Table | None = None
    whole: tuple[Table, Tensor] | None = None
    streamed: Streamed | None = None
    unscaled: Target | None = None

    @property
    def given_target(self) -> Target:
        """The target as the user gave it, in these rows or in their sample."""
        if self.unscaled is not None:
            return self.unscaled
        assert self.rows is not None
        return self.rows.target

    @cached_property
    def owners(self) -> list[int]:
        """The input feature that each column belongs to."""
        return [self.schema.owners[at] for at in self.kept.tolist()]

    @property
    def covariates(self) -> list[int]:
        """The columns of the features that are to be kept."""
        keep = set(self.schema.keep)
        return [at for at, owner in enumerate(self.owners) if owner in keep] if keep else []

    def only(self, columns: Sequence[int]) -> "Dataset":
        """Return the data set with just these columns."""
        return replace(self, columns=self.columns[:, columns], kept=self.kept[columns])

    def with_columns(self, values: Tensor, owners: Sequence[int]) -> "Dataset":
        """Give some features one more column each. It must vary."""
        columns, scaling = standardise(values)
        places = len(self.schema.owners) + torch.arange(len(owners), device=self.kept.device)
        both = zip(vars(self.scaling).values(), vars(scaling).values(), strict=True)
        return replace(
            self,
            columns=torch.cat([self.columns, columns], dim=1),
            kept=torch.cat([self.kept, places]),
            scaling=Scaling(*map(torch.cat, both)),
            schema=self.schema.with_columns(owners),
        )

    def left_out(self) -> dict[int, str]:
        """Return the features that cannot be tested, each with the reason."""
        reasons = dict(self.schema.left_out)
        if len(self.kept) < len(self.schema.owners):
            tested = set(self.owners)
            for owner, missing in zip(
                self.schema.owners, self.scaling.missing.tolist(), strict=True
            ):
                if owner not in tested:
                    reasons.setdefault(owner, "empty" if missing == self.n_rows else "constant")
        return reasons

    def notes(self) -> list[str]:
        """Say what was filled, dropped and left out."""
        repairs, notes = [], []
        if filled := self._filled_cells():
            repairs.append(filling(filled, self.schema.names))
        if self.dropped_rows:
            repairs.append(f"dropped {counted(self.dropped_rows, 'row')} without a target")
        if repairs:
            notes.append(f"Screening {' and '.join(repairs)}.")
        reasons = {at: why for at, why in self.left_out().items() if why not in ROLES.values()}
        if self.schema.named and reasons:
            names: dict[str, list[str]] = {}
            for at, reason in sorted(reasons.items()):
                names.setdefault(reason, []).append(self.schema.names[at])
            parts = "; ".join(f"{listing(found)} ({reason})" for reason, found in names.items())
            notes.append(f"Screening left out {counted(len(reasons), 'column')}: {parts}.")
        return notes

    def _filled_cells(self) -> dict[int, int]:
        missing = self.scaling.missing[self.kept]
        if not missing.any():
            return {}
        # A category's levels all lack the same cells, and its indicator of gaps none.
        by_owner = sorted(zip(self.owners, missing.tolist(), strict=True))
        return {owner: int(count) for owner, count in by_owner if count}


def filling(counts: Mapping[int, int], names: Sequence[str]) -> str:
    """Say how many cells of which features were filled, those with most first."""
    most = sorted(counts, key=counts.__getitem__, reverse=True)
    return (
        f"filled {counted(sum(counts.values()), 'missing cell')} with the column's mean "
        f"(in {listing([names[at] for at in most])})"
    )


def from_rows(table: Table, task: str) -> Dataset:
    """Standardise a table, keeping its rows."""
    check_row_count(len(table.values), table.dropped_rows)
    task = resolve_task(table.target, task)
    outputs = target_columns(table.target, task)
    target, target_scaling = standardise(outputs) if outputs.numel() else (outputs, None)
    varying = varying_outputs(target_scaling)
    target = target[:, varying]
    # Targets that share the columns must share their order too, so there y settles no ties.
    ties = () if is_shared(table.values) else (target,)
    columns, kept, scaling = _in_order(table.values, schema=table.schema, targets=ties)
    observed = ~outputs.isnan()[:, varying] if lacks_labels(table) else None
    return Dataset(
        columns, target, len(columns), False, task, kept, scaling, table.schema, table.dropped_rows,
        table.facts, table.target.values if task == "survival" else None, observed,
        unscaled=table.target,
    )  # fmt: skip


@once
def _in_order(
    values: Tensor, *, schema: Schema, targets: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Scaling]:
    columns, scaling = standardise(values, schema)
    kept = varying_columns(scaling)
    columns = columns if len(kept) == columns.shape[1] else columns[:, kept]
    order = column_order(correlation_sums(columns, *targets), scaling.mean, kept, schema)
    return columns.index_select(1, order), kept[order], scaling


def from_sample(sample: Table, task: str) -> Dataset | None:
    """Standardise some rows, or return None: their table's faults are raised where it is used."""
    try:
        return from_rows(sample, task)
    except ValueError:
        return None


def lacks_labels(table: Table) -> bool:
    """Tell whether some output has too many gaps to be filled with its mean."""
    values = table.target.values
    return values.shape[1] > 1 and bool(values.isnan().sum(dim=0).max() > _FEW_GAPS * len(values))


def needs_modelling(table: Table) -> bool:
    """Tell whether a model must make up for the rows' facts, censoring or missing labels."""
    return bool(table.facts) or table.target.kind == "survival" or lacks_labels(table)


def check_row_count(n_rows: int, dropped_rows: int = 0) -> None:
    """Raise if there are too few rows to estimate anything."""
    if n_rows < FEWEST_ROWS:
        dropped = f" ({dropped_rows:,} more lack a target)" if dropped_rows else ""
        raise ValueError(
            f"Too few rows: got {counted(n_rows, 'sample')}{dropped}, and screening needs at "
            f"least {FEWEST_ROWS}. Check that rows are observations and columns are features."
        )


def varying_outputs(target: Scaling | None) -> Tensor:
    """Return the places of the target's outputs that vary, or raise if none does."""
    if target is None or not len(varying := target.spread.nonzero()[:, 0]):
        raise ValueError(
            "The target y is constant (one value or one class), so nothing can predict it. "
            "Check that it is the right column."
        )
    return varying


def varying_columns(features: Scaling) -> Tensor:
    """Return the places of the columns that vary, or raise if none does."""
    if not len(kept := features.spread.nonzero()[:, 0]):
        raise ValueError("Every column of X is constant or empty. Pass features that vary.")
    return kept
