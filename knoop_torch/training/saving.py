"""The screening file beside the checkpoints, which must name the columns that the gate passes."""

from contextlib import suppress
from pathlib import Path

from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem

from knoop_torch.gate import KnoopGate
from knoop_torch.result.screening import Screening, dumps, loads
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
