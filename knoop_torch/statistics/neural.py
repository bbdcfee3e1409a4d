"""A statistic for nonlinear effects: the input weights of a sparse network on all copies."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import silu

from knoop_torch.knockoffs.design import Design, copy_order
from knoop_torch.runtime.graphs import Repeater
from knoop_torch.runtime.messages import check_integer
from knoop_torch.runtime.precision import TINY_64
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.statistics.base import Evidence, Statistic, explained_shares

# The path runs from dense to sparse: a pure interaction has no gradient where its weights are zero.
_FIRST_PENALTY, _GROWTH, _STAGES = 0.05, 1.25, 20
# An adaptive lasso: the strongest input's penalty is divided by 1 + this.
_RELIEF = 3.0
# This share of the rows picks the penalty, which is one number and needs few.
_HELD_OUT = 0.15
# The share of the largest weight from which an input is a signal, and the R² on the signals from
# which a weaker group ranks right behind them.
_SIGNAL, _REDUNDANT = 0.2, 0.5
# The batch is n / `_BATCHES_AN_EPOCH` rows, within these bounds.
_SMALLEST_BATCH, _LARGEST_BATCH, _BATCHES_AN_EPOCH = 256, 1024, 16
# The weight of a column's mean norm along the path, which orders those that end at zero.
_PATH_SHARE = 0.25
# Bytes: for each cell of the reordered design, for each first-layer weight with its gradient and
# velocity, and for each column of the largest batch.
_CELL_BYTES, _WEIGHT_BYTES, _BATCH_BYTES = 10, 20, 4 * _LARGEST_BATCH
# Narrower than the first layer, which has to tell the inputs apart.
_SECOND_LAYER = 32
# A step moves a layer's weights by about this share of 1/√inputs, the size at which they start.
_RATE = 0.25
# Adam's β₁, β₂ and ε. The memories are short, as each penalty lasts under a hundred steps.
_MOMENTUM, _MEMORY, _EPSILON = 0.85, 0.98, 1e-8
# The later layers' weight decay, as a share of the least penalty. Without it they would grow to
# undo the penalty.
_DECAY = 0.3
# An input that is switched off has a norm of zero, and must stay off.
_LEAST_NORM = 1e-12


@dataclass(frozen=True)
class Neural(Statistic):
    """The size of each copy's first-layer weights, in a network with a group-lasso penalty.

    The penalty rises along a path, with `steps` training steps at each value, and the held-out loss
    picks one. `hidden` is the width of the first layer.

    >>> Neural(steps=5)(torch.randn(60, 4, 10), torch.randn(60)).shape
    torch.Size([4, 10])
    """

    name = "neural"
    needs_rows = True

    hidden: int = 64
    steps: int = 80

    def __post_init__(self) -> None:
        check_integer("hidden", self.hidden, 1)
        check_integer("steps", self.steps, 1)

    def evidence(self, design: Design, seed: int, calibrated: bool) -> Evidence:
        columns = design.columns
        order = copy_order(columns)
        unit, ordered = len(columns) ** 0.5, columns.gather(1, order.expand_as(columns))
        weights = self._fit(ordered.mul_(unit), design, seed, "Testing")
        del ordered
        weights = torch.empty_like(weights).scatter_(0, order, weights)
        strength = design.group_sums(weights.square()).sqrt()
        if not calibrated:
            return Evidence(strength)
        alone = self._fit(columns[:, :1] * unit, design, seed, "Ranking")[0]
        merit = design.group_sums(alone.square()).sqrt()
        merit = merit / merit.max().clamp_min(TINY_64)
        explained = explained_shares(design, alone.where(alone >= _SIGNAL * alone.max(), 0))
        redundant = (explained > _REDUNDANT) & (merit < _SIGNAL)
        signal = (merit >= _SIGNAL) | redundant
        merit = merit.where(~redundant, _SIGNAL * explained) + signal
        return Evidence(strength, merit=merit, signal=signal)

    def _fit(self, columns: Tensor, design: Design, seed: int, purpose: str) -> Tensor:
        """Return each column's weight at the best penalty, for columns of mean square one."""
        rows, copies, width = columns.shape
        generator = make_generator(seed, "network", columns.device)
        x, y = columns.flatten(1), design.target
        order = columns.new_empty(rows).uniform_(generator=generator).argsort()
        held_out, training = order.tensor_split([max(1, round(_HELD_OUT * rows))])
        start = columns.new_empty(width, self.hidden).normal_(generator=generator)
        network = Network(
            start.repeat(copies, 1) * (0.5 / x.shape[1] ** 0.5), y.shape[1], generator
        )
        batch = min(max(_SMALLEST_BATCH, rows // _BATCHES_AN_EPOCH), _LARGEST_BATCH)
        base = _FIRST_PENALTY * (y.shape[1] / rows) ** 0.5
        losses, path = [], []
        for stage in track(range(_STAGES), f"{purpose} with a network"):
            norms = network.norms()
            penalty = base * _GROWTH**stage / (1 + (stage > 0) * _RELIEF * norms / norms.max())
            draws = training.new_empty(self.steps, batch).random_(
                len(training), generator=generator
            )
            network.train(x, y, training[draws], penalty)
            losses.append(forward(network.weights, x[held_out], y[held_out])[0].square().mean())
            norms = network.norms().nan_to_num(0, 0)
            path.append(norms.new_zeros(copies * width).index_copy_(0, network.inputs, norms))
            alive = norms.nonzero()[:, 0]
            if not len(alive):
                break
            if len(alive) < len(norms):
                network.keep(alive)
                x = x.index_select(1, alive)
        weights = torch.stack(path).double()
        weights = weights / weights.amax(dim=1, keepdim=True).clamp_min(TINY_64)
        best = int(torch.stack(losses).nan_to_num(torch.inf).argmin())
        return (weights[best] + _PATH_SHARE * weights.mean(dim=0)).view(copies, width)

    def extra_bytes(self, rows: int, columns: float) -> float:
        return (_CELL_BYTES * rows + _WEIGHT_BYTES * self.hidden + _BATCH_BYTES) * columns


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

    e is residual / n in the last layer, and (e Wᵀ) ∘ silu'(sums) in the one before. Autograd is
    slower on small tables (`benchmarks.gradients`), and cannot run in a caller's inference mode.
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
