"""A small network whose inputs can be switched off by a group-lasso penalty."""

import torch
from torch import Tensor
from torch.nn.functional import silu

from knoop_torch.runtime.graphs import Repeater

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
        self._scale, self._steps = first.new_zeros(len(self.weights)), first.new_zeros(())
        self._repeat = Repeater(first.device)

    def norms(self) -> Tensor:
        """Return the size of each input's weights."""
        return self.weights[0].norm(dim=1)

    def keep(self, rows: Tensor) -> None:
        """Drop all inputs but these, given as positions in `inputs`."""
        self.inputs = self.inputs[rows]
        self.weights[0], self._velocity[0] = self.weights[0][rows], self._velocity[0][rows]

    def train(self, x: Tensor, y: Tensor, batches: Tensor, penalty: Tensor) -> None:
        """Take a step on each of `(steps, batch)` rows, with a `penalty` on each input's norm.

        A layer moves by η times its running mean gradient, with η = rate / √(inputs · mean g²).
        """
        cells, rates = x.new_tensor([[w.numel(), _RATE / len(w) ** 0.5] for w in self.weights]).T
        decay, done = _DECAY * penalty.min(), batches.new_zeros(1)

        def step() -> None:
            picked = batches.index_select(0, done)[0]
            found = gradients(self.weights, x.index_select(0, picked), y.index_select(0, picked))
            for layer in (1, 2):
                found[layer].addcmul_(self.weights[layer], decay)
            squares = torch.stack([gradient.norm() for gradient in found]).square() / cells
            self._scale.lerp_(squares, self._steps.add_(1).reciprocal().clamp_min(1 - _MEMORY))
            moves = (rates / (self._scale.sqrt() + _EPSILON)).unbind()
            layers = zip(self.weights, self._velocity, found, moves, strict=True)
            for weight, velocity, gradient, move in layers:
                weight.addcmul_(velocity.lerp_(gradient, 1 - _MOMENTUM), move, value=-1)
            shrink(self.weights[0], moves[0] * penalty)
            done.add_(1)

        self._repeat(step, len(batches))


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


def shrink(weights: Tensor, amounts: Tensor) -> Tensor:
    """Make each row w into w · max(0, 1 - t / ‖w‖), the proximal map of t‖w‖, in place."""
    share = 1 - amounts / weights.norm(dim=1).clamp_min(_LEAST_NORM)
    return weights.mul_(share.clamp_min(0)[:, None])
