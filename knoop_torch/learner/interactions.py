"""Scans for products of two or three ranks, of which no factor need show anything alone."""

from functools import cache
from itertools import combinations

import torch
from torch import Tensor

from knoop_torch.learner.candidates import given_parents, product_gains, wary_weights
from knoop_torch.learner.fit import Fit
from knoop_torch.learner.focus import Focus
from knoop_torch.learner.shapes import RANK, smooth_shape
from knoop_torch.learner.sums import Shapes
from knoop_torch.learner.terms import Pairs, Term, times
from knoop_torch.runtime.precision import ROUNDING_32

# Work goes in blocks of so many cells, which bounds the temporaries on a large table.
_CELLS_AT_ONCE = 2**21
# The multiplications that one scan of pairs may take: all pairs of 1,400 columns of 2,000 rows.
# With few rows, what is done once for each pair costs more than the sums.
_PAIR_BUDGET, _FEWEST_ROWS = 4e9, 400
# Among more columns than this, a rough scan picks each one's partner, and so many pairs are tested.
_FEW_COLUMNS, _ROUGH_PAIRS = 128, 192
# A scan takes so many first columns at a time, so that it can skip the pairs that it has seen.
_PANEL = 256
# Whatever the budget, so many leading columns are paired with all.
_FEWEST_FIRSTS = 8
# A column can be constant in a fold, and rounding would then pass for its variation.
_LEAST_VARIANCE = 1e-6
# A rough scan of all pairs serves again for a residual with this cosine to its own.
_ALIKE = 0.9


def best_pairs(fit: Fit, promise: Tensor, costs: Tensor, count: int) -> list[Term]:
    """Scan products of two ranks. If all are too many, one of the two is a column of `promise`."""
    columns = fit.columns
    most = int(_PAIR_BUDGET / (max(_FEWEST_ROWS, columns.n_rows) * columns.width * fit.outputs))
    firsts = promise.topk(min(columns.width, max(_FEWEST_FIRSTS, most))).indices
    if columns.width <= _FEW_COLUMNS or (columns.whitening and columns.whitening.mixes):
        gains, seconds = _partners(fit, firsts, costs)
    else:
        found = columns.last_pairs
        if not (found and _is_like(fit.pull, found.pull)):
            found = Pairs(fit.pull, *_rough_pairs(fit, firsts, costs))
        # A partial scan follows the promise, which changes from round to round.
        columns.last_pairs = found if most >= columns.width else None
        _, firsts, seconds = found
        gains = _pair_gains(fit, firsts, seconds) - costs[firsts] - costs[seconds]
    top = gains.topk(min(count, len(gains))).indices
    pairs = zip(firsts[top].tolist(), seconds[top].tolist(), strict=True)
    return [times(((first, RANK),), second, RANK) for first, second in pairs if first != second]


def _is_like(residual: Tensor, other: Tensor) -> bool:
    if residual.shape != other.shape:
        return False
    return bool(torch.cosine_similarity(residual, other, dim=1).min() > _ALIKE)


def _partners(fit: Fit, firsts: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gain of each first column's best product, and the other column in it."""
    columns = fit.columns
    centred, best = Shapes(smooth_shape(RANK, columns.values, columns.ranks)[:, None]), []
    for block in firsts.split(_rows_at_once(fit)):
        gains = product_gains(fit, centred.values[block, 0], centred)[..., 0] - costs
        best.append((gains - costs[block, None]).scatter_(1, block[:, None], -torch.inf).max(dim=1))
    gains, seconds = (torch.cat(part) for part in zip(*best, strict=True))
    return gains, seconds


def _rough_pairs(fit: Fit, firsts: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pairs with the largest (Σ r a b)², for ranks of weighted mean 0 and variance 1.

    That takes a and b for independent, and so needs one matrix product in place of three. If all
    columns are `firsts`, each pair is looked at once only.
    """
    weights, rank = wary_weights(fit), fit.columns.ranks
    shares, best = weights / weights.sum(), []
    means, rows = rank @ shares, max(1, _CELLS_AT_ONCE // len(shares))
    parts = zip(rank.split(rows), means[:, None].split(rows), strict=True)
    variances = torch.cat([(part - mean).square() @ shares for part, mean in parts])
    variances += _LEAST_VARIANCE
    pulls, every = fit.pull[:, None] / weights.sum().sqrt(), len(firsts) == len(rank)
    firsts, step = firsts.sort().values, min(_PANEL, _rows_at_once(fit))
    for at, block in enumerate(firsts.split(step)):
        start = at * step * every
        unit = (rank[block] - means[block, None]) * variances[block, None].rsqrt()
        # Centring these takes the second column's mean out of the sums.
        left = unit * pulls
        left = left.addcmul(left.sum(dim=2, keepdim=True), shares, value=-1)
        gains = (left @ rank[start:].T).square().sum(dim=0) / variances[start:] - costs[start:]
        gain, second = gains.scatter_(1, block[:, None] - start, -torch.inf).max(dim=1)
        best.append((gain - costs[block], second + start))
    gains, seconds = (torch.cat(part) for part in zip(*best, strict=True))
    top = gains.topk(min(_ROUGH_PAIRS, len(gains))).indices
    return firsts[top], seconds[top]


def _pair_gains(fit: Fit, firsts: Tensor, seconds: Tensor) -> Tensor:
    """Return `product_gains` for just these pairs."""
    first, second = (fit.columns.ranks.index_select(0, at) - 0.5 for at in (firsts, seconds))
    weights, product = wary_weights(fit), first * second
    sums = (product * first) @ weights, product.square() @ weights
    parent = fit.pull @ first.T, first.square() @ weights
    return given_parents(fit.pull @ product.T, *sums, *parent)


def _rows_at_once(fit: Fit) -> int:
    return max(1, _CELLS_AT_ONCE // max(fit.columns.width, fit.columns.n_rows * fit.outputs))


def best_triples(fit: Fit, focus: Focus, costs: Tensor, count: int) -> list[Term]:
    """Scan the products of three ranks in focus, by (Σ r a b c)² / Σ w (a b c)²."""
    if (width := len(focus.chosen)) < 3:
        return []
    weights, rank = wary_weights(fit), focus.values[:, RANK]
    centred = rank - (rank @ weights / weights.sum())[:, None]
    squares, pulls = centred.square(), centred[:, None] * fit.pull
    masses, scores, variances = squares * weights, [], []
    # For each middle column, one product of those before and those after has each triple once.
    for at in range(1, width - 1):
        firsts = (pulls[at] * centred[:at, None]).flatten(0, 1)
        scores.append((firsts @ centred[at + 1 :].T).view(at, fit.outputs, -1).mT.flatten(0, 1))
        variances.append(((masses[at] * squares[:at]) @ squares[at + 1 :].T).flatten())
    triples = _triples(width)
    gains = torch.cat(scores).square().sum(dim=1) / (torch.cat(variances) + ROUNDING_32)
    gains -= costs[focus.at][triples.to(costs.device)].sum(dim=1)
    top = triples[gains.topk(min(count, len(gains))).indices.cpu()].tolist()
    return [tuple((focus.chosen[at], RANK) for at in triple) for triple in top]


@cache
def _triples(width: int) -> Tensor:
    """Return all rising triples, in the order of their middle, first and last number."""
    triples = sorted(combinations(range(width), 3), key=lambda triple: triple[1])
    return torch.tensor(triples, device="cpu")
