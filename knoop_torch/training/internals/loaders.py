"""The training batches, and their way to the module."""

from collections.abc import Callable, Iterator
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch.utils.data import DataLoader

from knoop_torch.streams.samplers import each_row_once
from knoop_torch.training.internals.overriding import overrides

_TRANSFER_HOOKS = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


def training_loader(trainer: Trainer) -> Any:
    """Return the training batches, sharded as Lightning is going to shard them."""
    source = trainer.fit_loop._data_source
    if not source.is_defined():
        raise ValueError("KnoopCallback needs training data: give fit a loader or a data module.")
    loader = source.dataloader()
    if isinstance(loader, Iterator) and not isinstance(loader, CombinedLoader):
        raise TypeError(
            "The training data is an iterator, which screening would use up. Pass a DataLoader, "
            "or fit the gate yourself with gate.fit(X, y)."
        )

    def sharded(part: Any) -> Any:
        connector = trainer._data_connector
        return each_row_once(connector._prepare_dataloader(part, False, RunningStage.TRAINING))

    if isinstance(loader, list | tuple | dict) and len(loader):
        parts = loader.values() if isinstance(loader, dict) else loader
        if all(isinstance(part, DataLoader) for part in parts):
            loader = CombinedLoader(loader, "min_size")
    if not isinstance(loader, CombinedLoader):
        return sharded(loader)
    combined = CombinedLoader(loader.iterables, "min_size")
    combined.flattened = [sharded(part) for part in combined.flattened]
    return (batch for batch, _, _ in combined)


def batch_transfer(trainer: Trainer, always: bool = False) -> Callable[[Any], Any] | None:
    """Return what takes a loader's batch to `training_step`, `always` or if a hook has a part."""
    module, strategy, precision = (
        trainer.lightning_module,
        trainer.strategy,
        trainer.precision_plugin,
    )
    owners = module, getattr(trainer, "datamodule", None)
    hooked = any(overrides(owner, hook) for owner in owners for hook in _TRANSFER_HOOKS)
    if not (hooked or always) or takes_an_iterator(module):
        return None
    # The hooks may use the module's tensors. One that is to be sharded may not fit on a device.
    in_place = not strategy.restore_checkpoint_after_setup
    if in_place:
        precision.convert_module(module).to(strategy.root_device)

    def transfer(batch: Any) -> Any:
        batch = precision.convert_input(batch) if in_place else batch
        return strategy.batch_to_device(module._on_before_batch_transfer(batch))

    return transfer


def call_training_step(module: LightningModule, batch: Any) -> None:
    """Hand a batch to `training_step`, in the form that it takes."""
    if takes_an_iterator(module):
        module.training_step(iter([(batch, 0, 0)]))
    elif is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2):
        module.training_step(batch, 0)
    else:
        module.training_step(batch)


def takes_an_iterator(module: LightningModule) -> bool:
    """Tell whether `training_step` fetches its own batches, which Lightning then never sees."""
    return is_param_in_hook_signature(module.training_step, "dataloader_iter", explicit=True)
