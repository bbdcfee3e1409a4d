"""Held-out losses of small models on the leading columns of a ranking.

The networks of all sizes and folds train as one batch. They start from the same weights and see the
same rows, so they differ only by their inputs. Ridge regressions cover signals that are spread over
hundreds of columns, which a briefly trained network cannot fit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.perceptrons import Fold, Layers, Perceptrons
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.factorisations import cholesky
from knoop_torch.runtime.progress import track

# The steps after which the held-out rows are predicted.
_CHECKS = (4, 8, 16, 30, 50, 80, 120, 170, 240)
# A network is wide beyond n / `_ROWS_PER_INPUT` inputs, kept within the next two bounds. Beyond
# `_INPUTS_AT_ONCE`, the folds train one at a time to save memory.
_ROWS_PER_INPUT, _NEVER_WIDE, _ALWAYS_WIDE, _INPUTS_AT_ONCE = 8, 80, 300, 2000
# A wide network overfits early, so it is checked earlier, and trains for few epochs.
_WIDE_CHECKS, _WIDE_EPOCHS = (2, *_CHECKS[:6]), 15
# The batch is n / `_BATCHES_AN_EPOCH` rows, within the two bounds.
_BATCHES_AN_EPOCH, _SMALLEST_BATCH, _LARGEST_BATCH = 16, 32, 512
# Adam's step, β₁, β₂ and ε². The step is large and the memory short, as there are few steps.
_RATE, _MOMENTUM, _MEMORY, _EPSILON = 0.018, 0.9, 0.99, 1e-12
# Predictions use the weights' running mean over about the last 1 / `_AVERAGING` of the steps.
_AVERAGING = 8
# The ridge penalties to try, per training row, on columns of unit variance.
_PENALTIES = (0.01, 0.1, 0.4, 1.6, 6.4)
# The inverse temperatures to try, which turn a ridge's fitted class shares into logits.
_SHARPNESS = tuple(2 ** (half / 2) for half in range(2, 13))


def held_out_losses(
    columns: Tensor, target: Tensor, folds: Sequence[Fold], generator: torch.Generator,
    row_weights: Tensor | None = None, units: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """Return the `(sizes, held rows)` losses, with the rows of one fold after another.

    The target is class numbers, for the log loss, or `(rows, outputs)`, for the squared error.
    Losses are times the `row_weights`. Held rows of one of the `units` depend on each other.
    """
    limit = min(_ALWAYS_WIDE, max(_NEVER_WIDE, len(folds[0].train) // _ROWS_PER_INPUT))
    narrow = min(sum(width <= limit for width in fold.widths) for fold in folds)
    found = []
    if narrow:
        cut = [replace(fold, widths=fold.widths[:narrow]) for fold in folds]
        found.append(_checked(columns, target, cut, _CHECKS, generator, row_weights))
    if narrow < len(folds[0].widths):
        cut = [replace(fold, widths=fold.widths[narrow:]) for fold in folds]
        most = _WIDE_EPOCHS * len(folds[0].train) / _SMALLEST_BATCH
        checks = [check for check in _WIDE_CHECKS if check <= most]
        parts = [cut] if cut[0].widths[-1] <= _INPUTS_AT_ONCE else [[fold] for fold in cut]
        each = [_checked(columns, target, part, checks, generator, row_weights) for part in parts]
        found.append(torch.cat(each, dim=2))
    weights = _held_weights(row_weights, folds)
    return torch.cat([_stopped(losses * weights, units) for losses in found])


def ridge_losses(
    columns: Tensor, target: Tensor, folds: Sequence[Fold], first: int,
    row_weights: Tensor | None, units: Tensor | None,
) -> Tensor:  # fmt: skip
    """Return `held_out_losses` for ridge regressions, from the `first` size on."""
    guesses, found = [_constant(target, fold.train, row_weights) for fold in folds], []
    held = target[torch.cat([fold.held for fold in folds])]
    for size in range(first, len(folds[0].widths)):
        outputs = [
            ridge_outputs(columns, target, fold, fold.widths[size], guess, row_weights)
            for fold, guess in zip(folds, guesses, strict=True)
        ]
        found.append(_row_losses(torch.cat(outputs, dim=2), held))
    ridge = _capped(torch.stack(found, dim=1), target) * _held_weights(row_weights, folds)
    return _stopped(ridge, units)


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
    guess = torch.stack([_constant(target, fold.train, row_weights) for fold in folds])
    networks = Perceptrons(columns, folds, guess, generator)
    longest = max(len(fold.held) for fold in folds)
    held = torch.stack([pad(fold.held, (0, longest - len(fold.held))) for fold in folds])
    found = [
        _row_losses(networks.by_fold(networks.forward(weights, held)[-1]), target[held][:, None])
        for weights in _train(networks, target, folds, checks, generator, row_weights)
    ]
    by_fold = zip(_capped(torch.stack(found), target).unbind(1), folds, strict=True)
    return torch.cat([losses[..., : len(fold.held)] for losses, fold in by_fold], dim=2)


def _capped(losses: Tensor, target: Tensor) -> Tensor:
    """Cap the log loss at log n, or one wrong label would decide."""
    return losses if target.is_floating_point() else losses.clamp_max(math.log(len(target)))


def _stopped(losses: Tensor, units: Tensor | None = None) -> Tensor:
    """Stop early without bias: score each half of the rows at the other half's best step."""
    half = (torch.arange(losses.shape[2], device=losses.device) if units is None else units) % 2
    best = (losses @ torch.stack([half, 1 - half], dim=1).to(losses)).argmin(dim=0)
    return losses.gather(0, best[None, :, half])[0]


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
    return -(outputs.log_softmax(dim=-2) * _indicators(target, outputs)).sum(dim=-2)


