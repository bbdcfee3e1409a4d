"""The principal components of each feature's vector, and which of them y calls for.

The first few are always screened. Later ones join in blocks, if they clearly add to a linear fit.
They join as they are, and not as a fitted direction, so their test stays an honest χ².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from knoop_torch.data.table import COMPONENTS
from knoop_torch.models.tails import neg_log_p
from knoop_torch.runtime.algebra import eigh
from knoop_torch.runtime.factorisations import inverse_factor
from knoop_torch.runtime.precision import ROUNDING_32, TINY_32
from knoop_torch.runtime.seeding import make_generator

# The ratio between the ends of consecutive blocks of components.
_GROWTH = 4
# The family-wise level for adding a block.
_LEVEL = 0.02
# The most components to add: as a share of the rows, and as a number.
_SHARE_OF_ROWS, _MOST_ADDED = 0.25, 1024
# The random probes that estimate how much of a block's variance the fit leaves.
_PROBES = 64


@dataclass(frozen=True)
class Components:
    """`(features, components, rows)` of unit variance, the largest first, zero beyond the rank."""

    values: Tensor
    ranks: list[int]
    owners: Sequence[int]

    @classmethod
    def of(cls, vectors: Tensor, owners: Sequence[int]) -> "Components":
        """Decompose standardised `(features, values, rows)` vectors."""
        variances, axes = eigh((vectors @ vectors.mT).double() / vectors.shape[2])
        variances, axes = variances.flip(1), axes.flip(2)
        real = variances > ROUNDING_32 * vectors.shape[1] * variances[:, :1]
        axes = axes * variances.rsqrt().where(real, 0)[:, None]
        return cls(axes.mT.to(vectors) @ vectors, real.sum(dim=1).tolist(), owners)

    def leading(self) -> tuple[Tensor, list[int]]:
        """Return the `(rows, count)` components that are always screened, and their owners."""
        first = self.values[:, :COMPONENTS]
        return first.flatten(0, 1).T, [owner for owner in self.owners for _ in first[0]]


def needed(
    kinds: Sequence[Components], fitted: Tensor, target: Tensor, seed: int
) -> tuple[Tensor, list[int]]:
    """Return the later components that add to the `fitted` columns, and their owners.

    This is forward selection by score tests. Each round takes twice as many blocks as the last.
    A block brings the earlier ones of its vector, or a correlated feature would stand in for them.
    """
    blocks = [
        (kind, feature, slice(start, min(rank, _GROWTH * start)))
        for kind, found in enumerate(kinds)
        for feature, rank in enumerate(found.ranks)
        for start in _starts(rank)
    ]
    generator = make_generator(seed, "components", target.device)
    probes = target.new_empty(len(target), _PROBES).normal_(generator=generator)
    both, room = torch.cat([target, probes], dim=1), min(_MOST_ADDED, _SHARE_OF_ROWS * len(target))
    columns, most = [fitted], 1
    owners: list[int] = []
    ends: dict[tuple[int, int], int] = {}
    least = math.log(max(1, len(blocks)) / _LEVEL)
    while blocks:
        evidence = _evidence(kinds, blocks, _residual(both, torch.cat(columns, dim=1)))
        best = sorted(range(len(blocks)), key=evidence.__getitem__, reverse=True)[:most]
        before = len(owners)
        for kind, feature, span in (blocks[at] for at in best if evidence[at] > least):
            added = kinds[kind].values[feature, ends.get((kind, feature), COMPONENTS) : span.stop]
            if len(added) and len(owners) + len(added) <= room:
                columns.append(added.T)
                owners += [kinds[kind].owners[feature]] * len(added)
                ends[kind, feature] = span.stop
        left = (block for block in blocks if block[2].stop > ends.get(block[:2], 0))
        blocks = [*left] if len(owners) > before else []
        most *= 2
    return torch.cat(columns, dim=1)[:, fitted.shape[1] :], owners


def _starts(rank: int) -> list[int]:
    starts = [COMPONENTS]
    while starts[-1] < rank:
        starts.append(_GROWTH * starts[-1])
    return starts[:-1]


def _residual(targets: Tensor, columns: Tensor) -> Tensor:
    """Return what least squares on standardised columns leaves, scaled to unit variance."""
    if columns.shape[1]:
        gram = (columns.T @ columns).double()
        gram.diagonal().add_(1e-4 * len(columns))
        root = inverse_factor(gram)
        targets = targets - columns @ (root.T @ (root @ (columns.T @ targets).double())).to(columns)
    return targets * targets.square().mean(dim=0).clamp_min(TINY_32).rsqrt()


def _evidence(
    kinds: Sequence[Components], blocks: Sequence[tuple[int, int, slice]], residuals: Tensor
) -> list[float]:
    """Return each block's -log p, from its squared scores against those of the probes."""
    outputs, sums = residuals.shape[1] - _PROBES, []
    for found in kinds:
        squares = (found.values @ residuals).square().double()
        pair = [squares[..., :outputs].sum(dim=2), squares[..., outputs:].mean(dim=2)]
        sums.append(torch.stack(pair, dim=1).tolist())
    rows = [
        [*(sum(part[span]) for part in sums[kind][feature]), span.stop - span.start]
        for kind, feature, span in blocks
    ]
    own, chance, sizes = residuals.new_tensor(rows, dtype=torch.float64).T
    evidence: list[float] = neg_log_p(
        sizes * own / chance.clamp_min(TINY_32), sizes * outputs
    ).tolist()
    return evidence
