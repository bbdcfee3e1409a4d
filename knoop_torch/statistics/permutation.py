"""A permutation test of what a trained network's loss rests on.

The rows are paired, and each pair exchanges a feature's values. The pairs' rises D in the loss are
independent, so z = Σ D / √Σ D² needs no model of X. If the feature is independent of the rest and
of y, D is symmetric about zero whatever the network does with it.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.trained import Loss, Network, row_losses
from knoop_torch.runtime.devices import workable
from knoop_torch.runtime.progress import track


def rises(
    network: Network, loss: Loss, inputs: Sequence[Tensor], y: Tensor, labels: Tensor,
    dims: Sequence[int], copies: int,
) -> Tensor:  # fmt: skip
    """Return the `(groups, pairs)` rises on an even number of rows, of which first pairs with last.

    `labels` has each feature's group, on the CPU, and `dims` the axis of each features' tensor.
    Each call of the network takes `copies` of the rows. The unchanged rows go through in the same
    shape, so that rounding cannot pass for a rise.
    """
    count, rows = int(labels.max()) + 1, len(y)
    *stacked, targets = (part.expand(copies, *part.shape).flatten(0, 1) for part in (*inputs, y))
    turns = pad(torch.arange(count, device=labels.device), (copies, -count % copies), value=-1)
    found = []
    with network.on_one_batch():
        for groups in track(turns.split(copies), "Exchanging features"):
            output = network(stacked, partial(_exchanged, groups[:, None] == labels, dims))
            found.append(row_losses(loss, output, targets).view(copies, rows))
    losses = workable(torch.stack(found)).double()
    each = (losses[1:] - losses[0]).flatten(0, 1)[:count]
    return (each + each.flip(1))[:, : rows // 2]


def evidence(sums: Tensor, squares: Tensor) -> Tensor:
    """Return the one-sided -log p from Σ D and Σ D². A feature that changes nothing has none."""
    return -torch.special.log_ndtr(-sums / squares.sqrt()).where(squares > 0, 0)


def _exchanged(chosen: Tensor, dims: Sequence[int], parts: Sequence[Tensor]) -> list[Tensor]:
    """Reverse the rows of each copy, in the `(copies, features)` that are chosen."""
    widths = [
        part.shape[dim] if part.ndim > 1 else 1 for part, dim in zip(parts, dims, strict=True)
    ]
    found = []
    for part, dim, own in zip(parts, dims, chosen.split(widths, dim=1), strict=True):
        found.append(part.clone())
        copies = found[-1].unflatten(0, (len(own), -1))
        slices = copies[:, None] if part.ndim == 1 else copies.movedim(1 + dim, 1)
        at = own.nonzero().to(part.device).unbind(1)
        slices[at] = slices[at].flip(1)
    return found
