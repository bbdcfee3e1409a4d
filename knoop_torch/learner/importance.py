"""How much of a fitted model rests on each group of columns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from knoop_torch.learner.fit import Fit

# While there are more groups than this, a step drops one in this many of them.
_AT_ONCE = 12


def losses(fit: Fit, groups: Sequence[int], charges: Sequence[float] = ()) -> dict[int, float]:
    """Drop the groups one by one, the least missed first, and return the χ² that each takes.

    So a group is judged for what it adds to those that outlast it, which come later in the result.
    `charges` has for each term the χ² that it does not get credit for.
    """
    owned: dict[int, set[int]] = {}
    for at, term in enumerate(fit.terms):
        for column, _ in term:
            owned.setdefault(groups[column], set()).add(at)
    coefficients, covariance = fit.coefficients, fit.covariance()
    found = {}
    while owned:
        walds = _walds(coefficients, covariance, [sorted(terms) for terms in owned.values()])
        if charges:
            owed = (sum(charges[at] for at in terms) for terms in owned.values())
            walds = [wald - charge for wald, charge in zip(walds, owed, strict=True)]
        weakest = sorted(zip(walds, owned, strict=True))[: max(1, len(owned) // _AT_ONCE)]
        gone: set[int] = set()
        for wald, group in weakest:
            found[group] = wald
            gone |= owned.pop(group)
        owned = {group: terms - gone for group, terms in owned.items()}
        if gone:
            out = torch.tensor(sorted(gone), device=covariance.device)
            slopes = torch.linalg.solve(covariance[:, out[:, None], out], covariance[:, out])
            coefficients = coefficients - (coefficients[:, None, out] @ slopes)[:, 0]
            covariance = covariance - covariance[:, out].mT @ slopes
    return found


def _walds(coefficients: Tensor, covariance: Tensor, blocks: list[list[int]]) -> list[float]:
    """Return bᵀ V⁻¹ b for each block of coefficients, summed over the outputs."""
    size = max(1, *map(len, blocks))
    at = torch.tensor([b + [-1] * (size - len(b)) for b in blocks], device=covariance.device)
    real = at >= 0
    inner = covariance[:, at[..., None], at[:, None]] * (real[..., None] & real[:, None])
    inner += torch.diag_embed(~real)
    values = (coefficients[:, at] * real)[..., None]
    solved = torch.linalg.solve(inner.expand(len(values), -1, -1, -1), values)
    walds: list[float] = (values * solved).sum(dim=(0, 2, 3)).clamp_min(0).tolist()
    return walds
