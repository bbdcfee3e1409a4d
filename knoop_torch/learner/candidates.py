"""Short lists of terms that may improve a fit: a parent term times a shape of one more column."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from knoop_torch.learner.fit import OBSERVED_SHARE, Fit
from knoop_torch.learner.focus import Focus, Shapes, damping
from knoop_torch.learner.shapes import (
    FIRST_STEP,
    LOG_PRIOR,
    RANK,
    first_shapes,
    other_side,
    smooth_shape,
)
from knoop_torch.learner.terms import HIGHEST_DEGREE, Term, columns_in, times

# A vector counts as new only beyond this share of its own information, which rounding leaves.
NOVELTY_FLOOR = 1e-3
# What the search charges for a shape, in χ², so that plain ones are preferred.
SHAPE_COST = tuple(max(LOG_PRIOR) - prior for prior in LOG_PRIOR)

_CELLS_AT_ONCE = 2**21
# The multiplications that one scan of pairs may take: all pairs of 1,400 columns of 2,000 rows.
# With few rows, what is done once for each pair costs more than the sums.
_PAIR_BUDGET, _FEWEST_ROWS = 4e9, 400
_PAIRED_LEADERS = 5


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


def product_gains(fit: Fit, parents: Tensor, shapes: Shapes) -> Tensor:
    """Return the χ² of each parent times each shape, given that parent but not the other terms.

    For a parent P, a shape s and the weighted mean m of s under P², that is
    (Σ r P (s - m))² / Σ w P² (s - m)², summed over the outputs. The weights w lean towards each
    row's own noise. The result is `(parents, columns, shapes)`.

    Whitening shrinks the second sum of a product by about as much as that of its faster factor.
    """
    # The pulls r P and the masses w P² share one pass over the shapes.
    weights = parents * torch.cat([fit.pull, _wary_weights(fit)[None]])[:, None]
    second = shapes.sums(weights[-1].mul_(parents), squared=True)
    sums, totals = shapes.sums(weights), weights.sum(dim=2)[..., None, None]
    gains = _given_parents(sums[:-1], sums[-1], second, totals[:-1], totals[-1])
    if not ((whitening := fit.columns.whitening) and whitening.mixes):
        return gains
    own, least = shapes.damping(whitening), damping(torch.ones_like(parents[0]), whitening)
    both = own + (damping(parents, whitening) - least).clamp_min(0)[:, None, None]
    return gains / both.minimum(own.clamp_min(1)).clamp_min(1e-9)


def _given_parents(
    scores: Tensor, first: Tensor, second: Tensor, pull: Tensor, mass: Tensor
) -> Tensor:
    """Form `product_gains` from Σ r P s, Σ w P² s, Σ w P² s², Σ r P and Σ w P²."""
    mean = first / mass.clamp_min(1e-9)
    variance = (second * (1 + NOVELTY_FLOOR)).addcmul_(mean, first, value=-1).add_(1e-6)
    return scores.addcmul(mean, pull, value=-1).square_().sum(dim=0).div_(variance)


def _wary_weights(fit: Fit) -> Tensor:
    if (whitening := fit.columns.whitening) is not None:
        return fit.weights[0] if whitening.roots is None else whitening.roots.square()
    return fit.weights.lerp(fit.noise, OBSERVED_SHARE).mean(dim=0)


def coarse_gains(fit: Fit, parents: Sequence[Term], count: int) -> Tensor:
    """Return `product_gains` for the first `count` shapes of every column."""
    columns, vectors, gains = fit.columns, fit.columns.terms(parents), []
    step = max(1, _CELLS_AT_ONCE // (count * columns.n_rows))
    for values, rank in zip(columns.values.split(step), columns.ranks.split(step), strict=True):
        gains.append(product_gains(fit, vectors, Shapes(first_shapes(values, rank, count))))
    return torch.cat(gains, dim=1)


def main_gains(fit: Fit, seen: Shapes) -> Tensor:
    """Return the `(1, columns, shapes)` χ² of each shape alone, given all the fit's terms."""
    squares = seen.sums(torch.cat([fit.weights, fit.noise]), squared=True).flatten(1)
    information, noise = squares.split([len(fit.weights), len(fit.noise)])
    sums = seen.sums(torch.cat([fit.residual, *fit.weighted])).flatten(1)
    scores, products = sums[: fit.outputs], sums[fit.outputs :].unflatten(0, (-1, len(fit.terms)))
    held = fit.whitened(products).square().sum(dim=1)
    left = (information - held.to(information)).clamp_min(0) + NOVELTY_FLOOR * information + 1e-6
    gains = scores.square() / left / unevenness(noise, information)
    return gains.sum(dim=0).view(1, len(seen.values), -1)


def unevenness(noise: Tensor, information: Tensor) -> Tensor:
    """Return the factor by which a vector's χ² is overstated, as it sits on the noisiest rows."""
    return (noise / (information + 1e-6)).clamp_min(1)


def best_pairs(fit: Fit, promise: Tensor, costs: Tensor, count: int) -> list[Term]:
    """Scan products of two ranks. If all are too many, one of the two is a column of `promise`."""
    columns = fit.columns
    most = int(_PAIR_BUDGET / (max(_FEWEST_ROWS, columns.n_rows) * columns.width * fit.outputs))
    firsts = promise.topk(min(columns.width, max(8, most))).indices
    centred, best = Shapes(smooth_shape(RANK, columns.values, columns.ranks)[:, None]), []
    step = max(1, _CELLS_AT_ONCE // max(columns.width, columns.n_rows * fit.outputs))
    for block in firsts.split(step):
        gains = product_gains(fit, centred.values[block, 0], centred)[..., 0] - costs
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
    centred, weights = focus.values[:, RANK], _wary_weights(fit)
    # The pairs far outnumber the columns, so the weights go onto the columns. The last is constant.
    thirds = torch.cat([centred, torch.ones_like(centred[:1])])
    pulls = (thirds * fit.pull[:, None]).flatten(0, 1)
    masses = torch.cat([thirds, centred.square()]).mul_(weights)
    scores, moments = [], []
    for at, first in enumerate(centred[:-1]):
        products = centred[at + 1 :] * first
        scores.append(products @ pulls.T)
        moments.append(products.square_() @ masses.T)
    width, block, costs = len(centred), fit.columns.index(pairs), costs[focus.at]
    score, pull = (
        torch.cat(scores).view(len(pairs), fit.outputs, -1).transpose(0, 1).split(width, 2)
    )
    first, mass, second = torch.cat(moments).split([width, 1, width], dim=1)
    gains = _given_parents(score, first, second, pull, mass) - costs
    gains = (gains - costs[block].sum(dim=1, keepdim=True)).scatter_(1, block, -torch.inf)
    top = gains.flatten().topk(min(count, len(pairs))).indices.tolist()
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
