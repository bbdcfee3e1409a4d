"""Fitting a module's gates from its training data."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.fabric.utilities.data import sized_len

from knoop_torch.data.batches import Batches
from knoop_torch.gate import KnoopGate, set_mask
from knoop_torch.result import Screening
from knoop_torch.runtime.messages import check_choice
from knoop_torch.screening import screen
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.internals import resumed_state, training_loader

FILE_NAME = "screening.json"


class KnoopCallback(Callback):
    """Screen the training data once, and fit every `KnoopGate` in the module that has no mask yet.

    Compact gates are fitted before the module's `setup` and `configure_model`, which can size
    layers from `gate.out_features`. A resumed run keeps its mask. The result is `screening`; it is
    saved beside the checkpoints, and the number kept is logged as "features_kept".

    Args:
        unpack: Takes a batch to `(X, y)`, where batches are not such pairs.
        screen_options: The options of `screen`.
    """

    def __init__(
        self, *, unpack: Callable[[Any], Any] | None = None, **screen_options: Any
    ) -> None:
        for name in screen_options:
            check_choice("option", name, list(inspect.signature(screen).parameters)[2:])
        if unpack is not None and not callable(unpack):
            raise TypeError(f"unpack must be a function from a batch to (X, y), not {unpack!r}.")
        self.unpack, self.screen_options = unpack, screen_options
        self.screening: Screening | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Give compact gates their width before anything is built on it or wrapped for DDP."""
        waiting = {name: gate for name, gate in _gates(pl_module).items() if not gate.fitted}
        if stage == "fit" and any(gate.compact for gate in waiting.values()):
            state = resumed_state(trainer)
            for name, gate in waiting.items():
                if (mask := state.get(f"{name}.mask")) is not None:
                    gate.load_state_dict({"mask": mask})
            self._fit(trainer, pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Fit the gates that no checkpoint has restored."""
        if not _gates(pl_module):
            raise ValueError(
                f"KnoopCallback found no KnoopGate in {type(pl_module).__name__}. Add one in "
                "front of the network: self.gate = KnoopGate(in_features)."
            )
        self._fit(trainer, pl_module)
        folder = getattr(trainer.checkpoint_callback, "dirpath", None)
        trial = getattr(trainer, "fast_dev_run", False)
        if self.screening and folder and trainer.is_global_zero and not trial:
            files = get_filesystem(folder)
            files.makedirs(folder, exist_ok=True)
            if "file" in files.protocol:
                self.screening.save(Path(folder, FILE_NAME))
            else:
                files.write_text(f"{folder}/{FILE_NAME}", self.screening._to_json())

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log how many features the first gate keeps."""
        kept = float(next(iter(_gates(pl_module).values())).mask.sum())
        pl_module.log("features_kept", kept, logger=False, sync_dist=trainer.world_size > 1)
        for logger in trainer.loggers:
            logger.log_metrics({"features_kept": kept}, step=trainer.global_step)

    def state_dict(self) -> dict[str, Any]:
        """Keep the screening in the checkpoint, in its own versioned format."""
        return {"screening": self.screening._to_json()} if self.screening else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the screening."""
        self.screening = Screening._from_json(state_dict["screening"], "The checkpoint's screening")

    def _fit(self, trainer: Trainer, module: LightningModule) -> None:
        gates = [gate for gate in _gates(module).values() if not gate.fitted]
        if not gates:
            return
        loader, data = training_loader(trainer), getattr(trainer, "datamodule", None)
        options = {"device": trainer.strategy.root_device, **self.screen_options}
        schema = None
        if isinstance(data, TableDataModule) and self.unpack is None:
            schema, options = data.encoding.schema, {"task": data.task, **options}
        self.screening = screen(
            Batches(loader, self.unpack, schema, _limit(trainer, loader)), **options
        )
        mask = self.screening.mask
        if schema is not None:
            # The gate sees one input for each level of a category, and the mask has one in all.
            mask = mask[torch.tensor(schema.owners, device=mask.device)]
        for gate in gates:
            set_mask(gate, mask)


def _gates(module: LightningModule) -> dict[str, KnoopGate]:
    return {name: part for name, part in module.named_modules() if isinstance(part, KnoopGate)}


def _limit(trainer: Trainer, loader: Any) -> int | None:
    """A stream without a length may never end: read no more of it than training would."""
    if sized_len(loader) is not None:
        return None
    if isinstance(trainer.limit_train_batches, int):
        return trainer.limit_train_batches
    return trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else None
