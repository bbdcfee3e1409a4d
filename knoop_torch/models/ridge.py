"""Ridge regressions on the leading columns of a ranking, for the held-out scores.

Where a signal is spread over hundreds of columns, they predict better than a briefly trained
network, and the gaps between their sizes have no noise from training.
"""

import torch
from torch import Tensor

from knoop_torch.models.perceptrons import Fold
from knoop_torch.runtime.algebra import gram
from knoop_torch.runtime.factorisations import cholesky

# The penalties for each training row, on columns of unit variance.
_PENALTIES = (0.01, 0.1, 0.4, 1.6, 6.4)
# For classes, the fitted shares times one of these are added to the logits of the constant.
_SHARPNESS = tuple(2 ** (half / 2) for half in range(2, 13))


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
