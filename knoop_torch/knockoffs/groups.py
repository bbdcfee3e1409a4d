"""Which columns are tested as one: near-duplicates, the levels of a category, the user's groups."""

from collections.abc import Hashable, Iterable, Sequence

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.neighbours import linked_sets
from knoop_torch.runtime.seeding import make_generator

NEAR_DUPLICATE = 0.8
_GREEDY_ROUNDS = 12
_FEWEST_AT_ONCE = 1024


class Grouping:
    """The groups of a data set, from the user's labels, from near-duplicates ("auto"), or none.

    Per feature: its group's `label`, and that group's `place` among those tested (-1 if the feature
    is left out). Per numeric column: its feature in `owners`, and its place in `of_columns`.
    """

    def __init__(self, data: Dataset, rows: Tensor, groups: str | list[int] | None) -> None:
        n_features, owners = len(data.schema.names), data.owners
        labels = list(range(n_features))
        if isinstance(groups, list):
            if len(groups) != n_features:
                raise ValueError(
                    f"groups has {len(groups):,} labels, but X has {n_features:,} columns. Give "
                    "one label for each column."
                )
            labels = groups
        elif groups == "auto":
            labels = _joined(n_features, owners, near_duplicates(rows).tolist())
        places = numbered(labels[owner] for owner in owners)
        self.label, self.owners, self.of_columns = (
            torch.tensor(part, device=data.columns.device) for part in (labels, owners, places)
        )
        self.place = torch.full_like(self.label, -1).index_put_((self.owners,), self.of_columns)


def near_duplicates(columns: Tensor) -> Tensor:
    """Label centred columns so that every pair under one label has |r| >= `NEAR_DUPLICATE`."""
    unit = (columns / columns.square().sum(dim=0).sqrt()).T.contiguous()
    sets = linked_sets(unit, NEAR_DUPLICATE)
    labels = torch.arange(len(unit), device=unit.device)
    members = (sets.bincount()[sets] > 1).nonzero()[:, 0]
    if len(members):
        members = members[sets[members].argsort(stable=True)]
        sizes = sets[members].unique_consecutive(return_counts=True)[1].tolist()
        for chunk in members.split(_chunks(sizes, max(_FEWEST_AT_ONCE, len(columns)))):
            labels[chunk] = chunk[_complete_linkage((unit[chunk] @ unit[chunk].T).abs_())]
    return labels


def numbered(labels: Iterable[Hashable]) -> list[int]:
    """Replace labels by 0, 1, 2, ... in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(label, len(numbers)) for label in labels]


def _joined(n_features: int, owners: Sequence[int], labels: Sequence[int]) -> list[int]:
    """Join the features whose columns carry the same set of labels. The others stand alone."""
    carried: dict[int, tuple[int, ...]] = {}
    for owner, label in zip(owners, labels, strict=True):
        carried[owner] = tuple(sorted({*carried[owner], label})) if owner in carried else (label,)
    return numbered(carried.get(at, at) for at in range(n_features))


def _chunks(sizes: list[int], most: int) -> list[int]:
    """Pack consecutive sets into chunks of at most `most`, cutting only the sets that exceed it."""
    chunks = [0]
    for size in sizes:
        if chunks[-1] + size > most:
            chunks += [most] * (size // most) + [0]
            size %= most
        chunks[-1] += size
    return [size for size in chunks if size]


def _complete_linkage(similarity: Tensor) -> Tensor:
    """Merge clusters that are each other's closest, and return each column's first fellow."""
    device = similarity.device
    generator = make_generator(0, "linkage", device)
    cluster = first = torch.arange(len(similarity), device=device)
    similarity = torch.minimum(similarity, similarity.T)
    for done in range(len(similarity)):
        similarity.diagonal().zero_()
        allowed, preference = similarity >= NEAR_DUPLICATE, similarity
        if done >= _GREEDY_ROUNDS:
            # Ties and hubs allow one merge a round. Random preferences finish in a few rounds.
            preference = torch.empty_like(similarity).uniform_(1, 2, generator=generator)
            preference = preference + preference.T
        best, partner = (preference * allowed).max(dim=1)
        own = torch.arange(len(partner), device=device)
        partner = torch.where((best > 0) & (partner[partner] == own), partner, own)
        survivors = (partner >= own).nonzero()[:, 0]
        if len(survivors) == len(own):
            break
        similarity = torch.minimum(similarity[survivors], similarity[partner[survivors]])
        similarity = torch.minimum(similarity[:, survivors], similarity[:, partner[survivors]])
        cluster = torch.searchsorted(survivors, torch.minimum(own, partner))[cluster]
        first = first[survivors]
    return first[cluster]
