"""The gates of a module, and the parts of a screening that are their masks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from lightning import Trainer
from torch import Tensor, nn

from knoop_torch.data.table import Schema
from knoop_torch.gate import KnoopGate, set_mask
from knoop_torch.result import Screening
from knoop_torch.runtime.messages import warn
from knoop_torch.streams.ranks import gathered


def gates_in(module: nn.Module) -> dict[str, KnoopGate]:
    """Return the gates by name."""
    return {name: part for name, part in module.named_modules() if isinstance(part, KnoopGate)}


def waiting_gates(module: nn.Module) -> dict[str, KnoopGate]:
    """Return the gates that have no mask."""
    return {name: gate for name, gate in gates_in(module).items() if not gate.fitted}


def unsized_gates(module: nn.Module) -> dict[str, KnoopGate]:
    """Return the compact gates that have no mask, and so no width for the layers behind them."""
    return {name: gate for name, gate in waiting_gates(module).items() if gate.compact}


def set_open(gates: Mapping[str, KnoopGate], passing: bool) -> None:
    """Let the gates pass everything, or leave them without a mask."""
    for gate in gates.values():
        gate.load_state_dict({"mask": torch.full_like(gate.mask, passing)})


@contextmanager
def opened(gates: Mapping[str, KnoopGate]) -> Iterator[None]:
    """Let those gates that have no mask pass everything for a while."""
    set_open(unfitted := {name: gate for name, gate in gates.items() if not gate.fitted}, True)
    try:
        yield
    finally:
        set_open(unfitted, False)


def input_mask(screening: Screening, schema: Schema | None) -> Tensor:
    """Return the mask of a gate, which has an input for each level of a category."""
    mask = screening.mask
    if schema is None or screening.feature_names != list(schema.names):
        return mask
    return mask[torch.tensor(schema.owners, device=mask.device)]


def share_out(
    screening: Screening, schema: Schema | None, feeds: Sequence[Mapping[str, KnoopGate]]
) -> None:
    """Cut a joint screening into the masks of the gates on each of its inputs."""
    mask, start = input_mask(screening, schema), 0
    for gates in feeds:
        name, width = next((name, gate.in_features) for name, gate in gates.items())
        own = mask[start : start + width].clone()
        if mask.any() and not own.any():
            best = int(screening.ranking.argsort()[start : start + width].argmin())
            own[best] = True
            warn(
                f"Nothing was selected for gate {name!r}. A gate cannot be empty, so it keeps its "
                f"best-ranked feature, {screening.feature_names[start + best]!r}, which no "
                "guarantee covers. Consider training without that input."
            )
        for gate in gates.values():
            set_mask(gate, own)
        start += width


def holders(mask: list[bool], gates: Sequence[KnoopGate]) -> list[KnoopGate] | None:
    """Return gates whose masks, one after another, are this one as `share_out` cuts it."""
    if not mask:
        return []
    for gate in gates:
        own, part = gate.mask.tolist(), mask[: gate.in_features]
        filled = len(part) == len(own) and not any(part) and sum(own) == 1
        others = [other for other in gates if other is not gate]
        if (own == part or filled) and (rest := holders(mask[len(own) :], others)) is not None:
            return [gate, *rest]
    return None


def share_masks(trainer: Trainer) -> None:
    """Give all ranks the lowest rank's masks, so that they agree on what is left to screen."""
    if trainer.world_size == 1:
        return
    gates = gates_in(trainer.lightning_module)
    own = {n: g.mask.cpu() for n, g in gates.items() if g.fitted and not g.mask.is_meta}
    for masks in reversed(gathered(lambda: own)):
        for name in masks.keys() & gates.keys():
            set_mask(gates[name], masks[name])
