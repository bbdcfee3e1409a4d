"""Small networks on the leading columns of a ranking, all sizes and folds trained as one batch.

They start from the same weights and see the same rows, so that they differ by their inputs alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.runtime.progress import track

_FIRST, _SECOND = 48, 24
# The steps after which the held-out rows are predicted.
_CHECKS = (4, 8, 16, 30, 50, 80, 120, 170, 240)
# Networks with more inputs than this are at their best early, and train one fold at a time.
_WIDE, _WIDE_CHECKS, _WIDE_EPOCHS = 300, (2, *_CHECKS[:6]), 15
_BATCHES_AN_EPOCH, _SMALLEST_BATCH, _LARGEST_BATCH = 16, 32, 512
_RATE, _MOMENTUM, _MEMORY = 0.018, 0.9, 0.99
# Predictions use the mean of the weights over about the last one in so many steps.
_AVERAGING = 8
# Inputs beyond this many are scaled down, or one step of Adam would move a unit too far.
_FEW_INPUTS = 16
# A network is padded to the width of its block, and each block is this many times the last.
_BLOCK_GROWTH = 5


@dataclass(frozen=True)
class Fold:
    """Rows to `train` on and `held` out, the columns best first, and how many each size has."""

    train: Tensor
    held: Tensor
    order: Tensor
    widths: Sequence[int]


def held_out_losses(
    columns: Tensor, target: Tensor, folds: Sequence[Fold], generator: torch.Generator,
    row_weights: Tensor | None = None, units: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """Return the `(sizes, held rows)` losses, with the rows of one fold after another.

    The target is class numbers, for the log loss, or `(rows, outputs)`, for the squared error.
    Losses are times the `row_weights`. Held rows of one of the `units` depend on each other.
    """
    narrow = min(sum(width <= _WIDE for width in fold.widths) for fold in folds)
    found = []
    if narrow:
        cut = [replace(fold, widths=fold.widths[:narrow]) for fold in folds]
        found.append(_checked(columns, target, cut, _CHECKS, generator, row_weights))
    if narrow < len(folds[0].widths):
        cut = [replace(fold, widths=fold.widths[narrow:]) for fold in folds]
        most = _WIDE_EPOCHS * len(folds[0].train) / _SMALLEST_BATCH
        checks = [check for check in _WIDE_CHECKS if check <= most]
        each = [_checked(columns, target, [fold], checks, generator, row_weights) for fold in cut]
        found.append(torch.cat(each, dim=2))
    weights = _held_weights(row_weights, folds)
    return torch.cat([_stopped(losses * weights, units) for losses in found])


def constant_losses(target: Tensor, folds: Sequence[Fold], row_weights: Tensor | None) -> Tensor:
    """Return the held rows' losses without any feature."""
    guesses = ((_constant(target, fold.train, row_weights), target[fold.held]) for fold in folds)
    losses = torch.cat([_row_losses(guess[:, None], y) for guess, y in guesses])
    return _capped(losses, target) * _held_weights(row_weights, folds)


def _held_weights(row_weights: Tensor | None, folds: Sequence[Fold]) -> Tensor | float:
    return 1.0 if row_weights is None else row_weights[torch.cat([fold.held for fold in folds])]


def _checked(
    columns: Tensor,
    target: Tensor,
    folds: Sequence[Fold],
    checks: Sequence[int],
    generator: torch.Generator,
    row_weights: Tensor | None,
) -> Tensor:
    """Train, and return the `(checks, sizes, held rows)` losses."""
    with torch.inference_mode(False), torch.enable_grad():
        networks = _Networks(columns, target, folds, generator, row_weights)
        longest = max(len(fold.held) for fold in folds)
        held = torch.stack([pad(fold.held, (0, longest - len(fold.held))) for fold in folds])
        found = [networks.losses(w, held) for w in _train(networks, folds, checks, generator)]
    by_fold = zip(_capped(torch.stack(found), target).unbind(1), folds, strict=True)
    return torch.cat([losses[..., : len(fold.held)] for losses, fold in by_fold], dim=2)


def _capped(losses: Tensor, target: Tensor) -> Tensor:
    """No class counts as less likely than one in all rows, or one wrong label would decide."""
    return losses if target.is_floating_point() else losses.clamp_max(math.log(len(target)))


def _stopped(losses: Tensor, units: Tensor | None = None) -> Tensor:
    """Give each half of the rows, or of their units, the check that is best on the other half."""
    half = (torch.arange(losses.shape[2], device=losses.device) if units is None else units) % 2
    best = (losses @ torch.stack([half, 1 - half], dim=1).to(losses)).argmin(dim=0)
    return losses.gather(0, best[None, :, half])[0]


