"""Running a module's training step only as far as its gates, to see what they get."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.overrides import TorchFunctionMode

from knoop_torch.gate import KnoopGate
from knoop_torch.runtime.evaluation import evaluating, replaced, tensors_in, uncompiled
from knoop_torch.training.gates import opened
from knoop_torch.training.loaders import call_training_step

# A tensor of the batch by its number, a gate by its name, or None for a trainable parameter.
Source = int | str | None


class _Done(BaseException):
    """Ends a step early. A module's own `except Exception` does not catch it."""


class Flow(TorchFunctionMode):
    """Follows the sources of every tensor that is computed. Those in `fed` have met a parameter."""

    def __init__(self, batch: Any) -> None:
        super().__init__()
        self.fed: set[Source] = set()
        self.check: Callable[[], None] = lambda: None
        # Each tensor is held on to, or its id could be used again.
        self._known: dict[int, tuple[Tensor, set[Source]]] = {}
        for number, tensor in enumerate(tensors_in(batch)):
            self.mark(tensor, {number})

    def sources(self, tensor: Tensor) -> set[Source]:
        """Return what a tensor was computed from."""
        if isinstance(tensor, nn.Parameter):
            return {None} if tensor.requires_grad else set()
        return self._known.get(id(tensor), (tensor, set()))[1]

    def mark(self, tensor: Tensor, sources: set[Source]) -> None:
        """Add to a tensor's sources."""
        self._known[id(tensor)] = tensor, self.sources(tensor) | sources

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, given = func(*args, **(kwargs or {})), tensors_in((args, kwargs))
        sources = set[Source]().union(*map(self.sources, given))
        for tensor in given[:1] if func is Tensor.__setitem__ else tensors_in(result):
            self.mark(tensor, sources)
        if any(isinstance(tensor, nn.Parameter) for tensor in given):
            self.fed |= sources
            self.check()
        return result


@dataclass
class Step:
    """The first input of each gate that was reached, its sources, and what ended the step early."""

    inputs: dict[str, Tensor] = field(default_factory=dict)
    sources: dict[str, set[Source]] = field(default_factory=dict)
    error: Exception | None = None


@contextmanager
def rehearsing(trainer: Trainer, gates: Mapping[str, KnoopGate]) -> Iterator[None]:
    """Open the gates, and keep steps from logging or from changing the module."""

    def stop(*_: Any) -> None:
        raise _Done

    module = trainer.lightning_module
    with ExitStack() as stack:
        stack.enter_context(evaluating(module))
        stack.enter_context(opened(gates))
        stack.enter_context(replaced(module, "log", lambda *_, **__: None))
        if any(gate.compact for gate in gates.values()):
            # Behind an open compact gate, a lazy layer would take the full width for good.
            for layer in module.modules():
                if isinstance(layer, LazyModuleMixin) and layer.has_uninitialized_params():
                    stack.enter_context(layer.register_forward_pre_hook(stop, prepend=True))
        yield


def run_step(
    trainer: Trainer, batch: Any, gates: Mapping[str, KnoopGate], flow: Flow | None = None,
    awaited: int | None = None,
) -> Step:  # fmt: skip
    """Run until each gate has its input, and the batch's `awaited` tensor has met a parameter."""
    step = Step()

    def check() -> None:
        if len(step.inputs) == len(gates) and (awaited is None or (flow and awaited in flow.fed)):
            raise _Done

    def before(name: str, _: Any, args: Any, kwargs: Any) -> None:
        x = args[0] if args else kwargs["x"]
        if name not in step.inputs:
            step.inputs[name], step.sources[name] = x.clone(), flow.sources(x) if flow else set()
        check()

    with ExitStack() as stack:
        for name, gate in gates.items():
            hook = gate.register_forward_pre_hook(partial(before, name), with_kwargs=True)
            stack.enter_context(hook)
            if flow:
                flow.check = check
                stack.enter_context(gate.register_forward_hook(partial(_passed, flow, name)))
        stack.enter_context(uncompiled())
        try:
            with torch.no_grad(), trainer.precision_plugin.forward_context(), flow or nullcontext():
                call_training_step(trainer.lightning_module, batch)
        except _Done:
            pass
        except Exception as error:
            step.error = error
    return step


def _passed(flow: Flow, name: str, gate: Any, args: Any, output: Tensor) -> None:
    flow.mark(output, {name})
