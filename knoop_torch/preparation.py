"""From a table as it was read to the data set that is screened."""

from dataclasses import replace

import torch

from knoop_torch.data.arrangement import in_order, one_row_for_each_target
from knoop_torch.data.dataset import (
    Dataset,
    check_row_count,
    from_rows,
    lacks_labels,
    needs_modelling,
)
from knoop_torch.data.intake import keeping
from knoop_torch.data.repeats import first_copies
from knoop_torch.data.table import Table
from knoop_torch.data.tasks import resolve_task
from knoop_torch.learner.gaps import plain_gaps, telling_gaps, with_gaps
from knoop_torch.options import Options
from knoop_torch.runtime.messages import counted, listing
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.statistics.auto import Auto
from knoop_torch.streams.reading import Stream
from knoop_torch.streams.reduction import from_tall_rows, reduced_rows
from knoop_torch.streams.sampling import in_canonical_order, sample_size, sampled


@stage("Preparing the columns")
def prepared(source: Stream, options: Options) -> tuple[Table | None, Dataset, Table | None]:
    """Return the mended table, the data set to screen, and the rows for the steps that need any.

    Of a long stream the table is a sample, or None. If that needs mending, the moments are of no
    use, and the sample alone is screened.
    """
    table, reduced = source.table, source.reduced
    if table is not None:
        table = as_declared(table, options)
        table = with_telling_gaps(without_copies(whole := table), options, source.device)
        if reduced is None or table.values.shape != whole.values.shape or lacks_labels(table):
            return table, *standardised(table, options, source.device)
    assert reduced is not None
    return table, replace(reduced, schema=keeping(reduced.schema, options.keep)), table


def as_declared(table: Table, options: Options) -> Table:
    """Apply `keep`, and raise if the options cannot handle these rows or this target."""
    check_row_count(len(table.values), table.dropped_rows)
    facts, target = table.facts.simplified(), table.target
    if facts.clusters is not None and facts.times is None and not facts.numbers().any():
        raise ValueError(
            "clusters gives all rows the same label, which leaves nothing to compare. Give each "
            "subject its own, or pass series=True for one series."
        )
    if target.kind == "ordinal" and not options.reads_order:
        target = replace(target, kind=None)
    options.check_support(facts, target.kind)
    return replace(table, facts=facts, target=target, schema=keeping(table.schema, options.keep))


def without_copies(table: Table) -> Table:
    """Count each copied row once. In a series, a row that repeats is part of its course."""
    if table.facts.times is not None or (firsts := first_copies(table)) is None:
        return table
    return table.rows(firsts).noting(
        f"Screening left out {counted(len(table.values) - len(firsts), 'duplicate row')}: copies "
        "of others, as from oversampling, and too alike for chance. Each row counts once. To "
        "make some count more, pass sample_weight."
    )


def with_telling_gaps(table: Table, options: Options, device: torch.device) -> Table:
    """Add a column for missing cells where they matter, unless the user's code fixes the width."""
    if options.built_in is None or options.covariance is not None or options.sampler is not None:
        return table
    table = with_gaps(table, plain := plain_gaps(table))
    sets = [s for s in telling_gaps(table, options.task, options.seed, device) if s[0] not in plain]
    for first, *others in ([table.schema.names[at] for at in alike] for alike in sets):
        fellows = f" It stands for {listing(others)} too, with the same gaps." if others else ""
        table = table.noting(
            f"Whether {first!r} is missing tells about y, so that is tested with its values."
            + fellows
        )
    return with_gaps(table, [alike[0] for alike in sets])


def standardised(table: Table, options: Options, device: torch.device) -> tuple[Dataset, Table]:
    """Standardise a table on `device`, or reduce it if it is tall. Also return rows to look at.

    Rows go over only once they are known to fit. All of a tall table's stay where they are.
    """
    rows, width = table.values.shape
    most = reduced_rows(options.copies, width, table.target.values.shape[1])
    size = max(most, sample_size(width))
    generator = make_generator(options.seed, "sample", table.values.device)
    if needs_modelling(table):
        units = one_row_for_each_target(table := in_order(table))
        if not options.needs_rows and len(units.values) > size:
            balanced = units.may_be_balanced(resolve_task(units.target, options.task))
            units = table = in_order(sampled(units, size, balanced, generator))
        options.check_size(len(units.values), width, device)
        return from_rows(units.to(device), options.task), table
    if rows <= most or options.needs_rows:
        if isinstance(options.statistic, Auto) and options.covariance is not None:
            table = sampled(table, size, False, generator)
        options.check_size(len(table.values), width, device)
        table = table.to(device)
        return from_rows(table, options.task), table
    options.check_size(most, width, device)
    data = from_tall_rows(table, options.task, device)
    if options.checks_fit:
        sample = sampled(table, size, table.may_be_balanced(data.task), generator)
        table = in_canonical_order(sample.to(device))
    return data, table
