"""A small network whose inputs can be switched off by a group-lasso penalty."""

import torch
from torch import Tensor
from torch.nn.functional import silu

# Narrower than the first layer, which has to tell the inputs apart.
_SECOND_LAYER = 32
# A step moves a layer's weights by about this share of 1/√inputs, the size at which they start.
_RATE = 0.25
# Adam's β₁, β₂ and ε. The memories are short, as each penalty lasts under a hundred steps.
_MOMENTUM, _MEMORY, _EPSILON = 0.85, 0.98, 1e-8
# The later layers decay by this share of the least penalty, or they would grow to undo it.
_DECAY = 0.3
# An input that is switched off has a norm of zero, and must stay off.
_LEAST_NORM = 1e-12


class Network:
    """Two hidden layers, trained on squared error by proximal Adam steps.

    `torch.optim.Adam` scales each weight on its own. That turns the step, and the proximal map of a
    norm would no longer fit it, so here a layer has one scale. `inputs` lists the columns still in
    use, which are the rows of `weights[0]`.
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

    def step(self, x: Tensor, y: Tensor, penalty: Tensor) -> None:
        """Take one step, with a `penalty` on the norm of each input's weights.

        A layer moves by η times its running mean gradient, with η = rate / √(inputs · mean g²).
        """
        self._steps += 1
        for at, gradient in enumerate(gradients(self.weights, x, y)):
            weight = self.weights[at]
            if at in (1, 2):
                gradient = gradient + _DECAY * penalty.min() * weight
            self._scale[at].lerp_(gradient.square().mean(), max(1 - _MEMORY, 1 / self._steps))
            self._velocity[at].lerp_(gradient, 1 - _MOMENTUM)
            rate = _RATE / len(weight) ** 0.5 / (self._scale[at].sqrt() + _EPSILON)
            weight = weight.addcmul(self._velocity[at], rate, value=-1)
            self.weights[at] = shrunk(weight, rate * penalty) if at == 0 else weight


def forward(
    weights: list[Tensor], x: Tensor, y: Tensor
) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Return the prediction minus the target, each layer's input, and the hidden layers' sums.

    `weights` has three layers' matrices, and then their biases.
    """
    inputs, sums = [x], []
    for weight, bias in zip(weights[:2], weights[3:-1], strict=True):
        sums.append(torch.addmm(bias, inputs[-1], weight))
        inputs.append(silu(sums[-1]))
    return torch.addmm(weights[-1] - y, inputs[-1], weights[2]), inputs, sums


def gradients(weights: list[Tensor], x: Tensor, y: Tensor) -> list[Tensor]:
    """Return those of Σ residual² / 2n: aᵀe for a matrix with inputs a, and Σ e for its bias.

    e is residual / n in the last layer, and (e Wᵀ) ∘ silu'(sums) in the one before. Autograd makes
    a step 6% slower at 800 inputs and 19% at 20, and cannot run in a caller's inference mode.
    """
    residual, inputs, sums = forward(weights, x, y)
    errors = [residual / len(x)]
    for layer in (2, 1):
        passed = errors[0] @ weights[layer].T
        errors.insert(0, torch.ops.aten.silu_backward(passed, sums[layer - 1]))
    of_matrices = [(error.T @ own).T for own, error in zip(inputs, errors, strict=True)]
    return of_matrices + [error.sum(dim=0, keepdim=True) for error in errors]


def shrunk(weights: Tensor, amounts: Tensor) -> Tensor:
    """Return w · max(0, 1 - t / ‖w‖) for each row w, the proximal map of t‖w‖."""
    share = 1 - amounts / weights.norm(dim=1).clamp_min(_LEAST_NORM)
    return weights * share.clamp_min(0)[:, None]
