"""Scans over very many terms for the few that are worth fitting. Each is a few matrix products.

They score a term t by (Σ t g)² / Σ w t², which ignores what the model already holds of it. The
`gradients` g and the `weights` w are per row, for terms that are not whitened: see `Rows.unseen`.
What returns tensors also takes a batch of targets, as the first dimension, and in g as the second.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from knoop_torch.models.basis_functions import BASES, BINS, COARSE, FIXED, RANK, VALUE, sides
from knoop_torch.models.rows import Rows
from knoop_torch.models.terms import Columns, Term, times
from knoop_torch.runtime.algebra import rows_at
from knoop_torch.runtime.memory import cells_at_once
from knoop_torch.runtime.sharing import can_keep, once

# The multiplications that one scan of pairs may take: all pairs of 2,000 columns of 2,000 rows.
_PAIR_BUDGET = 8e9
# The columns in the working set. Their triples grow as the cube of this.
WORKING_SET = 32


def _ratio(squares: Tensor, whole: Tensor, explained: Tensor | float = 0) -> Tensor:
    """Return squares / (whole - explained), with a floor that rounding cannot get below."""
    return squares / (1.001 * whole - explained + 0.01)


def coarse_moments(rows: Rows, residual: Tensor, roots: Tensor | None) -> Tensor:
    """Return `(columns, COARSE, outputs + 2)` sums Σ s r, Σ s x and Σ s², which add over blocks.

    s is a centred basis function of the column x.
    """
    found = []
    for bases in _centred_bases(rows.columns):
        if residual.ndim == 2:
            bases = rows.seen(bases, roots)
            found.append(torch.cat([bases @ residual.T, _own_sums(bases)], dim=2))
            continue
        scores = (bases @ rows.unseen(residual, roots)[:, 0].T).permute(2, 0, 1)[..., None]
        own = _own_sums(bases) if roots is None else _weighted_sums(bases, roots[:, 0].square())
        found.append(torch.cat([scores, own.expand(len(scores), -1, -1, -1)], dim=3))
    return torch.cat(found, dim=-3)


def _centred_bases(columns: Columns) -> Iterable[Tensor]:
    size = COARSE * columns.values.nbytes
    return _kept_blocks(columns) if can_keep(columns, size, columns.device) else _blocks(columns)


def _blocks(columns: Columns) -> Iterable[Tensor]:
    step = max(1, cells_at_once(columns.device) // (COARSE * columns.n_rows))
    for block in torch.arange(columns.width, device=columns.device).split(step):
        bases = columns.bases(block, COARSE)
        yield bases.sub_(bases.mean(dim=2, keepdim=True))


@once
def _kept_blocks(columns: Columns) -> tuple[Tensor, ...]:
    return tuple(_blocks(columns))


@once
def _own_sums(bases: Tensor) -> Tensor:
    inner = bases @ bases.mT
    return torch.stack([inner[..., VALUE], inner.diagonal(0, 1, 2)], dim=2)


def _weighted_sums(bases: Tensor, weights: Tensor) -> Tensor:
    sums = [(bases * other) @ weights.T for other in (bases[:, VALUE, None], bases)]
    return torch.stack(sums, dim=3).permute(2, 0, 1, 3)


def coarse_gains(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coarse basis function's χ² alone, and given the column's line."""
    scores, shared, squares = moments[..., :-2], moments[..., -2], moments[..., -1]
    slopes = _ratio(shared, squares[..., :1])
    given = (scores - slopes[..., None] * scores[..., :1, :]).square().sum(dim=-1)
    return _ratio(scores.square().sum(dim=-1), squares), _ratio(given, squares, slopes * shared)


def product_gains(parents: Tensor, factors: Tensor, gradients: Tensor, weights: Tensor) -> Tensor:
    """Return the `(parents, factors)` χ² of each product, given its parent.

    `gradients` is `(outputs, 1, rows)`, or `(1, parents, rows)` for one residual to each parent.
    """
    masses, weighted = parents.square() * weights[..., None, :], parents * gradients
    first = masses @ factors.mT
    means = first / (masses.sum(dim=-1, keepdim=True) + 0.01)
    scores = weighted @ factors.mT - means * weighted.sum(dim=-1, keepdim=True)
    return _ratio(scores.square().sum(dim=0), masses @ factors.square().mT, first * means)


