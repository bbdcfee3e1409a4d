"""A table as its user has declared it, with each of its rows once."""

from collections.abc import Sequence
from dataclasses import replace

from knoop_torch.data.dataset import check_row_count
from knoop_torch.data.intake import keeping
from knoop_torch.data.repeats import first_copies
from knoop_torch.data.table import Table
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
