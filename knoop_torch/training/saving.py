"""The screening file beside the checkpoints, which must name the columns that the gate passes."""

from contextlib import suppress
from pathlib import Path

from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem

from knoop_torch.result.screening import Screening, dumps, loads
from knoop_torch.runtime.messages import warn
from knoop_torch.training.data import TableDataModule
from knoop_torch.training.fitting import input_mask
from knoop_torch.training.gates import gates_in

FILE_NAME = "screening.json"


def describes(screening: Screening, trainer: Trainer) -> bool | None:
    """Tell whether some gate has this screening's mask, or return None if none has its width."""
    data = getattr(trainer, "datamodule", None)
    mask = input_mask(
        screening, data.encoding.schema if isinstance(data, TableDataModule) else None
    )
    gates = gates_in(trainer.lightning_module).values()
    masks = [gate.mask.tolist() for gate in gates if gate.in_features == len(mask)]
    return mask.tolist() in masks if masks else None


def save(screening: Screening | None, trainer: Trainer) -> None:
    """Write the file. Without a screening, warn of an earlier file that is not the gate's."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    if not folder or not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
        return
    files, path = get_filesystem(folder), f"{folder}/{FILE_NAME}"
    if screening is None:
        with suppress(OSError, ValueError):
            if not describes(loads(files.read_bytes(path), path), trainer):
                warn(
                    f"{path} is from an earlier run, and names other columns than the gate passes. "
                    "Remove it, or save these checkpoints to another folder."
                )
        return
    files.makedirs(folder, exist_ok=True)
    if "file" in files.protocol:
        screening.save(Path(folder, FILE_NAME))
    else:
        files.write_text(path, dumps(screening))
