"""The time between the callback's `setup` and the screening of its masking gates.

The module may still build its data, and a checkpoint may still bring the masks. Callbacks copy the
module meanwhile, hooks and all, so the hooks here are torch's global ones.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn
from torch.nn.modules import module as hooks

from knoop_torch.gate import KnoopGate
from knoop_torch.training.gates import set_open, unsized_gates, waiting_gates


@contextmanager
def starting(module: nn.Module, on_compact: Callable[[], None]) -> Iterator[None]:
    """Let dry runs through the unfitted masking gates, such as that of a model summary.

    `on_compact` is called once if the module gains a compact gate without a mask.
    """
    passing, pending = dict[str, KnoopGate](), [on_compact]

    def open_gate(layer: nn.Module, _: Any) -> None:
        if isinstance(layer, KnoopGate) and not layer.compact:
            passing.update((n, gate) for n, gate in waiting_gates(module).items() if gate is layer)
            set_open(passing, True)

    def close_gate(*_: Any) -> None:
        set_open(passing, False)
        passing.clear()

    def added(parent: nn.Module, _: str, layer: nn.Module | None) -> None:
        if pending and layer is not None and unsized_gates(layer) and parent in module.modules():
            pending.pop()()

    with ExitStack() as stack:
        stack.enter_context(hooks.register_module_forward_pre_hook(open_gate))
        stack.enter_context(hooks.register_module_forward_hook(close_gate, always_call=True))
        stack.enter_context(hooks.register_module_module_registration_hook(added))
        yield
