"""The loss of a user's trained network on each row."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from knoop_torch.data.targets import IGNORED

Loss = Callable[[Any, Tensor], Tensor]
_OWN_LOSS = "Pass loss=, a function from the model's output and y to one value for each row."


def usual_loss(output: Any, y: Tensor) -> tuple[Loss, str]:
    """Choose the loss that a model with this output is mostly trained with, and name the task."""
    if not isinstance(output, Tensor):
        raise TypeError(f"The model returns a {type(output).__name__}, not a tensor. {_OWN_LOSS}")
    if output.shape[1:].numel() == y.shape[1:].numel():
        if ((y == 0) | (y == 1) | (y == IGNORED)).all():
            return _on_cells(_log_loss), "classification"
        return _on_cells(lambda output, y: (output - y).square()), "regression"
    if output.ndim > 1 and output.shape[2:].numel() == y.shape[1:].numel() and not (y % 1).any():
        if ((y >= output.shape[1]) | ((y < 0) & (y != IGNORED))).any():
            raise ValueError(
                f"The model has {output.shape[1]:,} outputs, but y has classes from "
                f"{int(y.min())} to {int(y.max())}. Number them from 0. Or: {_OWN_LOSS}"
            )
        return _cross_entropy, "classification"
    raise ValueError(
        f"A row of the model's output has the shape {tuple(output.shape[1:])}, and one of y "
        f"{tuple(y.shape[1:])}, which suits no usual loss. {_OWN_LOSS}"
    )


def row_losses(loss: Loss, output: Any, y: Tensor) -> Tensor:
    """Return one loss for each row. Several are averaged."""
    found = loss(output, y)
    if not isinstance(found, Tensor) or found.shape[:1] != y.shape[:1]:
        what = f"the shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
        raise ValueError(
            f"loss must give one value for each of {len(y):,} rows, but it gave {what}. Use "
            "reduction='none'."
        )
    if found.shape[1:] == y.shape[:1] and y.shape[1:].numel() == 1:
        raise ValueError(
            f"loss gave the shape {tuple(found.shape)}, so it has compared every row with every "
            "other. Give the output and y one shape, as in output.flatten() - y.flatten()."
        )
    return found.reshape(len(y), -1).mean(dim=1)


def _on_cells(loss: Callable[[Tensor, Tensor], Tensor]) -> Loss:
    def of(output: Tensor, y: Tensor) -> Tensor:
        output = _widened(output).reshape(len(y), -1)
        y = y.to(output).reshape(len(y), -1)
        return loss(output, y.nan_to_num()).where(~y.isnan(), 0).mean(dim=1)

    return of


def _log_loss(output: Tensor, y: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(output, y, reduction="none").where(y != IGNORED, 0)


def _cross_entropy(output: Tensor, y: Tensor) -> Tensor:
    classes = y.long().reshape(len(y), *output.shape[2:])
    return cross_entropy(_widened(output), classes, reduction="none")


def _widened(output: Tensor) -> Tensor:
    return output.to(torch.promote_types(output.dtype, torch.float32))
