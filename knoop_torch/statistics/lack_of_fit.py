"""Telling for which targets of a batch the search would go beyond lines."""

from collections import Counter
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

from knoop_torch.models import scans, search
from knoop_torch.models.basis_functions import BASES, COARSE, FIXED, RANK, VALUE, sides
from knoop_torch.models.batched import Lines
from knoop_torch.models.heteroscedasticity import grows_with_rows
from knoop_torch.models.model import Penalties
from knoop_torch.models.stepwise import excess_kurtosis, heaviness_of, tempering
from knoop_torch.models.terms import factors_of, in_both_kinds
from knoop_torch.runtime.progress import stage
from knoop_torch.statistics.controls import Candidates

# To tell whether a product with a step is needed, its knot need not be exact.
_KNOTS = 64


@stage("Looking for curves")
def lacks_fit(lines: Lines) -> Tensor:
    """Tell where a curve or a product exceeds its penalty, or a link or weights are needed."""
    rows, here, solved = lines.rows, lines.fitted, lines.solved
    used, width = lines.chosen[:, :-1], rows.columns.width
    penalties = [Penalties.of(width, count, Counter()) for count in used.sum(dim=1).tolist()]
    newcomer, of_degree = here.residual.new_tensor(penalties).tensor_split([1], dim=1)
    fees, found = newcomer * ~used, lines.separated.clone()
    for factors, allowed in _short_list(lines, fees):
        columns, bases = factors.unbind(-1)
        costs = fees.gather(1, columns.flatten(1)).view_as(columns) + _table(fees.device)[0][bases]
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
    priority = gains.amax(dim=2) + lines.gain[:, :-1]
    some, gradients = _largest_gradients(rows.unseen(lines.unit_residual, roots)[:, 0])
    working_set, squares = scans.WorkingSet(columns, priority, some), gradients.square()
    weights, gradients = (squares + squares.mean(1, True)) / 2, gradients[None, :, None]
    own = fees.gather(1, working_set.at)

    best, bases = gains[..., RANK:].max(dim=2)
    top = best.topk(min(search.CURVES, columns.width)).indices
    yield factors_of(top, RANK + bases.gather(1, top))[:, :, None], True
    every = torch.arange(RANK, FIXED, device=fees.device)
    yield (
        factors_of(working_set.at[:, : search.LEADERS, None], every).flatten(1, 2)[:, :, None],
        True,
    )
    ones = torch.ones_like(gradients[0])
    single = working_set.best_factors(ones, gradients, weights, own[:, None], scans.WORKING_SET)[
        :, 0
    ]
    yield single[:, :, None], single[..., 1] != VALUE

    leaders, chosen = (part[:, : search.PARENTS // 2] for part in lines.leaders)
    parents = in_both_kinds(leaders[..., None])
    values = columns.products(parents).take_along_dim(some[:, None], dim=2)
    found = working_set.best_factors(
        values, gradients, weights, own[:, None], search.OFFSPRING, _KNOTS
    )
    found = torch.cat([found, factors_of(found[..., 0], other_side[found[..., 1]])], dim=2)
    real = chosen.repeat(1, 2)[..., None].expand(found.shape[:3])
    yield torch.stack([parents.expand_as(found), found], dim=3).flatten(1, 2), real.flatten(1)
    yield in_both_kinds(working_set.triples(gradients[:, :, 0], weights, own, search.TRIPLES)), True
    weights = ((1 + lines.unit_residual.square()) / 2 if roots is None else roots.square())[:, 0]
    pairs = scans.best_pairs(
        columns, priority, gradients[:, :, 0], weights, fees, search.PAIRS, some
    )
    yield in_both_kinds(pairs), True


def _largest_gradients(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the third of each target's rows with the largest gradients, and those rescaled.

    For normal noise they hold 81% of a score's information, which is enough to list the terms.
    """
    rows = gradients.abs().topk(-(-gradients.shape[1] // 3), sorted=False).indices
    found = gradients.gather(1, rows)
    return rows, normalize(found, dim=1) * gradients.norm(dim=1, keepdim=True)


@cache
def _table(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return each basis function's cost, and its complement if it is a step, or else itself."""
    with torch.inference_mode(False):
        costs = torch.tensor([basis.cost for basis in BASES], dtype=torch.float32, device=device)
        return costs, torch.tensor([sides(at)[-1] for at in range(len(BASES))], device=device)
