"""Checking, on the first training steps, that a gate gets the columns that were screened."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from knoop_torch.gate import KnoopGate
from knoop_torch.runtime.devices import delivered
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.runtime.precision import full_precision
from knoop_torch.training.correspondence import Comparison, are_monotone, has_only_rows_of

# Many batches, as mixing rows can hide the correspondence in a few.
_ENOUGH_BATCHES, _ENOUGH_ROWS, _ROWS_OF_A_BATCH = 12, 512, 128
# So many rows are not in one order by chance.
_TELLING_ROWS = 16
_REMEDY = (
    "Move the change to on_after_batch_transfer, or repeat it in KnoopCallback's unpack. For a "
    "gate in a hidden layer, pass at_epoch. Or fit that gate first, with gate.fit(X, y) on its own "
    "input: the callback leaves it alone then."
)


class Witness:
    """Compares a gate's input with the batch's X, step by step, until it is `done`."""

    def __init__(self, name: str, gate: KnoopGate) -> None:
        self.name, self.gate, self.done = name, gate, False
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._candidates: list[Tensor] = []
        self._calls: list[Tensor] = []
        self._hook: Any = None
        self._watching = False
        self._steps = self._unpaired = 0

    def start(self, candidates: Sequence[Tensor]) -> None:
        """Begin a step, in which one of the `candidates` is X."""
        self._candidates = [X.detach().to_dense().clone() for X in candidates]
        self._hook = self.gate.register_forward_pre_hook(self._record, with_kwargs=True)
        self._watching = True

    def stop(self) -> None:
        """Take the hook off the gate."""
        if self._watching:
            self._hook.remove()
        self._watching = False

    def compare(self) -> None:
        """Judge a finished step, and raise once it is clear that the gate gets other columns."""
        calls, self._calls = self._calls, []
        pairs = [
            (delivered(X, seen.device), seen.reshape(-1, seen.shape[-1]))
            for seen in calls
            for X in self._candidates
            if X.shape[1] == seen.shape[-1]
        ]
        with full_precision(self.gate.mask.device):
            self.done = any(self._plainly_agree(*pair) for pair in pairs)
        paired = [(X, seen) for X, seen in pairs if X.shape == seen.shape][:1]
        self._pairs += [
            (X[:_ROWS_OF_A_BATCH].clone(), seen[:_ROWS_OF_A_BATCH, self.gate.mask])
            for X, seen in paired
        ]
        self._steps, self._unpaired = self._steps + 1, self._unpaired + bool(calls and not paired)
        rows = sum(len(X) for X, _ in self._pairs)
        if self._steps >= _ENOUGH_BATCHES and (rows >= _ENOUGH_ROWS or not rows):
            self.conclude()

    def conclude(self) -> None:
        """Judge by what has been seen."""
        if self.done:
            return
        self.done, columns = True, self.gate.mask.nonzero()[:, 0]
        if not self._pairs:
            self._doubt(bool(self._unpaired))
            return
        given, seen = (torch.cat(parts) for parts in zip(*self._pairs, strict=True))
        with full_precision(given.device):
            found = Comparison(given, seen, columns)
        if wrong := columns[found.strangers].tolist():
            self.gate.load_state_dict({"mask": torch.zeros_like(self.gate.mask)})
            raise ValueError(
                f"The module changes what gate {self.name!r} gets: its column {listing(wrong)} is "
                f"not that column of the X that was screened, so its mask is void. {_REMEDY}"
            )
        self._doubt(found.doubtful)

    def _record(self, _: Any, args: Any, kwargs: Any) -> None:
        # A compiled step may go on calling a hook that was removed.
        if self._watching:
            self._calls.append((args[0] if args else kwargs["x"]).detach().clone())

    def _plainly_agree(self, X: Tensor, seen: Tensor) -> bool:
        if X.shape == seen.shape and len(X) >= _TELLING_ROWS:
            given, kept = X[:, self.gate.mask], seen[:, self.gate.mask]
            if are_monotone(given, kept).all() and (kept != kept[0]).any(dim=0).all():
                return True
        return bool(seen.any()) and has_only_rows_of(X, seen)

    def _doubt(self, in_doubt: bool) -> None:
        if in_doubt:
            warn(
                f"The module changes what gate {self.name!r} gets, and KnoopCallback cannot tell "
                f"whether its columns are still the screened ones. If they are not: {_REMEDY}"
            )
