"""One X with many targets, read once from tables or from a stream."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor

from knoop_torch.data.containers import unwrapped
from knoop_torch.data.intake import check_index, counted_rows, features_of, with_target
from knoop_torch.data.many_targets import Targets, each_target
from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.table import Schema, Table
from knoop_torch.data.targets import read_target
from knoop_torch.runtime.progress import stage
from knoop_torch.streams.batches import as_batches
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.ranks import gathered, world_size
from knoop_torch.streams.reading import read_stream
from knoop_torch.streams.source import Source


@dataclass(frozen=True)
class ManyTargets:
    """X's `values` and `schema`, the `targets`, and the `source` for a target's name."""

    values: Tensor
    schema: Schema
    targets: Targets
    source: Callable[[str], Source]
    device: torch.device
    home: torch.device | None


def read_many_targets(X: Any, Y: Any, plan: Plan, device: torch.device | None) -> ManyTargets:
    """Read tables, or without Y a stream of batches. Every rank must call this."""
    if Y is None:
        return _of_stream(X, plan, device)
    return _on_every_rank(partial(_of_table, X, Y, plan, device))


@stage("Reading the table")
def _of_table(X: Any, Y: Any, plan: Plan, device: torch.device | None) -> ManyTargets:
    X, Y, task, declared = unwrapped(X), unwrapped(Y), plan.task, plan.declared
    targets, notes = each_target(Y, task), check_index(X, Y, "y")
    features = features_of(X, declared)
    features = replace(features, notes=(*features.notes, *notes))

    def source(name: str) -> Source:
        return Source.of(with_target(features, X, targets[name](), task, declared), device)

    values = features.values
    return ManyTargets(
        values, features.schema, targets, source, device or values.device, features.home
    )


def _of_stream(batches: Any, plan: Plan, device: torch.device | None) -> ManyTargets:
    """Keep a sample of the rows, since their moments would have to be summed for every target."""
    task = plan.task
    plan = replace(
        plan, sample=True, moments=False, balanced=False, pilot=None,
        task=task if task in ("regression", "survival") else "auto",
    )  # fmt: skip
    whole = read_stream(as_batches(batches, plan.declared), plan, device)
    assert whole.table is not None
    table, head = whole.table, whole.head
    targets, of_head = each_target(table.target, task), {}
    if head is not None:
        with suppress(ValueError):
            of_head = each_target(head.target, task)

    def with_one(rows: Table, y: Any) -> Table:
        return counted_rows(replace(rows, target=read_target(y, task)))

    def source(name: str) -> Source:
        own = with_one(table, targets[name]())
        first = with_one(head, of_head[name]()) if head and name in of_head else None
        count = round(whole.n_rows * len(own.values) / len(table.values))
        return replace(whole, table=own, head=first, n_rows=count)

    return ManyTargets(table.values, table.schema, targets, source, whole.device, whole.home)


def _on_every_rank(read: Callable[[], ManyTargets]) -> ManyTargets:
    """Read the tables, and raise on all ranks unless they are the same on all."""
    if world_size() == 1:
        return read()
    studies = []

    def fingerprint() -> str:
        studies.append(given := read())
        sums = [int(row_hashes(given.values).sum())]
        for y in given.targets.values():
            with suppress(ValueError, TypeError):
                sums.append(int(row_hashes(read_target(y()).values.T.nan_to_num(torch.inf)).sum()))
        return sha256(repr((list(given.targets), sums)).encode()).hexdigest()

    if len(set(gathered(fingerprint))) > 1:
        raise ValueError(
            "The ranks were given different X or Y. They share the targets out, so pass the same "
            "tables on every rank, or pass each rank's own rows as an iterable of (X, Y) batches."
        )
    return studies[0]
