"""What the loggers get to tell one run from another."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import torch
from lightning import Trainer

from knoop_torch.result.screening import Screening, rule_of
from knoop_torch.training.table_options import table_of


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
