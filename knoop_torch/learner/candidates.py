"""Short lists of terms that may improve a fit: a parent term times a shape of one more column."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from knoop_torch.learner.fit import OBSERVED_SHARE, Fit
from knoop_torch.learner.shapes import (
    COUNT,
    FIRST_STEP,
    LOG_PRIOR,
    RANK,
    first_shapes,
    other_side,
    smooth_shape,
)
from knoop_torch.learner.terms import HIGHEST_DEGREE, Columns, Term, columns_in, times

# A vector counts as new only beyond this share of its own information, which rounding leaves.
NOVELTY_FLOOR = 1e-3
# What the search charges for a shape, in χ², so that plain ones are preferred.
SHAPE_COST = tuple(max(LOG_PRIOR) - prior for prior in LOG_PRIOR)

_CELLS_AT_ONCE = 2**21
# The multiplications that one scan of pairs may take: all pairs of 1,400 columns of 2,000 rows.
_PAIR_BUDGET = 4e9
_PAIRED_LEADERS = 5


class Focus:
    """A few columns with all their shapes, which the search looks at closely."""

    def __init__(self, columns: Columns, chosen: Sequence[int]) -> None:
        self.chosen, self.at = list(chosen), columns.index(chosen)
        self.shapes = columns.shapes(chosen, COUNT)
        self.squares = self.shapes.square()
        self.costs = self.shapes.new_tensor(SHAPE_COST)


def parents_of(fit: Fit, most: int, first: Iterable[Term] = ()) -> list[Term]:
    """Return the terms to extend: the constant, `first`, then the pieces of the best terms."""
    found: list[Term] = [(), *first]
    for term in fit.best_terms()[:most]:
        found.append(term)
        for at, (column, shape) in enumerate(term):
            rest = term[:at] + term[at + 1 :]
            found += [rest, ((column, RANK),)]
            if shape >= FIRST_STEP:
                found.append(times(rest, column, other_side(shape)))
    return [term for term in dict.fromkeys(found) if len(term) < HIGHEST_DEGREE][:most]


def leading_pairs(fit: Fit, hints: Sequence[int] = ()) -> list[Term]:
    """Return the products of the leading columns, as parents for interactions of three."""
    leaders = dict.fromkeys([*fit.leaders()[:_PAIRED_LEADERS], *hints])
    return [((a, RANK), (b, RANK)) for a, b in combinations(sorted(leaders), 2)]


def product_gains(fit: Fit, parents: Tensor, shapes: Tensor, squares: Tensor) -> Tensor:
    """Return the χ² of each parent times each shape, given that parent but not the other terms.

    For a parent P, a shape s and the weighted mean m of s under P², that is
    (Σ r P (s - m))² / Σ w P² (s - m)², summed over the outputs. The weights w lean towards each
    row's own noise. The result is `(parents, columns, shapes)`.
    """
    weights = fit.weights.lerp(fit.noise, OBSERVED_SHARE).mean(dim=0)
    flat, mass = shapes.flatten(0, 1).T, parents.square() * weights
    total = mass.sum(dim=1, keepdim=True).clamp_min(1e-9)
    pull = parents * fit.residual[:, None]
    pull -= mass * (pull.sum(dim=2, keepdim=True) / total)
    second = mass @ squares.flatten(0, 1).T
    variance = ((mass @ flat).square_() / -total).add_(second, alpha=1 + NOVELTY_FLOOR).add_(1e-6)
    return (pull @ flat).square_().sum(dim=0).div_(variance).view(len(parents), *shapes.shape[:2])


def coarse_gains(fit: Fit, parents: Sequence[Term], count: int) -> Tensor:
    """Return `product_gains` for the first `count` shapes of every column."""
    columns, vectors, gains = fit.columns, fit.columns.terms(parents), []
    step = max(1, _CELLS_AT_ONCE // (count * columns.n_rows))
    for values, rank in zip(columns.values.split(step), columns.ranks.split(step), strict=True):
        shapes = first_shapes(values, rank, count)
        gains.append(product_gains(fit, vectors, shapes, shapes.square()))
    return torch.cat(gains, dim=1)


def main_gains(fit: Fit, focus: Focus) -> Tensor:
    """Return the `(1, columns, shapes)` χ² of each shape alone, given all the fit's terms."""
    flat = focus.shapes.flatten(0, 1)
    information = fit.weights @ focus.squares.flatten(0, 1).T
    left = (information - fit.overlap(flat).square().sum(dim=1).to(flat)).clamp_min(0)
    gains = (fit.residual @ flat.T).square() / (left + NOVELTY_FLOOR * information + 1e-6)
    gains /= unevenness(fit, focus.squares.flatten(0, 1))
    return gains.sum(dim=0).view(1, *focus.shapes.shape[:2])


