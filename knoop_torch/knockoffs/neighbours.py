"""Finding which columns have a near-duplicate, without a p × p matrix."""

import torch
from torch import Tensor

from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import make_generator

# Up to about here, comparing all pairs is no slower than hashing.
EXACT_WIDTH = 12_288
# Locality-sensitive hashing: the random directions for a hash, the hashes for a table, the number
# of tables, and the width of the window within which sorted columns are compared.
_DIRECTIONS, _HASHES, _TABLES, _WINDOW = 32, 3, 24, 128
# The columns that are compared with all at a time, and the fewest that are hashed at a time.
_BLOCK, _FEWEST_HASHED = 256, 4096


def linked_sets(unit: Tensor, threshold: float) -> Tensor:
    """Label the rows of `unit` (one unit vector per column) so that near-duplicates share a label.

    Up to `EXACT_WIDTH` columns every pair is compared. Beyond, columns are sorted by random hashes
    that near-duplicates tend to share, and compared within windows, in time linear in their number.
    """
    width = len(unit)
    parent = torch.arange(width, device=unit.device)
    if width <= EXACT_WIDTH:
        linked = torch.zeros(width, dtype=torch.bool, device=unit.device)
        for start in range(0, width, _BLOCK):
            similarity = (unit[start : start + _BLOCK] @ unit[start:].T).abs()
            similarity.diagonal().zero_()
            linked[start : start + _BLOCK] |= similarity.amax(dim=1) >= threshold
            linked[start:] |= similarity.amax(dim=0) >= threshold
        return _components(parent, linked.nonzero()[:, 0], unit, threshold)
    # The groups are a property of X, so the hashes do not follow the user's seed.
    generator = make_generator(0, "hashes", unit.device)
    at_once = max(_FEWEST_HASHED, cells_at_once(unit.device, 2**19) // max(unit.shape[1], _WINDOW))
    for _ in track(range(_TABLES), "Finding near-duplicates"):
        directions = unit.new_empty(unit.shape[1], _HASHES * _DIRECTIONS).normal_(
            generator=generator
        )
        sizes = ((part @ directions).abs() for part in unit.split(at_once))
        nearest = torch.cat([size.view(-1, _HASHES, _DIRECTIONS).max(dim=2)[1] for size in sizes])
        order = (
            (nearest * _DIRECTIONS ** torch.arange(_HASHES, device=unit.device))
            .sum(1)
            .argsort(stable=True)
        )
        windows = torch.cat([order, order[: -width % _WINDOW]]).view(-1, _WINDOW)
        for batch in windows.split(at_once // _WINDOW):
            vectors = unit.index_select(0, batch.flatten()).view(*batch.shape, -1)
            _join(parent, batch, batch, (vectors @ vectors.mT).abs() >= threshold)
    return _roots(parent)


def _components(parent: Tensor, members: Tensor, unit: Tensor, threshold: float) -> Tensor:
    """Join the members along their links until nothing changes."""
    if not len(members):
        return parent
    vectors, blocks, before = unit[members], members.split(_BLOCK), None
    links = [(part @ vectors.T).abs() >= threshold for part in vectors.split(_BLOCK)]
    while before is None or not parent.equal(before):
        before = parent.clone()
        for block, close in zip(blocks, links, strict=True):
            _join(parent, block, members, close)
        parent = _roots(parent)
    return parent


def _roots(parent: Tensor) -> Tensor:
    for _ in range(len(parent).bit_length()):
        parent = parent[parent]
    return parent


def _join(parent: Tensor, ours: Tensor, theirs: Tensor, close: Tensor) -> None:
    """Give each column's set the lowest label among its near-duplicates."""
    own, other = parent[parent[ours]], parent[parent[theirs]]
    lowest = torch.where(close, other.int().unsqueeze(-2), len(parent) - 1).amin(dim=-1).long()
    parent.scatter_reduce_(0, own.flatten(), lowest.flatten(), "amin")
    parent[ours] = parent[own]
