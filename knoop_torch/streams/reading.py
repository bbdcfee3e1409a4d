"""Reading a stream once, on one process or many, into its moments and a sample."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset, Streamed, check_row_count
from knoop_torch.data.table import Table, concatenated
from knoop_torch.data.targets import Label
from knoop_torch.data.tasks import contrasted_classes, task_for_counts
from knoop_torch.runtime.devices import CPU, host_range
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import borrowed_global_generators
from knoop_torch.streams.batches import Batches
from knoop_torch.streams.moments import Moments, from_gram, rows_kept
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.ranks import from_first_rank, gathered, rank, summed, world_size
from knoop_torch.streams.sampling import Counts, Keyed, in_canonical_order, merged, sample_size
from knoop_torch.streams.shard import Shard, Summary
from knoop_torch.streams.source import Source


@stage("Reading the stream")
def read_stream(batches: Batches, plan: Plan, device: torch.device | None) -> Source:
    """Read this rank's batches, and join them with those of the other ranks."""
    shards: list[Shard] = []

    tables = batches.tables(plan.task, plan.declared, device)

    def read(pausing: bool) -> Summary | None:
        for table in tables:
            shards[:] = shards or [Shard(plan, table)]
            shards[0].add(table)
            if pausing and shards[0].awaits_pilot:
                break
        return shards[0].finish() if shards else None

    # A shuffling loader draws from the global generator, which is the caller's.
    with borrowed_global_generators(plan.seed, "loader", CPU):
        summaries = _distinct(gathered(partial(read, pausing=True)))
        pilot = _pilot(shards[0] if shards else None, summaries, plan, device)
        summaries = _distinct(gathered(partial(read, pausing=False)))
    shard = shards[0] if rank() in summaries else None
    device = shards[0].device if shards else device or CPU
    whole = _combined(list(summaries.values()))
    check_row_count(whole.n_rows, whole.dropped_rows)
    width, plan = len(whole.schema.owners), plan.for_rows_that(whole.has_moments, whole.weighted)
    with full_precision(device):
        table = reduced = counts = None
        few = whole.n_rows <= rows_kept(plan.copies, width, whole.outputs)
        if plan.moments and (pilot is None if plan.pilot else few):
            parts = gathered(lambda: [_shareable(part) for part in shard.rows] if shard else [])
            table = in_canonical_order(concatenated([p.to(device) for own in parts for p in own]))
        else:
            counts = whole.counts if plan.balanced else None
            size = sample_size(whole.schema.screened_width)
            table = _sample(shard, size, counts, device) if plan.sample else None
            reduced = (
                _reduce(shard, whole, plan.task, device, pilot, table) if plan.moments else None
            )
    table = table and replace(table, dropped_rows=whole.dropped_rows)
    head, home = shard.head if shard else None, shards[0].home if shards else None
    if head and shard:
        head = replace(head, notes=tuple(shard.notes))
    return Source("stream", table, reduced, whole.n_rows, device, head, home, counts=counts)


