"""What a `TableDataModule` tells the screening of its batches."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import Trainer
from torch.utils.data import default_collate

from knoop_torch.runtime.devices import CPU
from knoop_torch.runtime.precision import full_precision
from knoop_torch.runtime.seeding import borrowed_global_generators
from knoop_torch.statistics.base import Statistic
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.input_check import Comparison

_ROWS_TO_COMPARE = 512
_FACTS = {"sample_weight": "weights", "clusters": "clusters", "series": "times"}


def table_of(trainer: Trainer) -> TableDataModule | None:
    """Return the trainer's data module, if it is a table."""
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, TableDataModule) else None


def for_table(data: TableDataModule, options: dict[str, Any], unpack: Any) -> dict[str, Any]:
    """Leave the task and the facts of the rows to the data module, whose batches carry them."""
    for option, fact in _FACTS.items():
        given = options[option]
        if given is not None and given is not False and fact not in data.facts.given:
            raise ValueError(
                f"Pass {option} to TableDataModule, and not to KnoopCallback: the splits and the "
                "training must follow it too."
            )
    options = {name: value for name, value in options.items() if name not in _FACTS}
    if unpack is None and options["task"] == "auto":
        custom = not isinstance(options["statistic"], str | Statistic)
        own_code = custom or options["cv_model"] is not None
        classes = data.task == "ordinal" and own_code and data.task_given == "auto"
        options["task"] = "classification" if classes else data.task
    return options


def with_facts(unpack: Callable[[Any], Any], batch: Any) -> tuple[Any, ...]:
    """Keep what a table's batch says of its rows, if an `unpack` returns only X and y."""
    parts = tuple(unpack(batch))
    return (*parts, *batch[2:]) if len(parts) == 2 else parts


def keeps_columns(unpack: Callable[[Any], Any], loader: Any) -> bool:
    """Tell whether a table's names and categories still describe the X that is unpacked."""
    rows = loader.dataset
    spread_out = range(0, len(rows), max(1, len(rows) // _ROWS_TO_COMPARE))
    with borrowed_global_generators(0, "hooks", CPU):
        batch = default_collate([rows[at] for at in spread_out])
        seen = unpack(batch)[0].detach()
    given = batch[0].to(seen.device)
    if given.shape != seen.shape:
        return bool(given.shape[1:] == seen.shape[1:])
    with full_precision(seen.device):
        found = Comparison(given, seen, torch.arange(seen.shape[1], device=seen.device))
    return not found.strangers.any()
