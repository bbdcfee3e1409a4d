"""A user's trained network: its output with some features' values changed, and its loss per row."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from knoop_torch.data.targets import IGNORED
from knoop_torch.runtime.evaluation import replaced, tensors_in
from knoop_torch.runtime.messages import listing, suggestion

# Takes the features' tensors to those that the network is to get in their place.
Change = Callable[[Sequence[Tensor]], list[Tensor]]
Loss = Callable[[Any, Tensor], Tensor]
_OWN_LOSS = "Pass loss=, a function from the model's output and y to one value for each row."


class Network:
    """Calls a `model` on inputs that have these `keys`, or none if they are positional.

    Its features are those inputs, or the output of a `layer`. A trial on a few rows gives the
    `output`, the `features`, and the `cells` that a row takes in the widest layer.
    """

    def __init__(
        self, model: Any, layer: nn.Module | None, keys: Sequence[str] | None, few: list[Tensor]
    ) -> None:
        self._model, self._layer, self._keys = model, layer, keys
        self._finished: list[Any] = []
        self._give_tensors: set[nn.Module] = set()
        self.features, self.cells = few, sum(part[0].numel() for part in few)
        with ExitStack() as hooks:
            for module in model.modules() if isinstance(model, nn.Module) else ():
                if not isinstance(module, torch.jit.ScriptModule):
                    hooks.enter_context(
                        module.register_forward_hook(partial(self._note, len(few[0])))
                    )
            self.output = self._call([part.clone() for part in few])
        self._upstream: list[nn.Module] = []
        if layer is not None:
            self._check_layer(len(few[0]))
            self._upstream = self._replayable(few)

    def __call__(self, inputs: Sequence[Tensor], change: Change) -> Any:
        """Return the output, with the features changed."""
        if self._layer is None:
            return self._call(change(inputs))

        def hook(_: Any, __: Any, output: Any) -> Any:
            if isinstance(output, Tensor):
                return change([output])[0]
            return (*change(output[:1]), *output[1:])

        with self._layer.register_forward_hook(hook):
            return self._call([part.clone() for part in inputs])

    @contextmanager
    def on_one_batch(self) -> Iterator[None]:
        """While the inputs stay the same, run the layers before the features only once."""

        def forward(module: nn.Module, usual: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if module not in stored:
                stored[module] = usual(*args, **kwargs)
            return stored[module].clone()

        stored: dict[nn.Module, Tensor] = {}
        with ExitStack() as stack:
            for module in self._upstream:
                stack.enter_context(
                    replaced(module, "forward", partial(forward, module, module.forward))
                )
            yield

    def _call(self, inputs: Sequence[Tensor]) -> Any:
        if self._keys is None:
            return self._model(*inputs)
        return self._model(**dict(zip(self._keys, inputs, strict=True)))

    def _note(self, rows: int, module: nn.Module, _: Any, output: Any) -> None:
        self._finished.append(module)
        self.cells = max(self.cells, sum(part.numel() for part in tensors_in(output)) // rows)
        if isinstance(output, Tensor):
            self._give_tensors.add(module)
        if module is self._layer:
            self.features = [output[0] if isinstance(output, list | tuple) else output]

    def _check_layer(self, rows: int) -> None:
        if (calls := self._finished.count(self._layer)) != 1:
            raise ValueError(
                f"layer must run once in the model's forward, but it runs {calls} times. Choose "
                "one that does, or put an nn.Identity() where the features are."
            )
        (found,) = self.features
        if not isinstance(found, Tensor) or found.shape[:1] != (rows,):
            what = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"layer must give a tensor with the rows on its first axis, but for {rows} rows it "
                f"gives {what}. Choose another, or build it with batch_first=True."
            )

    def _replayable(self, few: list[Tensor]) -> list[nn.Module]:
        """Return the outermost layers that are done by the time of the features.

        A layer may do more than return its output, so a replay must be seen to change nothing.
        """
        counts, end = Counter(self._finished), self._finished.index(self._layer)
        done = [m for m in self._finished[: end + 1] if counts[m] == 1 and m in self._give_tensors]
        inner = {part for module in done for part in module.modules() if part is not module}
        self._upstream = [module for module in done if module not in inner]
        try:
            with self.on_one_batch():
                replayed = [self(few, list) for _ in range(2)][1]
        except Exception:
            return []
        pairs = zip(tensors_in(replayed), tensors_in(self.output), strict=False)
        return self._upstream if all(first.equal(second) for first, second in pairs) else []


def find_layer(model: Any, layer: nn.Module | str | None) -> tuple[nn.Module | None, str | None]:
    """Return a submodule and its name, given either."""
    if layer is None:
        return None, None
    named: Mapping[str, nn.Module] = (
        dict(model.named_modules(remove_duplicate=False)) if isinstance(model, nn.Module) else {}
    )
    for name, module in named.items():
        if module is layer or name == layer:
            return module, name
    hint = suggestion(str(layer), named) or f" Its layers are {listing([*named][1:])}."
    raise ValueError(f"layer={layer!r} is no submodule of the model.{hint}")


def usual_loss(output: Any, y: Tensor) -> tuple[Loss, str]:
    """Choose the loss that a model with this output is mostly trained with, and name the task."""
    if not isinstance(output, Tensor):
        raise TypeError(f"The model returns a {type(output).__name__}, not a tensor. {_OWN_LOSS}")
    if output.shape[1:].numel() == y.shape[1:].numel():
        if ((y == 0) | (y == 1) | (y == IGNORED)).all():
            return _on_cells(_log_loss), "classification"
        return _on_cells(lambda output, y: (output - y).square()), "regression"
    if output.ndim > 1 and output.shape[2:].numel() == y.shape[1:].numel() and not (y % 1).any():
        if ((y >= output.shape[1]) | ((y < 0) & (y != IGNORED))).any():
            raise ValueError(
                f"The model has {output.shape[1]:,} outputs, but y has classes from "
                f"{int(y.min())} to {int(y.max())}. Number them from 0. Or: {_OWN_LOSS}"
            )
        return _cross_entropy, "classification"
    raise ValueError(
        f"A row of the model's output has the shape {tuple(output.shape[1:])}, and one of y "
        f"{tuple(y.shape[1:])}, which suits no usual loss. {_OWN_LOSS}"
    )


def row_losses(loss: Loss, output: Any, y: Tensor) -> Tensor:
    """Return one loss for each row. Several are averaged."""
    found = loss(output, y)
    if not isinstance(found, Tensor) or found.shape[:1] != y.shape[:1]:
        what = f"the shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
        raise ValueError(
            f"loss must give one value for each of {len(y):,} rows, but it gave {what}. Use "
            "reduction='none'."
        )
    if found.shape[1:] == y.shape[:1] and y.shape[1:].numel() == 1:
        raise ValueError(
            f"loss gave the shape {tuple(found.shape)}, so it has compared every row with every "
            "other. Give the output and y one shape, as in output.flatten() - y.flatten()."
        )
    return found.reshape(len(y), -1).mean(dim=1)


def _on_cells(loss: Callable[[Tensor, Tensor], Tensor]) -> Loss:
    def of(output: Tensor, y: Tensor) -> Tensor:
        output = _widened(output).reshape(len(y), -1)
        y = y.to(output).reshape(len(y), -1)
        return loss(output, y.nan_to_num()).where(~y.isnan(), 0).mean(dim=1)

    return of


def _log_loss(output: Tensor, y: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(output, y, reduction="none").where(y != IGNORED, 0)


def _cross_entropy(output: Tensor, y: Tensor) -> Tensor:
    classes = y.long().reshape(len(y), *output.shape[2:])
    return cross_entropy(_widened(output), classes, reduction="none")


def _widened(output: Tensor) -> Tensor:
    return output.to(torch.promote_types(output.dtype, torch.float32))