def _pilot(
    shard: Shard | None, summaries: dict[int, Summary], plan: Plan, device: torch.device | None
) -> Callable[[Tensor], Tensor] | None:
    """If the rows are too many to keep, fit one pilot to the first rows of all ranks."""
    whole = _combined(list(summaries.values()))
    width, device = len(whole.schema.owners), shard.device if shard else device or CPU
    size, most = sample_size(width), rows_kept(plan.copies, width, whole.outputs)
    if plan.pilot is None or not whole.has_moments or whole.n_rows <= most:
        return None

    def own() -> list[Table]:
        if shard is None or rank() not in summaries:
            return []
        table = concatenated(shard.rows)
        return [_shareable(table.rows(host_range(min(len(table.values), size // len(summaries)))))]

    table = concatenated([part.to(device) for parts in gathered(own) for part in parts])
    pilot = from_first_rank(partial(plan.pilot, table))
    if shard:
        shard.pilot, shard.further = pilot, pilot(table.values[:2]).shape[1]
    return pilot


def _distinct(summaries: list[Summary | None]) -> dict[int, Summary]:
    """Return the shards that count, by rank. Ranks that all read the same rows count once."""
    present = {at: summary for at, summary in enumerate(summaries) if summary is not None}
    if not present:
        raise ValueError("The loader gave no rows. If it is an iterator, it may be used up.")
    first = next(iter(present))
    if len({(summary.n_rows, summary.checksum) for summary in present.values()}) == 1:
        return {first: present[first]}
    return present


def _combined(summaries: list[Summary]) -> Summary:
    first = summaries[0]
    if any((s.schema.names, s.outputs) != (first.schema.names, first.outputs) for s in summaries):
        shapes = [(len(summary.schema.names), summary.outputs) for summary in summaries]
        raise ValueError(f"The ranks read different columns: X and y have widths {shapes}.")
    if any(summary.schema.owners != first.schema.owners for summary in summaries):
        sizes = [summary.schema.shapes for summary in summaries]
        raise ValueError(f"The ranks' first batches have slices of the shapes {sizes}. Pad them.")
    if len({(summary.has_moments, summary.weighted) for summary in summaries}) > 1:
        raise ValueError("Only some ranks' batches carry weights or clusters. Give them on all.")
    counts = [summary.counts for summary in summaries if summary.counts is not None]
    return replace(
        first,
        n_rows=sum(summary.n_rows for summary in summaries),
        dropped_rows=sum(summary.dropped_rows for summary in summaries),
        counts=sum(counts, Counter[Label]()) if len(counts) == len(summaries) else None,
    )


def _reduce(
    shard: Shard | None, whole: Summary, task: str, device: torch.device,
    pilot: Callable[[Tensor], Tensor] | None, sample: Table | None,
) -> Dataset:  # fmt: skip
    """All-reduce the moments: first for the mean, then about that mean."""
    width, n_rows = len(whole.schema.owners), whole.n_rows
    first = width + (pilot(sample.values[:2]).shape[1] if pilot and sample else 0)
    blank = Moments(first + whole.outputs, device)
    moments = shard.to_moments() if shard else blank
    classes: list[Label] = []
    if whole.counts is not None:
        task = task_for_counts(whole.counts, task)
        if task == "classification":
            labels = sorted(whole.counts)
            classes = [labels[at] for at in contrasted_classes([whole.counts[c] for c in labels])]
    observed, sums = summed(torch.stack(moments.totals()))
    mean = sums / observed.clamp_min(1)
    shares = mean.new_tensor(
        [(whole.counts or Counter[Label]())[label] / n_rows for label in classes]
    )
    gram = summed(moments.centred(mean, classes, shares))
    mean, missing = torch.cat([mean, shares]), torch.cat([n_rows - observed, 0 * shares])
    used = torch.arange(len(mean), device=mean.device)
    if whole.counts is not None and task == "classification":
        used = used[used != first]
    gram, mean, missing = gram[used[:, None], used], mean[used], missing[used]
    plain = used.new_tensor([*range(width), *range(first, len(used))])
    data = from_gram(
        gram[plain[:, None], plain], mean[plain], missing[plain], n_rows,
        "regression" if task == "auto" else task, whole.schema, whole.dropped_rows,
    )  # fmt: skip
    if pilot is None or sample is None:
        return data
    target = sample.target.values
    if task == "classification" and whole.counts is not None:
        labels, codes, _ = sample.target.classes()
        target = mean.new_tensor([[own == label for label in classes] for own in labels])[codes]
    return replace(data, streamed=Streamed(pilot, gram / n_rows, mean, target))


def _sample(shard: Shard | None, size: int, counts: Counts, device: torch.device) -> Table:
    def own() -> list[Keyed]:
        parts = [merged(shard.sample, size, counts)] if shard and shard.sample else []
        return [(_shareable(table), keys.cpu()) for table, keys in parts]

    parts = [
        (table.to(device), keys.to(device)) for found in gathered(own) for table, keys in found
    ]
    return in_canonical_order(merged(parts, size, counts)[0])


def _shareable(table: Table) -> Table:
    return table.to(CPU) if world_size() > 1 else table
