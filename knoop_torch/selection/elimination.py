"""Backward elimination of features from a least-squares fit, to tell which clearly add to it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile

import torch
from torch import Tensor
from torch.nn.functional import pad

from knoop_torch.models.families import Cox, LeastSquares
from knoop_torch.models.model import Model, Penalties, for_outputs
from knoop_torch.models.posterior import FLAT, Posterior, Regression
from knoop_torch.models.rows import Rows, Sums
from knoop_torch.models.terms import Term, distinct, is_line, parts
from knoop_torch.runtime.algebra import padded
from knoop_torch.runtime.factorisations import solve

# Each step drops the weakest 1 / `_AT_ONCE` of the features, and at least one.
_AT_ONCE = 8
# The χ² that is subtracted from a linear term's, as the penalty for having been selected.
LINE_CHARGE = 8


def as_numbers(rows: Rows) -> Rows:
    """Return the rows for least squares on a standardised target.

    Wald's statistic overlooks what separates two classes.
    """
    family = rows.family
    y = family.sets.martingale()[None].to(family.y) if isinstance(family, Cox) else family.y
    y = (y - y.mean(-1, True)) / y.std(dim=-1, correction=0, keepdim=True).clamp_min(1e-9)
    return replace(rows, family=LeastSquares(y))


def chance(model: Model, owners: Sequence[int]) -> float:
    """Return about the largest χ² that chance gives among all the features."""
    return len(model.coefficients) + 2 * math.log(len(set(owners)))


def signals(model: Model, owners: Sequence[int]) -> tuple[dict[int, float], dict[int, float]]:
    """Return the χ² that each clear feature adds, the strongest last, and that of the others.

    Each product comes with its lower-order terms, so that one factor can leave alone. Each term's
    χ² is net of its penalty in the search.
    """
    rows, penalties = as_numbers(model.rows), Penalties(model)
    room = max(len(model.chosen), rows.columns.n_rows // 3)
    terms, zeros = distinct(model.chosen, parts(model.chosen))[:room], model.coefficients[:, :0]
    charges = [LINE_CHARGE if is_line(term) else penalties(term) for term in model.chosen]
    charges += [1] * (len(terms) - len(charges))
    regression = Regression.of(Sums.of([rows.around(terms, zeros)]), zeros, rows)
    posterior = Posterior(regression, torch.full_like(regression.norms, FLAT), None, len(terms))
    costs = for_outputs(regression.norms.new_tensor(charges), len(zeros)).tolist()
    steps, least = _losses(posterior, terms, owners, costs), chance(model, owners)
    clear = {f: max(0, steps[f]) for f in dropwhile(lambda f: steps[f] < least, steps)}
    return clear, {feature: step for feature, step in steps.items() if feature not in clear}


def _losses(
    posterior: Posterior, terms: Sequence[Term], owners: Sequence[int], costs: Sequence[float]
) -> dict[int, float]:
    """Drop the features, the least missed first, and return the net χ² that each takes along."""
    owned: dict[int, set[int]] = {}
    for place, term in enumerate(terms):
        for column, _ in term:
            owned.setdefault(owners[column], set()).add(place)
    # The padding of a feature's terms points to further ones, independent and without effect.
    spare, device = max(map(len, owned.values()), default=0), posterior.root.device
    covariance = torch.block_diag(
        posterior.root.T @ posterior.root, torch.eye(spare, device=device)
    )
    coefficients = pad(posterior.coefficients / posterior.noise.sqrt(), (0, 0, 0, spare))
    found: dict[int, float] = {}
    while owned:
        features, batches = [*owned], [*padded([*map(sorted, owned.values())], device)]
        walds = torch.cat([_walds(coefficients, covariance, at) for _, at in batches]).tolist()
        order = (features[number] for numbers, _ in batches for number in numbers)
        net = sorted(
            (wald - sum(costs[place] for place in owned[feature]), feature)
            for wald, feature in zip(walds, order, strict=True)
        )
        weakest = {feature: wald for wald, feature in net[: max(1, len(owned) // _AT_ONCE)]}
        found |= weakest
        gone = set[int]().union(*map(owned.pop, weakest))
        owned = {feature: places - gone for feature, places in owned.items()}
        if gone:
            rows = covariance[out := torch.tensor(sorted(gone), device=device)]
            slopes = solve(rows.index_select(1, out), rows).T
            coefficients = coefficients.addmm(slopes, coefficients[out], alpha=-1)
            covariance = covariance.addmm(slopes, rows, alpha=-1)
    return found


def _walds(coefficients: Tensor, covariance: Tensor, at: Tensor) -> Tensor:
    """Return βᵀ V⁻¹ β for the terms in each row of `at`."""
    values, blocks = coefficients[at], covariance[at.unsqueeze(2), at.unsqueeze(1)]
    return (values * solve(blocks, values)).sum(dim=(1, 2))
