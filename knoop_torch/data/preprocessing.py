"""Preprocessing a table: its declarations, its copied rows, and the order of dependent rows."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from knoop_torch.data.dataset import FEWEST_ROWS, check_row_count
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.intake import keeping
from knoop_torch.data.repeats import first_copies
from knoop_torch.data.scaling import check_finite
from knoop_torch.data.table import Table
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.messages import counted


def as_declared(table: Table, keep: Sequence[int | str], reads_order: bool) -> Table:
    """Apply `keep`, and drop the facts that say nothing. Ordered levels may become classes."""
    check_row_count(len(table.values), table.dropped_rows)
    facts, target = table.facts.simplified(), table.target
    if facts.clusters is not None and facts.times is None and not facts.numbers().any():
        raise ValueError(
            "clusters gives all rows the same label, which leaves nothing to compare. Give each "
            "subject its own, or pass series=True for one series."
        )
    if target.kind == "ordinal" and not reads_order:
        target = replace(target, kind=None)
    return replace(table, facts=facts, target=target, schema=keeping(table.schema, keep))


def without_copies(table: Table) -> Table:
    """Count each copied row once. In a series, a row that repeats is part of its course."""
    if table.facts.times is not None or (firsts := first_copies(table)) is None:
        return table
    return table.rows(firsts).noting(
        f"Screening left out {counted(len(table.values) - len(firsts), 'duplicate row')}: copies "
        "of others, as from oversampling, and too alike for chance. Each row counts once. To "
        "make some count more, pass sample_weight."
    )


def in_order(table: Table) -> Table:
    """Return the rows cluster by cluster, and in time order within each."""
    return table.rows(table.facts.order(), recurring=True) if table.facts.dependent else table


def one_row_for_each_target(table: Table) -> Table:
    """Where each cluster has a single target, return the clusters' means, which are independent.

    The rows must be `in_order`.
    """
    if table.facts.clusters is None:
        return table
    numbers = table.facts.numbers()
    sizes = numbers.bincount()
    firsts, y = sizes.cumsum(0) - sizes, table.target.values.nan_to_num(torch.inf)
    if len(sizes) == 1 or not y.equal(y[firsts[numbers].to(y.device)]):
        return table
    if len(sizes) < FEWEST_ROWS:
        raise ValueError(
            f"Too few clusters: y has one value in each of {counted(len(sizes), 'cluster')}, and "
            f"screening needs {FEWEST_ROWS}. Check that clusters names subjects, and not classes."
        )
    check_finite(dense := table.values.to_dense(), table.schema)
    values, weights = dense.double().T, table.facts.weights
    sums, origin = LabelSums(numbers.to(values.device), len(sizes)), values.nanmean(1, True)
    known = (~values.isnan()).to(values) * (1 if weights is None else weights.to(values))
    means = sums((values - origin).nan_to_num() * known) / sums(known) + origin
    facts = RowFacts(None if weights is None else numbers.bincount(weights) / sizes).simplified()
    return replace(table, values=means.T, target=table.target.rows(firsts), facts=facts)
