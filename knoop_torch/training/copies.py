"""The copies of a module that other callbacks hold, as weight averaging does."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_swa_avg_fn

from knoop_torch.gate import set_mask
from knoop_torch.training.gates import gates_in, waiting_gates


def hand_masks_to_copies(trainer: Any) -> None:
    """Give the gates' masks to copies that were made before the screening."""
    gates, kind = gates_in(trainer.lightning_module), type(trainer.lightning_module)
    for held in _attributes(trainer):
        copy = held.module if isinstance(held, AveragedModel) else held
        for name, gate in waiting_gates(copy).items() if type(copy) is kind else ():
            if name in gates and gates[name].fitted:
                set_mask(gate, gates[name].mask)


def stop_averaging_masks(trainer: Any) -> None:
    """Have boolean buffers copied: the running mean would subtract them, which torch refuses.

    Lightning copies a model for the average before it casts it to 16 bits. In torch 2.10 and 2.11,
    only an `avg_fn` can then update that copy.
    """
    for average in _attributes(trainer):
        if isinstance(average, AveragedModel) and not _update_of(average):
            update = _Update(average)
            pairs = zip(average.parameters(), trainer.lightning_module.parameters(), strict=False)
            if all(mean.dtype == value.dtype for mean, value in pairs):
                average.multi_avg_fn = update.many
            else:
                average.multi_avg_fn, average.avg_fn = None, update.one


def restore_averaging(trainer: Any) -> None:
    """Undo `stop_averaging_masks`."""
    for average in _attributes(trainer):
        if isinstance(average, AveragedModel) and (update := _update_of(average)):
            average.avg_fn, average.multi_avg_fn = update.avg_fn, update.multi_avg_fn


class _Update:
    """An average's own update functions, applied to all but boolean tensors."""

    def __init__(self, average: AveragedModel) -> None:
        self.avg_fn, self.multi_avg_fn = average.avg_fn, average.multi_avg_fn

    @torch.no_grad()
    def many(self, averaged: Any, current: Any, count: Any) -> None:
        masks = averaged[0].dtype == torch.bool
        if self.multi_avg_fn is not None and not masks:
            self.multi_avg_fn(averaged, current, count)
            return
        for mean, value in zip(averaged, current, strict=True):
            mean.copy_(value if masks else (self.avg_fn or get_swa_avg_fn())(mean, value, count))

    def one(self, mean: Tensor, value: Tensor, count: Any) -> Tensor:
        self.many([mean], [value.to(mean)], count)
        return mean


def _update_of(average: AveragedModel) -> _Update | None:
    owner = getattr(average.multi_avg_fn or average.avg_fn, "__self__", None)
    return owner if isinstance(owner, _Update) else None


def _attributes(trainer: Any) -> list[Any]:
    return [value for callback in trainer.callbacks for value in vars(callback).values()]