class WorkingSet:
    """The columns of highest `priority`, for which all basis functions and knots are tried.

    Each target of a batch may be looked at on `rows` of its own.
    """

    def __init__(self, columns: Columns, priority: Tensor, rows: Tensor | None = None) -> None:
        self.at = priority.argsort(descending=True, stable=True)[..., :WORKING_SET]
        self._columns, self._seats = columns, self.at
        if rows is not None:
            self._columns = columns.part(self.at, rows)
            self._seats = torch.arange(self.at.numel(), device=columns.device).view_as(self.at)
        self._bases = self._columns.bases(self._seats, FIXED).flatten(-3, -2)
        self._costs = self._bases.new_tensor([basis.cost for basis in BASES[: FIXED + 1]])

    @cached_property
    def members(self) -> list[int]:
        """The columns, for one target."""
        return self.at.tolist()

    @cached_property
    def _bags(self) -> tuple[Tensor, Tensor]:
        """The rows of every member bin by bin, and where each bin starts among them."""
        count, at = self._columns.n_rows, self._seats.flatten()
        bins = ((self._columns.ranks[at] + 1) * (BINS / 2)).short().clamp_max(BINS - 1)
        bins, order = bins.sort(dim=1, stable=True)
        edges = torch.arange(BINS, device=at.device).short().repeat(len(bins), 1)
        seats = torch.arange(len(at), device=at.device)[:, None]
        order += count * (seats // self.at.shape[-1])
        return order.flatten(), (torch.searchsorted(bins, edges) + count * seats).flatten()

    def products(
        self, parents: Sequence[Term], gradients: Tensor, weights: Tensor, costs: Tensor, each: int
    ) -> list[Term]:
        """List each parent's products with its `best_factors`, a step with both of its sides."""
        found = self.best_factors(self._columns.terms(parents), gradients, weights, costs, each)
        return [
            times(parent, column, side)
            for parent, factors in zip(parents, found.tolist(), strict=True)
            for column, basis in factors
            for side in (sides(basis) if parent else [basis])
        ]

    def best_factors(
        self, parents: Tensor, gradients: Tensor, weights: Tensor, costs: Tensor, each: int,
        knots: int = BINS,
    ) -> Tensor:  # fmt: skip
        """Return the `(parents, each, 2)` columns and bases that gain most, net of `costs`.

        Steps are tried at a number of `knots`, which must be a square that divides `BINS`.
        """
        gains = product_gains(parents, self._bases, gradients, weights).unflatten(-1, (-1, FIXED))
        gain, basis = (gains - self._costs[:FIXED]).max(dim=-1)
        split, edge = self._step_gains(parents, gradients, weights, knots).max(dim=-1)
        edge = edge * (BINS // knots)
        gains = torch.stack([gain, split - self._costs[FIXED]], dim=-1) - costs[..., None]
        bases = torch.stack([basis, FIXED + 2 * edge + (2 * edge >= BINS)], dim=-1).flatten(-2)
        at = gains.flatten(-2).topk(min(each, bases.shape[-1])).indices
        members = self.at.gather(-1, at.flatten(-2) // 2).view_as(at)
        return torch.stack([members, bases.gather(-1, at)], dim=-1)

    def _step_gains(
        self, parents: Tensor, gradients: Tensor, weights: Tensor, knots: int
    ) -> Tensor:
        """Return `product_gains` for a step at each edge, from histograms as boosted trees do."""
        masses, weighted = parents.square() * weights[..., None, :], parents * gradients
        total = masses.sum(dim=-1) + 0.01
        weighted = weighted - masses * (weighted.sum(dim=-1) / total)[..., None]
        table = torch.cat([masses[None], weighted]).movedim(0, -3).flatten(-3, -2).mT
        table = table.contiguous().flatten(0, -2)
        sums = embedding_bag(self._bags[0], table, self._bags[1][:: BINS // knots], mode="sum")
        sums = _sums_below(sums.view(-1, knots, table.shape[1]))
        sums = sums.view(*self.at.shape, knots, -1, parents.shape[-2])
        mass, squares = sums[..., 0, :], sums[..., 1:, :].square()
        squares = squares[..., 0, :] if len(gradients) == 1 else squares.sum(dim=-2)
        # This is `_ratio`, in place, as the table is large.
        left = (mass / total[..., None, None, :]).sub_(1.001).mul_(mass).sub_(0.01)
        return squares.div_(left).neg_().movedim(-1, -3)

    def triples(self, gradients: Tensor, weights: Tensor, costs: Tensor, count: int) -> Tensor:
        """Return the `(count, 3)` columns of the best products of three ranks."""
        rank, device, best = self._columns.ranks[self._seats], self.at.device, []
        pairs = torch.triu_indices(rank.shape[-2], rank.shape[-2], device=device)
        total = weights.sum(-1, True)[..., None] ** (2 / 3)
        scaled = rank * _ratio(total, rank.square() @ weights[..., None]).sqrt()
        for first, second in pairs.split(
            max(1, cells_at_once(device) // 4 // gradients.numel()), 1
        ):
            weighted = (scaled * gradients[..., None, :]).index_select(-2, first)
            gains = (weighted.mul_(scaled.index_select(-2, second)) @ scaled.mT).square().sum(dim=0)
            fees = (costs[..., first] + costs[..., second])[..., None]
            best.append((gains - costs[..., None, :] - fees).max(dim=-1))
        gains, thirds = (torch.cat(part, dim=-1) for part in zip(*best, strict=True))
        top = gains.topk(min(count, gains.shape[-1])).indices
        seats = (*pairs[:, top], thirds.gather(-1, top))
        return torch.stack([self.at.gather(-1, seat) for seat in seats], dim=-1)


def _sums_below(sums: Tensor) -> Tensor:
    """Add up the bins before each of `(members, bins, values)`.

    It takes products with a triangle, since `cumsum` is not repeatable on CUDA.
    """
    side = round(sums.shape[1] ** 0.5)
    sums, below = sums.unflatten(1, (side, side)), sums.new_ones(side, side).tril(-1)
    return (below @ sums).add_((below @ sums.sum(dim=2))[:, :, None])


def best_pairs(
    columns: Columns, priority: Tensor, gradients: Tensor, weights: Tensor, costs: Tensor,
    count: int, rows: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """Return the `(count, 2)` columns of the best products of two ranks.

    If all pairs are too many, one of the two is among the columns of most `priority`. In a batch,
    each target has `gradients` on `rows` of its own, and `weights` on all.
    """
    rank, device = columns.ranks, columns.device
    most = max(
        WORKING_SET, int(_PAIR_BUDGET / (max(400, columns.n_rows) * columns.width * len(gradients)))
    )
    every = most >= columns.width
    firsts = torch.arange(columns.width, device=device).expand_as(priority)
    firsts = firsts if every else priority.argsort(descending=True, stable=True)[..., :most]
    scales = _ratio(weights.sum(-1, True).sqrt(), weights @ _squared_ranks(columns).T)
    best, seconds = costs.new_full(firsts.shape, -torch.inf), firsts.new_zeros(firsts.shape)

    if rows is not None:
        rank = _ranks_by_row(columns).index_select(0, rows.flatten()).unflatten(0, rows.shape).mT

    def offer(places: slice, gains: Tensor, partners: Tensor) -> None:
        seconds[..., places] = partners.where(gains > best[..., places], seconds[..., places])
        best[..., places] = gains.maximum(best[..., places])

    step = cells_at_once(device, 2**19) // (gradients[..., 0].numel() * max(rank.shape[-2:]))
    for start in range(0, firsts.shape[-1], step := max(WORKING_SET, step)):
        # When all pairs are scanned, symmetry lets a block skip the earlier columns.
        block, begin = firsts[..., start : start + step], start * every
        weighted = rank[..., start : start + step, :] if every else rows_at(rank, block)
        gains = ((weighted * gradients[..., None, :]) @ rank[..., begin:, :].mT).square_()
        gains = gains[0] if len(gains) == 1 else gains.sum(dim=0)
        gains.mul_(scales[..., None, begin:]).mul_(scales.gather(-1, block)[..., None])
        gains.sub_(costs[..., None, begin:]).sub_(costs.gather(-1, block)[..., None])
        found = gains.max(dim=-1)
        offer(slice(start, start + step), found.values, begin + found.indices)
        if every and start + step < columns.width:
            found = gains.max(dim=-2)
            offer(slice(start, None), found.values, start + found.indices)
    top = best.topk(min(count, best.shape[-1])).indices
    return torch.stack([firsts.gather(-1, top), seconds.gather(-1, top)], dim=-1)


@once
def _squared_ranks(columns: Columns) -> Tensor:
    return columns.ranks.square()


@once
def _ranks_by_row(columns: Columns) -> Tensor:
    return columns.ranks.T.contiguous()


def both_kinds(factors: Tensor) -> list[Term]:
    """List the products of the ranks of each row's columns, and those of their values."""
    sets = factors.tolist()
    return [tuple((c, basis) for c in sorted(found)) for found in sets for basis in (VALUE, RANK)]
