"""The two things that the callback needs and Lightning has no public way to get."""

import inspect
from collections.abc import Iterator
from typing import Any

from lightning import Trainer
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader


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
        return trainer._data_connector._prepare_dataloader(part, False, RunningStage.TRAINING)

    if isinstance(loader, list | tuple | dict) and len(loader):
        parts = loader.values() if isinstance(loader, dict) else loader
        if all(isinstance(part, DataLoader) for part in parts):
            loader = CombinedLoader(loader, "min_size")
    if not isinstance(loader, CombinedLoader):
        return sharded(loader)
    combined = CombinedLoader(loader.iterables, "min_size")
    combined.flattened = [sharded(part) for part in combined.flattened]
    return (batch for batch, _, _ in combined)


def resumed_state(trainer: Trainer) -> dict[str, Any]:
    """Return the module state that this fit will resume from, or nothing.

    During `setup` the checkpoint's path exists only as an argument of the running call.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "_run" and frame.f_locals.get("self") is trainer:
            path, weights_only = map(frame.f_locals.get, ("ckpt_path", "weights_only"))
            if path is None:
                break
            return dict(trainer.strategy.load_checkpoint(path, weights_only)["state_dict"])
        frame = frame.f_back
    return {}
