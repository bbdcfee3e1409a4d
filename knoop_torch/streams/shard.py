"""One process's pass over a stream: its rows while they are few, and their moments after that."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from knoop_torch.data.arrays import block_rows
from knoop_torch.data.facts import joined
from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.scaling import check_finite
from knoop_torch.data.table import Schema, Table, concatenated
from knoop_torch.data.targets import Label
from knoop_torch.data.tasks import MOST_GUESSED_CLASSES, check_class_count
from knoop_torch.runtime.devices import host_range
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.streams.moments import Moments, reduced_rows, rows_kept
from knoop_torch.streams.plan import Plan
from knoop_torch.streams.ranks import rank, world_size
from knoop_torch.streams.sampling import Keyed, merged, priorities, random_keys, sample_size

# Thinning the sample copies it, so it may first grow by this factor.
_SAMPLE_SLACK = 1.5
# The first rows that are kept in their order, to look for dependence between neighbours.
HEAD_ROWS = 2000
# Small batches wait until they fill a block, but never hold more cells than this.
_MOST_WAITING = 2**24
# The bits that are dropped from each row's hash, so that the hashes' sum cannot overflow.
_SUM_BITS = 32


@dataclass(frozen=True)
class Summary:
    """What the other ranks need to know of a shard. `checksum` ignores the order of the rows."""

    schema: Schema
    outputs: int
    n_rows: int
    dropped_rows: int
    counts: Counter[Label] | None
    checksum: int
    has_moments: bool
    weighted: bool


class Shard:
    """The accumulator. `counts` has y's distinct values for as long as they could be classes.

    `head` has the first rows in the order in which they came, and `notes` are those of all.
    A `pilot` maps the rows to `further` columns, whose moments are taken too.
    """

    def __init__(self, plan: Plan, first: Table) -> None:
        self._has_moments, self._weighted = first.has_moments, first.facts.weights is not None
        self.plan = plan.for_rows_that(self._has_moments, self._weighted)
        self.schema, self.device, self.home = first.schema, first.values.device, first.home
        self.width, self.outputs = first.values.shape[1], first.target.values.shape[1]
        self.n_rows = self.dropped_rows = self._waiting_rows = 0
        self.counts: Counter[Label] | None = None if first.target.kind else Counter()
        self.head: Table | None = None
        self.notes: dict[str, None] = {}
        self.rows: list[Table] = []
        self.moments: Moments | None = None
        self.sample: list[Keyed] = []
        self._waiting: list[Table] = []
        self.pilot: Callable[[Tensor], Tensor] | None = None
        self.further = 0
        self._checksum, self._facts = 0, first.facts.rows(slice(0))
        self._generator = make_generator(plan.seed, f"sample {rank()}", self.device)

    def add(self, table: Table) -> None:
        """Take one batch. It is copied, as a loader may write the next into the same memory."""
        self._facts = joined([self._facts, table.facts.rows(slice(0))])
        if table.target.values.shape[1] != self.outputs:
            raise ValueError("y changes its number of columns between batches. Keep it the same.")
        target = replace(table.target, values=table.target.values.clone())
        self._waiting.append(replace(table, values=table.values.to_dense().clone(), target=target))
        self._waiting_rows += len(table.values)
        enough = min(block_rows(self.width, self.device), _MOST_WAITING // self.width)
        if self._waiting_rows >= enough:
            self._digest()

    @property
    def awaits_pilot(self) -> bool:
        """Whether enough rows have come for the plan's pilot, and more than can be kept."""
        most = rows_kept(self.plan.copies, self.width, self.outputs)
        wanted = self.plan.pilot is not None and self.plan.moments
        return wanted and self.pilot is None and self.n_rows > most

    def finish(self) -> Summary:
        """Digest what is waiting, and describe the shard."""
        self._digest()
        return Summary(
            self.schema, self.outputs, self.n_rows, self.dropped_rows, self.counts, self._checksum,
            self._has_moments, self._weighted,
        )  # fmt: skip

    def to_moments(self) -> Moments:
        """Give up the rows for their moments."""
        if self.moments is None:
            self.moments = Moments(self.width + self.further + self.outputs, self.device)
        for table in self.rows:
            labels: list[Label] = []
            codes = None
            if self.counts is not None:
                labels, codes, _ = table.target.classes()
            further = [self.pilot(table.values)] if self.pilot else []
            self.moments.add([table.values, *further, table.target.values], labels, codes)
        self.rows = []
        return self.moments

    def _digest(self) -> None:
        if not self._waiting:
            return
        table, self._waiting, self._waiting_rows = concatenated(self._waiting), [], 0
        self.n_rows += len(table.values)
        self.dropped_rows += table.dropped_rows
        self.notes |= dict.fromkeys(table.notes)
        if not len(table.values):
            return
        check_finite(table.values, self.schema)
        self.head = self.head or table.rows(host_range(min(HEAD_ROWS, len(table.values))))
        self._count_classes(table)
        if world_size() > 1:
            self._checksum += _checksum(table)
        if self.plan.sample:
            self._draw(table)
        if self.plan.moments:
            most = reduced_rows(self.plan.copies, self.width, self.outputs)
            if self.moments is None:
                self.plan.check_size(min(self.n_rows, most), self.width, self.device)
            self.rows.append(table)
            long = self.n_rows > rows_kept(self.plan.copies, self.width, self.outputs)
            if long and (self.pilot or not self.plan.pilot):
                self.to_moments()

    def _count_classes(self, table: Table) -> None:
        if self.counts is None:
            return
        labels, _, counts = table.target.classes() if self.outputs == 1 else ([], None, None)
        if counts is None or self.plan.task == "regression":
            self.counts = None
            return
        self.counts.update(dict(zip(labels, counts.tolist(), strict=True)))
        if self.plan.task == "classification" or table.target.labels is not None:
            check_class_count(len(self.counts))
        elif len(self.counts) > MOST_GUESSED_CLASSES:
            self.counts = None

    def _draw(self, table: Table) -> None:
        """Keep the rows that could still be in the sample, and thin them out now and then."""
        size = sample_size(self.schema.screened_width)
        counts = self.counts if self.plan.balanced else None
        keys = random_keys(table, self._generator)
        if self.sample and len(self.sample[0][1]) >= size:
            kept, kept_keys = self.sample[0]
            highest = priorities(kept.target, kept_keys, counts).max()
            entering = (priorities(table.target, keys, counts) < highest).nonzero()[:, 0]
            table, keys = table.rows(entering), keys[entering]
        self.sample.append((table, keys))
        if sum(len(keys) for _, keys in self.sample) > _SAMPLE_SLACK * size:
            self.sample = [merged(self.sample, size, counts)]


def _checksum(table: Table) -> int:
    """Add up the rows' hashes, cut so short that the sum is exact in any order."""
    return int((row_hashes(table.values.float()) >> _SUM_BITS).sum())
