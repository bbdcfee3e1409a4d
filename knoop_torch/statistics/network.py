"""A small network whose inputs can be switched off by a group-lasso penalty."""

import torch
from torch import Tensor
from torch.nn.functional import silu

_SECOND_LAYER = 32
_RATE = 0.25
_MOMENTUM, _MEMORY = 0.85, 0.98
_DECAY = 0.3


class Network:
    """Two hidden layers, trained on squared error by proximal Adam steps.

    Gradients are written out, so that it trains whatever the caller's autograd mode. `inputs` lists
    the columns still in use, which are the rows of `weights[0]`.
    """

    def __init__(self, first: Tensor, outputs: int, generator: torch.Generator) -> None:
        def layer(fan_in: int, fan_out: int) -> Tensor:
            return first.new_empty(fan_in, fan_out).normal_(std=fan_in**-0.5, generator=generator)

        hidden = first.shape[1]
        self.inputs = torch.arange(len(first), device=first.device)
        self.weights = [first, layer(hidden, _SECOND_LAYER), layer(_SECOND_LAYER, outputs)]
        self.weights += [layer(1, hidden) / 2, layer(1, _SECOND_LAYER) / 2, 0 * layer(1, outputs)]
        self._velocity = [torch.zeros_like(weight) for weight in self.weights]
        self._scale = [first.new_zeros(()) for _ in self.weights]
        self._steps = 0

    def norms(self) -> Tensor:
        """Return the size of each input's weights."""
        return self.weights[0].norm(dim=1)

    def keep(self, rows: Tensor) -> None:
        """Drop all inputs but these, given as positions in `inputs`."""
        self.inputs = self.inputs[rows]
        self.weights[0], self._velocity[0] = self.weights[0][rows], self._velocity[0][rows]

    def residual(self, x: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Return prediction minus target, each layer's input, and the hidden pre-activations."""
        entering, sums = [x], []
        for weight, bias in zip(self.weights[:2], self.weights[3:5], strict=True):
            sums.append(torch.addmm(bias, entering[-1], weight))
            entering.append(silu(sums[-1]))
        return torch.addmm(self.weights[5] - y, entering[-1], self.weights[2]), entering, sums

    def errors(self, x: Tensor, y: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return each layer's input, and the loss's gradient with respect to its output."""
        residual, entering, sums = self.residual(x, y)
        errors = [residual / len(x)]
        for layer in (2, 1):
            passed = errors[0] @ self.weights[layer].T
            errors.insert(0, torch.ops.aten.silu_backward(passed, sums[layer - 1]))
        return entering, errors

    def step(self, x: Tensor, y: Tensor, penalty: Tensor) -> None:
        """Take one step, with a `penalty` on the norm of each input's weights."""
        entering, errors = self.errors(x, y)
        gradients = [(error.T @ inputs).T for inputs, error in zip(entering, errors, strict=True)]
        gradients += [error.sum(dim=0, keepdim=True) for error in errors]
        self._steps += 1
        for at, (weight, gradient) in enumerate(zip(self.weights, gradients, strict=True)):
            if at in (1, 2):
                # Without decay the later layers would grow to undo the penalty on the first.
                gradient = gradient + _DECAY * penalty.min() * weight
            # One scale per layer keeps the step's direction, which the proximal step relies on.
            self._scale[at].lerp_(gradient.square().mean(), max(1 - _MEMORY, 1 / self._steps))
            rate = _RATE / len(weight) ** 0.5 / (self._scale[at].sqrt() + 1e-8)
            weight.addcmul_(self._velocity[at].lerp_(gradient, 1 - _MOMENTUM), rate, value=-1)
            if at == 0:
                weight.mul_(
                    (1 - rate * penalty / self.norms().clamp_min(1e-12)).clamp_min(0)[:, None]
                )
