"""A fingerprint of a stream's rows, whatever their order, their batches and their shards."""

from hashlib import blake2b

import torch

from knoop_torch.data.repeats import row_hashes
from knoop_torch.data.table import Table
from knoop_torch.runtime.devices import host_tensor
from knoop_torch.streams.ranks import gathered


class Digest:
    """The sum of a hash of each whole row, with what the first batch says of the columns."""

    def __init__(self) -> None:
        self._total, self._dropped, self._columns = 0, 0, ""

    def add(self, table: Table) -> None:
        """Take a batch."""
        self._columns = self._columns or repr(
            (table.schema, table.target.kind, [*table.facts.given])
        )
        self._dropped += table.dropped_rows
        if not len(table.values):
            return
        target, labels = table.target.values, table.target.labels
        if labels is not None:
            # Each batch numbers its own labels.
            target = host_tensor([_hash(label.encode(errors="replace"), 7) for label in labels])[
                target.long().cpu()
            ]
        parts = [table.values.double(), target, *(f[:, None] for f in table.facts.given.values())]
        rows = torch.stack([row_hashes(part).cpu() for part in parts], dim=1).numpy()
        self._total += sum(_hash(row.tobytes(), 32) for row in rows)

    def of_all_ranks(self) -> tuple[int, int, str]:
        """Return the fingerprint. Every rank must ask for it."""
        totals, dropped, columns = zip(
            *gathered(lambda: (self._total, self._dropped, self._columns)), strict=True
        )
        return sum(totals), sum(dropped), max(columns)


def _hash(data: bytes, size: int) -> int:
    return int.from_bytes(blake2b(data, digest_size=size).digest())
