"""Splitting rows so that what is held out is as new as a model's future rows will be."""

import heapq
from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.data.facts import RowFacts
from knoop_torch.runtime.devices import host_tensor
from knoop_torch.runtime.messages import counted


def dependent_parts(
    facts: RowFacts, shares: Sequence[float], classes: Tensor | None, generator: torch.Generator
) -> Tensor:
    """Return each row's part, on the CPU: stretches of time in this order, or whole clusters.

    `shares` add up to one, and a part with any share gets some rows.
    """
    wanted = [part for part, share in enumerate(shares) if share]
    if facts.split_by_time:
        seat, size = facts.seats()
        ends = host_tensor([shares[part] for part in wanted], dtype=torch.float64).cumsum(0)
        return host_tensor(wanted)[torch.bucketize((seat + 0.5) / size, ends[:-1])]
    numbers = facts.numbers()
    sizes = numbers.bincount()
    if len(sizes) < len(wanted):
        raise ValueError(
            f"Too few clusters: {counted(len(sizes), 'cluster')} cannot be held out whole in "
            f"{len(wanted)} parts. Pass more of them, or use keep for a few sites or batches."
        )
    order = torch.randperm(len(sizes), generator=generator, device="cpu")
    if classes is not None:
        # Clusters are sorted by their rarest class, so that every part gets some of each class.
        seats = classes.cpu().bincount().argsort(stable=True).argsort()[classes.cpu()]
        rarest = torch.zeros_like(sizes).scatter_reduce_(
            0, numbers, seats, "amin", include_self=False
        )
        order = order[rarest[order].argsort(stable=True)]
    # The next cluster goes to the part that is furthest behind its share.
    behind = sorted((0.0, -shares[part], part) for part in wanted)
    parts = [0] * len(sizes)
    for cluster, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        filled, tie, part = behind[0]
        heapq.heapreplace(behind, (filled + size / shares[part], tie, part))
        parts[cluster] = part
    return host_tensor(parts)[numbers]
