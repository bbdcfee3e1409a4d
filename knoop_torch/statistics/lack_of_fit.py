"""Telling for which targets of a batch the search would go beyond lines."""

from collections import Counter
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

from knoop_torch.models import scans, search
from knoop_torch.models.batched import Lines
from knoop_torch.models.heteroscedasticity import grows_with_rows
from knoop_torch.models.model import Prices
from knoop_torch.models.shapes import COARSE, FIXED, RANK, SHAPES, VALUE, sides
from knoop_torch.models.stepwise import excess_kurtosis, heaviness_of, tempering
from knoop_torch.models.terms import factors_of, in_both_kinds
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.controls import Candidates

# To tell whether a product with a step is needed, its knot need not be exact.
_KNOTS = 64


@stage("Looking for curves")
def lacks_fit(lines: Lines) -> Tensor:
    """Tell where a curve or a product is worth its price, or a link or weights are called for."""
    rows, here, solved = lines.rows, lines.fitted, lines.solved
    used, width = lines.chosen[:, :-1], rows.columns.width
    prices = [Prices.of(width, count, Counter()) for count in used.sum(dim=1).tolist()]
    newcomer, of_degree = here.residual.new_tensor(prices).tensor_split([1], dim=1)
    fees, found = newcomer * ~used, lines.separated.clone()
    for factors, allowed in _short_list(lines, fees):
        columns, shapes = factors.unbind(-1)
        costs = fees.gather(1, columns.flatten(1)).view_as(columns) + _table(fees.device)[0][shapes]
        costs = costs.sum(dim=2) + of_degree[:, factors.shape[2], None]
        values = rows.seen(rows.columns.products(factors), here.roots)
        terms = Candidates.of(columns, values, solved.frame, solved.residual)
        gains = terms.scores[:, 0].square() / terms.novel / solved.posterior.noise[:, None]
        gains = gains * allowed
        if rows.family.dispersed and (gains > costs).any():
            costs = costs * tempering(gains, heaviness_of(excess_kurtosis(values), here.residual))
        found |= (gains > costs).any(dim=1)
        if found.all():
            return found
    if rows.family.quadratic:
        found |= search.calls_for_link(rows, here.predictor, lines.unit_residual)
        found |= grows_with_rows(rows, here.predictor)
    return found


def _short_list(lines: Lines, fees: Tensor) -> Iterator[tuple[Tensor, Tensor | bool]]:
    """Yield the search's candidates as `(targets, terms, degree, 2)`, and which of them count."""
    rows, columns, roots = lines.rows, lines.rows.columns, lines.fitted.roots
    costs, other_side = _table(fees.device)
    gains = torch.maximum(*scans.coarse_gains(lines.moments)) - costs[:COARSE] - fees[..., None]
    promise = gains.amax(dim=2) + lines.gain[:, :-1]
    some, pulls = _pulling(rows.unseen(lines.unit_residual, roots)[:, 0])
    focus, squares = scans.Focus(columns, promise, some), pulls.square()
    weights, pulls = (squares + squares.mean(1, True)) / 2, pulls[None, :, None]
    own = fees.gather(1, focus.at)

    best, shapes = gains[..., RANK:].max(dim=2)
    top = best.topk(min(search.CURVES, columns.width)).indices
    yield factors_of(top, RANK + shapes.gather(1, top))[:, :, None], True
    every = torch.arange(RANK, FIXED, device=fees.device)
    yield factors_of(focus.at[:, : search.LEADERS, None], every).flatten(1, 2)[:, :, None], True
    ones = torch.ones_like(pulls[0])
    single = focus.best_factors(ones, pulls, weights, own[:, None], scans.FOCUS)[:, 0]
    yield single[:, :, None], single[..., 1] != VALUE

    leaders, chosen = (part[:, : search.PARENTS // 2] for part in lines.leaders)
    parents = in_both_kinds(leaders[..., None])
    values = columns.products(parents).take_along_dim(some[:, None], dim=2)
    found = focus.best_factors(values, pulls, weights, own[:, None], search.OFFSPRING, _KNOTS)
    found = torch.cat([found, factors_of(found[..., 0], other_side[found[..., 1]])], dim=2)
    real = chosen.repeat(1, 2)[..., None].expand(found.shape[:3])
    yield torch.stack([parents.expand_as(found), found], dim=3).flatten(1, 2), real.flatten(1)
    yield in_both_kinds(focus.triples(pulls[:, :, 0], weights, own, search.TRIPLES)), True
    weights = ((1 + lines.unit_residual.square()) / 2 if roots is None else roots.square())[:, 0]
    pairs = scans.best_pairs(columns, promise, pulls[:, :, 0], weights, fees, search.PAIRS, some)
    yield in_both_kinds(pairs), True


def _pulling(pulls: Tensor) -> tuple[Tensor, Tensor]:
    """Return the third of each target's rows that pull most, and their pulls at the norm of all.

    For normal noise they hold 81% of a score's information, which is enough to list the terms.
    """
    rows = pulls.abs().topk(-(-pulls.shape[1] // 3), sorted=False).indices
    found = pulls.gather(1, rows)
    return rows, normalize(found, dim=1) * pulls.norm(dim=1, keepdim=True)


@cache
def _table(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return each shape's cost, and its other side, which is itself unless it is a step."""
    with torch.inference_mode(False):
        costs = torch.tensor([shape.cost for shape in SHAPES], dtype=torch.float32, device=device)
        return costs, torch.tensor([sides(at)[-1] for at in range(len(SHAPES))], device=device)
