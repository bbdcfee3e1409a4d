"""From a loader's batch to what the gates get in the step on it, with the target."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lightning import Trainer
from torch import Tensor

from knoop_torch.data.inputs import Input, Inputs
from knoop_torch.data.table import Schema
from knoop_torch.gate import KnoopGate, warn_of_unclear_axis
from knoop_torch.runtime.evaluation import tensors_in
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.streams.unpacking import Arrangement
from knoop_torch.training.inputs import copied
from knoop_torch.training.steps import run_step
from knoop_torch.training.table_options import keeps_columns, table_of, with_facts
from knoop_torch.training.wiring import Wiring, problem_of


class Recorder:
    """Unpacks batches for the feeds of a `wiring`. `arrive` takes one to the module's device."""

    def __init__(
        self, trainer: Trainer, gates: Mapping[str, KnoopGate], wiring: Wiring,
        arrive: Callable[[Any], Any], unpack: Callable[[Any], Any] | None,
    ) -> None:  # fmt: skip
        self._trainer, self._wiring, self._arrive, self._unpack = trainer, wiring, arrive, unpack
        self._gates = {feed.gates[0]: gates[feed.gates[0]] for feed in wiring.feeds}
        self._arrangement: Arrangement | None = None

    @property
    def dim(self) -> int | None:
        """The axis of the features, if there is only one input."""
        first, *others = self._gates.values()
        return None if others else first.dim

    def schema(self, loader: Any) -> Schema | None:
        """Return a table's names and categories, if its columns are what the gates get."""
        table, (feed, *others) = table_of(self._trainer), self._wiring.feeds
        if table is None or others or feed.learnt or self._unpack is not None:
            return None
        kept = keeps_columns(lambda batch: [self(batch)[0].parts[0].values], loader)
        return table.batch_schema() if kept else None

    def __call__(self, batch: Any) -> tuple[Inputs, Any, dict[str, Any]]:
        """Return the gates' inputs, y and the facts of the rows."""
        arrived, is_first = self._arrive(batch), self._arrangement is None
        _, y, facts = self._parts(batch, arrived)
        parts = []
        for feed, x in zip(self._wiring.feeds, self._inputs(arrived), strict=True):
            name = feed.gates[0]
            if len(x) != len(y):
                raise ValueError(
                    f"Gate {name!r} gets the shape {tuple(x.shape)}, but y has {len(y):,} rows. "
                    "Its first axis must have one entry for each. Move the gate to where that "
                    "holds, or fit it yourself, with gate.fit(X, y)."
                )
            if is_first:
                warn_of_unclear_axis(self._gates[name].dim, x.shape)
            part = Input.of(x, self._gates[name].dim, name if len(self._gates) > 1 else None)
            parts.append(replace(part, holds_codes=feed.holds_codes))
        return Inputs(tuple(parts)), y, facts

    def _inputs(self, arrived: Any) -> list[Tensor]:
        feeds, tensors = self._wiring.feeds, tensors_in(arrived)
        found = {feed.gates[0]: tensors[feed.tensor] for feed in feeds if feed.tensor is not None}
        if reached := {name: gate for name, gate in self._gates.items() if name not in found}:
            step = run_step(self._trainer, copied(arrived), reached)
            if lacking := [name for name in reached if name not in step.inputs]:
                raise ValueError(
                    f"On some batches training_step does not reach gate {listing(lacking)}: "
                    f"{problem_of(step)}. Call it on all, or fit it with gate.fit(X, y)."
                ) from step.error
            found |= step.inputs
        return [found[name] for name in self._gates]

    def _parts(self, batch: Any, arrived: Any) -> tuple[Any, Any, dict[str, Any]]:
        parts, known = arrived, self._wiring.inputs
        if self._unpack is not None:
            known = frozenset()
            try:
                parts = self._unpacked(arrived)
            except Exception:
                # It may have been written for the batch as the loader gives it.
                parts = self._unpacked(batch)
        if self._arrangement is None:
            self._arrangement = Arrangement.of(parts, known)
            if self._arrangement.ambiguity:
                warn(self._arrangement.ambiguity)
        return self._arrangement(parts)

    def _unpacked(self, batch: Any) -> Any:
        assert self._unpack is not None
        batch = copied(batch)
        return with_facts(self._unpack, batch) if table_of(self._trainer) else self._unpack(batch)
