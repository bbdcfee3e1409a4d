"""What a run leaves behind: the screening file beside its checkpoints, and its hyperparameters."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem

from knoop_torch.gate import KnoopGate
from knoop_torch.result.screening import Screening, dumps, loads, rule_of
from knoop_torch.runtime.messages import warn
from knoop_torch.training.gates import gates_in, holders, input_mask
from knoop_torch.training.table_options import table_of

FILE_NAME = "screening.json"


def described_gates(screening: Screening, trainer: Trainer) -> list[KnoopGate] | None:
    """Return the gates that hold this screening's mask, or None if no gates have its width."""
    table = table_of(trainer)
    mask = input_mask(screening, table.encoding.schema if table else None).tolist()
    gates, widths = [*gates_in(trainer.lightning_module).values()], {0}
    for gate in gates:
        widths |= {width + gate.in_features for width in widths}
    return (holders(mask, gates) or []) if len(mask) in widths else None


def save(screening: Screening | None, trainer: Trainer, name: str = FILE_NAME) -> None:
    """Write the file. Without a screening, warn of an earlier file that is not the gate's."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    if not folder or not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
        return
    files, path = get_filesystem(folder), f"{folder}/{name}"
    if screening is None:
        with suppress(OSError, ValueError):
            if not described_gates(loads(files.read_bytes(path), path), trainer):
                warn(
                    f"{path} is from an earlier run, and names other columns than the gate passes. "
                    "Remove it, or save these checkpoints to another folder."
                )
        return
    files.makedirs(folder, exist_ok=True)
    if "file" in files.protocol:
        screening.save(Path(folder, name))
    else:
        files.write_text(path, dumps(screening))


def log_hyperparameters(trainer: Trainer, own: Mapping[str, Any]) -> None:
    """Log these with those of a ready model and its table, as TensorBoard shows only one call's."""
    found: dict[str, Any] = getattr(trainer.lightning_module, "logged_hparams", dict)()
    if table := table_of(trainer):
        found |= {"data/batch_size": table.batch_size, "data/seed": table.seed}
    for logger in trainer.loggers if trainer.enable_autolog_hparams else ():
        logger.log_hyperparams(found | dict(own))


def of_callback(options: Mapping[str, Any], screening: Screening | None) -> dict[str, Any]:
    """Return the options that are set as plain values, and any screening's rule and selection."""
    found = {
        name: _plain(value)
        for name, value in options.items()
        if name not in ("feature_names", "progress") and (value is not None or name == "groups")
    }
    if screening is not None:
        found |= {"rule": str(rule_of(screening)), "selected_names": screening.selected_names}
    return {f"knoop/{name}": value for name, value in found.items()}


def _plain(value: Any) -> Any:
    """A matrix or a function is told by its name alone."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str | torch.device):
        return str(value)
    if isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value):
        return [*map(_plain, value)]
    if type(value).__module__.startswith("knoop_torch."):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)
