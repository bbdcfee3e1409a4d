"""The training batches, and their way to the module."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning import LightningModule, Trainer
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.utilities import CombinedLoader
from torch import Generator
from torch.utils.data import DataLoader

from knoop_torch.runtime.evaluation import replaced
from knoop_torch.streams.samplers import each_row_once

_TRANSFER_HOOKS = (
    "on_before_batch_transfer",
    "transfer_batch_to_device",
    "on_after_batch_transfer",
)


@contextmanager
def training_batches(trainer: Trainer) -> Iterator[Any]:
    """Borrow the loader that Lightning has sharded for training, and leave it as it was."""
    with replaced(trainer, "limit_train_batches", trainer.limit_train_batches or 1.0):
        trainer.fit_loop.setup_data()
    parts = CombinedLoader(loaders := trainer.train_dataloader).flattened
    with ExitStack() as stack:
        for owner in (*parts, *(getattr(part, "sampler", None) for part in parts)):
            if isinstance(generator := getattr(owner, "generator", None), Generator):
                stack.callback(generator.set_state, generator.get_state())
        yield one_pass(loaders)
    if any(sized_len(part) is None for part in parts):
        # A stream may be used up. With this period a reload is always due.
        with replaced(trainer, "reload_dataloaders_every_n_epochs", -1):
            trainer.fit_loop.setup_data()


def one_pass(loader: Any, shard: Callable[[Any], Any] = lambda part: part) -> Any:
    """Return batches that have each row once. Several loaders end with the shortest."""
    if isinstance(loader, Iterator) and not isinstance(loader, CombinedLoader):
        raise TypeError(
            "The training data is an iterator, which screening would use up. Pass a DataLoader, "
            "or fit the gate yourself with gate.fit(X, y)."
        )
    if isinstance(loader, list | tuple | dict) and len(loader):
        parts = loader.values() if isinstance(loader, dict) else loader
        if all(isinstance(part, DataLoader) for part in parts):
            loader = CombinedLoader(loader, "min_size")
    if not isinstance(loader, CombinedLoader):
        return each_row_once(shard(loader))
    combined = CombinedLoader(loader.iterables, "min_size")
    combined.flattened = [each_row_once(shard(part)) for part in combined.flattened]
    return (batch for batch, _, _ in combined)


def batch_transfer(trainer: Trainer, always: bool = False) -> Callable[[Any], Any] | None:
    """Return what takes a loader's batch to `training_step`.

    Unless `always`, that is None if no transfer hook is overridden.
    """
    module, data = trainer.lightning_module, getattr(trainer, "datamodule", None)
    strategy, precision = trainer.strategy, trainer.precision_plugin
    hooked = any(overrides(owner, hook) for owner in (module, data) for hook in _TRANSFER_HOOKS)
    if not (hooked or always) or takes_an_iterator(module):
        return None
    # The hooks may use the module's tensors. One that is to be sharded may not fit on a device.
    in_place = not strategy.restore_checkpoint_after_setup
    if in_place:
        precision.convert_module(module).to(strategy.root_device)
    first: Any = data if overrides(data, "on_before_batch_transfer") else module

    def transfer(batch: Any) -> Any:
        batch = precision.convert_input(batch) if in_place else batch
        return strategy.batch_to_device(first.on_before_batch_transfer(batch, 0))

    return transfer


def call_training_step(module: LightningModule, batch: Any) -> None:
    """Hand a batch to `training_step`, in the form that it takes."""
    step = inspect.getfullargspec(inspect.unwrap(module.training_step))
    if takes_an_iterator(module):
        module.training_step(iter([(batch, 0, 0)]))
    elif step.varargs or len(step.args) > 2:
        module.training_step(batch, 0)
    else:
        module.training_step(batch)


def takes_an_iterator(module: LightningModule) -> bool:
    """Tell whether `training_step` fetches its own batches, which Lightning then never sees."""
    return "dataloader_iter" in inspect.signature(module.training_step).parameters


def overrides(owner: object, hook: str) -> bool:
    """Tell whether a module or data module has its own `hook`, in either Lightning package."""
    method = getattr(owner, hook, None)
    stock = (f"DataHooks.{hook}", f"ModelHooks.{hook}")
    return method is not None and getattr(method, "__qualname__", None) not in stock
