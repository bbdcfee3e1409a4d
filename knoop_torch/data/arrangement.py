"""Putting dependent rows in the form that their whitening needs."""

from dataclasses import replace

import torch

from knoop_torch.data.dataset import FEWEST_ROWS
from knoop_torch.data.facts import RowFacts
from knoop_torch.data.scaling import check_finite
from knoop_torch.data.table import Table
from knoop_torch.runtime.algebra import LabelSums
from knoop_torch.runtime.messages import counted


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
