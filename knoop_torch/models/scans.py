"""Scans over very many terms for the few that are worth fitting. Each is a few matrix products.

They score a term t by (Σ t r)² / Σ w t², which ignores what the model already holds of it. The
`pulls` r and the `weights` w are those that go with raw terms: see `Rows.unseen`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from knoop_torch.models.rows import Rows
from knoop_torch.models.shapes import BINS, COARSE, FIXED, RANK, SHAPES, VALUE, sides
from knoop_torch.models.terms import Columns, Term, times
from knoop_torch.runtime.memory import cells_at_once

# The multiplications that one scan of pairs may take: all pairs of 2,000 columns of 2,000 rows.
_PAIR_BUDGET = 8e9
# The columns that get a close look. Their triples grow as the cube of this.
FOCUS = 32


def _ratio(squares: Tensor, whole: Tensor, explained: Tensor | float = 0) -> Tensor:
    """Return squares / (whole - explained), with a floor that rounding cannot get below."""
    return squares / (1.001 * whole - explained + 0.01)


def coarse_moments(rows: Rows, residual: Tensor, roots: Tensor | None) -> Tensor:
    """Return `(columns, COARSE, outputs + 2)` sums Σ s r, Σ s x and Σ s², which add over blocks.

    s is a centred shape of the column x.
    """
    columns, found = rows.columns, []
    step = max(1, cells_at_once(columns.device) // (COARSE * columns.n_rows))
    for block in torch.arange(columns.width, device=columns.device).split(step):
        shapes = columns.shapes(block, COARSE)
        shapes = rows.seen(shapes.sub_(shapes.mean(dim=2, keepdim=True)), roots)
        inner = shapes @ shapes.mT
        sums = (shapes @ residual.T, inner[..., VALUE, None], inner.diagonal(0, 1, 2)[..., None])
        found.append(torch.cat(sums, dim=2))
    return torch.cat(found)


def coarse_gains(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coarse shape's χ² alone, and its χ² given the column's line."""
    scores, shared, squares = moments[..., :-2], moments[..., -2], moments[..., -1]
    slopes = _ratio(shared, squares[:, :1])
    given = (scores - slopes[..., None] * scores[:, :1]).square().sum(dim=2)
    return _ratio(scores.square().sum(dim=2), squares), _ratio(given, squares, slopes * shared)


def product_gains(parents: Tensor, factors: Tensor, pulls: Tensor, weights: Tensor) -> Tensor:
    """Return the `(parents, factors)` χ² of each product, given its parent.

    `pulls` is `(outputs, 1, rows)`, or `(1, parents, rows)` for one residual to each parent.
    """
    masses, pulled = parents.square() * weights, parents * pulls
    first = masses @ factors.T
    means = first / (masses.sum(dim=1, keepdim=True) + 0.01)
    scores = pulled @ factors.T - means * pulled.sum(dim=2, keepdim=True)
    return _ratio(scores.square().sum(dim=0), masses @ factors.square().T, first * means)


