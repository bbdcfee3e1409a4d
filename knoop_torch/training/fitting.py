"""Screening a trainer's data for its gates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.data import sized_len
from torch import Tensor
from torch.utils.data import default_collate

from knoop_torch.data.table import Schema
from knoop_torch.gate import KnoopGate, set_mask
from knoop_torch.result import Screening
from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.seeding import borrowed_global_generators
from knoop_torch.screening import screen
from knoop_torch.statistics.base import Statistic
from knoop_torch.streams.batches import Batches
from knoop_torch.training.correspondence import Comparison
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.inputs import Inputs
from knoop_torch.training.internals.loaders import (
    batch_transfer,
    takes_an_iterator,
    training_loader,
)
from knoop_torch.training.witness import Witness

_ROWS_TO_COMPARE = 512


class Fitting:
    """One screening of the training data as these gates will get it, and the check that they do."""

    def __init__(
        self, trainer: Trainer, gates: Mapping[str, KnoopGate], unpack: Any, options: dict[str, Any]
    ) -> None:
        loader, transfer = training_loader(trainer), batch_transfer(trainer)
        self.inputs = Inputs(unpack, transfer, {gate.in_features for gate in gates.values()})
        schema, options = None, dict(options)
        if options.get("device") is None:
            options["device"] = trainer.strategy.root_device
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, TableDataModule):
            _check_declared(data, options)
        if isinstance(data, TableDataModule) and unpack is None:
            if options.get("task", "auto") == "auto":
                own_code = options.get("cv_model") is not None or _is_custom(options)
                classes = data.task == "ordinal" and own_code and data.task_given == "auto"
                options["task"] = "classification" if classes else data.task
            if transfer is None or _keeps_columns(self.inputs, loader):
                schema = data.encoding.schema
        batches = Batches(loader, self.inputs, schema, _limit(trainer, loader))
        if isinstance(data, TableDataModule) and unpack is not None:
            batches = replace(batches, unpack=partial(_with_facts, self.inputs))
        self.screening = screen(batches, **options)
        self._mask = input_mask(self.screening, schema)
        self._checkable = not takes_an_iterator(trainer.lightning_module)
        self._witnesses: list[Witness] = []

    def give(self, gates: Mapping[str, KnoopGate]) -> None:
        """Set the masks, or none if a gate has another width than the data."""
        for name, gate in gates.items():
            if gate.in_features != len(self._mask):
                raise ValueError(
                    f"Gate {name!r} was built for {gate.in_features} features, but the width of "
                    f"the batches' X is {len(self._mask)}. Give KnoopCallback an unpack that "
                    "returns the gate's input, or fit that gate first, with gate.fit(X, y)."
                )
        for gate in gates.values():
            set_mask(gate, self._mask)
        self._witnesses += [Witness(name, gate) for name, gate in gates.items() if self._checkable]

    def watch(self, batch: Any) -> None:
        """Begin a training step."""
        candidates = self.inputs.features(batch) if self._witnesses else []
        for witness in self._witnesses:
            witness.start(candidates)

    def pause(self) -> None:
        """Stop watching a step."""
        for witness in self._witnesses:
            witness.stop()

    def compare(self) -> None:
        """End a step, and raise if it is clear by now that a gate gets other columns."""
        self.pause()
        for witness in self._witnesses:
            witness.compare()
        self._witnesses = [witness for witness in self._witnesses if not witness.done]

    def conclude(self) -> None:
        """Judge the gates that are still being watched."""
        for witness in self._witnesses:
            witness.conclude()


def input_mask(screening: Screening, schema: Schema | None) -> Tensor:
    """Return the mask of a gate, which has an input for each level of a category."""
    mask = screening.mask
    if schema is None or screening.feature_names != list(schema.names):
        return mask
    return mask[torch.tensor(schema.owners, device=mask.device)]


def _check_declared(data: TableDataModule, options: dict[str, Any]) -> None:
    """Leave the facts of the rows to the data module, whose batches carry them."""
    for option, fact in (
        ("sample_weight", "weights"),
        ("clusters", "clusters"),
        ("series", "times"),
    ):
        given = options.pop(option, None)
        if given is not None and given is not False and fact not in data.facts.given:
            raise ValueError(
                f"Pass {option} to TableDataModule, and not to KnoopCallback: the splits and the "
                "training must follow it too."
            )


def _is_custom(options: dict[str, Any]) -> bool:
    return not isinstance(options.get("statistic", "auto"), str | Statistic)


def _with_facts(inputs: Inputs, batch: Any) -> tuple[Any, ...]:
    """Keep what a table's batch says of its rows, if an `unpack` returns only X and y."""
    parts = inputs(batch)
    return (*parts, *batch[2:]) if len(parts) == 2 else parts


def _keeps_columns(inputs: Inputs, loader: Any) -> bool:
    """Tell whether a table's names and categories still describe its batches after the hooks."""
    rows = loader.dataset
    spread_out = range(0, len(rows), max(1, len(rows) // _ROWS_TO_COMPARE))
    with borrowed_global_generators(0, "hooks", CPU):
        batch = default_collate([rows[at] for at in spread_out])
        seen = inputs(batch)[0].detach()
    given = batch[0].to(seen.device)
    if given.shape != seen.shape:
        return bool(given.shape[1] == seen.shape[1])
    with full_precision(seen.device):
        found = Comparison(given, seen, torch.arange(seen.shape[1], device=seen.device))
    return not found.strangers.any()


def _limit(trainer: Trainer, loader: Any) -> int | None:
    """A stream without a length may never end: read no more of it than training would."""
    if sized_len(loader) is not None:
        return None
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    return trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else None
