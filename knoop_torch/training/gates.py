"""The gates of a module."""

from lightning import Trainer
from torch import nn

from knoop_torch.gate import KnoopGate, set_mask
from knoop_torch.streams.ranks import gathered


def gates_in(module: nn.Module) -> dict[str, KnoopGate]:
    """Return the gates by name."""
    return {name: part for name, part in module.named_modules() if isinstance(part, KnoopGate)}


def waiting_gates(module: nn.Module) -> dict[str, KnoopGate]:
    """Return the gates that have no mask."""
    return {name: gate for name, gate in gates_in(module).items() if not gate.fitted}


def share_masks(trainer: Trainer) -> None:
    """Give all ranks the lowest rank's masks, so that they agree on what is left to screen."""
    if trainer.world_size == 1:
        return
    gates = gates_in(trainer.lightning_module)
    own = {n: g.mask.cpu() for n, g in gates.items() if g.fitted and not g.mask.is_meta}
    for masks in reversed(gathered(lambda: own)):
        for name in masks.keys() & gates.keys():
            set_mask(gates[name], masks[name])
