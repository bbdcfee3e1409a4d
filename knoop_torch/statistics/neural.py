"""A statistic for nonlinear effects: the input weights of a sparse network on all copies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.knockoffs.design import Design, copy_order
from knoop_torch.runtime.messages import check_integer
from knoop_torch.runtime.precision import TINY_64
from knoop_torch.runtime.progress import track
from knoop_torch.runtime.seeding import make_generator
from knoop_torch.statistics.base import Evidence, Statistic, explained_shares
from knoop_torch.statistics.network import Network, forward

# The path runs from dense to sparse: a pure interaction has no gradient where its weights are zero.
_FIRST_PENALTY, _GROWTH, _STAGES = 0.05, 1.25, 20
# The strongest input's penalty is lowered by this factor plus one, so that it is shrunk less.
_RELIEF = 3.0
# This share of the rows picks the penalty, which is one number and needs few.
_HELD_OUT = 0.15
# A signal has this share of the strongest input's weight. A weaker group ranks right behind the
# signals if they explain this share of it.
_SIGNAL, _REDUNDANT = 0.2, 0.5
# Smaller batches cost as much a step. Larger ones cost more, and the steps are as many.
_SMALLEST_BATCH, _LARGEST_BATCH, _BATCHES_AN_EPOCH = 256, 1024, 16
# A column's mean weight along the path counts this much, to order those that end at zero.
_PATH_SHARE = 0.25
# Bytes: for each cell of the reordered design, for each first-layer weight with its gradient and
# velocity, and for each column of the largest batch.
_CELL_BYTES, _WEIGHT_BYTES, _BATCH_BYTES = 10, 20, 4 * _LARGEST_BATCH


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
