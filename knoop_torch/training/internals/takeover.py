"""Taking over the start of a fit, so that layers can be sized from a compact gate.

The gate needs the data or the checkpoint, and some callbacks copy the finished model. No public
hook fits between these: Lightning names the checkpoint only after the model is built, and sets up
callbacks before that. So the steps that follow the callback's `setup` are held back until Lightning
names the checkpoint, which it does next, and then run here.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from lightning import Callback
from lightning.pytorch.trainer.states import RunningStage

from knoop_torch.gate import KnoopGate
from knoop_torch.runtime.evaluation import replaced
from knoop_torch.training.gates import share_masks, unsized_gates, waiting_gates
from knoop_torch.training.internals import KNOWN_RELEASES, is_one_of, unknown_release
from knoop_torch.training.internals.checkpoints import restore_masks, stored_masks
from knoop_torch.training.loaders import one_pass, overrides
from knoop_torch.training.model import GatedModel

_BUILDERS = ("configure_model", "configure_sharded_model")
_RESTORE = "_restore_modules_and_callbacks"
# The stock callbacks whose `setup` copies the model, and those whose `setup` looks for its layers.
_COPYING = ("WeightAveraging", "StochasticWeightAveraging")
_INSPECTING = ("ModelPruning", "BaseFinetuning")
# Reading a gate's mask, copying the gate and saving its state all begin with one of these.
_USES = ("mask", "__reduce_ex__", "_save_to_state_dict")


def averages_unbuilt_layers(trainer: Any) -> bool:
    """Tell whether an averaging callback would copy the module before its hooks have built it.

    Lightning alone fails there. The takeover mends that whatever the gate, in a known release.
    """
    module = trainer.lightning_module
    is_ready_made = type(module).configure_model is GatedModel.configure_model
    builds = overrides(module, "setup") or (overrides(module, _BUILDERS[0]) and not is_ready_made)
    averages = any(is_one_of(callback, *_COPYING) for callback in trainer.callbacks)
    return builds and averages and not unknown_release(trainer)


def take_over(trainer: Any, caller: Callback | None, fit: Callable[[], None]) -> ExitStack:
    """From the `caller`'s setup, arrange for `fit` to give masks to the gates that need one.

    Without a caller, the `setup` hooks are left to Lightning. Closing the result undoes all this.
    """
    if version := unknown_release(trainer):
        raise RuntimeError(
            "To size a compact gate, KnoopCallback needs the private start-up of lightning "
            f"{' or '.join(KNOWN_RELEASES)}, but this is {version}. Use a masking gate "
            "(compact=False), fit the gate first with gate.fit(X, y), or install "
            f"'lightning=={KNOWN_RELEASES[-1]}.*'."
        )
    module, strategy = trainer.lightning_module, trainer.strategy
    connector = trainer._checkpoint_connector
    restores_late = strategy.restore_checkpoint_after_setup
    later = [*trainer.callbacks[trainer.callbacks.index(caller) + 1 :], module] if caller else []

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
        steps = [(owner, "setup") for owner in later]
        for owner, hook in steps + [(module, h) for h in _BUILDERS if overrides(module, h)]:
            stack.enter_context(replaced(owner, hook, lambda *_, **__: None))
        stack.enter_context(replaced(connector, _RESTORE, go_on))
        if restores_late:
            stack.enter_context(_subclassed(strategy, restore_checkpoint_after_setup=False))
        held = stack.pop_all()
    return held


@contextmanager
def early_batches(trainer: Any) -> Iterator[Any]:
    """Yield the training batches before Lightning asks for them, sharded as it is going to."""
    if not (source := trainer.fit_loop._data_source).is_defined():
        raise ValueError("KnoopCallback needs training data: give fit a loader or a data module.")
    prepare = trainer._data_connector._prepare_dataloader
    yield one_pass(source.dataloader(), lambda part: prepare(part, False, RunningStage.TRAINING))


def _build(trainer: Any, later: Sequence[Any], settle: Callable[[], None]) -> None:
    """Set up the `later` callbacks and module, and build the model. `settle` fits the gates."""
    module, stage = trainer.lightning_module, trainer.state.fn
    calls = sys.modules[type(trainer._checkpoint_connector).__module__].call

    share_masks(trainer)
    unsized = unsized_gates(module)
    kinds = _COPYING + (_INSPECTING if unsized else ())
    last = [c for c in trainer.callbacks if is_one_of(c, *kinds) and stage == "fit"]
    if unsized and not overrides(module, "setup"):
        settle()
    # The module's setup may build the data, and may ask a gate for its width.
    with _on_first_use([*unsized_gates(module).values()], settle):
        for owner in later:
            if owner is module:
                calls._call_lightning_module_hook(trainer, "setup", stage=stage)
            elif all(owner is not other for other in last):
                owner.setup(trainer, module, stage=stage)
    trainer.strategy.barrier("post_setup")
    share_masks(trainer)
    if unsized_gates(module):
        settle()
    calls._call_configure_model(trainer)
    share_masks(trainer)
    settle()
    # A copying callback ahead of the caller has copied an unfinished model, and must start again.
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
            stack.enter_context(_subclassed(gate, __getattribute__=attribute))
        yield


@contextmanager
def _subclassed(owner: Any, **members: Any) -> Iterator[None]:
    """Give `owner` other properties or special methods, which only a class can have."""
    kind = type(owner)
    owner.__class__ = type(kind.__name__, (kind,), members)
    try:
        yield
    finally:
        owner.__class__ = kind