def _errors(outputs: Tensor, target: Tensor) -> Tensor:
    """Return the derivatives of `_row_losses` by the outputs."""
    if target.is_floating_point():
        return (outputs - target.mT) * (2 / outputs.shape[-2])
    return outputs.softmax(dim=-2) - _indicators(target, outputs).to(outputs)


def _indicators(classes: Tensor, outputs: Tensor) -> Tensor:
    return classes[..., None, :] == torch.arange(outputs.shape[-2], device=classes.device)[:, None]


def _train(
    networks: Perceptrons, target: Tensor, folds: Sequence[Fold], checks: Sequence[int],
    generator: torch.Generator, row_weights: Tensor | None,
) -> Iterator[Layers]:  # fmt: skip
    """Yield the averaged weights at each check.

    Adam moves each weight by rate · mean g / √(mean g² + ε²), with running means. It is written
    out, as `torch.optim` has no step size for each weight, and takes a second on its first use.
    """
    weights, mean, slope = (networks.layers(networks.start.clone()) for _ in range(3))
    velocity, power = torch.zeros_like(networks.start), torch.zeros_like(networks.start)
    size = _batch_rows(folds)
    batches = torch.stack([_shuffled(fold.train, size * checks[-1], generator) for fold in folds])
    for step, rows in enumerate(track(batches.split(size, dim=1), "Training networks"), 1):
        passed, own = networks.forward(weights, rows), rows.index_select(0, networks.fold_of)
        errors = _errors(passed[-1], target[own])
        errors = errors if row_weights is None else errors * row_weights[own][:, None]
        networks.backward(weights, passed, errors, slope)
        velocity.lerp_(slope.flat, max(1 - _MOMENTUM, 1 / step))
        power.lerp_(slope.flat.square(), max(1 - _MEMORY, 1 / step))
        rates = (power + _EPSILON).rsqrt() * networks.reach
        weights.flat.addcmul_(velocity, rates, value=-_RATE)
        mean.flat.lerp_(weights.flat, _AVERAGING / (step + _AVERAGING))
        if step in checks:
            yield mean


def _batch_rows(folds: Sequence[Fold]) -> int:
    return min(_LARGEST_BATCH, max(_SMALLEST_BATCH, len(folds[0].train) // _BATCHES_AN_EPOCH))


def _shuffled(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return `count` of the rows, one shuffled pass after another."""
    keys = torch.empty(-(-count // len(rows)), len(rows), device=rows.device)
    return rows[keys.uniform_(generator=generator).argsort(dim=1)].flatten()[:count]


def ridge_outputs(
    columns: Tensor, target: Tensor, fold: Fold, width: int, guess: Tensor, weights: Tensor | None
) -> Tensor:
    """Return the `(settings, outputs, held rows)` of a fold's first `width` columns.

    The target is class numbers or `(rows, outputs)`, and `guess` its outputs without any feature.
    """
    values, classes = columns[:, fold.order[:width]], not target.is_floating_point()
    y = target[fold.train]
    y = (y[:, None] == torch.arange(len(guess), device=y.device)).float() if classes else y
    own = torch.ones_like(y[:, :1]) if weights is None else weights[fold.train, None]
    values = values - (own * values[fold.train]).sum(dim=0) / own.sum()
    X, y = values[fold.train] * own.sqrt(), (y - (own * y).sum(dim=0) / own.sum()) * own.sqrt()
    fitted = (values[fold.held] @ _slopes(X, y)).mT
    if classes:
        fitted = (fitted.new_tensor(_SHARPNESS)[:, None, None, None] * fitted).flatten(0, 1)
    return guess[:, None] + fitted


def _slopes(X: Tensor, y: Tensor) -> Tensor:
    """Return (XᵀX + λI)⁻¹ Xᵀy for each penalty, through the smaller Gram matrix."""
    wide = X.shape[1] > len(X)
    inner = gram(X if wide else X.T)
    systems = inner.repeat(len(_PENALTIES), 1, 1)
    systems.diagonal(0, 1, 2).add_(len(X) * inner.new_tensor(_PENALTIES)[:, None])
    solved = torch.cholesky_solve(y if wide else X.T @ y, cholesky(systems))
    return X.T @ solved if wide else solved