class Focus:
    """The columns of most `promise`, which get a close look: all shapes, and a step at any knot."""

    def __init__(self, columns: Columns, promise: Tensor) -> None:
        self.at = promise.argsort(descending=True, stable=True)[:FOCUS]
        self.members: list[int] = self.at.tolist()
        self._columns, self._shapes = columns, columns.shapes(self.at, FIXED).flatten(0, 1)
        bins = ((columns.ranks[self.at] + 1) * (BINS / 2)).short().clamp_max(BINS - 1)
        bins, order = bins.sort(dim=1, stable=True)
        edges = torch.arange(BINS, device=bins.device).short().repeat(len(bins), 1)
        offsets = columns.n_rows * torch.arange(len(bins), device=bins.device)[:, None]
        self._bags = order.flatten(), (torch.searchsorted(bins, edges) + offsets).flatten()
        self._costs = self._shapes.new_tensor([shape.cost for shape in SHAPES[: FIXED + 1]])

    def products(
        self, parents: Sequence[Term], pulls: Tensor, weights: Tensor, costs: Tensor, each: int
    ) -> list[Term]:
        """List each parent's best products with a shape. `costs` go with parents and members."""
        values = self._columns.terms(parents)
        gains = product_gains(values, self._shapes, pulls, weights).unflatten(1, (-1, FIXED))
        gain, shape = (gains - self._costs[:FIXED]).max(dim=2)
        split, edge = self._step_gains(values, pulls, weights).max(dim=2)
        gains = torch.stack([gain, split - self._costs[FIXED]], dim=2) - costs[..., None]
        shapes = torch.stack([shape, FIXED + 2 * edge + (2 * edge >= BINS)], dim=2).flatten(1)
        at = gains.flatten(1).topk(min(each, shapes.shape[1])).indices
        found = torch.stack([self.at[at // 2], shapes.gather(1, at)], dim=2).tolist()
        return [
            times(parent, column, side)
            for parent, factors in zip(parents, found, strict=True)
            for column, shape in factors
            for side in (sides(shape) if parent else [shape])
        ]

    def _step_gains(self, parents: Tensor, pulls: Tensor, weights: Tensor) -> Tensor:
        """Return `product_gains` for a step at each edge, from histograms as boosted trees do."""
        masses, pulled = parents.square() * weights, parents * pulls
        total = masses.sum(dim=1) + 0.01
        pulled = pulled - masses * (pulled.sum(dim=2) / total)[..., None]
        table = torch.cat([masses[None], pulled]).flatten(0, 1).T.contiguous()
        sums = embedding_bag(self._bags[0], table, self._bags[1], mode="sum")
        # Running totals by products with a triangle, since `cumsum` is not repeatable on CUDA.
        side = round(BINS**0.5)
        sums, below = sums.view(-1, side, side, table.shape[1]), sums.new_ones(side, side).tril(-1)
        sums = (below @ sums).add_((below @ sums.sum(dim=2))[:, :, None])
        sums = sums.view(len(self.at), BINS, -1, len(parents))
        mass, squares = sums[:, :, 0], sums[:, :, 1:].square().sum(dim=2)
        return _ratio(squares, mass, mass.square() / total).permute(2, 0, 1)

    def triples(self, pulls: Tensor, weights: Tensor, costs: Tensor, count: int) -> list[Term]:
        """List the best products of three ranks, and those of the same values."""
        rank, device, best = self._columns.ranks[self.at], self.at.device, []
        pairs = torch.triu_indices(len(rank), len(rank), device=device)
        scaled = rank * _ratio(weights.sum() ** (2 / 3), rank.square() @ weights).sqrt()[:, None]
        for first, second in pairs.split(max(1, cells_at_once(device) // 4 // pulls.numel()), 1):
            pulled = (scaled * pulls[:, None]).index_select(1, first)
            gains = (pulled.mul_(scaled.index_select(0, second)) @ scaled.T).square().sum(dim=0)
            best.append((gains - costs - (costs[first] + costs[second])[:, None]).max(dim=1))
        gains, thirds = (torch.cat(part) for part in zip(*best, strict=True))
        top = gains.topk(min(count, len(gains))).indices
        return _both_kinds(self.at[torch.cat([pairs[:, top], thirds[None, top]])])


def best_pairs(
    columns: Columns, promise: Tensor, pulls: Tensor, weights: Tensor, costs: Tensor, count: int
) -> list[Term]:
    """List the best products of two ranks, and those of the same values.

    If all pairs are too many, one of the two is among the columns of most `promise`.
    """
    rank, best = columns.ranks, []
    most = _PAIR_BUDGET / (max(400, columns.n_rows) * columns.width * len(pulls))
    firsts = promise.argsort(descending=True, stable=True)[: max(FOCUS, int(most))]
    scales = _ratio(weights.sum().sqrt(), rank.square() @ weights)
    step = cells_at_once(rank.device) // (len(pulls) * max(columns.n_rows, columns.width))
    for block in firsts.split(max(FOCUS, step)):
        gains = ((rank[block] * pulls[:, None]) @ rank.T).square().sum(dim=0)
        best.append((gains * scales * scales[block, None] - costs - costs[block, None]).max(dim=1))
    gains, seconds = (torch.cat(part) for part in zip(*best, strict=True))
    top = gains.topk(min(count, len(gains))).indices
    return _both_kinds(torch.stack([firsts[top], seconds[top]]))


def _both_kinds(factors: Tensor) -> list[Term]:
    sets = factors.T.tolist()
    return [tuple((c, shape) for c in sorted(found)) for found in sets for shape in (VALUE, RANK)]
