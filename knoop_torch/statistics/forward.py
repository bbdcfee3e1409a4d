"""Ordering the leading features by what each adds to those before it.

The evidence for a feature is given all the others. On correlated data the most certain features are
therefore not the few that predict best, and a short list should be those.
"""

import torch
from torch import Tensor

from knoop_torch.data.ordering import sorted_by
from knoop_torch.knockoffs.design import Design
from knoop_torch.runtime.algebra import rows_at
from knoop_torch.runtime.precision import ROUNDING_32, TINY_32
from knoop_torch.statistics.base import Evidence, column_leads

# The places of the ranking that forward selection fills, and the columns that compete for them.
_LEADERS, _CANDIDATES = 10, 1024
# The ridge per column per row: the more columns compete, the more a greedy choice overfits.
_CAUTION = 0.1
# Weights fall by `_TILT` from the first column to the last, so that the first of exact duplicates
# wins. The floor keeps every open column above the zero of a group that has been picked.
_TILT, _LEAST_WEIGHT = 1e-5, 1e-12


def forward_evidence(strength: Tensor, design: Design, log_odds: Tensor, lead: Tensor) -> Evidence:
    """Rank by each group's `log_odds`, with the first places given by forward selection.

    The design may have a batch of targets, for which every column is a candidate.
    """
    groups = design.basis.column_groups
    columns = design.basis.columns(design.columns[:, 0])
    weight, ridge = log_odds.sigmoid().sqrt()[..., groups], _CAUTION * log_odds.shape[-1]
    candidates = torch.arange(len(groups), device=groups.device)
    if len(groups) > _CANDIDATES and log_odds.ndim == 1:
        relevance = weight * (column_leads(design) + lead).square()
        candidates = relevance.topk(_CANDIDATES).indices.sort().values
        columns, weight = columns[:, candidates], weight[candidates]
    target, ridge = design.white_target(), ridge / design.n_rows
    picked = candidates[_forward(columns, target, weight, groups[candidates], ridge)]

    place = torch.arange(picked.shape[-1], 0, -1, dtype=log_odds.dtype, device=log_odds.device)
    priority = torch.zeros_like(log_odds)
    priority.scatter_reduce_(-1, groups[picked], place.expand_as(picked), "amax")
    descending = log_odds.sort(descending=True).values
    merit = torch.empty_like(log_odds).scatter_(-1, sorted_by(-priority, -log_odds), descending)
    lead = lead.scatter(-1, picked, (2 * lead.amax(-1, True)).expand_as(picked))
    return Evidence(strength, merit=merit, signal=log_odds > 0, lead=lead)


def _forward(
    columns: Tensor, target: Tensor, weight: Tensor, groups: Tensor, ridge: float
) -> Tensor:
    """Pick at most one column per group, each for the most weighted gain in a ridge fit.

    With b = Xᵀy and d = diag(XᵀX) + ridge, the gain is b² / d. A pick a gives the next row of a
    Cholesky factor L, which is l = (XᵀX - LᵀL)ₐ / √dₐ. Then b loses l bₐ / √dₐ, and d loses l².
    """
    products = (target.mT @ columns).mT.double()
    tilt = torch.linspace(1, 1 - _TILT, len(groups), device=weight.device)
    weight = (weight + _LEAST_WEIGHT) * tilt
    remaining, picked = torch.full_like(weight, 1 + ridge), []
    factor = weight.new_zeros(*weight.shape, min(_LEADERS, len(groups.unique())))
    for step in range(factor.shape[-1]):
        gain = (products.square().sum(dim=-1) + TINY_32) * weight / remaining
        at = gain.argmax(dim=-1, keepdim=True)
        scale = remaining.gather(-1, at).rsqrt()
        overlap = (columns.T[at] @ columns).double() - rows_at(factor, at) @ factor.mT
        factor[..., step] = row = overlap[..., 0, :] * scale
        products = products - (row * scale)[..., None] * rows_at(products, at)
        remaining = remaining.addcmul(row, row, value=-1).clamp_min(ROUNDING_32)
        weight = weight.masked_fill(groups == groups[at], 0)
        picked.append(at)
    return torch.cat(picked, dim=-1)
