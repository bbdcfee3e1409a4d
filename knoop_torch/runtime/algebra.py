"""Products and sums that torch has no single fast call for."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from knoop_torch.runtime.memory import cells_at_once

# Rows per panel of a triangular product. Fewer would skip more zeros, but in slower products.
_PANEL, _STRIP = 256, 128
# Cells per block, which stay in the cache, and the fewest rows and columns for an efficient call.
_CACHED_CELLS, _FEWEST_ROWS, _FEWEST_COLUMNS = 2**20, 8, 1024
# cuSOLVER is reported to fail on a batch of more than about 32,000.
_MATRICES_AT_ONCE = 2**13


def gram(rows: Tensor) -> Tensor:
    """Return `rows @ rows.T`, computing little more than one triangle of it."""
    size = len(rows)
    if size < 2 * _PANEL or rows.ndim > 2:
        return rows @ rows.mT
    product = rows.new_empty(size, size)
    for start in range(0, size, _PANEL):
        panel = rows[start : start + _PANEL] @ rows[start:].T
        product[start:, start : start + _PANEL] = panel.T
        product[start : start + _PANEL, start:] = panel
    return product


def rows_at(values: Tensor, at: Tensor) -> Tensor:
    """Return `values[at]`, or for `(batch, count)` places that of each member of the batch."""
    if at.ndim == 1:
        return values.index_select(0, at)
    starts = torch.arange(0, len(at) * values.shape[1], values.shape[1], device=at.device)
    flat = (at + starts[:, None]).flatten()
    return values.flatten(0, 1).index_select(0, flat).unflatten(0, at.shape)


def true_places(flags: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places of each row's true flags, and which of those places are real.

    A row with fewer than the others, or with none, is padded with places of false flags.
    """
    real, at = flags.to(torch.uint8).sort(descending=True, stable=True)
    most = max(1, int(flags.sum(dim=-1).max()))
    return at[..., :most], real[..., :most].bool()


def squared_norms(columns: Tensor, left: Tensor | None = None) -> Tensor:
    """Return the squared column norms of `left @ columns`, in blocks that fit the cache."""
    if columns.numel() <= (cells := cells_at_once(columns.device, _CACHED_CELLS)):
        return (columns.square() if left is None else (left.to(columns) @ columns).square()).sum(0)
    if left is None:
        blocks = columns.split(max(_FEWEST_ROWS, cells // 2 // columns.shape[1]))
        return reduce(Tensor.add_, (block.square().sum(dim=0) for block in blocks))
    left = left.to(columns)
    blocks = columns.split(max(_FEWEST_COLUMNS, cells // len(columns)), dim=1)
    return torch.cat([(left @ block).square().sum(dim=0) for block in blocks])


def triangular_norms(lower: Tensor, columns: Tensor) -> Tensor:
    """Return the squared column norms of `lower @ columns`, skipping most of the zeros."""
    if len(lower) <= _STRIP:
        return squared_norms(columns, lower)
    lower, norms = lower.to(columns), columns.new_zeros(columns.shape[1])
    for start in range(0, len(lower), _STRIP):
        stop = start + _STRIP
        norms += squared_norms(columns[:stop], lower[start:stop, :stop])
    return norms


def scrambled(size: int, like: Tensor) -> Tensor:
    """Return cos(i²): a fixed vector with no pattern that data could share, and no generator."""
    return torch.arange(size, dtype=like.dtype, device=like.device).square().cos()


def running_sums(values: Tensor) -> Tensor:
    """Return a vector's `cumsum` from products with a triangle, which are repeatable on CUDA."""
    side = int(len(values) ** 0.5) + 1
    triangle = values.new_ones(side, side).triu()
    within = pad(values, (0, side**2 - len(values))).view(side, side) @ triangle
    before = within[:, -1] @ triangle.triu(1)
    return (within + before[:, None]).flatten()[: len(values)]


class LabelSums:
    """Adds up the last dimension by label, in an order that is the same on every run.

    On CUDA, neither `index_add_` nor a running total of floats has such an order.
    """

    def __init__(self, labels: Tensor, count: int) -> None:
        self._labels, self._count = labels, count

    @cached_property
    def _bags(self) -> tuple[Tensor, Tensor]:
        in_order, order = self._labels.sort(stable=True)
        return order, torch.searchsorted(in_order, torch.arange(self._count, device=order.device))

    def __call__(self, values: Tensor) -> Tensor:
        """Map `(..., len(labels))` to `(..., count)`."""
        if values.is_cpu:
            # The same sums, ten times as fast.
            totals = values.new_zeros(*values.shape[:-1], self._count)
            return totals.index_add_(-1, self._labels.cpu(), values)
        table = values.reshape(-1, values.shape[-1]).T.clone(memory_format=torch.contiguous_format)
        order, starts = self._bags
        sums = embedding_bag(order, table, starts, mode="sum")
        return sums.T.contiguous().view(*values.shape[:-1], -1)

    def means(self, values: Tensor) -> Tensor:
        """Replace each of `(..., len(labels))` values by the mean of those with its label."""
        return (self(values) / self(values.new_ones(values.shape[-1])))[..., self._labels]


class Segments:
    """Weighted sums over consecutive segments of a matrix's rows, given each segment's size."""

    def __init__(self, sizes: Sequence[int], device: torch.device) -> None:
        self._starts = torch.tensor([0, *accumulate(sizes)][:-1], device=device)
        self._rows = torch.arange(sum(sizes), device=device)

    def __call__(self, values: Tensor, weights: Tensor) -> Tensor:
        """Map `(rows, columns)` to `(segments, columns)`."""
        if not len(values):
            return values.new_zeros(len(self._starts), values.shape[1])
        return embedding_bag(
            self._rows, values.contiguous(), self._starts, mode="sum", per_sample_weights=weights
        )


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh` of a batch of any size."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MATRICES_AT_ONCE:
        return tuple(torch.linalg.eigh(matrices))
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MATRICES_AT_ONCE))
    values, vectors = (torch.cat(part).unflatten(0, batch) for part in zip(*parts, strict=True))
    return values, vectors


def padded(
    lists: Sequence[Sequence[int]], device: torch.device
) -> Iterator[tuple[list[int], Tensor]]:
    """Yield the lists of about one length together: their numbers, and their entries.

    Short lists are filled up with negative numbers that all differ.
    """
    alike: dict[int, list[int]] = {}
    for at, entries in enumerate(lists):
        alike.setdefault((len(entries) - 1).bit_length() // 2, []).append(at)
    for numbers in alike.values():
        size = max(1, *(len(lists[at]) for at in numbers))
        rows = [[*lists[at], *range(len(lists[at]) - size, 0)] for at in numbers]
        yield numbers, torch.tensor(rows, device=device)


def blocks_of(matrix: Tensor, at: Tensor) -> Tensor:
    """Return the square blocks at `padded` positions. The padding gets the identity."""
    real = at >= 0
    inner = matrix[at[..., None], at[:, None]] * (real[..., None] & real[:, None])
    return inner + torch.diag_embed(~real)
