"""Reading the gates' masks from a checkpoint, before there is a model to load it into."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from knoop_torch.gate import KnoopGate
from knoop_torch.training.internals import is_one_of

# What compiling, sharding and activation checkpointing put into a module's name.
_WRAPPERS = re.compile(r"\b_(orig_mod|forward_module|(fsdp|checkpoint)_wrapped_module)\.")


def stored_masks(strategy: Any, path: Any, weights_only: bool | None) -> dict[str, Tensor]:
    """Return every tensor of the module's state that is named like a mask."""
    if strategy.restore_checkpoint_after_setup:
        # Such a strategy's own loader writes into the sharded model.
        state = _stored_state(strategy, Path(strategy.broadcast(path)), weights_only)
    else:
        state = strategy.load_checkpoint(path, weights_only=weights_only)["state_dict"]
    return {_WRAPPERS.sub("", key): value for key, value in state.items() if key.endswith(".mask")}


def restore_masks(gates: Mapping[str, KnoopGate], masks: Mapping[str, Tensor]) -> None:
    """Load the masks of those gates that have one among `stored_masks`."""
    for name, gate in gates.items():
        if (mask := masks.get(_WRAPPERS.sub("", f"{name}.mask"))) is not None:
            gate.load_state_dict({"mask": mask}, assign=gate.mask.is_meta)


def _stored_state(strategy: Any, path: Path, weights_only: bool | None) -> Mapping[str, Any]:
    if not path.is_dir():
        return dict(torch.load(path, "cpu", weights_only=weights_only, mmap=True)["state_dict"])
    if is_one_of(strategy, "DeepSpeedStrategy"):
        # Every rank's file has all buffers. DeepSpeed pickles objects, and is about to load them.
        files = sorted(path.glob("*/*model_states.pt"))[:1]
        return next((torch.load(f, "cpu", weights_only=False)["module"] for f in files), {})
    from torch.distributed.checkpoint import FileSystemReader, load

    entries: Any = FileSystemReader(path).read_metadata().state_dict_metadata
    found = {
        key: torch.zeros(entry.size, dtype=entry.properties.dtype, device="cpu")
        for key, entry in entries.items()
        if key.endswith(".mask")
    }
    if found:
        load(found, checkpoint_id=path, no_dist=True)
    # The module's state lies under one key, whose name depends on the strategy.
    return {key.partition(".")[2]: value for key, value in found.items()}