def unevenness(fit: Fit, squares: Tensor) -> Tensor:
    """Return the factor by which a vector's χ² is overstated, as it sits on the noisiest rows."""
    return ((fit.noise @ squares.T) / (fit.weights @ squares.T + 1e-6)).clamp_min(1)


def best_pairs(fit: Fit, promise: Tensor, costs: Tensor, count: int) -> list[Term]:
    """Scan products of two ranks. If all are too many, one of the two is a column of `promise`."""
    columns = fit.columns
    most = int(_PAIR_BUDGET / (columns.n_rows * columns.width * fit.outputs))
    firsts = promise.topk(min(columns.width, max(8, most))).indices
    centred = smooth_shape(RANK, columns.values, columns.ranks)[:, None]
    squares, best = centred.square(), []
    step = max(1, _CELLS_AT_ONCE // max(columns.width, columns.n_rows * fit.outputs))
    for block in firsts.split(step):
        gains = product_gains(fit, centred[block, 0], centred, squares)[..., 0] - costs
        best.append((gains - costs[block, None]).scatter_(1, block[:, None], -torch.inf).max(dim=1))
    gains, seconds = (torch.cat(part) for part in zip(*best, strict=True))
    top = gains.topk(min(count, len(gains))).indices
    pairs = zip(firsts[top].tolist(), seconds[top].tolist(), strict=True)
    return [times(((first, RANK),), second, RANK) for first, second in pairs if first != second]


def best_triples(fit: Fit, focus: Focus, costs: Tensor, count: int) -> list[Term]:
    """Scan the products of three ranks in focus, of which no pair need show anything."""
    pairs = list(combinations(range(len(focus.chosen)), 2))
    if len(pairs) < 2:
        return []
    centred, squares = (part[:, RANK, None].contiguous() for part in (focus.shapes, focus.squares))
    costs, gains = costs[focus.at], []
    step = max(1, _CELLS_AT_ONCE // (fit.columns.n_rows * fit.outputs))
    for block in fit.columns.index(pairs).split(step):
        products = centred[block[:, 0], 0] * centred[block[:, 1], 0]
        found = product_gains(fit, products, centred, squares)[..., 0] - costs
        gains.append((found - costs[block].sum(dim=1, keepdim=True)).scatter_(1, block, -torch.inf))
    top = torch.cat(gains).flatten().topk(min(count, len(pairs))).indices.tolist()
    triples = ({*pairs[at // len(costs)], at % len(costs)} for at in top)
    return [tuple((focus.chosen[c], RANK) for c in sorted(t)) for t in triples if len(t) == 3]


def best_terms(
    gains: Tensor, parents: Sequence[Term], columns: Sequence[int], count: int
) -> list[Term]:
    """Return the terms of the largest `(parents, columns, shapes)` gains, one for each pairing."""
    best, shapes = (part.flatten() for part in gains.max(dim=2))
    top = best.topk(min(count, len(best)))
    terms = []
    for at, shape, gain in zip(
        *(p.tolist() for p in (top[1], shapes[top[1]], top[0])), strict=True
    ):
        parent, column = parents[at // len(columns)], columns[at % len(columns)]
        if gain > -torch.inf and column not in columns_in([parent]):
            terms.append(times(parent, column, shape))
    return terms
