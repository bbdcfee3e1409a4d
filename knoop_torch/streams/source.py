"""The rows as they were taken in, and the data set that stands for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from knoop_torch.data.dataset import Dataset, from_rows, lacks_labels, needs_modelling
from knoop_torch.data.intake import keeping
from knoop_torch.data.preprocessing import in_order, one_row_for_each_target
from knoop_torch.data.table import Table
from knoop_torch.data.tasks import resolve_task
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.streams.moments import from_tall_rows, reduced_rows, rows_kept
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.sampling import Counts, picked, sampled


@dataclass(frozen=True)
class Source:
    """All `n_rows` of a "table" or a "stream", to be screened on `device`.

    The `table` has the rows. For a long stream it is a sample or None, and `reduced` stands for all
    rows. `head` has this rank's first rows in their order, and `copies` counts the duplicates that
    were dropped. The user gave the rows on the device `home`. If a stream's sample favours rare
    classes, `counts` has their true sizes.
    """

    kind: str
    table: Table | None
    reduced: Dataset | None
    n_rows: int
    device: torch.device
    head: Table | None
    home: torch.device | None
    copies: int = 0
    counts: Counts = None

    @classmethod
    def of(cls, table: Table, device: torch.device | None) -> "Source":
        """Take a table in memory."""
        device = device or table.values.device
        return cls("table", table, None, len(table.values), device, table, table.home)

    def with_table(self, table: Table) -> "Source":
        """Take the preprocessed table. The moments are dropped if its rows or columns changed."""
        assert self.table is not None
        before, after = self.table.values.shape, table.values.shape
        reduced = self.reduced if before == after and not lacks_labels(table) else None
        return replace(self, table=table, reduced=reduced, copies=before[0] - after[0])


def standardised(source: Source, plan: Plan, keep: Sequence[int | str] = ()) -> Dataset:
    """Return the data set to screen, on the source's device.

    Rows go over only once they are known to fit. All of a tall table's stay where they are.
    """
    table, device = source.table, source.device
    if source.reduced is not None and (source.reduced.streamed or not plan.pilot):
        return replace(source.reduced, schema=keeping(source.reduced.schema, keep), rows=table)
    assert table is not None
    rows, width = table.values.shape
    shape = plan.copies, width, table.target.values.shape[1]
    most, size = reduced_rows(*shape), rows_kept(*shape)
    generator = make_generator(plan.seed, "sample", table.values.device)
    if plan.pilot:
        table = in_order(table)
        units = one_row_for_each_target(table)
        if len(units.values) <= size:
            plan.check_size(len(units.values), width, device)
            return replace(
                from_rows(units.to(device), plan.task),
                rows=table if table.facts else table.to(device),
            )
        plan.check_size(size, width, device)
        data = from_tall_rows(units, plan.task, device)
        at = picked(units, size, units.may_be_balanced(data.task), generator).sort().values
        return replace(data, rows=units.rows(at).to(device), whole=(units, at))
    if needs_modelling(table):
        units = one_row_for_each_target(table := in_order(table))
        if plan.moments and len(units.values) > size:
            balanced = units.may_be_balanced(resolve_task(units.target, plan.task))
            units = table = in_order(sampled(units, size, balanced, generator))
        plan.check_size(len(units.values), width, device)
        return replace(from_rows(units.to(device), plan.task), rows=table)
    if rows <= most or not plan.moments:
        table = sampled(table, size, False, generator) if plan.fits_model else table
        plan.check_size(len(table.values), width, device)
        table = table.to(device)
        return replace(from_rows(table, plan.task), rows=table)
    plan.check_size(most, width, device)
    return replace(from_tall_rows(table, plan.task, device), rows=table)
