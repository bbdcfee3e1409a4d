"""Which columns are tested as one: those that cannot be told apart, levels, the user's groups."""

import math
from collections.abc import Hashable, Iterable, Sequence

import torch
from torch import Tensor

from knoop_torch.data.dataset import Dataset
from knoop_torch.knockoffs.collinearity import related_groups
from knoop_torch.knockoffs.neighbours import linked_sets
from knoop_torch.runtime.algebra import squared_norms
from knoop_torch.runtime.progress import stage
from knoop_torch.runtime.seeding import make_generator

# Two columns are near-duplicates if n (1 - r²) is below this. The least |r| is kept within bounds.
_DISTINCT_ROWS = 150.0
NEAR_DUPLICATE, _ALWAYS_CLOSE = 0.8, 0.95
# Tied similarities can limit the linkage to one merge a round. After these rounds, ties are broken
# at random, which finishes in a few more.
_GREEDY_ROUNDS = 12
# Small sets are clustered in chunks of this number of columns, to save calls.
_FEWEST_AT_ONCE = 1024


class Grouping:
    """The groups of a data set: the user's labels, none, or what cannot be told apart ("auto").

    Per feature: its group's `label`, and that group's `place` among those tested (-1 if the feature
    is left out). Per numeric column: its feature in `owners`, and its place in `of_columns`.
    `related` tells whether "auto" met linear relations. `rows` has the columns' correlations as
    its inner products, and is `known` if they are the true ones.

    A feature in `keep` is a group of its own. If the data has its columns, they get knockoffs like
    any other, but only the `free` groups are tested, and `place` is among those.
    """

    @stage("Grouping the columns")
    def __init__(
        self, data: Dataset, rows: Tensor, groups: str | list[int] | None, known: bool
    ) -> None:
        n_features, owners = len(data.schema.names), data.owners
        labels, self.related = list(range(n_features)), False
        if isinstance(groups, list):
            if len(groups) != n_features:
                raise ValueError(
                    f"groups has {len(groups):,} labels, but X has {n_features:,} columns. Give "
                    "one label for each column."
                )
            labels = groups
        elif groups == "auto" and known:
            # The data decided the columns' order, and must not settle ties in a known covariance.
            order = data.kept.argsort()
            found = near_duplicates(rows[:, order], closeness(data.n_rows))[order.argsort()]
            labels = _joined(n_features, owners, found.tolist())
        elif groups == "auto":
            labels = _joined(
                n_features, owners, near_duplicates(rows, closeness(data.n_rows)).tolist()
            )
            coarser = related_groups(data, numbered(labels[owner] for owner in owners))
            self.related = coarser is not None
            labels = labels if coarser is None else _relabelled(labels, owners, coarser)
        self._keep = data.schema.keep
        if self._keep:
            labels = numbered(-1 - at if at in self._keep else g for at, g in enumerate(labels))
        self.owners = torch.tensor(owners, device=data.columns.device)
        self._number(labels)

    def on(self, data: Dataset) -> "Grouping":
        """Return the same groups, for other columns of the same features."""
        other = Grouping(data, data.columns, self.label.tolist(), known=False)
        other.related = self.related
        return other

    def regroup(self, of_columns: Sequence[int]) -> None:
        """Take coarser groups, given for each column and numbered in order of first appearance."""
        self._number(_relabelled(self.label.tolist(), self.owners.tolist(), of_columns))

    def _number(self, labels: list[int]) -> None:
        places = numbered(labels[owner] for owner in self.owners.tolist())
        self.label, self.of_columns = self.owners.new_tensor(labels), self.owners.new_tensor(places)
        tested, self.free = self.of_columns, None
        if self._keep:
            pairs = zip(places, self.owners.tolist(), strict=True)
            free = sorted({place for place, owner in pairs if owner not in self._keep})
            among = {place: at for at, place in enumerate(free)}
            tested = tested.new_tensor([among.get(place, -1) for place in places])
            self.free = tested.new_tensor(free)
        self.place = torch.full_like(self.label, -1).index_put_((self.owners,), tested)


def closeness(n_rows: int) -> float:
    """Return the |r| from which two columns count as near-duplicates."""
    return min(_ALWAYS_CLOSE, math.sqrt(max(NEAR_DUPLICATE**2, 1 - _DISTINCT_ROWS / n_rows)))


def near_duplicates(columns: Tensor, threshold: float = NEAR_DUPLICATE) -> Tensor:
    """Label centred columns so that every pair under one label has |r| >= `threshold`."""
    unit = columns.T.clone(memory_format=torch.contiguous_format)
    unit /= squared_norms(columns).sqrt()[:, None]
    sets = linked_sets(unit, threshold)
    labels = torch.arange(len(unit), device=unit.device)
    members = (sets.bincount()[sets] > 1).nonzero()[:, 0]
    if len(members):
        members = members[sets[members].argsort(stable=True)]
        sizes = sets[members].unique_consecutive(return_counts=True)[1].tolist()
        for chunk in members.split(_chunks(sizes, max(_FEWEST_AT_ONCE, len(columns)))):
            similarity = (unit[chunk] @ unit[chunk].T).abs()
            labels[chunk] = chunk[_complete_linkage(similarity, threshold)]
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


def _relabelled(labels: list[int], owners: Sequence[int], of_columns: Sequence[int]) -> list[int]:
    """Label the features as their columns are. Those without any keep their own labels."""
    new = {owner: -1 - label for owner, label in zip(owners, of_columns, strict=True)}
    return numbered(new.get(at, label) for at, label in enumerate(labels))


def _chunks(sizes: list[int], most: int) -> list[int]:
    """Pack consecutive sets into chunks of at most `most`, cutting only the sets that exceed it."""
    chunks = [0]
    for size in sizes:
        if chunks[-1] + size > most:
            chunks += [most] * (size // most) + [0]
            size %= most
        chunks[-1] += size
    return [size for size in chunks if size]


def _complete_linkage(similarity: Tensor, threshold: float) -> Tensor:
    """Merge clusters that are each other's closest, and return each column's first fellow."""
    device = similarity.device
    generator = make_generator(0, "linkage", device)
    cluster = first = torch.arange(len(similarity), device=device)
    similarity = torch.minimum(similarity, similarity.T)
    for done in range(len(similarity)):
        similarity.diagonal().zero_()
        allowed, preference = similarity >= threshold, similarity
        if done >= _GREEDY_ROUNDS:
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
