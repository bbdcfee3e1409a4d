"""X and y of a training batch, as they are once the batch has reached the module."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from knoop_torch.data.arrays import as_tensor
from knoop_torch.runtime.evaluation import tensors_in
from knoop_torch.runtime.messages import warn
from knoop_torch.streams.unpacking import as_parts


class PlainBatches:
    """Takes a loader's batch through the `transfer` hooks, if any, and then to `(X, y)`.

    `unpack` may have been written for the loader's batch instead: the hooks change the structure,
    or it repeats what they do. Then it gives y, and X is the one matrix of that shape that the
    hooks give. The first batch decides. The gates have these `widths`.
    """

    def __init__(
        self,
        unpack: Callable[[Any], Any] | None,
        transfer: Callable[[Any], Any] | None,
        widths: Collection[int],
    ) -> None:
        self._unpack, self._transfer, self._widths = unpack, transfer, widths
        self._unpacks_late: bool | None = None if transfer else True

    def __call__(self, batch: Any) -> tuple[Any, ...]:
        """Return X, y and what else it carries, given the loader's batch."""
        if self._transfer is None:
            return self._pair(batch)
        arrived = self._transfer(copied(batch))
        if self._unpacks_late is None:
            self._unpacks_late = self._suits_late(batch, arrived)
        if self._unpacks_late:
            return self._pair(arrived)
        X, *rest = self._pair(batch)
        if not hasattr(X, "shape"):
            return X, *rest
        alike = [matrix for matrix in _matrices(arrived) if matrix.shape == X.shape]
        if len(alike) == 1:
            return alike[0], *rest
        if not any(_same(matrix, X) for matrix in alike):
            warn(
                "KnoopCallback cannot find X in the batch that the transfer hooks return, so it "
                "screens the loader's. If they change X, give it an unpack for their batch."
            )
        return X, *rest

    def features(self, arrived: Any) -> list[Tensor]:
        """Return what may be X, given the module's batch."""
        if self._unpacks_late and (X := self._attempt(arrived)) is not None:
            return [as_tensor(X, "X")]
        return [matrix for matrix in _matrices(arrived) if matrix.shape[1] in self._widths]

    def _pair(self, batch: Any) -> tuple[Any, ...]:
        parts = batch if self._unpack is None else self._unpack(batch)
        as_parts(parts)
        return tuple(parts)

    def _suits_late(self, batch: Any, arrived: Any) -> bool:
        early, late = self._attempt(batch), self._attempt(arrived)
        if early is None or late is None:
            return early is None
        return _same(early, late) or not any(_same(early, m) for m in _matrices(arrived))

    def _attempt(self, batch: Any) -> Any:
        """Return X, if this batch unpacks to one that fits a gate."""
        with suppress(Exception):
            X = self._pair(copied(batch))[0]
            return X if X.shape[1] in self._widths else None
        return None


def copied(batch: Any) -> Any:
    """Return a copy of a batch for a hook, a step or an `unpack`, which may write to it."""
    return apply_to_collection(batch, Tensor, torch.clone, allow_frozen=True)


def _matrices(batch: Any) -> list[Tensor]:
    return [tensor for tensor in tensors_in(batch) if tensor.ndim == 2]


def _same(first: Any, second: Any) -> bool:
    first, second = (as_tensor(X, "X").to_dense().cpu().float() for X in (first, second))
    return bool(first.shape == second.shape and first.allclose(second, equal_nan=True))
