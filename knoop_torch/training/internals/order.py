"""Running the start of a fit in the one order that suits gates.

Layers are sized from a gate, the gate needs the data or the checkpoint, and some callbacks copy the
finished model. No hook of Lightning's fits between these: it names the checkpoint only after the
model is built, and sets up callbacks before that. So the steps that follow the callback's `setup`
are held back until Lightning names the checkpoint, which it does next, and then run here.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from lightning import Callback

from knoop_torch.gate import KnoopGate
from knoop_torch.runtime.evaluation import replaced
from knoop_torch.training.gates import share_masks, waiting_gates
from knoop_torch.training.internals.checkpoints import restore_masks, stored_masks
from knoop_torch.training.internals.overriding import is_one_of, overrides, subclassed

_BUILDERS = ("configure_model", "configure_sharded_model")
_RESTORE = "_restore_modules_and_callbacks"
# The stock callbacks whose `setup` copies the model, and those whose `setup` looks for its layers.
_COPYING = ("WeightAveraging", "StochasticWeightAveraging")
_INSPECTING = ("ModelPruning", "BaseFinetuning")
# Reading a gate's mask, copying the gate and saving its state all begin with one of these.
_USES = ("mask", "__reduce_ex__", "_save_to_state_dict")


def take_over(trainer: Any, caller: Callback, fit: Callable[[], None]) -> ExitStack:
    """From the `caller`'s setup, arrange for `fit` to give masks to the gates that need one.

    Closing the result calls that off.
    """
    module, strategy = trainer.lightning_module, trainer.strategy
    connector = trainer._checkpoint_connector
    if not hasattr(connector, _RESTORE):
        raise RuntimeError("KnoopCallback does not know this Lightning. Install lightning 2.6.")
    restores_late = strategy.restore_checkpoint_after_setup
    later = trainer.callbacks[trainer.callbacks.index(caller) + 1 :]

    def go_on(path: Any = None, weights_only: bool | None = None) -> None:
        held.close()
        stored = cache(lambda: stored_masks(strategy, path, weights_only) if path else {})

        def settle() -> None:
            if waiting := waiting_gates(module):
                restore_masks(waiting, stored())
                fit()

        _build(trainer, later, settle)
        if not restores_late:
            # Looked up now, as a second callback may have taken over in turn.
            getattr(connector, _RESTORE)(path, weights_only)

    with ExitStack() as stack:
        steps = [(owner, "setup") for owner in (*later, module)]
        for owner, hook in steps + [(module, h) for h in _BUILDERS if overrides(module, h)]:
            stack.enter_context(replaced(owner, hook, lambda *_, **__: None))
        stack.enter_context(replaced(connector, _RESTORE, go_on))
        if restores_late:
            stack.enter_context(subclassed(strategy, restore_checkpoint_after_setup=False))
        held = stack.pop_all()
    return held


def _build(trainer: Any, later: Sequence[Callback], settle: Callable[[], None]) -> None:
    """Run the held steps. Gates are settled as late as can be, and before anything needs them."""
    module, stage = trainer.lightning_module, trainer.state.fn
    calls = sys.modules[type(trainer._checkpoint_connector).__module__].call

    def compact() -> list[KnoopGate]:
        return [gate for gate in waiting_gates(module).values() if gate.compact]

    share_masks(trainer)
    unsized = compact()
    kinds = _COPYING + (_INSPECTING if unsized else ())
    last = [c for c in trainer.callbacks if is_one_of(c, *kinds) and stage == "fit"]
    if unsized and not overrides(module, "setup"):
        settle()
    # The module's setup may build the data, and may ask a gate for its width.
    with _on_first_use(compact(), settle):
        for callback in later:
            if all(callback is not other for other in last):
                callback.setup(trainer, module, stage=stage)
        calls._call_lightning_module_hook(trainer, "setup", stage=stage)
    trainer.strategy.barrier("post_setup")
    share_masks(trainer)
    if compact():
        settle()
    calls._call_configure_model(trainer)
    share_masks(trainer)
    settle()
    # One that came before the caller has seen an unfinished model, and starts afresh.
    for callback in last:
        callback.setup(trainer, module, stage=stage)


@contextmanager
def _on_first_use(gates: Sequence[KnoopGate], settle: Callable[[], None]) -> Iterator[None]:
    def attribute(gate: KnoopGate, name: str) -> Any:
        if name in _USES:
            stack.close()
            settle()
        return object.__getattribute__(gate, name)

    with ExitStack() as stack:
        for gate in gates:
            stack.enter_context(subclassed(gate, __getattribute__=attribute))
        yield
