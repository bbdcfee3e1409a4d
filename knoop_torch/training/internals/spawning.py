"""Handing a spawned fit back to the parent process whole.

Lightning runs no hook in the parent. It loads rank 0's weights there with `strict=False`, which
silently drops the layers behind a compact gate, since the parent has not built them.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning import Callback, Trainer

from knoop_torch.runtime.evaluation import replaced
from knoop_torch.runtime.messages import listing, warn
from knoop_torch.training.gates import gates_in
from knoop_torch.training.internals import unknown_release

_RECOVER = "_recover_results_in_main_process"


def hand_back(trainer: Trainer, callback: Callback) -> None:
    """In a spawned rank, add the callback's state and the masks to what the parent receives."""
    launcher: Any = trainer.strategy.launcher
    if not hasattr(launcher, "get_extra_results"):
        return
    if version := unknown_release(trainer):
        warn(
            f"With lightning {version}, callback.screening stays in the spawned processes. Load "
            "screening.json from the checkpoints' folder."
        )
        return
    usual = launcher.get_extra_results

    def results(trainer: Trainer) -> dict[str, Any]:
        module = trainer.lightning_module
        masks = {name: gate.mask.tolist() for name, gate in gates_in(module).items()}
        layers = [name for name, _ in module.named_parameters()]
        receive = partial(_receive, callback.state_key, callback.state_dict(), masks, layers)
        return {**usual(trainer), callback.state_key: _Parcel(type(launcher), receive)}

    launcher.get_extra_results = results


class _Parcel:
    """Unpickling this in the parent has `receive` called once, ahead of loading the weights."""

    def __init__(self, launcher: type, receive: Callable[[Trainer], None]) -> None:
        self.contents = launcher, receive

    def __reduce__(self) -> tuple[Any, ...]:
        return _announce, self.contents


def _announce(launcher: type, receive: Callable[[Trainer], None]) -> None:
    def recover(self: Any, output: Any, trainer: Trainer) -> None:
        once.close()
        receive(trainer)
        getattr(self, _RECOVER)(output, trainer)

    once = ExitStack()
    once.enter_context(replaced(launcher, _RECOVER, recover))


def _receive(
    key: str, state: dict[str, Any], masks: dict[str, list[bool]], layers: list[str], trainer: Any
) -> None:
    module = trainer.lightning_module
    for callback in trainer.callbacks:
        if callback.state_key == key:
            callback.load_state_dict(state)
    for name, gate in gates_in(module).items():
        if name in masks:
            gate.load_state_dict({"mask": gate.mask.new_tensor(masks[name])})

    def lacking() -> list[str]:
        return sorted(set(layers) - set(dict(module.named_parameters())))

    cause = "its configure_model does not build them"
    try:
        if lacking():
            module.configure_model()
    except Exception as error:
        # The fit has succeeded, and its checkpoints are whole.
        cause = f"its configure_model raised {error!r}"
    if lacking():
        warn(
            f"The spawned processes trained {listing(lacking())}, which the module in this "
            f"process lacks, as {cause}. Load the model from its checkpoint."
        )