class _Networks:
    """Two hidden layers for each fold and size. `start` has all their weights in one vector."""

    def __init__(
        self, columns: Tensor, target: Tensor, folds: Sequence[Fold], generator: torch.Generator,
        row_weights: Tensor | None = None,
    ) -> None:  # fmt: skip
        def drawn(*shape: int, spread: float) -> Tensor:
            return columns.new_empty(shape).normal_(std=spread, generator=generator)

        self.columns, self.target, self.row_weights = columns, target, row_weights
        widths = torch.tensor([list(fold.widths) for fold in folds], device=columns.device)
        widest = widths.amax(dim=0).tolist()
        self.order = torch.stack([fold.order[: widest[-1]] for fold in folds])
        self.batch = len(folds), len(widest)
        first, self.scales, parts = drawn(_FIRST, widest[-1], spread=_FEW_INPUTS**-0.5), [], []
        for _, block in groupby(enumerate(widest), lambda size: _block(size[1])):
            sizes, tops = zip(*block, strict=True)
            width = widths[:, sizes[0] : sizes[-1] + 1, None, None]
            used = torch.arange(tops[-1], device=columns.device) < width
            self.scales.append(used * (_FEW_INPUTS / width).clamp_max(1).sqrt().to(columns))
            parts.append(first[:, : tops[-1]].expand(*width.shape[:2], -1, -1))
        guess = torch.stack([_constant(target, fold.train, row_weights) for fold in folds])
        later = (
            drawn(_FIRST, 1, spread=0.3),
            drawn(_SECOND, _FIRST, spread=_FIRST**-0.5),
            drawn(_SECOND, 1, spread=0.1),
            columns.new_zeros(guess.shape[1], _SECOND),
            guess[:, None, :, None],
        )
        parts += [part.expand(*self.batch, *part.shape[-2:]).flatten(0, 1) for part in later]
        self.shapes = [part.shape for part in parts]
        self.start = torch.cat([part.flatten() for part in parts])

    def losses(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Map `(folds, rows)` row numbers to `(folds, sizes, rows)` losses."""
        pieces = weights.split([shape.numel() for shape in self.shapes])
        *firsts, bias, second, second_bias, last, last_bias = map(Tensor.view, pieces, self.shapes)
        x = self.columns.index_select(0, rows.flatten()).view(*rows.shape, -1)
        x = x.gather(2, self.order[:, None].expand(-1, rows.shape[1], -1)).mT
        sums = [
            (first * scale).flatten(1, 2) @ x[:, : scale.shape[-1]]
            for first, scale in zip(firsts, self.scales, strict=True)
        ]
        hidden = (torch.cat(sums, dim=1).view(len(bias), _FIRST, -1) + bias).relu_()
        hidden = torch.baddbmm(second_bias, second, hidden).relu_()
        outputs = torch.baddbmm(last_bias, last, hidden).unflatten(0, self.batch)
        return _row_losses(outputs, self.target[rows][:, None])


def _constant(target: Tensor, rows: Tensor, row_weights: Tensor | None) -> Tensor:
    """Return the outputs that fit some rows of a target best without any feature."""
    known = target[rows]
    weights = torch.ones_like(rows).float() if row_weights is None else row_weights[rows]
    if target.is_floating_point():
        return weights @ known / weights.sum()
    classes = torch.arange(int(target.max()) + 1, device=target.device)
    return (weights @ (known[:, None] == classes).float() + 0.5).log()


def _row_losses(outputs: Tensor, target: Tensor) -> Tensor:
    """Score `(..., outputs, rows)` against `(..., rows, outputs)` or `(..., rows)` classes."""
    if target.is_floating_point():
        return (outputs - target.mT).square().mean(dim=-2)
    own = target[..., None, :] == torch.arange(outputs.shape[-2], device=target.device)[:, None]
    return -(outputs.log_softmax(dim=-2) * own).sum(dim=-2)


def _train(
    networks: _Networks, folds: Sequence[Fold], checks: Sequence[int], generator: torch.Generator
) -> Iterator[Tensor]:
    """Yield the averaged weights at each check.

    Adam is written out, as the first use of `torch.optim` takes longer than all of this training.
    """
    weights = networks.start.clone().requires_grad_()
    mean = networks.start.clone()
    velocity, power = torch.zeros_like(mean), torch.zeros_like(mean)
    size = min(_LARGEST_BATCH, max(_SMALLEST_BATCH, len(folds[0].train) // _BATCHES_AN_EPOCH))
    batches = torch.stack([_shuffled(fold.train, size * checks[-1], generator) for fold in folds])
    for step, rows in enumerate(track(batches.split(size, dim=1), "Judging sizes"), 1):
        losses = networks.losses(weights, rows)
        if networks.row_weights is not None:
            losses = losses * networks.row_weights[rows][:, None]
        (slope,) = torch.autograd.grad(losses.sum(), weights)
        velocity.lerp_(slope, max(1 - _MOMENTUM, 1 / step))
        power.lerp_(slope.square_(), max(1 - _MEMORY, 1 / step))
        weights.detach().addcdiv_(velocity, power.add(1e-12).sqrt_(), value=-_RATE)
        mean.lerp_(weights.detach(), _AVERAGING / (step + _AVERAGING))
        if step in checks:
            yield mean


def _shuffled(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return `count` of the rows, one shuffled pass after another."""
    keys = torch.empty(-(-count // len(rows)), len(rows), device=rows.device)
    return rows[keys.uniform_(generator=generator).argsort(dim=1)].flatten()[:count]


def _block(width: int) -> int:
    block, top = 0, _FEW_INPUTS
    while top < width:
        block, top = block + 1, top * _BLOCK_GROWTH
    return block
