"""A batch of networks with two hidden layers: one for each fold and number of leading columns.

The gradient is written out. Autograd is slower on steps this small: see `benchmarks.gradients`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

# The hidden layers: enough for a few curves and products, and small enough to train dozens at once.
_FIRST, _SECOND = 48, 24
# The biases start this far apart, so that the units bend at different places.
_FIRST_BIAS, _SECOND_BIAS = 0.3, 0.1
# Beyond this number of inputs, the first layer's start and steps shrink as 1 / √inputs.
_FEW_INPUTS = 16
# Networks of similar width are padded into one block. This is the ratio between the blocks' widths.
_BLOCK_GROWTH = 5


@dataclass(frozen=True)
class Fold:
    """Rows to `train` on and `held` out, the columns best first, and how many each size has."""

    train: Tensor
    held: Tensor
    order: Tensor
    widths: Sequence[int]


class Layers:
    """Views of a `flat` vector: each block's first layer, whose input 0 is the constant, and on."""

    def __init__(self, flat: Tensor, shapes: Sequence[torch.Size]) -> None:
        pieces = map(Tensor.view, flat.split([shape.numel() for shape in shapes]), shapes)
        self.flat = flat
        *self.firsts, self.second, self.second_bias, self.last, self.last_bias = pieces


class Perceptrons:
    """The networks, in the order of block, fold and size. `guess` is each fold's first output.

    They all `start` from the same weights. Each weight's steps are times its `reach`, which is zero
    for the padding.
    """

    def __init__(
        self, columns: Tensor, folds: Sequence[Fold], guess: Tensor, generator: torch.Generator
    ) -> None:
        def drawn(*shape: int, spread: float) -> Tensor:
            return columns.new_empty(shape).normal_(std=spread, generator=generator)

        device = columns.device
        widths = torch.tensor([list(fold.widths) for fold in folds], device=device)
        widest = widths.amax(dim=0).tolist()
        inputs = [columns.index_select(1, fold.order[: widest[-1]]) for fold in folds]
        self._inputs = pad(torch.cat(inputs), (1, 0), value=1)
        self._offsets = len(columns) * torch.arange(len(folds), device=device)[:, None]
        first = drawn(_FIRST, widest[-1], spread=_FEW_INPUTS**-0.5)
        first = torch.cat([drawn(_FIRST, 1, spread=_FIRST_BIAS), first], dim=1)
        parts, reaches, seats = [], [], []
        for _, block in groupby(enumerate(widest), lambda size: _block(size[1])):
            sizes, tops = zip(*block, strict=True)
            width = widths[:, sizes[0] : sizes[-1] + 1, None, None]
            used = torch.arange(tops[-1], device=device) < width
            reach = pad(used * (_FEW_INPUTS / width).clamp_max(1).sqrt().to(first), (1, 0), value=1)
            parts.append((first[:, : tops[-1] + 1] * reach).flatten(1, 2))
            reaches.append(reach.expand(-1, -1, _FIRST, -1).flatten())
            seats += [fold * len(widest) + size for fold in range(len(folds)) for size in sizes]
        self._seats = torch.tensor(seats, device=device)
        self.fold_of = self._seats // len(widest)
        later = (
            drawn(_SECOND, _FIRST, spread=_FIRST**-0.5),
            drawn(_SECOND, 1, spread=_SECOND_BIAS),
            columns.new_zeros(guess.shape[1], _SECOND),
            guess[self.fold_of, :, None],
        )
        parts += [part.expand(len(seats), *part.shape[-2:]) for part in later]
        self._shapes = [part.shape for part in parts]
        self.start = torch.cat([part.flatten() for part in parts])
        self.reach = pad(reach := torch.cat(reaches), (0, len(self.start) - len(reach)), value=1)

    def layers(self, flat: Tensor) -> Layers:
        """Return views of a vector that is laid out like `start`."""
        return Layers(flat, self._shapes)

    def by_fold(self, values: Tensor) -> Tensor:
        """Map `(networks, ...)` to `(folds, sizes, ...)`."""
        return values[self._seats.argsort()].unflatten(0, (len(self._offsets), -1))

    def forward(self, weights: Layers, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the inputs, both hidden layers and the outputs, for `(folds, rows)` row numbers.

        All but the inputs are `(networks, units, rows)`.
        """
        x = self._inputs.index_select(0, (rows + self._offsets).flatten()).view(*rows.shape, -1)
        first = x.new_empty(len(self._seats), _FIRST, rows.shape[1])
        for layer, sums in zip(weights.firsts, _by_block(first, weights), strict=True):
            torch.bmm(layer, x[..., : layer.shape[2]].mT, out=sums)
        first = first.relu()
        second = (torch.bmm(weights.second, first) + weights.second_bias).relu()
        return x, first, second, torch.bmm(weights.last, second) + weights.last_bias

    def backward(
        self, weights: Layers, passed: Sequence[Tensor], errors: Tensor, slope: Layers
    ) -> None:
        """Fill in the `slope` of Σ errors·outputs, from what `forward` has `passed`.

        A layer with errors e and inputs a has the slope e aᵀ, and hands back (Wᵀe) ∘ [a > 0].
        """
        x, first, second, _ = passed
        torch.bmm(errors, second.mT, out=slope.last)
        torch.sum(errors, dim=2, keepdim=True, out=slope.last_bias)
        errors = torch.bmm(weights.last.mT, errors) * second.sign()
        torch.bmm(errors, first.mT, out=slope.second)
        torch.sum(errors, dim=2, keepdim=True, out=slope.second_bias)
        errors = torch.bmm(weights.second.mT, errors) * first.sign()
        for layer, own in zip(slope.firsts, _by_block(errors, weights), strict=True):
            torch.bmm(own, x[..., : layer.shape[2]], out=layer)


def _by_block(hidden: Tensor, weights: Layers) -> list[Tensor]:
    """View `(networks, units, rows)` as each block's `(folds, sizes·units, rows)`."""
    shapes = [layer.shape[:2] for layer in weights.firsts]
    blocks = hidden.split([shape.numel() // _FIRST for shape in shapes])
    return [block.view(*shape, -1) for block, shape in zip(blocks, shapes, strict=True)]


def _block(width: int) -> int:
    block, top = 0, _FEW_INPUTS
    while top < width:
        block, top = block + 1, top * _BLOCK_GROWTH
    return block
