"""Products and sums that torch has no single fast call for."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_PANEL = 256


def gram(rows: Tensor) -> Tensor:
    """Return `rows @ rows.T`, computing little more than one triangle of it."""
    size = len(rows)
    if size < 2 * _PANEL:
        return rows @ rows.T
    product = rows.new_empty(size, size)
    for start in range(0, size, _PANEL):
        panel = rows[start : start + _PANEL] @ rows[start:].T
        product[start:, start : start + _PANEL] = panel.T
        product[start : start + _PANEL, start:] = panel
    return product


def squared_norms(columns: Tensor, left: Tensor | None = None) -> Tensor:
    """Return the squared column norms of `left @ columns`, in blocks that fit the cache."""
    if columns.numel() <= 2**20:
        return (columns.square() if left is None else (left.to(columns) @ columns).square_()).sum(0)
    if left is None:
        blocks = columns.split(max(8, 2**19 // columns.shape[1]))
        return torch.stack([block.square().sum(dim=0) for block in blocks]).sum(dim=0)
    left = left.to(columns)
    blocks = columns.split(max(1024, 2**20 // len(columns)), dim=1)
    return torch.cat([(left @ block).square_().sum(dim=0) for block in blocks])


def sums_by_label(values: Tensor, labels: Tensor, sizes: Tensor) -> Tensor:
    """Add up values of at least 0 by their label, in an order that is the same on every run."""
    totals = pad(values[labels.argsort(stable=True)].cumsum(0), (1, 0))[sizes.cumsum(0)]
    return totals.diff(prepend=totals.new_zeros(1)).clamp_min(0)
