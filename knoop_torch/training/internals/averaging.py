"""Keeping a gate's mask out of the arithmetic of Lightning's weight averaging."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.swa_utils import get_swa_avg_fn

from knoop_torch.training.internals.overriding import is_one_of


def copy_masks_when_averaging(trainer: Any) -> None:
    """Have boolean buffers copied: the running mean would subtract them, which torch refuses.

    Lightning copies a model for the average before it casts it to 16 bits. In torch 2.10 and 2.11,
    only an `avg_fn` can then update that copy.
    """
    for callback in trainer.callbacks:
        average = callback._average_model if is_one_of(callback, "WeightAveraging") else None
        if average is None or _is_ours(average.multi_avg_fn) or _is_ours(average.avg_fn):
            continue
        update = partial(_update, average.avg_fn or get_swa_avg_fn(), average.multi_avg_fn)
        pairs = zip(average.parameters(), trainer.lightning_module.parameters(), strict=False)
        if all(mean.dtype == value.dtype for mean, value in pairs):
            average.multi_avg_fn = update
        else:
            average.multi_avg_fn, average.avg_fn = None, partial(_updated, update)


def _is_ours(function: Any) -> bool:
    return getattr(function, "func", None) in (_update, _updated)


def _updated(update: Callable[..., None], mean: Tensor, value: Tensor, count: Tensor) -> Tensor:
    update([mean], [value.to(mean)], count)
    return mean


@torch.no_grad()
def _update(
    one: Callable[..., Tensor],
    many: Callable[..., None] | None,
    averaged: list[Tensor],
    current: list[Tensor],
    count: Tensor,
) -> None:
    """Update tensors of one dtype."""
    masks = averaged[0].dtype == torch.bool
    if many is not None and not masks:
        many(averaged, current, count)
        return
    for mean, value in zip(averaged, current, strict=True):
        mean.copy_(value if masks else one(mean, value, count))
