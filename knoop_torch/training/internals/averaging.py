"""Keeping a gate's mask out of the arithmetic of Lightning's weight averaging."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.swa_utils import get_swa_avg_fn

from knoop_torch.training.internals.overriding import is_one_of


def copy_masks_when_averaging(trainer: Any) -> None:
    """Have boolean buffers copied: the running mean would subtract them, which torch refuses."""
    for callback in trainer.callbacks:
        average = callback._average_model if is_one_of(callback, "WeightAveraging") else None
        if average is not None and getattr(average.multi_avg_fn, "func", None) is not _update:
            one = average.avg_fn or get_swa_avg_fn()
            average.multi_avg_fn = partial(_update, one, average.multi_avg_fn)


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
